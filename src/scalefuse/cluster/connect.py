"""Choose where a command's tasks run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from scalefuse.cluster.runner import Runner, available_cores, thread_runner


@contextmanager
def connect(
    *, workers: int | None = None, scheduler: str | None = None, small: bool = False
) -> Iterator[Runner]:
    """The given scheduler, else the current Dask client, else a local cluster.

    A `small` job runs on threads of this process rather than pay for a cluster's start.
    A cluster's client is Dask's default while it lasts, so lazy arrays compute on it too.
    """
    current = _current_client() if workers is None and scheduler is None else None
    if small and scheduler is None and current is None:
        with thread_runner(workers) as runner:
            yield runner
        return

    from distributed import Client, LocalCluster

    from scalefuse.cluster.dask_runner import DaskRunner

    if current is not None:
        yield DaskRunner(current)
    elif scheduler is not None:
        with Client(scheduler) as client:
            yield DaskRunner(client)
    else:
        with (
            LocalCluster(
                n_workers=1,
                threads_per_worker=workers or available_cores(),
                processes=False,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                host="127.0.0.1",
                protocol="tcp://",
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster) as client,
        ):
            yield DaskRunner(client)


def _current_client() -> "object | None":
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
