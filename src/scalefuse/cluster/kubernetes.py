"""Starts and stops the pods of `kind = "kubernetes"`, through the Dask operator.

dask-kubernetes' KubeCluster cannot use TLS, and waits for ever for a pod that is pending.
"""

import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any

import kr8s
from kr8s.objects import Pod, Secret, new_class

from scalefuse.cluster import manifests, security
from scalefuse.cluster.spec import Cluster
from scalefuse.cluster.watch import AGAIN, seconds_of
from scalefuse.errors import InputError, listing
from scalefuse.location import redact
from scalefuse.progress import log

_DaskCluster: Any = new_class("DaskCluster", "kubernetes.dask.org/v1", asyncio=False)
_SECONDS_BETWEEN_LOOKS = 1.0


def start(cluster: Cluster, stack: ExitStack) -> tuple[dict[str, Any], Callable[[], str]]:
    """The arguments of a client, and what says why it might have no workers."""
    options = dict(cluster.options)
    namespace = options.pop("namespace", cluster.namespace)
    is_forwarded = options.pop("port_forward_cluster_ip", False)
    if options:
        log.warning(
            "cluster.options: %s has no effect on Kubernetes. Use the keys of [cluster], or start "
            "pods of your own from deploy/kubernetes.",
            listing(sorted(options)),
        )
    tls = security.throwaway_tls()
    owner = _DaskCluster(manifests.cluster_manifest(cluster), namespace=namespace)
    owner.create()
    stack.callback(_delete, owner)
    Secret(manifests.secret_manifest(tls, owner.metadata), namespace=owner.namespace).create()

    scheduler = _ready_scheduler(owner, cluster.longest_wait)
    host, port = f"{owner.name}-scheduler.{owner.namespace}", manifests.SCHEDULER_PORT
    if is_forwarded or not _resolves(host):
        host, port = "127.0.0.1", stack.enter_context(scheduler.portforward(port, "auto"))
    keys = {"address": f"tls://{host}:{port}", "security": security.security_of(tls)}
    return keys, lambda: _explain(owner, "worker")


def _delete(owner: Any) -> None:
    """Kubernetes deletes the pods and the Secret with it."""
    try:
        owner.delete()
    except kr8s.NotFoundError:
        pass
    except Exception as error:  # the results are whole, and must not be lost over this
        log.warning(
            "the pods could not be stopped (%s). Run `kubectl delete daskcluster -n %s %s`.",
            error,
            owner.namespace,
            owner.name,
        )


def _pods(owner: Any, component: str) -> list[Any]:
    labels = {"dask.org/cluster-name": owner.name, "dask.org/component": component}
    return list(Pod.list(namespace=owner.namespace, label_selector=labels))


def _ready_scheduler(owner: Any, wait: str) -> Any:
    log.info("Waiting up to %s for the scheduler's pod.", wait)
    deadline = time.monotonic() + seconds_of(wait)
    while True:
        for pod in _pods(owner, "scheduler"):
            if ("Ready", "True") in [(c["type"], c["status"]) for c in _status(pod, "conditions")]:
                return pod
        if time.monotonic() >= deadline:
            raise InputError(
                f"the scheduler did not start within {wait}. {_explain(owner, 'scheduler')} "
                f"Mend that or raise cluster.wait, {AGAIN}."
            )
        time.sleep(_SECONDS_BETWEEN_LOOKS)


def _resolves(service: str) -> bool:
    """Only within the cluster."""
    try:
        return bool(socket.getaddrinfo(service, None))
    except socket.gaierror:
        return False


def _explain(owner: Any, component: str) -> str:
    """In full, since the pods are deleted before the user could look at them."""
    try:
        pods = _pods(owner, component)
    except Exception as error:
        return f"Kubernetes does not list the pods: {error}."
    if not pods:
        return (
            f"There is no {component} pod: check that the Dask operator runs, and read "
            f"`kubectl get events -n {owner.namespace}`."
        )
    phases = Counter(pod.raw.get("status", {}).get("phase", "Pending") for pod in pods)
    counts = ", ".join(f"{n} {component} pod(s) {phase}" for phase, n in phases.items())
    return " ".join([f"Kubernetes has {counts}.", *_troubles(pods[0])])


def _troubles(pod: Any) -> Iterator[str]:
    unplaced = [c for c in _status(pod, "conditions") if c["type"] == "PodScheduled"]
    waiting = [c.get("state", {}).get("waiting", {}) for c in _status(pod, "containerStatuses")]
    for state in (*unplaced, *waiting):
        if words := [state[key].rstrip(".") for key in ("reason", "message") if state.get(key)]:
            yield f"{': '.join(words)}."
    with suppress(Exception):  # a pod that never ran has no log
        *_, last = filter(None, pod.logs(tail_lines=5, timeout=10))
        yield f"The log of {pod.name} ends: {redact(last)[:200]!r}."


def _status(pod: Any, part: str) -> list[dict[str, Any]]:
    return list(pod.raw.get("status", {}).get(part, []))
