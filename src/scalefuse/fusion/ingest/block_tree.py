"""Cut space and time into blocks of about equal work, from a sample of the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.store.rows import KEY_BITS

BLOCK_ROWS = 8192
_THINNING_BITS = 6
_BLOCKS_WITHOUT_THINNING = 32


@dataclass(frozen=True)
class Cut:
    """Rows below `threshold` on `axis` go one way. A number is a block."""

    axis: int
    threshold: float
    below: "Cut | int"
    above: "Cut | int"


@dataclass(frozen=True)
class Blocking:
    """A tree of cuts for each level.

    Rows early in the random order have distant neighbours. Level l holds the rows whose keys lie
    in the lowest 64^-l of the range, in wide blocks of their own, so no search reads many blocks.
    """

    levels: list["Cut | int"]
    blocks: range

    @classmethod
    def of(cls, sample: Floats, weights: Floats, first_block: int) -> Self:
        """`weights` is the work that each sampled centre stands for, in rows."""
        stretch = np.array([1, 1, 1, _metres_per_day(sample, weights.sum())])
        levels, start, wanted = [], first_block, weights.sum() / BLOCK_ROWS
        while True:
            # Multiples of four keep two or four cores equally busy.
            count = int(np.ceil(wanted) if wanted <= 2 else 4 * np.ceil(wanted / 4))
            levels.append(_cut(sample, weights, stretch, range(start, start + count)))
            start += count
            if count <= _BLOCKS_WITHOUT_THINNING:
                return cls(levels, range(first_block, start))
            wanted /= 2**_THINNING_BITS

    def assign(self, centres: Floats, keys: Ints) -> Ints:
        blocks = np.empty(len(keys), np.int64)
        for level, tree in enumerate(self.levels):
            _descend(
                tree,
                centres,
                np.flatnonzero(keys >> (KEY_BITS - level * _THINNING_BITS) == 0),
                blocks,
            )
        return blocks


def _metres_per_day(sample: Floats, rows: float) -> float:
    """Before any range is known, a time step counts as half the spacing of one step's rows."""
    sides = np.ptp(sample, axis=0)
    if sides[3] == 0:
        return 0.0
    steps = min(len(np.unique(sample[:, 3])), 4 * rows ** (1 / 3))
    _, second, longest = np.sort(sides[:3])
    spacing = max(np.sqrt(longest * second * steps / rows), longest * steps / rows, 1e-9)
    return float(spacing / 2 * steps / sides[3])


def _cut(sample: Floats, weights: Floats, stretch: Floats, blocks: range) -> "Cut | int":
    sides = np.ptp(sample, axis=0) * stretch
    if len(blocks) == 1 or not sides.any():
        return blocks[0]
    axis, half = int(sides.argmax()), len(blocks) // 2
    values, place = np.unique(sample[:, axis], return_inverse=True)
    share_below = np.cumsum(np.bincount(place, weights))[:-1] / weights.sum()
    gap = int(np.abs(share_below - half / len(blocks)).argmin())
    below = place <= gap
    return Cut(
        axis,
        float(values[gap + 1]),
        _cut(sample[below], weights[below], stretch, blocks[:half]),
        _cut(sample[~below], weights[~below], stretch, blocks[half:]),
    )


def _descend(tree: "Cut | int", centres: Floats, rows: Ints, blocks: Ints) -> None:
    if not isinstance(tree, Cut):
        blocks[rows] = tree
    elif len(rows):
        below = centres[rows, tree.axis] < tree.threshold
        _descend(tree.below, centres, rows[below], blocks)
        _descend(tree.above, centres, rows[~below], blocks)
