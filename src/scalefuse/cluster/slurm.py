"""The scheduler of `kind = "slurm"`, and the batch script of its workers."""

import logging
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

from scalefuse.cluster import security
from scalefuse.cluster.slurm_jobs import SlurmJobs
from scalefuse.cluster.spec import Cluster, threads_per_process


def start(cluster: Cluster, stack: ExitStack) -> tuple[Client, Callable[[], str]]:
    tls = security.checked(cluster.tls) if cluster.tls else security.throwaway_tls()
    keys = _arguments(cluster)
    # Given certificates as an argument, dask-jobqueue would write the key to a shared folder.
    settings = security.tls_settings(tls, "client", "scheduler")
    if not keys["scheduler_options"]["dashboard"]:
        settings[security.SCHEDULER_PAGES] = []
    with dask.config.set(settings):
        slurm = stack.enter_context(SLURMCluster(**keys))
    client = stack.enter_context(Client(slurm))
    of_workers = security.tls_settings(tls, "worker")
    of_workers[security.WORKER_PAGES] = []
    script = _with_settings(slurm.job_script(), of_workers)
    jobs = SlurmJobs(script, slurm.job_cls, cluster.queued_workers)
    stack.enter_context(jobs.kept(client))
    return client, jobs.explain


def _arguments(cluster: Cluster) -> dict[str, Any]:
    """The job's keys, else the site's jobqueue.yaml, else our defaults."""
    site = f"jobqueue.{cluster.options.get('config_name', 'slurm')}"
    cores = cluster.cores or 1
    keys = {
        "job_name": "scalefuse-worker",
        "cores": cores,
        "processes": cores // threads_per_process(cores),
        "memory": f"{cluster.memory_bytes} B",
        "protocol": "tls://",
        "silence_logs": logging.CRITICAL,
        "scheduler_options": dask.config.get(f"{site}.scheduler-options", None) or {},
        "worker_extra_args": dask.config.get(f"{site}.worker-extra-args", None) or [],
        **cluster.model_dump(include={"queue", "account", "interface"}),
    }
    if "walltime" in cluster.model_fields_set or not _is_configured(f"{site}.walltime"):
        keys["walltime"] = cluster.walltime
    keys |= cluster.options
    quiet = ["--no-dashboard", f"--dashboard-address {security.ANY_LOOPBACK_PORT}"]
    keys["worker_extra_args"] = quiet + keys["worker_extra_args"]
    keys["scheduler_options"] = security.NO_DASHBOARD | keys["scheduler_options"]
    return keys


def _is_configured(key: str) -> bool:
    """By a file, a variable or the program, rather than by dask-jobqueue's default."""
    default = dask.config.get(key, None, config=dask.config.merge(*dask.config.defaults))
    stated = dask.config.get(key, None, config=dask.config.collect())
    return stated is not None or dask.config.get(key, None) != default


def _with_settings(script: str, settings: dict[str, Any]) -> str:
    """Slurm shows a batch script only to its owner, whereas anyone sees a command's arguments.

    They come last and untraced, so that no `env` or `set -x` of a prologue logs the key.
    """
    prologue, _, command = script.rstrip().rpartition("\n")
    variables = security.as_environment(settings).items()
    exports = [f"export {name}={shlex.quote(value)}" for name, value in variables]
    return "\n".join([prologue, "set +vx", *exports, command, ""])
