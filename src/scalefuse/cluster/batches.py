"""Several items to a task, and sums whose bits do not depend on how the items were shared out.

The values are the leaves of one binary tree, in the order of the items. A batch adds up the
branches that lie wholly inside it; joining two neighbours completes further ones.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np

_TASKS_PER_CORE, _FEWEST_TASKS, _MANY_TASKS = 3, 64, 1000
"""Several to a core, so that the cores finish together; but one scheduler feeds them all."""
_CORES_PER_ITEM, _ITEMS_ON_FEW_CORES = 7, 4
"""So tasks also grow with the number of cores."""
_BYTES_PER_ITEM, _SHARE_OF_MEMORY = 13e6, 0.5
"""A batch spills whole, so it must fit into that share of a core's memory."""
_MOST_STREAMED = 8


@dataclass(frozen=True)
class Batch:
    """A run of items, or of what a task made of each."""

    start: int
    values: list[Any]

    def __sizeof__(self) -> int:
        """Tells Dask what moving or spilling it costs."""
        return sum(map(sys.getsizeof, self.values))


class Branch(NamedTuple):
    """The sum of `size` leaves from `start` on."""

    start: int
    size: int
    value: Any


def split(
    items: list[Any], cores: int, work: Sequence[float] | None = None, memory: float = np.inf
) -> list[Batch]:
    """Runs of about equal `work`, and as many for each core. `memory` is a core's, in bytes."""
    if not items:
        return []
    fitting = min(cores / _CORES_PER_ITEM, _SHARE_OF_MEMORY * memory / _BYTES_PER_ITEM)
    longest = max(int(fitting), _ITEMS_ON_FEW_CORES)
    fewest = max(min(_TASKS_PER_CORE, _MANY_TASKS // cores), _FEWEST_TASKS // cores, 1)
    count = cores * max(fewest, -(-len(items) // (longest * cores)))
    if len(items) <= count:
        return [Batch(start, [item]) for start, item in enumerate(items)]
    done = np.cumsum(np.ones(len(items)) if work is None else work)
    cuts = np.searchsorted(done, done[-1] * np.arange(1, count) / count, side="right")
    edges = sorted({0, *cuts.tolist(), len(items)})
    return [Batch(start, items[start:stop]) for start, stop in pairwise(edges)]


def streamed_together(items: int, cores: int) -> int:
    """How many items share a task whose results go to the client. On few cores, none do."""
    fitting = min(cores // _CORES_PER_ITEM, items // (_TASKS_PER_CORE * cores))
    return max(min(fitting, _MOST_STREAMED), 1)


def apply(batch: Batch, task: Callable[..., Any], *shared: Any) -> Batch:
    return Batch(batch.start, [task(value, *shared) for value in batch.values])


def add_up(batch: Batch, task: Callable[..., Any], *shared: Any) -> list[Branch]:
    numbered = enumerate(batch.values, batch.start)
    return _joined((start, 1, task(value, *shared)) for start, value in numbered)


def join(neighbours: Iterable[list[Branch]]) -> list[Branch]:
    return _joined(chain.from_iterable(neighbours))


def root(branches: list[Branch]) -> Any:
    return reduce(add, (branch.value for branch in branches))


def _joined(branches: Iterable[tuple[int, int, Any]]) -> list[Branch]:
    joined: list[Branch] = []
    for start, size, value in branches:
        while joined and joined[-1].size == size and joined[-1].start % (2 * size) == 0:
            twin = joined.pop()
            start, size, value = twin.start, 2 * size, twin.value + value
        joined.append(Branch(start, size, value))
    return joined
