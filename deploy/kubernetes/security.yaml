# Closes scalefuse's pods to all others. job.yaml and cluster.yaml do not start without this file
# and the Secret scalefuse-tls. See docs/kubernetes.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: scalefuse-dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/scalefuse/tls.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/scalefuse/tls.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/scalefuse/tls.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/scalefuse/tls.pem
  # By default these pages show anyone the logs and the tasks.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: "['distributed.http.health', 'scalefuse.cluster.idle_route']"
  DASK_DISTRIBUTED__WORKER__HTTP__ROUTES: "[]"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: scalefuse
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: scalefuse}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: scalefuse}
    # The operator asks here whether a scheduler is idle.
    - from:
        - namespaceSelector: {}
      ports:
        - {protocol: TCP, port: http-dashboard}
