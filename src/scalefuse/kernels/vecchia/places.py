"""What the Vecchia terms have to do with uncertain effects at their rows' places.

Z maps places to rows, `b` is a term's weights, as in `conditionals`, and the effects' posterior
covariance is `C = R R'`.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import subroutine
from scalefuse.kernels.simd import load, repeat, store, sum_of_lanes
from scalefuse.kernels.vecchia.set_factors import LANES


@subroutine
def spread_uncertainty(
    members: Ints, place: Ints, root: Floats, last_row: Floats, k: int, room: Floats, spread: Floats
) -> None:
    """`Z C Z' b` into lane k. A row of the `root` R is whole packs, and `room` is as long."""
    width = root.shape[1]
    for column in range(0, width, LANES):
        store(room, column, repeat(root, 0.0))
    for r in range(len(members)):
        if members[r] >= 0 and place[members[r]] >= 0:
            first, weight = place[members[r]] * width, last_row[r * LANES + k]
            for column in range(0, width, LANES):
                store(room, column, load(room, column) + load(root, first + column) * weight)
    for r in range(len(members)):
        total = repeat(root, 0.0)
        if members[r] >= 0 and place[members[r]] >= 0:
            first = place[members[r]] * width
            for column in range(0, width, LANES):
                total += load(root, first + column) * load(room, column)
        spread[r * LANES + k] = sum_of_lanes(total)


@subroutine
def whiten(factor: Floats, size: int, vector: Floats) -> None:
    for r in range(0, size * LANES, LANES):
        total = load(vector, r)
        for c in range(0, r, LANES):
            total -= load(factor, r * size + c) * load(vector, c)
        store(vector, r, total * load(factor, r * size + r))


@subroutine
def add_trace(
    whitened: Floats, column: int, size: int, k: int, spread: Floats, by_log_variance: Floats
) -> None:
    """The derivatives of `b' Z C Z' b` at a fixed C, from the whitened `spread`."""
    base, last = column * size, (size - 1) * LANES
    total = load(whitened, base + last) * (0.5 * spread[last + k])
    for r in range(0, last, LANES):
        total += load(whitened, base + r) * spread[np.uint64(r + k)]
    store(by_log_variance, column, load(by_log_variance, column) - total * 2.0)
