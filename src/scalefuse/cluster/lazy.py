"""For lazy results, which the user computes with Dask's own calls."""

import sys
import uuid
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def shared_by_tasks(value: Any) -> Any:
    """A delayed list of the one `value`, which Dask neither searches nor copies into each task."""
    import dask

    return dask.delayed([value], name=f"shared-{uuid.uuid4().hex}", traverse=False)


def on_any_worker() -> AbstractContextManager[None]:
    """Round a lazy task, so that it keeps a Dask worker from pausing as other tasks do."""
    if "distributed" not in sys.modules:
        return nullcontext()
    from scalefuse.cluster.worker_memory import tending_worker

    return tending_worker()
