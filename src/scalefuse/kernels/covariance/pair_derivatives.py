"""Derivatives of the covariance of a pack of pairs, summed into a pack per Jacobian column."""

from typing import Any

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined
from scalefuse.kernels.covariance.correlation import (
    CHANGE,
    IN_TIME,
    SLOPE,
    VALUE,
    plane_separation,
    time_slope_row,
)
from scalefuse.kernels.covariance.records import process_count
from scalefuse.kernels.simd import lanes_of, load, repeat, store


@inlined
def add_derivatives(
    packs: Floats,
    fields: int,
    slots: tuple[int, int, int, int],
    components: Floats,
    j: int,
    run: Floats,
    columns: Ints,
    reach: Floats,
    sums: Floats,
    value_column: int,
) -> None:
    """Component j's share, and in `value_column` that of the covariance itself.

    `reach` sums each node's correlation with the other support, for the mixing derivatives.
    """
    top, bottom, split, end = slots
    lanes, row, count = lanes_of(packs), run.shape[1], len(components)
    total = by_range = by_time_range = repeat(packs, 0.0)
    is_mixed = components.shape[1] > at.MIXING_COEFFICIENTS
    n, time_slope = 0, time_slope_row(components, j) * row
    for i in range(top, bottom):
        own = load(packs, (i * fields + at.AMPLITUDE + j) * lanes)
        inner = in_space = in_time = repeat(packs, 0.0)
        for k in range(split, end):
            other = load(packs, (k * fields + at.AMPLITUDE + j) * lanes)
            value, slope = load(run, VALUE * row + n), load(run, SLOPE * row + n) * other
            if is_mixed:
                slot = (k * count + j) * lanes
                store(reach, slot, load(reach, slot) + value * own)
            inner += value * other
            in_space += slope * load(run, n)
            in_time += load(run, time_slope + n) * other * load(run, IN_TIME * row + n)
            n += lanes
        store(reach, (i * count + j) * lanes, inner)
        total += inner * own
        by_range += in_space * own
        by_time_range += in_time * own
    _add(sums, value_column, total)
    _add(sums, columns[j, at.BY_VARIANCE], total)
    _add(sums, columns[j, at.BY_RANGE], by_range * components[j, at.PER_SQUARE_METRE])
    _add(sums, columns[j, at.BY_TIME_RANGE], by_time_range * components[j, at.PER_SQUARE_DAY])
    if columns[j, at.BY_STRETCH] >= 0 or columns[j, at.BY_SMOOTHNESS] >= 0:
        _add_shape(packs, fields, slots, components, j, run, columns, sums)


@inlined
def _add_shape(
    packs: Floats,
    fields: int,
    slots: tuple[int, int, int, int],
    components: Floats,
    j: int,
    run: Floats,
    columns: Ints,
    sums: Floats,
) -> None:
    top, bottom, split, end = slots
    lanes, row, n = lanes_of(packs), run.shape[1], 0
    by_stretch = by_shear = by_smoothness = repeat(packs, 0.0)
    for i in range(top, bottom):
        own = load(packs, (i * fields + at.AMPLITUDE + j) * lanes)
        for k in range(split, end):
            both = own * load(packs, (k * fields + at.AMPLITUDE + j) * lanes)
            u, v = plane_separation(packs, i * fields * lanes, k * fields * lanes, components, j)
            slope = load(run, SLOPE * row + n) * both
            by_stretch += slope * (v * v - u * u)
            by_shear -= slope * u * v
            by_smoothness += load(run, CHANGE * row + n) * both
            n += lanes
    scale = components[j, at.PER_SQUARE_METRE]
    _add(sums, columns[j, at.BY_STRETCH], by_stretch * scale)
    _add(sums, columns[j, at.BY_SHEAR], by_shear * (scale * components[j, at.XX] ** 2))
    _add(sums, columns[j, at.BY_SMOOTHNESS], by_smoothness)


@inlined
def _add(sums: Floats, column: int, pack: Any) -> None:
    if column >= 0:
        store(sums, column * lanes_of(sums), load(sums, column * lanes_of(sums)) + pack)


@inlined
def add_mixing(
    packs: Floats,
    fields: int,
    end: int,
    components: Floats,
    columns: Ints,
    reach: Floats,
    sums: Floats,
) -> None:
    """A node's amplitude l changes with score j as `amplitude_l * ([l == j] - weight_j)`."""
    lanes, count = lanes_of(packs), len(components)
    terms = components.shape[1] - at.MIXING_COEFFICIENTS - 1
    if terms < 0:
        return
    mixed = process_count(components)
    for i in range(end):  # `reach` becomes the derivative by each node's scores
        record, node = (i * fields + at.AMPLITUDE) * lanes, i * count * lanes
        whole = repeat(packs, 0.0)
        for j in range(mixed):
            whole += load(packs, record + j * lanes) * load(reach, node + j * lanes)
        for j in range(mixed):
            own = load(packs, record + j * lanes) * load(reach, node + j * lanes)
            store(reach, node + j * lanes, own - whole * load(packs, record + (count + j) * lanes))
    for j in range(count):
        if columns[j, at.BY_MIXING] < 0:
            continue
        total = repeat(packs, 0.0)
        for i in range(end):
            total += load(reach, (i * count + j) * lanes)
        _add(sums, columns[j, at.BY_MIXING], total)
        for k in range(terms):
            total, field = repeat(packs, 0.0), at.AMPLITUDE + 2 * count + k
            for i in range(end):
                total += load(reach, (i * count + j) * lanes) * load(
                    packs, (i * fields + field) * lanes
                )
            _add(sums, columns[j, at.BY_MIXING] + 1 + k, total)


@inlined
def add_sources(
    value: float,
    static: float,
    a: int,
    b: int,
    source: Ints,
    site: Ints,
    sources: Floats,
    columns: Ints,
    sums: Floats,
    k: int,
) -> None:
    """For the pair in lane k, whose process has the covariance `value`, part of it `static`."""
    lanes = lanes_of(sums)
    for owner in (source[a], source[b]):
        for gain, scaled in ((at.GAIN, value), (at.PATTERN_GAIN, static)):
            if columns[owner, gain] >= 0:
                sums[columns[owner, gain] * lanes + k] += scaled / sources[owner, gain]
    if site[a] == site[b]:
        if columns[source[a], at.SITE_VARIANCE] >= 0:
            sums[columns[source[a], at.SITE_VARIANCE] * lanes + k] = 1.0
        if a == b and columns[source[a], at.ERROR_VARIANCE] >= 0:
            sums[columns[source[a], at.ERROR_VARIANCE] * lanes + k] = 1.0
