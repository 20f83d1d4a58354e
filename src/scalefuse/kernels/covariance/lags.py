"""Separable covariances within sets of rows, from tables by pair of places and by lag.

Sets are padded in front with -1, and their lower triangles are listed row by row.
"""

from typing import Any, NamedTuple

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.layout import FIRST_PAIR
from scalefuse.kernels.simd import element, lanes_of, load, repeat, store, sums_of_packs

_LANES = 8


class Lookup(NamedTuple):
    """An entry is the product of its pair's row of `shares` and its lag's row of `fades`.

    Each vector has a last element for padding. Its place has the number 0 with every other.
    """

    place: Ints
    ticks: Ints
    """Each row's time, in whole lags."""
    number: Ints
    """Of each pair of places."""
    shares: Floats
    fades: Floats
    """Both have a column per component, in whole packs."""
    noise: Floats


NO_LOOKUP = Lookup(
    place=np.empty(0, np.int64),
    ticks=np.empty(0, np.int64),
    number=np.empty((0, 0), np.int32),
    shares=np.empty((0, 0)),
    fades=np.empty((0, 0)),
    noise=np.empty(0),
)


@kernel
def number_place_pairs(members: Ints, place: Ints, number: Ints, left: Ints, right: Ints) -> int:
    """Fill the zeroed `number` for the pairs that the sets have, list them, and count them."""
    count, last_set = FIRST_PAIR, np.full(len(number), -1, np.int64)
    distinct = np.empty(members.shape[1], np.uint64)
    for s in range(len(members)):
        found, is_new = 0, False
        for row in members[s]:
            if row >= 0 and last_set[place[row]] != s:
                is_new |= s == 0 or last_set[place[row]] != s - 1
                last_set[place[row]], distinct[found] = s, place[row]
                found += 1
        for n in range(found * is_new):
            a = distinct[n]
            for k in range(n + 1):
                if not number[a, distinct[k]]:
                    left[count], right[count] = a, distinct[k]
                    number[a, distinct[k]] = number[distinct[k], a] = count
                    count += 1
    return count


@kernel
def fill_table(found: Floats, columns: Ints, kinds: Ints, factors: Floats, table: Floats) -> None:
    """These `columns` of each pair, or 1 for a negative one, times the `factors` of its kind."""
    width = table.shape[1]
    for pair in range(len(table)):
        row, own, scale = table[pair], found[pair], factors[np.uint64(kinds[pair])]
        for column in range(0, width, _LANES):
            store(row, column, load(scale, column))
        for n in range(len(columns)):
            if columns[n] >= 0:
                row[np.uint64(n)] = element(scale, n) * element(own, columns[n])


@inlined
def note_member(lookup: Lookup, row: int, own: Ints, slot: int) -> None:
    """The three rows of `own` have the members' places, their rows of `number`, and their ticks."""
    place = lookup.place[row]
    own[0, slot], own[1, slot], own[2, slot] = place, place * len(lookup.number), lookup.ticks[row]


@inlined
def _pair_and_lag(number: Ints, own: Ints, one: int, other: int) -> tuple[int, int]:
    ticks = 2 * own.shape[1]
    pair = element(number, element(own, own.shape[1] + one) + element(own, other))
    return pair, abs(element(own, ticks + one) - element(own, ticks + other))


@inlined
def _parts(lookup: Lookup, own: Ints, one: int, other: int, column: int, width: int) -> Any:
    pair, lag = _pair_and_lag(lookup.number, own, one, other)
    return load(lookup.shares, pair * width + column) * load(lookup.fades, lag * width + column)


@inlined
def _eight(lookup: Lookup, own: Ints, a: int, step: int, b: int, column: int, width: int) -> Any:
    return sums_of_packs((
        _parts(lookup, own, a, b, column, width),
        _parts(lookup, own, a + step, b + 1, column, width),
        _parts(lookup, own, a + 2 * step, b + 2, column, width),
        _parts(lookup, own, a + 3 * step, b + 3, column, width),
        _parts(lookup, own, a + 4 * step, b + 4, column, width),
        _parts(lookup, own, a + 5 * step, b + 5, column, width),
        _parts(lookup, own, a + 6 * step, b + 6, column, width),
        _parts(lookup, own, a + 7 * step, b + 7, column, width),
    ))  # fmt: skip


@inlined
def eight_entries(lookup: Lookup, own: Ints, one: int, step: int, other: int) -> Any:
    """Lane k has slot `one + k * step` of `own` with slot `other + k`, without noise."""
    width = lookup.shares.shape[1]
    if width == _LANES:
        return _eight(lookup, own, one, step, other, 0, _LANES)
    total = repeat(lookup.shares, 0.0)
    for column in range(0, width, _LANES):
        total += _eight(lookup, own, one, step, other, column, width)
    return total


@subroutine
def look_up_sets(members: Ints, first: int, lookup: Lookup, own: Ints, factor: Floats) -> None:
    """The triangles of eight sets from the `first` on, one in each lane of `factor`."""
    terms, size = members.shape
    for k in range(_LANES):
        for r in range(size):
            note_member(lookup, members[min(first + k, terms - 1), r], own, r * _LANES + k)
    for r in range(0, size * _LANES, _LANES):
        for c in range(0, r + 1, _LANES):
            store(factor, r * size + c, eight_entries(lookup, own, r, 1, c))
    for k in range(_LANES):
        for r in range(size):
            noise = lookup.noise[members[min(first + k, terms - 1), r]]
            factor[np.uint64((size + 1) * r * _LANES + k)] += noise


@kernel
def fill_slopes(members: Ints, lookup: Lookup, noise_column: Ints, jacobian: Floats) -> None:
    """With tables of slopes: the derivatives of the entries. A row's noise may have a column."""
    own, size = np.empty((3, members.shape[1]), np.int64), members.shape[1]
    lanes, width, entry = lanes_of(jacobian), jacobian.shape[1], 0
    for s in range(len(members)):
        for r in range(size):
            note_member(lookup, members[s, r], own, r)
            for c in range(r + 1):
                pair, lag = _pair_and_lag(lookup.number, own, r, c)
                for column in range(0, width, lanes):
                    slope = load(lookup.shares, pair * width + column)
                    slope *= load(lookup.fades, lag * width + column)
                    store(jacobian, (entry + c) * width + column, slope)
            if members[s, r] >= 0 and noise_column[members[s, r]] >= 0:
                jacobian[entry + r, noise_column[members[s, r]]] = 1.0
            entry += r + 1


@kernel
def add_weights(
    members: Ints,
    lookup: Lookup,
    by_time_range: Floats,
    vectors: Floats,
    of_pairs: Floats,
    of_time_ranges: Floats,
    of_rows: Floats,
) -> None:
    """With a pair (b, v) of `vectors` for each set: the weights of the entries in `v' K b`.

    `of_pairs` sums them by pair of places, times each column of the fades; `of_time_ranges` times
    the shares and the fades' derivatives; `of_rows` those of the diagonal. The cost is thus the
    same for any number of parameters.
    """
    own, size = np.empty((3, members.shape[1]), np.int64), members.shape[1]
    width = of_pairs.shape[1]
    for s in range(len(members)):
        for r in range(size):
            note_member(lookup, members[s, r], own, r)
            of_rows[members[s, r]] += vectors[s, 0, r] * vectors[s, 1, r]
        for column in range(0, width, _LANES):
            total = load(of_time_ranges, column)
            for r in range(size):
                b, v, summed = vectors[s, 0, r], vectors[s, 1, r], repeat(of_pairs, 0.0)
                for c in range(r + 1):
                    pair, lag = _pair_and_lag(lookup.number, own, r, c)
                    pair, lag = pair * width + column, lag * width + column
                    weight = b * element(vectors, (2 * s + 1) * size + c)
                    weight += v * element(vectors, 2 * s * size + c) * (c < r)
                    store(of_pairs, pair, load(of_pairs, pair) + load(lookup.fades, lag) * weight)
                    summed += load(lookup.shares, pair) * (load(by_time_range, lag) * weight)
                total += summed
            store(of_time_ranges, column, total)
