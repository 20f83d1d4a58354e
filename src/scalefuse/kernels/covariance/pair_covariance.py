"""Covariance of pairs of supports and its derivatives, a pack of pairs at a time.

In `packs`, slots before `split` hold the nodes of each pair's smaller support, and those from
there to `end` the nodes of the larger.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.covariance.correlation import VALUE, correlate, separate
from scalefuse.kernels.covariance.outlines import OFFSETS, gather_offsets
from scalefuse.kernels.covariance.pair_derivatives import add_derivatives, add_mixing, add_sources
from scalefuse.kernels.covariance.records import gather_nodes, process_count
from scalefuse.kernels.simd import (
    any_positive,
    element,
    lanes_of,
    load,
    packs_to_rows,
    repeat,
    store,
)


@kernel
def pair_covariances(
    order: Ints,
    first_far: int,
    left: Ints,
    right: Ints,
    records: Floats,
    centres: Floats,
    shapes: Floats,
    offsets: Ints,
    source: Ints,
    site: Ints,
    noise: Floats,
    components: Floats,
    tables: Floats,
    sources: Floats,
    component_columns: Ints,
    source_columns: Ints,
    values: Floats,
    jacobian: Floats,
    packs: Floats,
    reach: Floats,
    sums: Floats,
    run: Floats,
) -> None:
    """Fill `values` and, if it has columns, `jacobian`, for the pairs in `order`.

    Those from `first_far` on are summed by their outlines, `centres` and `shapes`.
    The covariance is that of observations: it includes gains, site offsets and `noise`. The rest
    is room, in packs: for the nodes of two supports, `packs` has one per field and `reach` one
    per component; `sums` has one per column and three more, for the covariance of the process's
    changing and static parts and of the errors; a row of `run` at least one per node.
    """
    lanes, fields, columns = lanes_of(records), records.shape[1], jacobian.shape[1]
    small, large = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    starts = np.empty(lanes, np.int64)
    process = process_count(components)
    values[0], values[1] = 0.0, 1.0
    for column in range(columns):
        jacobian[0, column] = jacobian[1, column] = 0.0

    is_mixed = components.shape[1] > at.MIXING_COEFFICIENTS
    near_packs, pairs = -(-first_far // lanes), np.empty(lanes, np.int64)
    for pack in range(near_packs - (first_far - len(order)) // lanes):
        is_far = pack >= near_packs
        first = pack * lanes + is_far * (first_far - near_packs * lanes)
        last = (len(order) if is_far else first_far) - 1
        for k in range(lanes):
            pair = pairs[k] = element(order, min(first + k, last))
            a, b = element(left, pair), element(right, pair)
            swap = _node_count(offsets, a) > _node_count(offsets, b)
            small[k], large[k] = (b, a) if swap else (a, b)
        if is_far:
            split, end = 1, 1 + OFFSETS
            gather_offsets(centres, shapes, small, large, len(components), starts, packs)
        else:
            split = gather_nodes(records, offsets, small, starts, packs, 0)
            end = split + gather_nodes(records, offsets, large, starts, packs, split)
        _clear(sums, columns + 3)
        _clear(reach, end * len(components) if columns and is_mixed else 0)
        at_once = run.shape[1] // ((end - split) * lanes)
        for top in range(0, split, at_once):
            slots = (top, min(top + at_once, split), split, end)
            for j in range(len(components)):
                if components[j, at.NEW_SHAPE]:
                    separate(packs, fields, slots, components, j, run, 0)
                if j >= process and not _is_shared(packs, fields, split, j):
                    continue
                total = columns + (
                    2 if j >= process else int(components[j, at.PER_SQUARE_DAY] == 0)
                )
                correlate(run, (slots[1] - top) * (end - split), components, tables, j, columns > 0)
                if columns:
                    add_derivatives(
                        packs,
                        fields,
                        slots,
                        components,
                        j,
                        run,
                        component_columns,
                        reach,
                        sums,
                        total,
                    )
                else:
                    _add_value(packs, fields, slots, j, run, sums, total)
        if columns:
            add_mixing(packs, fields, end, components, component_columns, reach, sums)

        for k in range(lanes):
            pair, a, b = np.uint64(pairs[k]), np.uint64(small[k]), np.uint64(large[k])
            static = np.float64(sums[(columns + 1) * lanes + k])
            value = static + sums[columns * lanes + k]
            if columns:
                add_sources(value, static, a, b, source, site, sources, source_columns, sums, k)
            value += sums[(columns + 2) * lanes + k]
            if site[a] == site[b]:
                value += sources[source[a], at.SITE_VARIANCE] + (noise[a] if a == b else 0.0)
            values[pair], starts[k] = value, pairs[k] * columns
        for column in range(0, columns, lanes):
            packs_to_rows(jacobian, starts, column, sums, column * lanes)


@inlined
def _node_count(offsets: Ints, row: int) -> int:
    return int(element(offsets, row + 1) - element(offsets, row))


@inlined
def _is_shared(packs: Floats, fields: int, split: int, j: int) -> bool:
    """Whether both supports of any pair have this error."""
    first, lanes = (at.AMPLITUDE + j) * lanes_of(packs), lanes_of(packs)
    return any_positive(load(packs, first) * load(packs, first + split * fields * lanes))


@inlined
def _clear(packs: Floats, count: int) -> None:
    for n in range(count):
        store(packs, n * lanes_of(packs), repeat(packs, 0.0))


@inlined
def _add_value(
    packs: Floats,
    fields: int,
    slots: tuple[int, int, int, int],
    j: int,
    run: Floats,
    sums: Floats,
    column: int,
) -> None:
    top, bottom, split, end = slots
    lanes, total = lanes_of(packs), load(sums, column * lanes_of(packs))
    n = VALUE * run.shape[1]
    for i in range(top, bottom):
        inner = repeat(packs, 0.0)
        for k in range(split, end):
            inner += load(run, n) * load(packs, (k * fields + at.AMPLITUDE + j) * lanes)
            n += lanes
        total += inner * load(packs, (i * fields + at.AMPLITUDE + j) * lanes)
    store(sums, column * lanes, total)
