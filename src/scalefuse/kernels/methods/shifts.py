"""Shift blocks of cells, one block at a time, until their clipped values have given means."""

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.kernels.compile import kernel

_MOST_SWEEPS = 100


@kernel
def _block_shift(
    values: Floats, weight: Floats, share: Floats, mean: float, limits: Floats, tolerance: float
) -> float:
    """The t for which `clip(values + t * share)` has the mean: Newton's method in a bracket."""
    low, high = limits
    shift, least, most = 0.0, -np.inf, np.inf
    for _ in range(200):
        error, slope, can_rise, can_fall = 0.0, 0.0, False, False
        for i in range(len(values)):
            value = values[i] + shift * share[i]
            error += weight[i] * (mean - min(max(value, low), high))
            slope += weight[i] * share[i] if low <= value <= high else 0.0
            can_rise |= -np.inf < value < high
            can_fall |= low < value < np.inf
        if abs(error) <= tolerance or not (can_rise if error > 0 else can_fall):
            break
        least, most = (shift, most) if error > 0 else (least, shift)
        reach = 4 * (abs(shift) + abs(error))
        shift += min(max(error / slope, -reach), reach)
        if not least < shift < most:
            shift = (least + most) / 2
    return shift


@kernel
def relax_blocks(
    values: Floats,
    by_block: tuple[Ints, Ints, Floats, Floats],
    by_cell: tuple[Ints, Ints],
    means: Floats,
    movable: Bools,
    limits: Floats,
    tolerance: float,
) -> tuple[Floats, bool]:
    """Update `values`; return the shifts and whether they settled. Infinite values are held.

    `by_block` has offsets, cells, their weights in the block and their shares in it; `by_cell`
    has offsets and blocks. Each move descends one convex function, so the sweeps converge.
    """
    (starts, cells, weight, share), (cell_starts, blocks) = by_block, by_cell
    shifts, unsettled = np.zeros(len(means)), movable.copy()
    for _ in range(_MOST_SWEEPS):
        waiting = np.flatnonzero(unsettled)
        if not len(waiting):
            break
        for block in waiting:
            own = slice(starts[block], starts[block + 1])
            shift = _block_shift(
                values[cells[own]], weight[own], share[own], means[block], limits, tolerance
            )
            shifts[block] += shift
            for piece in range(starts[block], starts[block + 1] if shift else 0):
                cell = cells[piece]
                values[cell] += shift * share[piece]
                for neighbour in blocks[cell_starts[cell] : cell_starts[cell + 1]]:
                    unsettled[neighbour] = movable[neighbour]
            unsettled[block] = False
    return shifts, not unsettled.any()
