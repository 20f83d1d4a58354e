"""The Vecchia terms where every support is a point, with a term in each lane throughout.

A covariance of two points costs less than looking it up, so here no pairs are shared. The sums
and formulas are those of `conditionals`; each sum keeps its eight lanes apart.
"""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.covariance.correlation import (
    CHANGE,
    IN_SPACE,
    IN_TIME,
    RUN_ROWS,
    SLOPE,
    VALUE,
    correlate,
    plane_separation,
    separate,
    time_slope_row,
)
from scalefuse.kernels.simd import lane, larger, load, repeat, rows_to_packs, smaller, store
from scalefuse.kernels.vecchia.set_factors import LANES, factorise_sets, last_row_of_inverse

# A point's own fields, after its amplitudes. SHARED is its site variance.
NOISE, SOURCE, SHARED, DATA = range(4)
_SPARE = RUN_ROWS


@kernel
def sum_point_conditionals(
    members: Ints,
    points: Floats,
    has_sites: bool,
    components: Floats,
    tables: Floats,
    component_columns: Ints,
    source_columns: Ints,
    products: Floats,
    by_log_variance: Floats,
    by_products: Floats,
    information: Floats,
    packs: Floats,
    runs: Floats,
    factor: Floats,
    vectors: Floats,
) -> tuple[float, float]:
    """The last of `points` is padding: no amplitude, noise 1, source and site -1.

    Each component has a run as long as the triangle below the diagonal, with a spare row.
    `vectors` has a row of `size` packs per unknown, and two more.
    """
    (terms, size), fields, unknowns = members.shape, points.shape[1], len(information)
    starts, log_variances, least = np.empty(LANES, np.int64), 0.0, repeat(factor, 1.0)
    for first in range(0, terms, LANES):
        for r in range(size):
            for k in range(LANES):
                row = members[first + k, r] if first + k < terms else -1
                starts[k] = (row if row >= 0 else len(points) - 1) * fields
            for field in range(0, fields, LANES):
                rows_to_packs(points, starts, field, packs, (r * fields + field) * LANES)
        _assemble(
            packs,
            fields,
            size,
            len(products),
            has_sites,
            components,
            tables,
            runs,
            unknowns > 0,
            factor,
        )
        least = smaller(factorise_sets(factor, size, len(products)), least)
        for k in range(LANES):
            log_variances -= 2 * np.log(factor[(size * size - 1) * LANES + k])
        if unknowns:
            last_row_of_inverse(factor, size, vectors[unknowns])
            _component_changes(packs, fields, size, components, component_columns, runs, vectors)
            _source_changes(packs, fields, size, len(components), source_columns, vectors)
            _whiten(factor, size, vectors)
        _add_terms(factor, size, vectors, products, by_log_variance, by_products, information)
    least_pivot = 1.0
    for k in range(LANES):
        least_pivot = min(least_pivot, lane(least, k))
    return log_variances, least_pivot


@inlined
def _field(packs: Floats, fields: int, r: int, field: int) -> Any:
    return load(packs, (r * fields + field) * LANES)


@inlined
def _equal(one: Any, other: Any) -> Any:
    """1 or 0, for whole numbers."""
    return larger(1.0 - (one - other) * (one - other), 0.0)


@subroutine
def _assemble(
    packs: Floats,
    fields: int,
    size: int,
    columns: int,
    has_sites: bool,
    components: Floats,
    tables: Floats,
    runs: Floats,
    slopes: bool,
    factor: Floats,
) -> None:
    own = at.AMPLITUDE + len(components)
    for j in range(len(components)):
        run, field = runs[j], at.AMPLITUDE + j
        for r in range(1, size):
            separate(packs, fields, (r, r + 1, 0, r), components, j, run, r * (r - 1) // 2)
        correlate(run, size * (size - 1) // 2, components, tables, j, slopes)
        n = VALUE * run.shape[1]
        for r in range(size):
            amplitude, diagonal = _field(packs, fields, r, field), (r * size + r) * LANES
            for c in range(r):
                entry = (r * size + c) * LANES
                value = load(run, n) * amplitude * _field(packs, fields, c, field)
                store(factor, entry, value + load(factor, entry) if j else value)
                n += LANES
            earlier = load(factor, diagonal) if j else _field(packs, fields, r, own + NOISE)
            store(factor, diagonal, earlier + amplitude * amplitude)
    for r in range(size):
        for c in range(columns):
            store(factor, ((size + c) * size + r) * LANES, _field(packs, fields, r, own + DATA + c))
        site, shared = _field(packs, fields, r, at.SITE), _field(packs, fields, r, own + SHARED)
        for c in range(r + 1 if has_sites else 0):
            entry, same = (r * size + c) * LANES, _equal(site, _field(packs, fields, c, at.SITE))
            store(factor, entry, load(factor, entry) + shared * same)


@subroutine
def _component_changes(
    packs: Floats,
    fields: int,
    size: int,
    components: Floats,
    columns: Ints,
    runs: Floats,
    vectors: Floats,
) -> None:
    """`dK b` for the components' unknowns; `b` is the last row but one of `vectors`."""
    weighted, width = vectors[len(vectors) - 1], vectors.shape[1]
    for j in range(len(components)):
        run, field = runs[j], at.AMPLITUDE + j
        for r in range(size):
            store(
                weighted,
                r * LANES,
                load(vectors, (len(vectors) - 2) * width + r * LANES)
                * _field(packs, fields, r, field),
            )
        for which in range(at.BY_MIXING):
            if columns[j, which] < 0:
                continue
            change = vectors[columns[j, which]]
            scale = components[j, at.PER_SQUARE_METRE]
            row = SLOPE
            times = IN_SPACE
            if which in (at.BY_VARIANCE, at.BY_SMOOTHNESS):
                scale, row, times = 1.0, VALUE if which == at.BY_VARIANCE else CHANGE, -1
            elif which == at.BY_TIME_RANGE:
                scale, times = components[j, at.PER_SQUARE_DAY], IN_TIME
                row = time_slope_row(components, j)
            elif which != at.BY_RANGE:
                _fill_shape(packs, fields, size, components, j, which == at.BY_SHEAR, run)
                times = _SPARE
            _multiply(run, row, times, size, weighted, change)
            diagonal = 1.0 if which == at.BY_VARIANCE else 0.0
            for r in range(size):
                total = load(change, r * LANES) + load(weighted, r * LANES) * diagonal
                store(change, r * LANES, total * _field(packs, fields, r, field) * scale)


@inlined
def _fill_shape(
    packs: Floats, fields: int, size: int, components: Floats, j: int, shear: bool, run: Floats
) -> None:
    n, scale = _SPARE * run.shape[1], -(components[j, at.XX] ** 2)
    for r in range(size):
        for c in range(r):
            u, v = plane_separation(packs, r * fields * LANES, c * fields * LANES, components, j)
            store(run, n, u * v * scale if shear else v * v - u * u)
            n += LANES


@subroutine
def _multiply(run: Floats, row: int, times: int, size: int, vector: Floats, result: Floats) -> None:
    """By the symmetric matrix, without diagonal, that is one row of the run, `times` another."""
    n, other = row * run.shape[1], (times - row) * run.shape[1]
    for r in range(0, size * LANES, LANES):
        total, weight = repeat(run, 0.0), load(vector, r)
        for c in range(0, r, LANES):
            entry = load(run, n) * load(run, n + other) if times >= 0 else load(run, n)
            total += entry * load(vector, c)
            store(result, c, load(result, c) + entry * weight)
            n += LANES
        store(result, r, total)


@subroutine
def _source_changes(
    packs: Floats, fields: int, size: int, count: int, columns: Ints, vectors: Floats
) -> None:
    own, b = at.AMPLITUDE + count, vectors[len(vectors) - 2]
    for source in range(len(columns)):
        for r in range(size):
            mine = _equal(_field(packs, fields, r, own + SOURCE), source)
            if columns[source, at.ERROR_VARIANCE] >= 0:
                store(
                    vectors[columns[source, at.ERROR_VARIANCE]],
                    r * LANES,
                    mine * load(b, r * LANES),
                )
            if columns[source, at.SITE_VARIANCE] >= 0:
                site, total = _field(packs, fields, r, at.SITE), repeat(b, 0.0)
                for c in range(size):
                    total += _equal(site, _field(packs, fields, c, at.SITE)) * load(b, c * LANES)
                store(vectors[columns[source, at.SITE_VARIANCE]], r * LANES, mine * total)


@subroutine
def _whiten(factor: Floats, size: int, vectors: Floats) -> None:
    """`u = inv(L) dK b`, three at a time; the last two rows of `vectors` are no longer needed."""
    width = vectors.shape[1]
    for start in range(0, (len(vectors) - 2) * width, 3 * width):
        for r in range(0, size * LANES, LANES):
            a = load(vectors, start + r)
            b = load(vectors, start + width + r)
            c = load(vectors, start + 2 * width + r)
            for k in range(0, r, LANES):
                entry = load(factor, r * size + k)
                a -= entry * load(vectors, start + k)
                b -= entry * load(vectors, start + width + k)
                c -= entry * load(vectors, start + 2 * width + k)
            inverse = load(factor, r * size + r)
            store(vectors, start + r, a * inverse)
            store(vectors, start + width + r, b * inverse)
            store(vectors, start + 2 * width + r, c * inverse)


@inlined
def _dot(one: Floats, start: int, other: Floats, other_start: int, last: int) -> Any:
    """The last element counts half."""
    total = load(one, start + last) * load(other, other_start + last) * 0.5
    for r in range(0, last, LANES):
        total += load(one, start + r) * load(other, other_start + r)
    return total


@inlined
def _add(sums: Floats, index: int, pack: Any) -> None:
    store(sums, index * LANES, load(sums, index * LANES) + pack)


@subroutine
def _add_terms(
    factor: Floats,
    size: int,
    vectors: Floats,
    products: Floats,
    by_log_variance: Floats,
    by_products: Floats,
    information: Floats,
) -> None:
    columns = len(products)
    unknowns = len(information)
    width = size * LANES
    last = (size - 1) * LANES
    for c in range(columns):
        data = (size + c) * width
        for d in range(columns):
            _add(
                products,
                c * columns + d,
                load(factor, data + last) * load(factor, (size + d) * width + last),
            )
        for p in range(unknowns):
            total = _dot(vectors, p * width, factor, data, last) * -1.0
            for d in range(columns):
                _add(
                    by_products,
                    (c * columns + d) * unknowns + p,
                    total * load(factor, (size + d) * width + last),
                )
    for p in range(unknowns):
        _add(by_log_variance, p, load(vectors, p * width + last))
        for q in range(p, unknowns):
            _add(information, p * unknowns + q, _dot(vectors, p * width, vectors, q * width, last))
