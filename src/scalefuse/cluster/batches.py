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

_TASKS_PER_CORE, _TASKS_ON_FEW_CORES = 3, 64
"""The least of each core and of a round, so that the cores finish together."""
_CORES_PER_ITEM, _ITEMS_ON_FEW_CORES = 20, 4
"""One scheduler feeds all cores, so tasks grow with their number; but a batch spills whole."""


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


def split(items: list[Any], cores: int, work: Sequence[float] | None = None) -> list[Batch]:
    """Runs of about equal `work`, and as many for each core."""
    if not items:
        return []
    longest = max(cores // _CORES_PER_ITEM, _ITEMS_ON_FEW_CORES)
    fewest = max(_TASKS_PER_CORE, _TASKS_ON_FEW_CORES // cores)
    count = cores * max(fewest, -(-len(items) // (longest * cores)))
    if len(items) <= count:
        return [Batch(start, [item]) for start, item in enumerate(items)]
    done = np.cumsum(np.ones(len(items)) if work is None else work)
    cuts = np.searchsorted(done, done[-1] * np.arange(1, count) / count, side="right")
    edges = sorted({0, *cuts.tolist(), len(items)})
    return [Batch(start, items[start:stop]) for start, stop in pairwise(edges)]


def apply(batch: Batch, task: Callable[..., Any], *shared: Any) -> Batch:
    return Batch(batch.start, [task(value, *shared) for value in batch.values])


def add_up(batch: Batch, task: Callable[..., Any], *shared: Any) -> list[Branch]:
    numbered = enumerate(batch.values, batch.start)
    return join([Branch(start, 1, task(value, *shared))] for start, value in numbered)


def join(neighbours: Iterable[list[Branch]]) -> list[Branch]:
    joined: list[Branch] = []
    for branch in chain.from_iterable(neighbours):
        joined.append(branch)
        while len(joined) > 1 and _are_twins(*joined[-2:]):
            left, right = joined[-2:]
            joined[-2:] = [Branch(left.start, 2 * left.size, left.value + right.value)]
    return joined


def root(branches: list[Branch]) -> Any:
    return reduce(add, (branch.value for branch in branches))


def _are_twins(left: Branch, right: Branch) -> bool:
    return left.size == right.size and left.start % (2 * left.size) == 0
