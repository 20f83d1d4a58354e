# Holds the job file, its inputs and its results. Every worker and the client mount it at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: scalefuse-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 200Gi
