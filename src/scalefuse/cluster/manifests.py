"""The DaskCluster that `kind = "kubernetes"` asks the Dask operator for, and its Secret.

dask-kubernetes can build one too, but with commands that Dask no longer installs, and with neither
volumes nor a security context.
"""

import os
import uuid
from typing import Any

from scalefuse.cluster import idle_route, security
from scalefuse.cluster.spec import Cluster, Tls

SCHEDULER_PORT = 8786
_KIND = {"apiVersion": "kubernetes.dask.org/v1", "kind": "DaskCluster"}
_USER = 10001
_SCHEDULER_MEMORY = 4 * 10**9
"""Or a worker's, if that is more: what every worker is sent passes through the scheduler."""
_IDLE_SECONDS = 1800
"""Without a client, after which the operator deletes the cluster."""
_PORTS = {"tcp-comm": SCHEDULER_PORT, "http-dashboard": 8787}
_LABELS = {"app.kubernetes.io/part-of": "scalefuse"}
"""What the NetworkPolicy of deploy/kubernetes selects."""
_TLS_FOLDER, _TLS_FILE = "/etc/scalefuse", "tls.pem"


def cluster_manifest(cluster: Cluster) -> dict[str, Any]:
    name = f"scalefuse-{uuid.uuid4().hex[:8]}"
    service = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": label, "protocol": "TCP", "port": port, "targetPort": label}
            for label, port in _PORTS.items()
        ],
    }
    return {
        **_KIND,
        "metadata": {"name": name, "labels": _LABELS},
        "spec": {
            "idleTimeout": _IDLE_SECONDS,
            "worker": {"replicas": cluster.queued_workers, "spec": _worker_pod(cluster, name)},
            "scheduler": {"spec": _scheduler_pod(cluster, name), "service": service},
        },
    }


def secret_manifest(tls: Tls, owner: dict[str, Any]) -> dict[str, Any]:
    """`owner` is the metadata of the DaskCluster, with which the Secret is deleted."""
    reference = _KIND | {"name": owner["name"], "uid": owner["uid"]}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": _secret_name(owner["name"]), "ownerReferences": [reference]},
        "stringData": {_TLS_FILE: f"{tls.key}{tls.cert}"},
    }


def _secret_name(cluster_name: str) -> str:
    return f"{cluster_name}-tls"


def _worker_pod(cluster: Cluster, name: str) -> dict[str, Any]:
    cores, memory = cluster.cores or 1, cluster.memory_bytes
    arguments = ["dask", "worker", "--name", "$(DASK_WORKER_NAME)", "--nthreads", str(cores)]
    arguments += ["--memory-limit", str(memory), "--no-dashboard"]
    arguments += ["--dashboard-address", "127.0.0.1:0"]
    pod = _pod(cluster, name, arguments, cores, memory)
    (container,) = pod["containers"]
    address = f"tls://{name}-scheduler:{SCHEDULER_PORT}"  # the operator's own value has tcp://
    container["env"].append({"name": "DASK_SCHEDULER_ADDRESS", "value": address})
    if cluster.secret:
        container["envFrom"] = [{"secretRef": {"name": cluster.secret}}]
    if cluster.volume_claim:
        claim = {"claimName": cluster.volume_claim}
        pod["volumes"].append({"name": "data", "persistentVolumeClaim": claim})
        container["volumeMounts"].append({"name": "data", "mountPath": cluster.mount})
        # They write into the client's folders, and most shared volumes ignore fsGroup.
        if user := os.getuid():
            pod["securityContext"] |= {"runAsUser": user, "runAsGroup": os.getgid()}
    return pod


def _scheduler_pod(cluster: Cluster, name: str) -> dict[str, Any]:
    arguments = ["dask", "scheduler", "--host", "0.0.0.0", "--port", str(SCHEDULER_PORT)]
    arguments += ["--no-dashboard", "--dashboard-address", f"0.0.0.0:{_PORTS['http-dashboard']}"]
    pod = _pod(cluster, name, arguments, 1, max(_SCHEDULER_MEMORY, cluster.memory_bytes))
    pod["containers"][0] |= {
        "ports": [
            {"name": label, "containerPort": port, "protocol": "TCP"}
            for label, port in _PORTS.items()
        ],
        "readinessProbe": {"httpGet": {"port": "http-dashboard", "path": "/health"}},
    }
    return pod


def _pod(
    cluster: Cluster, name: str, arguments: list[str], cores: int, memory: int
) -> dict[str, Any]:
    """Closed to all who lack the cluster's Secret."""
    pem = f"{_TLS_FOLDER}/{_TLS_FILE}"
    settings = security.tls_settings(Tls(ca_file=pem, cert=pem), "client", "scheduler", "worker")
    settings[security.SCHEDULER_PAGES] = ["distributed.http.health", idle_route.__name__]
    settings[security.WORKER_PAGES] = []
    container = {
        "name": arguments[1],
        "image": cluster.image,
        "args": arguments,
        "env": [{"name": k, "value": v} for k, v in security.as_environment(settings).items()],
        "resources": {
            "requests": {"cpu": str(cores), "memory": str(memory)},
            "limits": {"memory": str(memory)},
        },
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "scratch", "mountPath": "/tmp"},
            {"name": "tls", "mountPath": _TLS_FOLDER, "readOnly": True},
        ],
    }
    return {
        "automountServiceAccountToken": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "runAsGroup": _USER,
            "fsGroup": _USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [
            {"name": "scratch", "emptyDir": {}},
            {"name": "tls", "secret": {"secretName": _secret_name(name)}},
        ],
    }
