"""A store's blocks in order of distance, without looking at those that are far away."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints

_BLOCKS_PER_GROUP = 64


@dataclass(frozen=True)
class BlockIndex:
    boxes: Floats
    """Lower, then upper corner."""
    least_ranks: Ints
    groups: Floats
    """A box round each run of blocks. Ingest numbers them so that a run lies together."""

    @classmethod
    def of(cls, boxes: Floats, least_ranks: Ints) -> Self:
        starts = np.arange(0, len(boxes), _BLOCKS_PER_GROUP)
        low, high = np.hsplit(boxes, 2)
        groups = np.hstack([np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)])
        return cls(boxes, least_ranks, groups)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def nearest_first(self, queries: Floats) -> Iterator[tuple[float, int]]:
        """Each block with its squared gap from the queries' box.

        Among equals, the block whose middle is nearest comes first: it rules out most others.
        """
        axes = queries.T.copy()
        low, high, middle = axes.min(axis=1), axes.max(axis=1), axes.mean(axis=1)
        waiting: list[tuple[float, float, int]] = []
        group_gaps = _squared_gaps(self.groups, low, high)
        for group in np.argsort(group_gaps):
            while waiting and waiting[0][0] < group_gaps[group]:
                yield heapq.heappop(waiting)[::2]
            first = int(group) * _BLOCKS_PER_GROUP
            boxes = self.boxes[first : first + _BLOCKS_PER_GROUP]
            gaps = _squared_gaps(boxes, low, high).tolist()
            off_centre = (((boxes[:, :4] + boxes[:, 4:]) / 2 - middle) ** 2).sum(axis=1).tolist()
            waiting += zip(gaps, off_centre, range(first, first + len(boxes)), strict=True)
            heapq.heapify(waiting)
        yield from (entry[::2] for entry in sorted(waiting))


def _squared_gaps(boxes: Floats, low: Floats, high: Floats) -> Floats:
    return (np.maximum(np.maximum(boxes[:, :4] - high, low - boxes[:, 4:]), 0) ** 2).sum(axis=1)
