"""A Dask client for each kind of cluster."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, Security

from scalefuse.cluster.dask_runner import DaskRunner
from scalefuse.cluster.kubernetes import cluster_manifest
from scalefuse.cluster.runner import available_cores
from scalefuse.cluster.slurm_jobs import SlurmJobs
from scalefuse.cluster.spec import Cluster, Tls
from scalefuse.cluster.watch import Watch, seconds_of
from scalefuse.errors import InputError
from scalefuse.location import redact
from scalefuse.progress import log

_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_MOST_CORES_IN_ONE_PROCESS, _THREADS_PER_PROCESS = 8, 4
_DEFAULT_WORKERS = 2
_CONNECT_SECONDS = 10
_MEMORY_SHARES = {"distributed.worker.memory.spill": 0.8, "distributed.worker.memory.pause": 0.9}
"""Higher than Dask's: tasks are small, and every round reads back whatever was spilled."""
_NO_PAUSE = {"distributed.worker.memory.pause": False}
"""A worker inside the user's process would pause over the user's own arrays, for good."""
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
"""A local cluster has no dashboard, and sampling for one costs several percent of a core."""
_CURES = {
    "local": "Check [cluster]; a script must start worker processes under `if __name__ == ...`.",
    "scheduler": "Check its address and [cluster.tls]. If it starts late, give cluster.wait.",
    "slurm": "Check [cluster], and that sbatch works on this machine.",
    "kubernetes": "Check [cluster], your kubeconfig, and that the Dask operator is installed.",
}

_Started = tuple[Client, Callable[[], str]]
"""A client, and what says why it might have no workers."""


@contextmanager
def open_runner(cluster: Cluster) -> Iterator[DaskRunner]:
    """With at least one worker. What is started here is also stopped."""
    with ExitStack() as stack:
        try:
            if cluster.backend != "scheduler":
                _hush_dask(stack)
            client, explain = _STARTS[cluster.backend](cluster, stack)
        except InputError:
            raise
        except Exception as error:  # each cluster manager has exceptions of its own
            name = (
                f"scheduler {cluster.scheduler}"
                if cluster.scheduler
                else f"{cluster.backend} cluster"
            )
            cause = (str(error).strip() or type(error).__name__).splitlines()[-1].rstrip(".")
            message = f"the {name} cannot be used: {cause}. {_CURES[cluster.backend]}"
            raise InputError(redact(message)) from None
        watch = Watch(client, cluster.longest_wait, explain)
        watch.until_a_worker_joins()
        is_queued = cluster.backend in ("slurm", "kubernetes")
        cores = (cluster.workers or _DEFAULT_WORKERS) * (cluster.cores or 1) if is_queued else 1
        yield DaskRunner(client, watch, cores)


def _running(cluster: Cluster, stack: ExitStack) -> _Started:
    address, patience = str(cluster.scheduler), 0.0
    # Dask's operator sets this for a job's client, which it starts together with the scheduler.
    if cluster.wait or address == os.environ.get("DASK_SCHEDULER_ADDRESS"):
        patience = seconds_of(cluster.longest_wait)
        log.info("Waiting up to %s for the scheduler.", cluster.longest_wait)
    is_file, deadline = address.endswith(".json"), time.monotonic() + patience
    while is_file and not Path(address).is_file():  # Dask would wait for it for ever
        if time.monotonic() >= deadline:
            raise FileNotFoundError("there is no such scheduler file")
        time.sleep(0.2)
    keys: dict[str, Any] = {"security": _security(cluster.tls)}
    keys["scheduler_file" if is_file else "address"] = address
    # A default client that fails to connect stays the default, and later work fails or hangs.
    Client(set_as_default=False, timeout=max(patience, _CONNECT_SECONDS), **keys).close()
    client = stack.enter_context(Client(timeout=_CONNECT_SECONDS, **keys))
    return client, lambda: f"Start workers for {redact(address)}, or read their logs."


def _hush_dask(stack: ExitStack) -> None:
    """`silence_logs` reaches Dask's own handler only, not that of a program that set up logging."""
    logger = logging.getLogger("distributed")
    if logger.level == logging.INFO:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)


def _security(tls: Tls | None) -> Security | None:
    if tls is None:
        return None
    for key, path in tls.model_dump(exclude_none=True).items():
        if not Path(path).is_file():  # not quoted: it may be the key itself
            raise InputError(f"cluster.tls.{key}: there is no such file. Give a PEM file's path.")
    files = {
        f"tls_{role}_{part}": getattr(tls, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)


def local_layout(cluster: Cluster) -> tuple[int, int, bool]:
    """Workers, threads of each, and whether they are processes.

    The kernels release the interpreter's lock, so a few cores share one process at no loss.
    """
    threads = cluster.cores or 1
    workers = cluster.workers or max(available_cores() // threads, 1)
    cores = workers * threads
    if cluster.memory or cluster.processes:
        return workers, threads, True
    if cluster.processes is False or cores <= _MOST_CORES_IN_ONE_PROCESS:
        return 1, cores, False
    threads = cluster.cores or _threads_per_process(cores)
    return cores // threads, threads, True


def _threads_per_process(cores: int) -> int:
    return max(n for n in range(1, _THREADS_PER_PROCESS + 1) if cores % n == 0)


def _local(cluster: Cluster, stack: ExitStack) -> _Started:
    workers, threads, processes = local_layout(cluster)
    stack.enter_context(dask.config.set(_UNWATCHED | (_MEMORY_SHARES if processes else _NO_PAUSE)))
    local = LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=processes,
        memory_limit=cluster.memory_bytes if cluster.memory else "auto",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": _ANY_LOOPBACK_PORT},
        worker_dashboard_address=_ANY_LOOPBACK_PORT,
        host="127.0.0.1",
        protocol="tcp://",
        silence_logs=logging.CRITICAL,
    )
    client = stack.enter_context(Client(stack.enter_context(local)))
    return client, lambda: "The worker processes end as they start: read their messages above."


def _slurm(cluster: Cluster, stack: ExitStack) -> _Started:
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise _needs_extra("slurm", "dask-jobqueue") from None
    cores, jobs = cluster.cores or 1, cluster.workers or _DEFAULT_WORKERS
    keys = {
        "job_name": "scalefuse-worker",
        "cores": cores,
        "processes": cores // _threads_per_process(cores),
        "memory": f"{cluster.memory_bytes} B",
        "security": _security(cluster.tls),
        "silence_logs": logging.CRITICAL,
        **cluster.model_dump(include={"queue", "account", "walltime", "interface"}),
        **cluster.options,
    }
    no_dashboard = {"dashboard": False, "dashboard_address": _ANY_LOOPBACK_PORT}
    keys["scheduler_options"] = no_dashboard | keys.get("scheduler_options", {})
    quiet = ["--no-dashboard", f"--dashboard-address {_ANY_LOOPBACK_PORT}"]
    keys["worker_extra_args"] = quiet + keys.get("worker_extra_args", [])
    slurm = stack.enter_context(SLURMCluster(**keys))
    client, kept = stack.enter_context(Client(slurm)), SlurmJobs(slurm, jobs)
    stack.enter_context(kept.kept(client))
    return client, kept.explain


def _kubernetes(cluster: Cluster, stack: ExitStack) -> _Started:
    try:
        from dask_kubernetes.operator import KubeCluster
    except ImportError:
        raise _needs_extra("kubernetes", "dask-kubernetes") from None
    manifest = cluster_manifest(cluster, cluster.workers or _DEFAULT_WORKERS)
    keys: dict[str, Any] = {
        "namespace": cluster.namespace,
        "quiet": True,
        "shutdown_on_close": True,
    }
    keys["resource_timeout"] = math.ceil(seconds_of(cluster.longest_wait))
    pods = stack.enter_context(KubeCluster(custom_cluster_spec=manifest, **keys | cluster.options))
    chosen = f"-l dask.org/cluster-name={manifest['metadata']['name']}"
    logs = f"Read `kubectl describe pods {chosen}` and `kubectl logs {chosen}`."
    return stack.enter_context(Client(pods)), lambda: logs


_STARTS = {"local": _local, "scheduler": _running, "slurm": _slurm, "kubernetes": _kubernetes}


def _needs_extra(kind: str, package: str) -> InputError:
    return InputError(f"cluster.kind = \"{kind}\" needs {package}: pip install 'scalefuse[{kind}]'")
