"""The DaskCluster that `kind = "kubernetes"` asks the Dask operator for.

dask-kubernetes can build one too, but with commands that Dask no longer installs, and with neither
volumes nor a security context.
"""

import uuid
from typing import Any

from scalefuse.cluster.spec import Cluster

_USER = 10001
_SCHEDULER_MEMORY = 4 * 10**9
_IDLE_SECONDS = 1800
"""After which the operator deletes a cluster whose client was killed."""
_PORTS = {"tcp-comm": 8786, "http-dashboard": 8787}


def cluster_manifest(cluster: Cluster, workers: int) -> dict[str, Any]:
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
        "apiVersion": "kubernetes.dask.org/v1",
        "kind": "DaskCluster",
        "metadata": {"name": name},
        "spec": {
            "idleTimeout": _IDLE_SECONDS,
            "worker": {"replicas": workers, "spec": _worker_pod(cluster)},
            "scheduler": {"spec": _scheduler_pod(cluster), "service": service},
        },
    }


def _worker_pod(cluster: Cluster) -> dict[str, Any]:
    cores, memory = cluster.cores or 1, cluster.memory_bytes
    arguments = ["dask", "worker", "--name", "$(DASK_WORKER_NAME)", "--nthreads", str(cores)]
    arguments += ["--memory-limit", str(memory), "--no-dashboard"]
    arguments += ["--dashboard-address", "127.0.0.1:0"]
    pod = _pod("worker", cluster, arguments, cores, memory)
    (container,) = pod["containers"]
    if cluster.secret:
        container["envFrom"] = [{"secretRef": {"name": cluster.secret}}]
    if cluster.volume_claim:
        claim = {"claimName": cluster.volume_claim}
        pod["volumes"].append({"name": "data", "persistentVolumeClaim": claim})
        container["volumeMounts"].append({"name": "data", "mountPath": cluster.mount})
    return pod


def _scheduler_pod(cluster: Cluster) -> dict[str, Any]:
    arguments = ["dask", "scheduler", "--host", "0.0.0.0", "--port", str(_PORTS["tcp-comm"])]
    arguments += ["--no-dashboard", "--dashboard-address", f"0.0.0.0:{_PORTS['http-dashboard']}"]
    pod = _pod("scheduler", cluster, arguments, 1, _SCHEDULER_MEMORY)
    pod["containers"][0] |= {
        "ports": [
            {"name": label, "containerPort": port, "protocol": "TCP"}
            for label, port in _PORTS.items()
        ],
        "readinessProbe": {"httpGet": {"port": "http-dashboard", "path": "/health"}},
    }
    return pod


def _pod(
    name: str, cluster: Cluster, arguments: list[str], cores: int, memory: int
) -> dict[str, Any]:
    container = {
        "name": name,
        "image": cluster.image,
        "args": arguments,
        "resources": {
            "requests": {"cpu": str(cores), "memory": str(memory)},
            "limits": {"memory": str(memory)},
        },
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [{"name": "scratch", "mountPath": "/tmp"}],
    }
    return {
        "automountServiceAccountToken": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "fsGroup": _USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [{"name": "scratch", "emptyDir": {}}],
    }
