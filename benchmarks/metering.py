"""A runner that does its tasks in turn, and counts what a cluster would send for them."""

import sys
import time
import tracemalloc
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
from distributed.protocol.pickle import dumps

from scalefuse.cluster.runner import Result, Runner


class Meter(Runner):
    """Sizes are those of the pickles. `by_task` has the counts by the task's name."""

    cores = 1_000_000  # so that every partition has a task of its own

    def __init__(self, folder: Path) -> None:
        self.by_task: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._opened = self._peak = self._kept = 0
        self._busy = 0.0

        def count_opens(event: str, arguments: tuple[Any, ...]) -> None:
            if event == "open" and str(path := arguments[0]).startswith(str(folder)):
                self._opened += not Path(path).is_dir()

        sys.addaudithook(count_opens)

    @contextmanager
    def step(self, *, traced: bool = False) -> Iterator[Counter[str]]:
        """Afterwards it holds the totals; if `traced`, the client's peak memory too."""
        self.by_task.clear()
        self._busy, self._opened, self._peak, self._kept = 0.0, 0, 0, 0
        found = Counter[str]()
        if traced:
            tracemalloc.start()
        before, began = psutil.Process().io_counters(), time.process_time()
        yield found
        after = psutil.Process().io_counters()
        for counts in self.by_task.values():
            found.update(counts)
        found["client seconds"] = time.process_time() - began - self._busy
        # Without files, all that was read is these counters themselves.
        found["read"] = (after.read_chars - before.read_chars) * bool(self._opened)
        found["written"] = after.write_chars - before.write_chars
        found["requests"] = self._opened
        if traced:
            peak = tracemalloc.get_traced_memory()[1] - self._kept
            found["client memory"] = max(self._peak, peak)
            tracemalloc.stop()

    def stream(
        self, task: Callable[..., Result], items: list[Any], *shared: Any
    ) -> Iterator[Result]:
        counts = self._round(task, items, shared)
        for item in items:
            with self._on_a_worker():
                result = self._run(counts, task, item, shared)
                size = len(dumps(result))
            counts["results"] += size
            self._kept -= size  # it is the client's now
            yield result

    def hold(self, task: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        counts = self._round(task, items, shared)
        with self._on_a_worker():
            held = [self._run(counts, task, item, shared) for item in items]
            counts["held"] += sum(map(sys.getsizeof, held))
        return held

    def _round(
        self, task: Callable[..., Any], items: list[Any], shared: tuple[Any, ...]
    ) -> Counter[str]:
        named = (each for each in (task, *shared) if callable(each) and hasattr(each, "__name__"))
        counts = self.by_task[[each.__name__ for each in named][-1].strip("_")]
        with self._on_a_worker():
            counts.update(rounds=1, tasks=len(items), shared=len(dumps(shared)))
        return counts

    @staticmethod
    def _run(counts: Counter[str], task: Callable[..., Any], item: Any, shared: Any) -> Any:
        began = time.thread_time()
        result = task(item, *shared)
        counts["worker seconds"] += time.thread_time() - began
        return result

    @contextmanager
    def _on_a_worker(self) -> Iterator[None]:
        """Neither its time nor its memory is the client's."""
        (now, peak), began = tracemalloc.get_traced_memory(), time.thread_time()
        self._peak = max(self._peak, peak - self._kept)
        yield
        self._kept += tracemalloc.get_traced_memory()[0] - now
        tracemalloc.reset_peak()
        self._busy += time.thread_time() - began
