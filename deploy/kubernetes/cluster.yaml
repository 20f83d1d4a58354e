# A standing cluster for several jobs: scalefuse run ... --scheduler tls://scalefuse-scheduler:8786
# Set each image to your build of deploy/Containerfile, and apply security.yaml first.
# See docs/kubernetes.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: scalefuse
  labels: {app.kubernetes.io/part-of: scalefuse}  # for the NetworkPolicy
spec:
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: scalefuse:0.3.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4",
                 --memory-limit, 8GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          env:  # the operator's own value has tcp://
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://scalefuse-scheduler:8786"}
          envFrom:
            - configMapRef: {name: scalefuse-dask}
            - secretRef: {name: scalefuse-storage, optional: true}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: tls, mountPath: /etc/scalefuse, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: tls, secret: {secretName: scalefuse-tls}}
        - {name: data, persistentVolumeClaim: {claimName: scalefuse-data}}
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: scalefuse:0.3.0
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786",
                 --no-dashboard, --dashboard-address, "0.0.0.0:8787"]
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          envFrom:
            - configMapRef: {name: scalefuse-dask}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: tls, mountPath: /etc/scalefuse, readOnly: true}
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: tls, secret: {secretName: scalefuse-tls}}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: scalefuse
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
