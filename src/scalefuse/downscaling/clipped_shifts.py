"""Shift the blocks inside one tile until their clipped cells have the blocks' means.

The shifts minimise a convex function. Sweeps over the blocks do that quickly where cells nest, and
crawl where most cells are shared, so Newton steps with a line search come between them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from scalefuse.arrays import Bools, Floats
from scalefuse.downscaling.limits import Limits

_MOST_ROUNDS = 300
_LONGEST_STEP = 2.0**20


def solve_response(matrix: sparse.csr_array, right: Floats, accuracy: float) -> tuple[Floats, bool]:
    """The shifts that change the blocks' sums by `right`, and whether they were found."""
    unit = sparse.diags_array(1 / np.sqrt(matrix.diagonal()))
    scaled, unsolved = cg(unit @ matrix @ unit, unit @ right, rtol=accuracy, maxiter=1000)
    return unit @ scaled, not unsolved


def response_of(
    values: Floats, areas: sparse.csr_array, shares: sparse.csr_array, limits: Limits
) -> sparse.csr_array:
    """How the blocks' sums follow their shifts. Clipped cells do not."""
    free = ((values >= limits.low) & (values <= limits.high))[shares.indices]
    moving = sparse.csr_array((shares.data * free, shares.indices, shares.indptr), shares.shape)
    return moving @ areas.T


def settle(
    values: Floats,
    areas: sparse.csr_array,
    shares: sparse.csr_array,
    means: Floats,
    movable: Bools,
    limits: Limits,
    tolerance: float,
) -> Floats:
    """Update `values` and return the shifts. Both matrices have a row for each block."""
    from scalefuse.kernels.methods.shifts import relax_blocks

    sizes, by_cell = areas.sum(axis=1), areas.tocsc()
    weights = areas.data / np.repeat(sizes, np.diff(areas.indptr))
    layout = (areas.indptr, areas.indices, weights, shares.data), (by_cell.indptr, by_cell.indices)
    ends, shifts = np.array([limits.low, limits.high], float), np.zeros(len(means))
    for _ in range(_MOST_ROUNDS):
        swept, settled = relax_blocks(values, *layout, means, movable, ends, tolerance)
        shifts += swept
        if settled:
            break
        step = _newton_step(values, areas[movable], shares[movable], means[movable], limits)
        if step is None:
            break
        shifts[movable] += step
        values += step @ shares[movable]
    return shifts


def _newton_step(
    values: Floats, areas: sparse.csr_array, shares: sparse.csr_array, means: Floats, limits: Limits
) -> Floats | None:
    """None where the function falls for ever, which proves that the means cannot all be kept."""
    from scipy.optimize import brentq

    sizes = areas.sum(axis=1)

    def shortfall(moved: Floats) -> Floats:
        return sizes * means - areas @ np.clip(moved, limits.low, limits.high)

    matrix = response_of(values, areas, shares, limits) + sparse.diags_array(1e-9 * sizes)
    direction = solve_response(matrix, shortfall(values), 1e-8)[0]
    change = direction @ shares

    # Stop short of the least value, which lies infinitely far if only the limits give a mean.
    enough = 0.01 * direction @ shortfall(values)

    def descent(length: float) -> float:
        return float(direction @ shortfall(values + length * change) - enough)

    if not enough > 0:
        return 0 * direction
    length = 1.0
    while descent(length) > 0:
        if (length := 4 * length) > _LONGEST_STEP:
            return None
    return direction * brentq(descent, 0, length, xtol=1e-30, rtol=1e-6, disp=False)
