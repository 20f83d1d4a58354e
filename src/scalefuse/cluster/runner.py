"""Run tasks on threads of this process or on a Dask cluster, through one small interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from scalefuse.cluster import batches
from scalefuse.progress import progress_bar

Result = TypeVar("Result")


def available_cores() -> int:
    """Within this process's affinity and its container's quota."""
    from dask.system import cpu_count

    return cpu_count()


class Runner(ABC):
    """Calls `task(item, *shared)` for each item. Tasks must be pure and picklable."""

    cores: int

    @abstractmethod
    def stream(
        self, task: Callable[..., Result], items: list[Any], *shared: Any
    ) -> Iterator[Result]:
        """Results in the order of the items."""

    @abstractmethod
    def hold(self, task: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        """Leave the results with the workers; pass the handles to later tasks as arguments.

        What a lost worker held is computed again.
        """

    def map(
        self,
        task: Callable[..., Result],
        items: Iterable[Any],
        *shared: Any,
        label: str | None = None,
    ) -> list[Result]:
        """All results in the order of the items, with a progress bar if there is a label."""
        return list(self.each(task, items, *shared, label=label))

    def each(
        self,
        task: Callable[..., Result],
        items: Iterable[Any],
        *shared: Any,
        label: str | None = None,
    ) -> Iterator[Result]:
        """The same, one result at a time."""
        items = list(items)
        with progress_bar(label, len(items)) as advance:
            for result in self.stream(task, items, *shared):
                yield result
                advance()

    def hold_batches(
        self,
        task: Callable[..., Any],
        items: list[Any],
        *shared: Any,
        work: Sequence[float] | None = None,
    ) -> list[Any]:
        """`hold` for `total`, with several items to a task. `work` is each one's relative cost."""
        return self.hold(batches.apply, batches.split(items, self.cores, work), task, *shared)

    def has_room(self, shared: int, tasks: int, each: int) -> bool:
        """Whether workers can bear so many bytes of arguments, and of `each` task's own."""
        return True

    def total(self, task: Callable[..., Result], held: list[Any], *shared: Any) -> Result:
        """The sum of `task(value, *shared)` over the values from `hold_batches`.

        It is taken in a fixed tree, so no bit depends on the batches or the workers.
        """
        total: Result = batches.root(batches.join(self._branches(task, held, *shared)))
        return total

    def _branches(
        self, task: Callable[..., Any], held: list[Any], *shared: Any
    ) -> Iterator[list[batches.Branch]]:
        return self.stream(batches.add_up, held, task, *shared)


class ThreadRunner(Runner):
    """Threads of this process: nothing to start and nothing to copy."""

    def __init__(self, pool: ThreadPoolExecutor, cores: int) -> None:
        self._pool, self.cores = pool, cores

    def stream(
        self, task: Callable[..., Result], items: list[Any], *shared: Any
    ) -> Iterator[Result]:
        waiting = [self._pool.submit(task, item, *shared) for item in items][::-1]
        try:
            while waiting:
                yield waiting[-1].result()
                waiting.pop()
        finally:
            # After a failure nothing may still be writing while the caller tidies up.
            wait([future for future in waiting if not future.cancel()])

    def hold(self, task: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        return self.map(task, items, *shared)


@contextmanager
def thread_runner(cores: int | None = None) -> Iterator[Runner]:
    cores = cores or available_cores()
    pool = ThreadPoolExecutor(cores, thread_name_prefix="scalefuse")
    try:
        with threadpool_limits(1):
            yield ThreadRunner(pool, cores)
    finally:
        pool.shutdown(cancel_futures=True)
