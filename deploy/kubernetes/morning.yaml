# Runs /data/morning.sh each morning, on the cores of one pod. It needs no Dask operator.
# Set the image to your build of deploy/Containerfile, and apply volume.yaml first.
# See docs/drought.md.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: scalefuse-morning
spec:
  schedule: "0 6 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3  # a run that is started again resumes
      activeDeadlineSeconds: 7200
      template:
        spec:
          restartPolicy: OnFailure
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: morning
              image: scalefuse:0.3.0
              args: [sh, /data/morning.sh, /data/job.toml, /data/results, --workers, "4"]
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: scratch, mountPath: /tmp}
                - {name: data, mountPath: /data}
          volumes:
            - {name: scratch, emptyDir: {}}
            - {name: data, persistentVolumeClaim: {claimName: scalefuse-data}}
