"""Tasks on a Dask cluster."""

import math
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from itertools import chain, groupby, pairwise
from operator import is_not
from typing import Any

import dask
import numpy as np
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps

from scalefuse.cluster import batches
from scalefuse.cluster.runner import Result, Runner
from scalefuse.cluster.watch import AGAIN, Watch, ask_scheduler, workers_of
from scalefuse.cluster.worker_memory import tending_worker
from scalefuse.errors import InputError

_TASKS_PER_GATHER = 4
"""For each core. More would keep the progress bar waiting; fewer cost round trips."""
_GATHERS_AHEAD, _FEWEST_TASKS_AHEAD = 4, 256
"""Later tasks are not yet submitted, so they take no memory in the client or the scheduler."""
_JOINED_AT_ONCE = 32
_MOST_BYTES_WITH_A_TASK, _MOST_BYTES_WITH_A_ROUND = 1 << 13, 1 << 23
_TASKS_PER_CORE_TO_QUEUE = 2
"""Dask spreads a larger group of tasks itself. A smaller one it sends to where its inputs are."""
_SECOND_CHANCES, _SECONDS_FOR_NEWS = 2, 10.0
_FREE_SHARE = 0.5
"""Of a worker's memory, beside its partitions and caches."""


class _Parcel:
    """Keeps Dask from searching a value for tasks, and from logging its credentials."""

    def __init__(self, pickled: Any) -> None:
        # A pickled memoryview can crash the garbage collector before Python 3.12.7 (gh-77894).
        self.pickled = np.frombuffer(pickled, np.uint8)

    @cached_property
    def value(self) -> Any:
        return pickle.loads(self.pickled.data)

    def __reduce__(self) -> tuple[Any, ...]:
        """As an array, a large one is not copied each time that Dask pickles it."""
        is_small = len(self.pickled) <= _MOST_BYTES_WITH_A_TASK
        return _Parcel, (self.pickled.tobytes() if is_small else self.pickled,)

    def __sizeof__(self) -> int:
        return len(self.pickled)


def _wrap(argument: Any) -> Any:
    return argument if isinstance(argument, Future) else _Parcel(dumps(argument))


def _delivered(parcel: _Parcel) -> _Parcel:
    return parcel


def _call(*arguments: Any) -> Any:
    with tending_worker():
        item, task, *shared = (a.value if isinstance(a, _Parcel) else a for a in arguments)
        return task(item, *shared)


class DaskRunner(Runner):
    def __init__(self, client: Client, watch: Watch | None = None, expected_cores: int = 1) -> None:
        """Work is cut up for the `expected_cores`, even while some have yet to join."""
        self.client, self._watch, self.cores = client, watch or Watch(client), expected_cores
        self._count_cores()

    def hold(self, task: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        return self._submitter(task, items, shared)(range(len(items))) if items else []

    def hold_batches(
        self,
        task: Callable[..., Any],
        items: list[Any],
        *shared: Any,
        work: Sequence[float] | None = None,
    ) -> list[Any]:
        """Each worker gets a run of batches, as long as its share of the cores.

        Left to Dask, whoever planned fastest would hold most, and every round would wait for it.
        """
        self._count_cores()
        memory = min((limit / threads for limit, threads in self._sizes), default=math.inf)
        parts = batches.split(items, self.cores, work, memory)
        if not self.cores <= min(len(parts), len(self._seats)):
            return self.hold(batches.apply, parts, task, *shared)
        submit = self._submitter(batches.apply, parts, (task, *shared), self._spread(len(parts)))
        return submit(range(len(parts)))

    def stream(
        self, task: Callable[..., Result], items: list[Any], *shared: Any
    ) -> Iterator[Result]:
        size = batches.streamed_together(len(items), self.cores)
        if size == 1 or isinstance(items[0], Future):
            yield from self._stream(task, items, shared, 1)
            return
        parts = [batches.Batch(n, items[n : n + size]) for n in range(0, len(items), size)]
        with closing(self._stream(batches.apply, parts, (task, *shared), size)) as results:
            for batch in results:
                yield from batch.values

    def has_room(self, shared: int, tasks: int, each: int) -> bool:
        """A worker keeps the arguments both pickled and not."""
        self._count_cores()
        busy = min(tasks / self.cores, 1)
        return all(
            2 * shared + math.ceil(busy * threads) * each < _FREE_SHARE * limit
            for limit, threads in self._sizes
        )

    def _stream(
        self, task: Callable[..., Result], items: list[Any], shared: tuple[Any, ...], size: int
    ) -> Generator[Result, None, None]:
        """Each of the items stands for `size` of the caller's."""
        if not items:
            return
        submit, numbers = self._submitter(task, items, shared), range(len(items))
        at_once = _TASKS_PER_GATHER * self.cores // size
        ahead = max(_GATHERS_AHEAD * at_once, _TASKS_PER_GATHER * self.cores, _FEWEST_TASKS_AHEAD)
        waiting: deque[Future] = deque()
        try:
            while waiting or numbers:
                if numbers and len(waiting) <= ahead:
                    waiting.extend(submit(numbers[:ahead]))
                    numbers = numbers[ahead:]
                count = min(len(waiting), at_once)
                yield from self._gather([waiting.popleft() for _ in range(count)])
        finally:
            waiting.clear()  # a traceback would keep the futures, and their tasks, alive

    def _branches(
        self, task: Callable[..., Any], held: list[Any], *shared: Any
    ) -> Iterator[list[batches.Branch]]:
        """Each worker joins its own; then they join each other's, until few are left."""
        sums = self.hold(batches.add_up, held, task, *shared)
        at_once, shares = len(sums), min(len(set(self._seats)) or 1, len(sums) // 2)
        while len(sums) > 2 * _JOINED_AT_ONCE:
            edges = pairwise(len(sums) * n // shares for n in range(shares + 1))
            runs = [
                sums[start : min(start + _JOINED_AT_ONCE, end)]
                for first, end in edges
                for start in range(first, end, _JOINED_AT_ONCE)
            ]
            with self._explaining_losses():
                sums = self.client.map(batches.join, runs, key="join", pure=False)
            at_once = shares = 1  # joined sums can be large, and pass through the scheduler
        while sums:
            yield from self._gather(sums[:at_once])
            del sums[:at_once]

    def _count_cores(self) -> None:
        """Each core that takes tasks is a seat, under its worker's address."""
        workers = (workers_of(self.client) or {}).items()
        running = ([a] * w["nthreads"] for a, w in workers if w["status"] == "running")
        self._seats = list(chain.from_iterable(running))
        self.cores = max(self.cores, len(self._seats))
        self._sizes = {(w["memory_limit"] or math.inf, w["nthreads"]) for _, w in workers}

    def _spread(self, tasks: int) -> list[str | None]:
        """A worker for each, in runs as long as its share of the cores."""
        return [self._seats[n * len(self._seats) // tasks] for n in range(tasks)]

    def _homes(self, items: list[Any]) -> list[str | None] | None:
        """For tasks that Dask would crowd onto the worker that first has their large argument."""
        if isinstance(items[0], Future):
            self._gather(items, fetch=False)
            holders = ask_scheduler(self.client, "who_has", keys=[item.key for item in items]) or {}
            return [min(holders.get(item.key, ()), default=None) for item in items]
        if len(items) > _TASKS_PER_CORE_TO_QUEUE * self.cores:
            return None
        self._count_cores()
        return self._spread(len(items)) if self._seats else None

    def _submitter(
        self,
        task: Callable[..., Any],
        items: list[Any],
        shared: tuple[Any, ...],
        homes: list[str | None] | None = None,
    ) -> Callable[[range], list[Future]]:
        """What submits the tasks of the items with these numbers, each to its home if it can."""
        named = shared[0] if task in (batches.apply, batches.add_up) else task
        name = f"{getattr(named, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"
        wrapped = [_wrap(argument) for argument in (task, *shared)]
        constants = [self._sent_once(argument, len(items)) for argument in wrapped]
        if homes is None and any(map(is_not, constants, wrapped)):
            homes = self._homes(items)

        def submit(numbers: range) -> list[Future]:
            futures = []
            for home, together in groupby(numbers, lambda n: homes[n] if homes else None):
                run = list(together)
                own, keys = [_wrap(items[n]) for n in run], [(name, n) for n in run]
                placing: dict[str, Any] = {"workers": [home], "allow_other_workers": True}
                with self._submitting():  # if `pure`, Dask would hash every task's arguments
                    arguments = own, *([constant] * len(own) for constant in constants)
                    futures += self.client.map(
                        _call, *arguments, key=keys, pure=False, **(placing if home else {})
                    )
            return futures

        return submit

    def _sent_once(self, argument: Any, tasks: int) -> Any:
        """A large argument, such as a store's index, goes to each worker and not with each task.

        It is a task's result, because what is scattered is lost with its worker.
        """
        size = len(argument.pickled) if isinstance(argument, _Parcel) else 0
        if size <= _MOST_BYTES_WITH_A_TASK or size * (tasks - 1) <= _MOST_BYTES_WITH_A_ROUND:
            return argument
        with self._submitting():
            return self.client.submit(_delivered, argument, key=(f"shared-{uuid.uuid4().hex}", 0))

    def _gather(self, futures: list[Future], *, fetch: bool = True) -> list[Any]:
        """Without `fetch`, it only waits for them."""

        async def gather() -> Any:
            # Giving up in the middle of Dask's own wait would print a traceback for each future.
            for future in futures:
                if future.status != "finished" and await future.exception():
                    return await self.client.gather(futures, asynchronous=True)
            return await self.client.gather(futures, asynchronous=True) if fetch else []

        try:
            with self._explaining_losses():
                for _ in range(_SECOND_CHANCES):
                    with suppress(KilledWorker):
                        return list(self._watch.result(gather()))
                    self._try_again(futures)
                return list(self._watch.result(gather()))
        except BaseException:
            for future in futures:
                future.release()
            raise

    def _try_again(self, futures: list[Future]) -> None:
        """When many workers end together, Dask passes tasks from one to the next, and blames them.

        A task that does end its worker fails again at the first loss.
        """
        self._watch.until_all_workers_answer()
        failed = [future for future in futures if future.status == "error"]
        # The client's own `retry` fails over inputs whose futures it no longer has.
        ask_scheduler(self.client, "retry", keys=[future.key for future in failed])
        deadline = time.monotonic() + _SECONDS_FOR_NEWS
        while any(f.status == "error" for f in failed) and time.monotonic() < deadline:
            time.sleep(0.02)

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        """Dask takes a large argument for a repeated one, and would warn the user."""
        unlimited = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
        with dask.config.set(unlimited), self._explaining_losses():
            yield

    @contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise InputError(
                "one task ended several workers in turn, most likely for lack of memory. "
                f"Raise cluster.memory or lower cluster.cores, {AGAIN}."
            ) from None
        except Exception as error:
            lost = isinstance(error, CancelledError | CommClosedError)
            if not lost and self.client.status == "running":
                raise
            raise InputError(f"the scheduler was lost. Start it, {AGAIN}.") from None
