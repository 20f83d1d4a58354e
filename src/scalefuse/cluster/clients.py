"""A Dask client for each kind of cluster."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, Security, SpecCluster, Worker
from distributed.comm import inproc

from scalefuse.cluster import security
from scalefuse.cluster.dask_runner import DaskRunner
from scalefuse.cluster.runner import available_cores
from scalefuse.cluster.spec import Cluster, threads_per_process
from scalefuse.cluster.watch import Watch, seconds_of
from scalefuse.errors import InputError
from scalefuse.location import redact
from scalefuse.progress import log

_MOST_CORES_IN_ONE_PROCESS = 8
_CONNECT_SECONDS, _SECONDS_FOR_A_SERVICE = 10, 60
_NO_PAGES: dict[str, Any] = {security.SCHEDULER_PAGES: [], security.WORKER_PAGES: []}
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
    "kubernetes": "Check [cluster], your kubeconfig and rights, that the Dask operator is "
    "installed, and that no NetworkPolicy shuts this client out.",
}

_Started = tuple[Client, Callable[[], str]]
"""A client, and what says why it might have no workers."""


@contextmanager
def open_runner(cluster: Cluster) -> Iterator[DaskRunner]:
    """With at least one worker. What is started here is also stopped."""
    logging.getLogger("distributed.client").addFilter(_is_no_cancellation)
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
        cores = cluster.queued_workers * (cluster.cores or 1) if is_queued else 1
        yield DaskRunner(client, watch, cores)


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    """A client that is closed while it reconnects would print a traceback before our message."""
    return not isinstance(record.msg, asyncio.CancelledError)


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
    keys: dict[str, Any] = {"scheduler_file" if is_file else "address": address}
    if cluster.tls:
        keys["security"] = security.security_of(security.checked(cluster.tls))
    client = _connected(keys, patience, stack)
    return client, lambda: f"Start workers for {redact(address)}, or read their logs."


class _Probe(Client):
    """Left half open, a client may deadlock the next one when it is collected."""

    def start(self, **keys: Any) -> None:
        try:
            super().start(**keys)
        finally:
            self.close()


def _connected(keys: dict[str, Any], patience: float, stack: ExitStack) -> Client:
    # A default client that fails to connect stays the default, and later work fails or hangs.
    _Probe(set_as_default=False, timeout=max(patience, _CONNECT_SECONDS), **keys)
    return stack.enter_context(Client(timeout=_CONNECT_SECONDS, **keys))


def _hush_dask(stack: ExitStack) -> None:
    """`silence_logs` reaches Dask's own handler only, not that of a program that set up logging."""
    logger = logging.getLogger("distributed")
    if logger.level == logging.INFO:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)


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
    threads = cluster.cores or threads_per_process(cores)
    return cores // threads, threads, True


def _local(cluster: Cluster, stack: ExitStack) -> _Started:
    """LocalCluster would give each worker a dashboard, or else a port on every interface."""
    workers, threads, processes = local_layout(cluster)
    memory = _MEMORY_SHARES if processes else _NO_PAUSE
    stack.enter_context(dask.config.set(_UNWATCHED | _NO_PAGES | memory))
    keys: dict[str, Any] = dict(security.NO_DASHBOARD)
    if processes:
        keys |= {"protocol": "tls://", "host": "127.0.0.1"}
        keys["security"] = security.security_of(security.throwaway_tls())
    else:
        keys |= {"protocol": "inproc://", "security": Security(require_encryption=False)}
        # Only a name. Dask would look for a route to the internet, and warn where there is none.
        inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"
    limit = cluster.memory_bytes if cluster.memory else "auto"
    size = {"nthreads": threads, "memory_limit": limit, "silence_logs": logging.CRITICAL}
    worker = {"cls": Nanny if processes else Worker, "options": keys | size}
    local = SpecCluster(
        scheduler={"cls": Scheduler, "options": keys | {"port": 0}},
        workers=dict.fromkeys(range(workers), worker),
        worker=worker,
        security=keys["security"],
        silence_logs=logging.CRITICAL,
    )
    client = stack.enter_context(Client(stack.enter_context(local)))
    return client, lambda: "The worker processes end as they start: read their messages above."


def _slurm(cluster: Cluster, stack: ExitStack) -> _Started:
    try:
        from scalefuse.cluster import slurm
    except ImportError:
        raise _needs_extra("slurm", "dask-jobqueue") from None
    return slurm.start(cluster, stack)


def _kubernetes(cluster: Cluster, stack: ExitStack) -> _Started:
    try:
        from scalefuse.cluster import kubernetes
    except ImportError:
        raise _needs_extra("kubernetes", "kr8s") from None
    keys, explain = kubernetes.start(cluster, stack)
    return _connected(keys, _SECONDS_FOR_A_SERVICE, stack), explain


_STARTS = {"local": _local, "scheduler": _running, "slurm": _slurm, "kubernetes": _kubernetes}


def _needs_extra(kind: str, package: str) -> InputError:
    return InputError(f"cluster.kind = \"{kind}\" needs {package}: pip install 'scalefuse[{kind}]'")
