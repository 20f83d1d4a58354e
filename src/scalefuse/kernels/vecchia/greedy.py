"""Choose each term's neighbours among candidates: each next one lowers its variance the most.

After Huan, Guinness, Katzfuss, Owhadi and Schaefer, "Sparse Cholesky factorization by greedy
conditional selection". Lanes hold candidates, and every support is one node.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import kernel, subroutine
from scalefuse.kernels.covariance.correlation import (
    VALUE,
    correlate,
    plane_map,
    position,
    store_separation,
)
from scalefuse.kernels.simd import lane, lanes_of, larger, load, repeat, rows_to_packs, store


@kernel
def choose_greedily(
    terms: Ints,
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
    """Fill `chosen` with rows, or -1. `candidates` may repeat a row, and are padded with -1.

    `variances` are the rows' own, with their noise. `work` has a row as long as the candidates for
    each neighbour, and four more.
    """
    lanes, fields, wanted = lanes_of(records), records.shape[1], chosen.shape[1]
    rows, starts = np.empty(work.shape[1], np.int64), np.empty(lanes, np.int64)
    last_term = np.full(len(records), -1, np.int64)
    shared, variance, floor, score = work[-4], work[-3], work[-2], work[-1]
    for term in range(len(terms)):
        count = 0
        for row in candidates[term]:
            if row >= 0 and last_term[row] != term:
                last_term[row], rows[count] = term, row
                count += 1
        for n in range(wanted):
            chosen[term, n] = rows[n] if n < count else -1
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
        _with_candidates(records, terms[term], packs, slots, components, tables, run, shared)
        for step in range(wanted):
            best = _best(shared, variance, floor, slots, score)
            while best >= count or rows[best] < 0:  # none tells anything: take any that is left
                best = (best + 1) % count
            chosen[term, step], rows[best] = rows[best], -1
            column = work[step]
            _with_candidates(
                records, chosen[term, step], packs, slots, components, tables, run, column
            )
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
    is_stale = True
    for j in range(len(components)):
        own = records[row, at.AMPLITUDE + j]
        is_stale |= components[j, at.NEW_SHAPE] != 0
        if own == 0:
            continue
        plane, axis = plane_map(components, j, run), int(components[j, at.FIRST_AXIS])
        x0, y0, z0, t0 = (
            records[row, axis],
            records[row, at.Y],
            records[row, at.Z],
            records[row, at.TIME],
        )
        for slot in range(slots * is_stale):
            x, y, z, time = position(packs, slot * fields * lanes, axis)
            store_separation(run, slot * lanes, plane, x - x0, y - y0, z - z0, time - t0)
        is_stale = False
        correlate(run, slots, components, tables, j, False)
        for slot in range(slots):
            n, other = slot * lanes, load(packs, (slot * fields + at.AMPLITUDE + j) * lanes)
            store(column, n, load(column, n) + load(run, VALUE * run.shape[1] + n) * other * own)


@subroutine
def _best(shared: Floats, variance: Floats, floor: Floats, slots: int, score: Floats) -> int:
    lanes, highest = lanes_of(score), repeat(score, 0.0)
    for n in range(0, slots * lanes, lanes):
        gain = load(shared, n) * (load(shared, n) / larger(load(variance, n), load(floor, n)))
        store(score, n, gain)
        highest = larger(gain, highest)
    best, top = 0, lane(highest, 0)
    for k in range(1, lanes):
        if lane(highest, k) > top:
            best, top = k, lane(highest, k)
    while best + lanes < slots * lanes and score[best] != top:
        best += lanes
    return best


@subroutine
def _condition(work: Floats, step: int, best: int, slots: int) -> None:
    """Turn row `step` into the next column of a Cholesky factor, and update the candidates."""
    lanes, width = lanes_of(work), work.shape[1]
    shared, variance = (len(work) - 4) * width, (len(work) - 3) * width
    scale = 1 / np.sqrt(max(work[-3, best], work[-2, best]))
    explained = work[-4, best] * scale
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
    work[-4, best], work[-3, best] = 0.0, np.inf
