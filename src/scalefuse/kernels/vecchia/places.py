"""What the Vecchia terms have to do with effects that last at each place.

Z maps places to rows, and `b` is a term's weights, as in `conditionals`.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, subroutine
from scalefuse.kernels.simd import load, store
from scalefuse.kernels.vecchia.set_factors import LANES


@inlined
def weigh_places(
    members: Ints, place: Ints, last_row: Floats, k: int, slot: Ints, used: Ints, weights: Floats
) -> int:
    """`Z' b` for the term in lane k: so many `used` places with their `weights`.

    `slot` has a number per place, and receives its position among the used ones.
    """
    count = 0
    for r in range(len(members)):
        own = place[members[r]] if members[r] >= 0 else -1
        if own < 0:
            continue
        if slot[own] >= count or used[slot[own]] != own:
            slot[own], used[count], weights[count] = count, own, 0.0
            count += 1
        weights[slot[own]] += last_row[r * LANES + k]
    return count


@subroutine
def add_precision(used: Ints, weights: Floats, count: int, precision: Floats) -> None:
    for i in range(count):
        row = np.uint64(used[i])
        for j in range(count):
            precision[row, np.uint64(used[j])] += weights[i] * weights[j]


@subroutine
def spread_uncertainty(
    members: Ints,
    place: Ints,
    slot: Ints,
    used: Ints,
    weights: Floats,
    count: int,
    covariance: Floats,
    k: int,
    spread: Floats,
) -> None:
    """`Z C Z' b` into lane k, for the effects' posterior covariance C."""
    for i in range(count):
        row, total = np.uint64(used[i]), 0.0
        for j in range(count):
            total += covariance[row, np.uint64(used[j])] * weights[j]
        weights[len(members) + i] = total
    for r in range(len(members)):
        own = place[members[r]] if members[r] >= 0 else -1
        spread[r * LANES + k] = weights[len(members) + slot[own]] if own >= 0 else 0.0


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
