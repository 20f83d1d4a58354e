"""The gradient of a separable model in one reverse pass, whatever the number of parameters."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel
from scalefuse.kernels.covariance.lags import Lookup, look_up_sets
from scalefuse.kernels.simd import element, load, store
from scalefuse.kernels.vecchia.places import spread_uncertainty, whiten
from scalefuse.kernels.vecchia.set_factors import (
    LANES,
    factorise_sets,
    last_row_of_inverse,
    solve_backwards,
)


@kernel
def adjoint_vectors(
    members: Ints,
    starts: Ints,
    residuals: Floats,
    lookup: Lookup,
    place: Ints,
    root: Floats,
    factor: Floats,
    vectors: Floats,
) -> None:
    """For each set its weights b, and a v such that `v' dK b` is the change in the deviance.

    Set i stands for the terms whose members have the `residuals[starts[i]:starts[i + 1]]`. The rest
    is as in `sum_conditionals`.
    """
    sets, size = members.shape
    last_row, pulled = np.empty(size * LANES), np.zeros(size * LANES)
    own, room = np.empty((3, size * LANES), np.int64), np.empty(root.shape[1])
    for first in range(0, sets, LANES):
        look_up_sets(members, first, lookup, own, factor)
        factorise_sets(factor, size, 0)
        last_row_of_inverse(factor, size, last_row)
        for k in range(min(LANES, sets - first)):
            weights, summed = vectors[first + k, 0], vectors[first + k, 1]
            begin, end = starts[first + k], starts[first + k + 1]
            spread_uncertainty(members[first + k], place, root, last_row, k, room, pulled)
            for r in range(size):
                weights[r] = element(last_row, r * LANES + k)
                summed[r] = element(pulled, r * LANES + k) * (end - begin)
            for term in range(begin, end):
                standardised = 0.0
                for r in range(size):
                    standardised += weights[r] * residuals[term, r]
                for r in range(size):
                    summed[r] += standardised * residuals[term, r]
            for r in range(size):
                pulled[np.uint64(r * LANES + k)] = summed[r]
        whiten(factor, size, pulled)
        for r in range(0, (size - 1) * LANES, LANES):
            store(pulled, r, load(pulled, r) * -2.0)
        for k in range(min(LANES, sets - first)):
            last = (size - 1) * LANES + k
            pulled[last] = starts[first + k + 1] - starts[first + k] - pulled[last]
        solve_backwards(factor, size, pulled)
        for k in range(min(LANES, sets - first)):
            for r in range(size):
                vectors[first + k, 1, r] = element(pulled, r * LANES + k)
