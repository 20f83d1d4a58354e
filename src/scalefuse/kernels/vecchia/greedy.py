"""Choose each term's neighbours among candidates: each next one lowers its variance the most.

After Huan, Guinness, Katzfuss, Owhadi and Schaefer, "Sparse Cholesky factorization by greedy
conditional selection". Lanes hold candidates, and every support is one node.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.covariance.correlation import (
    IN_TIME,
    SLOPE,
    SLOPE_IN_TIME,
    VALUE,
    correlate,
    plane_map,
    position,
    store_separation,
)
from scalefuse.kernels.simd import (
    count_if_less,
    decay,
    lane,
    lanes_at_most,
    lanes_of,
    larger,
    largest_lane,
    load,
    lowest_bit,
    repeat,
    rows_to_packs,
    sqrt,
    store,
)

_DISTANCE, _LAG = SLOPE, SLOPE_IN_TIME
"""Rows of a run. No slopes are wanted here."""


@kernel
def choose_greedily(
    candidates: Ints,
    records: Floats,
    variances: Floats,
    components: Floats,
    tables: Floats,
    packs: Floats,
    run: Floats,
    work: Floats,
    chosen: Ints,
) -> None:
    """Fill `chosen` with columns of `candidates`, or -1. The last column has the term's own row.

    Candidates may repeat, or be -1. `variances` are the rows' own, with their noise. `work` has a
    row as long as the candidates for each neighbour, and three more.
    """
    lanes, fields, wanted = lanes_of(records), records.shape[1], chosen.shape[1]
    rows, listed_at = np.empty(work.shape[1], np.int64), np.empty(work.shape[1], np.int64)
    starts = np.empty(lanes, np.int64)
    last_term = np.full(len(records), -1, np.int64)
    shared, variance, floor = work[-3], work[-2], work[-1]
    for term in range(len(candidates)):
        count = 0
        for n, row in enumerate(candidates[term, :-1]):
            if row >= 0 and last_term[row] != term:
                last_term[row], rows[count], listed_at[count] = term, row, n
                count += 1
        for n in range(wanted):
            chosen[term, n] = listed_at[n] if n < count else -1
        if count <= wanted:
            continue
        slots = -(-count // lanes)
        for slot in range(slots):
            for k in range(lanes):
                n = slot * lanes + k
                starts[k] = (rows[n] if n < count else len(records) - 1) * fields
                variance[n] = variances[rows[n]] if n < count else 1.0
                floor[n] = 2e-6 * variance[n]  # what is left below this is rounding
            for field in range(0, fields, lanes):
                rows_to_packs(records, starts, field, packs, (slot * fields + field) * lanes)
        _with_candidates(
            records, np.int64(candidates[term, -1]), packs, slots, components, tables, run, shared
        )
        for step in range(wanted):
            best = _best(shared, variance, floor, slots)
            while best >= count or rows[best] < 0:  # none tells anything: take any that is left
                best = (best + 1) % count
            chosen[term, step], taken, rows[best] = listed_at[best], rows[best], -1
            if step == wanted - 1:
                break
            _with_candidates(records, taken, packs, slots, components, tables, run, work[step])
            _condition(work, step, best, slots)


@subroutine
def _with_candidates(
    records: Floats,
    row: int,
    packs: Floats,
    slots: int,
    components: Floats,
    tables: Floats,
    run: Floats,
    column: Floats,
) -> None:
    """The row's covariance with each candidate."""
    lanes, fields = lanes_of(records), records.shape[1]
    for slot in range(slots):
        store(column, slot * lanes, repeat(run, 0.0))
    shaped, has_roots, width = -1, False, run.shape[1]
    for j in range(len(components)):
        own = records[row, at.AMPLITUDE + j]
        if own == 0:
            continue
        if shaped < 0 or not _have_one_shape(components, j, shaped):
            plane, axis = plane_map(components, j, run), int(components[j, at.FIRST_AXIS])
            x0, y0, z0 = records[row, axis], records[row, at.Y], records[row, at.Z]
            t0, shaped, has_roots = records[row, at.TIME], j, False
            for slot in range(slots):
                x, y, z, time = position(packs, slot * fields * lanes, axis)
                store_separation(run, slot * lanes, plane, x - x0, y - y0, z - z0, time - t0)
        # Roots take longer than the rest of a separable exponential, and components share them.
        is_plain = components[j, at.FAMILY] == at.EXPONENTIAL and components[j, at.SEPARABLE] != 0
        if not is_plain:
            correlate(run, slots, components, tables, j, False)
        for n in range(0, slots * lanes * (is_plain and not has_roots), lanes):
            store(run, _DISTANCE * width + n, sqrt(load(run, n)))
            store(run, _LAG * width + n, sqrt(load(run, IN_TIME * width + n)))
        has_roots = is_plain
        per_metre = repeat(run, np.sqrt(components[j, at.PER_SQUARE_METRE]))
        per_day = repeat(run, np.sqrt(components[j, at.PER_SQUARE_DAY]))
        for slot in range(slots):
            n, other = slot * lanes, load(packs, (slot * fields + at.AMPLITUDE + j) * lanes)
            if is_plain:
                distance, lag = load(run, _DISTANCE * width + n), load(run, _LAG * width + n)
                value = decay(distance * per_metre + lag * per_day)
            else:
                value = load(run, VALUE * width + n)
            store(column, n, load(column, n) + value * other * own)


@inlined
def _have_one_shape(components: Floats, one: int, other: int) -> bool:
    same = True
    for column in range(at.NEW_SHAPE):
        same &= components[one, column] == components[other, column]
    return same


@inlined
def _best(shared: Floats, variance: Floats, floor: Floats, slots: int) -> int:
    lanes = lanes_of(shared)
    highest = where = nothing = repeat(shared, 0.0)
    for n in range(0, slots * lanes, lanes):
        gain = load(shared, n) * (load(shared, n) / larger(load(variance, n), load(floor, n)))
        where = larger(count_if_less(nothing, highest, gain) * n, where)
        highest = larger(gain, highest)
    k = lowest_bit(lanes_at_most(largest_lane(highest) - highest, 0.0) | 1 << (lanes - 1))
    return int(lane(where, k)) + k


@subroutine
def _condition(work: Floats, step: int, best: int, slots: int) -> None:
    """Turn row `step` into the next column of a Cholesky factor, and update the candidates."""
    lanes, width = lanes_of(work), work.shape[1]
    shared, variance = (len(work) - 3) * width, (len(work) - 2) * width
    scale = 1 / np.sqrt(max(work[-2, best], work[-1, best]))
    explained = work[-3, best] * scale
    for n in range(0, slots * lanes, lanes):
        even, odd = load(work, step * width + n), repeat(work, 0.0)
        for k in range(0, step - 1, 2):
            even -= load(work, k * width + n) * work[np.uint64(k), np.uint64(best)]
            odd -= load(work, (k + 1) * width + n) * work[np.uint64(k + 1), np.uint64(best)]
        if step % 2:
            odd -= load(work, (step - 1) * width + n) * work[step - 1, best]
        column = (even + odd) * scale
        store(work, step * width + n, column)
        store(work, variance + n, load(work, variance + n) - column * column)
        store(work, shared + n, load(work, shared + n) - column * explained)
    work[-3, best], work[-2, best] = 0.0, np.inf
