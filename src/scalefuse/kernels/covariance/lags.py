"""Separable covariances within sets of rows, from tables by pair of places and by lag.

A row has a `place` and a time in whole `ticks`. Sets are padded in front with -1, and their lower
triangles are listed row by row. Pair `number[a, b] - 1` of places has a row in the first table of
each kind, and a lag has a row in the second: an entry is the product of the two.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.simd import lane, lanes_of, load, repeat, store


@inlined
def _look_up(members: Ints, place: Ints, ticks: Ints, own: Ints) -> int:
    """The members' places and ticks as the rows of `own`. Returns where the padding ends."""
    first = 0
    for r in range(len(members)):
        first += members[r] < 0
        own[0, r], own[1, r] = place[members[r]], ticks[members[r]]
    return first


@kernel
def number_place_pairs(members: Ints, place: Ints, number: Ints, left: Ints, right: Ints) -> int:
    """Fill the zeroed `number` for the pairs that the sets have, list them, and count them."""
    count, last_set = 0, np.full(len(number), -1, np.int64)
    distinct = np.empty(members.shape[1], np.uint64)
    for s in range(len(members)):
        found = 0
        for row in members[s]:
            if row < 0 or last_set[place[row]] == s:
                continue
            a = np.uint64(place[row])
            last_set[a], distinct[found] = s, a
            found += 1
            for k in range(found):
                if not number[a, distinct[k]]:
                    left[count], right[count] = a, distinct[k]
                    count += 1
                    number[a, distinct[k]] = number[distinct[k], a] = count
    return count


@kernel
def fill_values(
    members: Ints,
    place: Ints,
    ticks: Ints,
    number: Ints,
    shares: Floats,
    fades: Floats,
    noise: Floats,
    values: Floats,
) -> None:
    """The tables have a column per component, and a multiple of four."""
    own, n, width = np.empty((2, members.shape[1]), np.int64), np.uint64(0), shares.shape[1]
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for s in range(len(members)):
        first = _look_up(members[s], place, ticks, own)
        for r in range(members.shape[1]):
            for _ in range(min(first, r + 1)):
                values[n] = 0.0
                n += one
            a, tick = np.uint64(own[0, r]), own[1, r]
            for c in range(np.uint64(first), np.uint64(r + 1)):
                pair = np.uint64(number[a, np.uint64(own[0, c])] - 1)
                lag, total = np.uint64(abs(tick - own[1, c])), 0.0
                for j in range(np.uint64(0), np.uint64(width), np.uint64(4)):
                    total += (
                        shares[pair, j] * fades[lag, j]
                        + shares[pair, j + one] * fades[lag, j + one]
                    ) + (
                        shares[pair, j + two] * fades[lag, j + two]
                        + shares[pair, j + three] * fades[lag, j + three]
                    )
                values[n] = total
                n += one
            values[n - one] += noise[members[s, r]] if r >= first else 1.0


@kernel
def fill_slopes(
    members: Ints,
    place: Ints,
    ticks: Ints,
    number: Ints,
    slopes: Floats,
    fades: Floats,
    noise_column: Ints,
    vectors: Floats,
    result: Floats,
    jacobian: Floats,
) -> None:
    """The derivatives dK of the entries, a column each; a row's noise may have one too.

    Without `vectors`, they go to the `jacobian`. With a pair (b, v) for each set, only `v' dK b` is
    added to the `result`.
    """
    own, size = np.empty((2, members.shape[1]), np.int64), members.shape[1]
    lanes, width = lanes_of(slopes), slopes.shape[1]
    for s in range(len(members)):
        first = _look_up(members[s], place, ticks, own)
        for column in range(0, width, lanes):
            total = repeat(slopes, 0.0)
            for r in range(size):
                a, tick = np.uint64(own[0, r]), own[1, r]
                entry = s * (size * (size + 1) // 2) + r * (r + 1) // 2
                for c in range(min(first, r + 1) if not len(vectors) else 0):
                    store(jacobian, (entry + c) * width + column, repeat(slopes, 0.0))
                for c in range(np.uint64(first), np.uint64(r + 1)):
                    pair, lag = number[a, np.uint64(own[0, c])] - 1, abs(tick - own[1, c])
                    slope = load(slopes, pair * width + column) * load(fades, lag * width + column)
                    if not len(vectors):
                        store(jacobian, (entry + np.int64(c)) * width + column, slope)
                        continue
                    weight = vectors[s, 0, r] * vectors[s, 1, c]
                    if np.int64(c) != r:
                        weight += vectors[s, 1, r] * vectors[s, 0, c]
                    total += slope * weight
            for k in range(lanes):
                result[column + k] += lane(total, k)
        for r in range(first, size):
            column = noise_column[members[s, r]]
            if column >= 0 and len(vectors):
                result[column] += vectors[s, 0, r] * vectors[s, 1, r]
            elif column >= 0:
                jacobian[s * (size * (size + 1) // 2) + r * (r + 3) // 2, column] = 1.0
