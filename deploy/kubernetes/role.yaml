# The rights that a run with kind = "kubernetes" needs. Bind them to its user or service account:
#
#   kubectl create rolebinding scalefuse-client --role scalefuse-client --user NAME
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: scalefuse-client
rules:
  - {apiGroups: [kubernetes.dask.org], resources: [daskclusters], verbs: [create, delete]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  # Only from outside the cluster.
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
