"""Sparse matrices applied to many columns at once. A dense row is a whole number of panels."""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.simd import element, load, repeat, store, sum_of_lanes
from scalefuse.kernels.vecchia.set_factors import LANES

PANEL = 2 * LANES


@inlined
def _row_times(
    begin: int, end: int, columns: Ints, values: Floats, dense: Floats, first: int
) -> tuple[Any, Any]:
    """These entries times the panel from column `first` on; in turns, to keep four sums going."""
    width = dense.shape[1]
    a = b = c = d = repeat(dense, 0.0)
    for entry in range(begin, end - 1, 2):
        one, other = (
            element(columns, entry) * width + first,
            element(columns, entry + 1) * width + first,
        )
        a += load(dense, one) * element(values, entry)
        b += load(dense, one + LANES) * element(values, entry)
        c += load(dense, other) * element(values, entry + 1)
        d += load(dense, other + LANES) * element(values, entry + 1)
    if (end - begin) % 2:
        one = element(columns, end - 1) * width + first
        a += load(dense, one) * element(values, end - 1)
        b += load(dense, one + LANES) * element(values, end - 1)
    return a + c, b + d


@kernel
def multiply(starts: Ints, columns: Ints, values: Floats, dense: Floats, product: Floats) -> None:
    """For a matrix in compressed rows."""
    width = dense.shape[1]
    for row in range(len(starts) - 1):
        for first in range(0, width, PANEL):
            low, high = _row_times(starts[row], starts[row + 1], columns, values, dense, first)
            store(product, row * width + first, low)
            store(product, row * width + first + LANES, high)


@kernel
def products_at_entries(
    starts: Ints, columns: Ints, left: Floats, right: Floats, products: Floats
) -> None:
    """`left right'`, only where a matrix in compressed rows has entries."""
    width = left.shape[1]
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            one, other = row * width, element(columns, entry) * width
            low = high = repeat(left, 0.0)
            for n in range(0, width, PANEL):
                low += load(left, one + n) * load(right, other + n)
                high += load(left, one + n + LANES) * load(right, other + n + LANES)
            products[entry] = sum_of_lanes(low + high)


@kernel
def solve_factor(
    order: Ints, starts: Ints, columns: Ints, values: Floats, transposed: bool, dense: Floats
) -> None:
    """In place, for compressed rows that are triangular in that `order` and end on the diagonal."""
    width = dense.shape[1]
    for turn in range(len(order)):
        row = order[len(order) - 1 - turn] if transposed else order[turn]
        last = starts[row + 1] - 1
        scale = 1 / values[last]
        for first in range(0, width, PANEL):
            own = row * width + first
            low, high = load(dense, own), load(dense, own + LANES)
            if not transposed:
                known = _row_times(starts[row], last, columns, values, dense, first)
                low, high = low - known[0], high - known[1]
            low, high = low * scale, high * scale
            store(dense, own, low)
            store(dense, own + LANES, high)
            for entry in range(starts[row], last if transposed else starts[row]):
                other, value = element(columns, entry) * width + first, element(values, entry)
                store(dense, other, load(dense, other) - low * value)
                store(dense, other + LANES, load(dense, other + LANES) - high * value)


@kernel
def products_by_place(
    members: Ints,
    weights: Floats,
    place: Ints,
    whitened: Floats,
    at_places: Floats,
    starts: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    """With the terms' `weights` summed by place as W: `W' whitened`, and `W'W` in compressed rows.

    A row's `place` is -1 if it has none.
    """
    (terms, size), (count, width) = members.shape, at_places.shape
    own, summed = np.empty(terms * size, np.int32), np.empty(terms * size)
    ends, slot, uses = (
        np.zeros(terms + 1, np.int64),
        np.full(count, -1),
        np.zeros(count + 2, np.int64),
    )
    for term in range(terms):
        end = ends[term]
        for r in range(size):
            a = place[members[term, r]] if members[term, r] >= 0 else -1
            if a >= 0 and slot[a] < ends[term]:
                slot[a], own[end], summed[end] = end, a, weights[term, r]
                uses[a + 2] += 1
                end += 1
            elif a >= 0:
                summed[slot[a]] += weights[term, r]
        ends[term + 1] = end
    uses = np.cumsum(uses)
    term_of, weight_of = np.empty(ends[-1], np.int32), np.empty(ends[-1])
    for term in range(terms):
        for n in range(ends[term], ends[term + 1]):
            term_of[uses[own[n] + 1]], weight_of[uses[own[n] + 1]] = term, summed[n]
            uses[own[n] + 1] += 1

    row, is_used = np.zeros(count), np.zeros(-(-count // 8) * 8, np.uint8)
    eights, starts[0] = is_used.view(np.uint64), 0
    for a in range(count):
        for use in range(uses[a], uses[a + 1]):
            term, weight = element(term_of, use), element(weight_of, use)
            for n in range(ends[term], ends[term + 1]):
                other = np.uint64(element(own, n))
                row[other] += weight * element(summed, n)
                is_used[other] = 1
            for column in range(0, width, LANES):
                added = load(whitened, term * width + column) * weight
                store(at_places, a * width + column, load(at_places, a * width + column) + added)
        end = starts[a]
        for eight in range(len(eights)):
            for b in range(8 * eight, 8 * eight + 8 * (eights[eight] != 0)):
                if is_used[b]:
                    columns[end], values[end], row[b], is_used[b] = b, row[b], 0.0, 0
                    end += 1
        starts[a + 1] = end
