"""Tasks on a Dask cluster."""

import uuid
from collections.abc import Callable, Iterator
from typing import Any

from distributed import Client, Future
from threadpoolctl import threadpool_limits

from scalefuse.cluster.runner import Result, Runner


class _Opaque:
    """Keeps Dask from searching an argument for tasks and rebuilding its containers."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _wrap(argument: Any) -> Any:
    return argument if isinstance(argument, Future) else _Opaque(argument)


_blas_limited = False


def _call(item: Any, task: _Opaque, *shared: Any) -> Any:
    global _blas_limited
    if not _blas_limited:  # every core already has a task
        import scipy.linalg  # noqa: F401  (a library is limited only once it is loaded)

        threadpool_limits(1)
        _blas_limited = True
    return task.value(*(a.value if isinstance(a, _Opaque) else a for a in (item, *shared)))


class DaskRunner(Runner):
    def __init__(self, client: Client) -> None:
        self.client = client
        self.cores = max(1, sum(client.nthreads().values()))

    def hold(self, task: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        name, batch = getattr(task, "__name__", "task").strip("_"), uuid.uuid4().hex
        keys = [f"{name}-{batch}-{number}" for number in range(len(items))]
        constants = [[a] * len(items) for a in (_Opaque(task), *map(_wrap, shared))]
        return self.client.map(_call, [_wrap(item) for item in items], *constants, key=keys)

    def stream(
        self, task: Callable[..., Result], items: list[Any], *shared: Any
    ) -> Iterator[Result]:
        waiting = self.hold(task, items, *shared)[::-1]
        while waiting:
            batch = [waiting.pop() for _ in range(min(len(waiting), 4 * self.cores))]
            yield from self.client.gather(batch)
