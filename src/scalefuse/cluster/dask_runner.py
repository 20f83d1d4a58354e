"""Tasks on a Dask cluster."""

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache
from typing import Any

from distributed import Client, Future, KilledWorker, get_worker
from distributed.comm import CommClosedError
from threadpoolctl import threadpool_limits

from scalefuse.cluster import batches
from scalefuse.cluster.runner import Result, Runner
from scalefuse.cluster.worker_memory import activity, make_room, reuse_freed_heap
from scalefuse.errors import InputError

_TASKS_PER_GATHER = 4
"""For each core. More would keep the progress bar waiting; fewer cost round trips."""
_SECONDS_BETWEEN_CHECKS, _CHECKS_OF_A_STANDSTILL = 20.0, 3
_JOINED_AT_ONCE = 32
_AGAIN = "then run the same command again: finished work is kept"


class _Opaque:
    """Keeps Dask from searching an argument for tasks, and from logging its credentials."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _wrap(argument: Any) -> Any:
    return argument if isinstance(argument, Future) else _Opaque(argument)


@cache
def _prepare_worker() -> None:
    import scipy.linalg  # noqa: F401  (a library is limited only once it is loaded)

    threadpool_limits(1)  # every core already has a task
    reuse_freed_heap()


def _call(item: Any, task: _Opaque, *shared: Any) -> Any:
    _prepare_worker()
    result = task.value(*(a.value if isinstance(a, _Opaque) else a for a in (item, *shared)))
    make_room(get_worker())
    return result


def _settle(futures: list[Future]) -> bool:
    """Wait until all have finished or one has failed. False if one takes long."""
    try:
        for future in futures:
            if future.status != "finished" and future.exception(_SECONDS_BETWEEN_CHECKS):
                break
    except TimeoutError:
        return False
    return True


class DaskRunner(Runner):
    def __init__(self, client: Client) -> None:
        self.client = client
        self.cores = max(1, sum(client.nthreads().values()))

    def hold(self, task: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        if not items:
            return []
        named = shared[0] if task in (batches.apply, batches.add_up) else task
        name, batch = getattr(named, "__name__", "task").strip("_"), uuid.uuid4().hex
        keys = [f"{name}-{batch}-{number}" for number in range(len(items))]
        constants = [[a] * len(items) for a in (_Opaque(task), *map(_wrap, shared))]
        with self._explaining_losses():
            return self.client.map(_call, [_wrap(item) for item in items], *constants, key=keys)

    def stream(
        self, task: Callable[..., Result], items: list[Any], *shared: Any
    ) -> Iterator[Result]:
        yield from self._results(self.hold(task, items, *shared))

    def _branches(
        self, task: Callable[..., Any], held: list[Any], *shared: Any
    ) -> Iterator[list[batches.Branch]]:
        """The workers join them, until few are left for the client."""
        sums = self.hold(batches.add_up, held, task, *shared)
        while len(sums) > 2 * _JOINED_AT_ONCE:
            runs = [sums[n : n + _JOINED_AT_ONCE] for n in range(0, len(sums), _JOINED_AT_ONCE)]
            with self._explaining_losses():
                sums = self.client.map(batches.join, runs, key=f"join-{uuid.uuid4().hex}")
        return self._results(sums)

    def _results(self, waiting: list[Future]) -> Iterator[Any]:
        waiting.reverse()
        try:
            while waiting:
                count = min(len(waiting), _TASKS_PER_GATHER * self.cores)
                with self._explaining_losses():
                    results = self._gather([waiting.pop() for _ in range(count)])
                yield from results
        finally:
            waiting.clear()  # a traceback would keep the futures, and their tasks, alive

    def _gather(self, futures: list[Future]) -> list[Any]:
        standstills = 0
        while standstills < _CHECKS_OF_A_STANDSTILL:
            if _settle(futures):
                return list(self.client.gather(futures))
            doing = list(self.client.run(activity, on_error="ignore").values())
            standstills = standstills + 1 if "paused" in doing and "working" not in doing else 0
        raise InputError(
            "the work stands still, because Dask has paused a worker for lack of memory. "
            f"Raise cluster.memory or lower cluster.cores, {_AGAIN}."
        )

    @contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise InputError(
                "one task ended several workers in turn, most likely for lack of memory. "
                f"Raise cluster.memory or lower cluster.cores, {_AGAIN}."
            ) from None
        except Exception as error:
            lost = isinstance(error, CancelledError | CommClosedError)
            if not lost and self.client.status == "running":
                raise
            raise InputError(f"the scheduler was lost. Start it, {_AGAIN}.") from None
