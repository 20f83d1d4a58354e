"""A Dask client for each kind of cluster."""

import logging
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, Security

from scalefuse.cluster.kubernetes import cluster_manifest
from scalefuse.cluster.runner import available_cores
from scalefuse.cluster.spec import Cluster, Tls
from scalefuse.errors import InputError
from scalefuse.geometry.units import parse_duration
from scalefuse.location import redact
from scalefuse.progress import log

_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_MOST_CORES_IN_ONE_PROCESS, _THREADS_PER_PROCESS = 8, 4
_DEFAULT_WORKERS = 2
_CONNECT_SECONDS, _SECONDS_PER_DAY = 10, 86_400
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
    "scheduler": "Check its address, that it is running, and [cluster.tls].",
    "slurm": "Check [cluster], and that sbatch works on this machine.",
    "kubernetes": "Check [cluster], your kubeconfig, and that the Dask operator is installed.",
}


@contextmanager
def open_client(cluster: Cluster) -> Iterator[Client]:
    """With at least one worker. What is started here is also stopped."""
    with ExitStack() as stack:
        try:
            client = stack.enter_context(_client(cluster, stack))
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
        _wait_for_a_worker(client, cluster)
        yield client


def _client(cluster: Cluster, stack: ExitStack) -> Client:
    if cluster.scheduler is None:
        _hush_dask(stack)
        start = {"local": _local, "slurm": _slurm, "kubernetes": _kubernetes}[cluster.backend]
        return Client(start(cluster, stack))
    keys: dict[str, Any] = {"security": _security(cluster.tls), "timeout": _CONNECT_SECONDS}
    is_file = cluster.scheduler.endswith(".json")
    if is_file and not Path(cluster.scheduler).is_file():  # Dask would wait for it for ever
        raise FileNotFoundError("there is no such scheduler file")
    keys["scheduler_file" if is_file else "address"] = cluster.scheduler
    # A default client that fails to connect stays the default, and later work fails or hangs.
    Client(set_as_default=False, **keys).close()
    return Client(**keys)


def _hush_dask(stack: ExitStack) -> None:
    """`silence_logs` reaches Dask's own handler only, not that of a program that set up logging."""
    logger = logging.getLogger("distributed")
    if logger.level == logging.INFO:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)


def _wait_for_a_worker(client: Client, cluster: Cluster) -> None:
    if client.nthreads():
        return
    wait = cluster.wait or ("1 d" if cluster.backend == "slurm" else "10 min")
    log.info("Waiting up to %s for the first worker.", wait)
    try:
        client.wait_for_workers(1, timeout=parse_duration(wait) * _SECONDS_PER_DAY)
    except TimeoutError:
        raise InputError(
            f"no worker joined within {wait}. Look at the workers' logs, or raise cluster.wait."
        ) from None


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


def _local(cluster: Cluster, stack: ExitStack) -> Any:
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
    return stack.enter_context(local)


def _slurm(cluster: Cluster, stack: ExitStack) -> Any:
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
    _check_submission(slurm.job_cls.submit_command, slurm.job_script())
    slurm.scale(jobs=jobs)
    slurm.adapt(minimum_jobs=jobs, maximum_jobs=jobs)  # replaces a job that ends
    return slurm


def _check_submission(sbatch: str, script: str) -> None:
    """dask-jobqueue submits in the background, where Slurm's refusal would go unheard."""
    command = [*shlex.split(sbatch), "--test-only"]
    tried = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    if tried.returncode:
        raise RuntimeError(" ".join(tried.stderr.split()))


def _kubernetes(cluster: Cluster, stack: ExitStack) -> Any:
    try:
        from dask_kubernetes.operator import KubeCluster
    except ImportError:
        raise _needs_extra("kubernetes", "dask-kubernetes") from None
    manifest = cluster_manifest(cluster, cluster.workers or _DEFAULT_WORKERS)
    keys = {"namespace": cluster.namespace, "quiet": True, "shutdown_on_close": True}
    return stack.enter_context(KubeCluster(custom_cluster_spec=manifest, **keys | cluster.options))


def _needs_extra(kind: str, package: str) -> InputError:
    return InputError(f"cluster.kind = \"{kind}\" needs {package}: pip install 'scalefuse[{kind}]'")
