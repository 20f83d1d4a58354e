"""Correlations over a run of packs.

A square root and an exponential form a chain of 80 cycles. Only in a loop that does nothing else
can the processor keep enough of those chains going at once.
"""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined, subroutine
from scalefuse.kernels.simd import decay, lanes_of, larger, load, repeat, sqrt, store

# The rows of a run: squared separations, then the correlation, minus its slope over the distance,
# and its derivative by log smoothness. A separable component has a slope of its own in time.
IN_SPACE, IN_TIME, VALUE, SLOPE, CHANGE, SLOPE_IN_TIME, RUN_ROWS = range(7)

_SMALLEST = 2.0**at.LOWEST_DOUBLING
_LARGEST = 2.0 ** (at.LOWEST_DOUBLING + at.DOUBLINGS) * (1 - 1e-6)
_FRACTION_BITS = 52 - at.PART_BITS
_FIRST_PART = (1023 + at.LOWEST_DOUBLING) << at.PART_BITS


@inlined
def plane_separation(
    packs: Floats, one: int, other: int, components: Floats, j: int
) -> tuple[Any, Any]:
    """Of the records that start at two indices, along the axes that make component j isotropic."""
    y = at.Y * lanes_of(packs)
    dx, dy = load(packs, other) - load(packs, one), load(packs, other + y) - load(packs, one + y)
    return dx * components[j, at.XX] + dy * components[j, at.XY], dy * components[j, at.YY]


@inlined
def plane_map(components: Floats, j: int, run: Floats) -> tuple[Any, Any, Any, Any]:
    """Packs of the numbers that make component j isotropic."""
    xx, xy, yy = components[j, at.XX], components[j, at.XY], components[j, at.YY]
    return repeat(run, xx), repeat(run, xy), repeat(run, yy), repeat(run, components[j, at.ZZ])


@inlined
def time_slope_row(components: Floats, j: int) -> int:
    return SLOPE_IN_TIME if components[j, at.SEPARABLE] else SLOPE


@inlined
def store_separation(run: Floats, n: int, plane: Any, dx: Any, dy: Any, dz: Any, dt: Any) -> None:
    """The squared distance and the squared lag, from element n of their rows."""
    xx, xy, yy, zz = plane
    u, v, w = dx * xx + dy * xy, dy * yy, dz * zz
    store(run, n, u * u + v * v + w * w)
    store(run, IN_TIME * run.shape[1] + n, dt * dt)


@inlined
def separate(
    packs: Floats,
    fields: int,
    slots: tuple[int, int, int, int],
    components: Floats,
    j: int,
    run: Floats,
    first: int,
) -> None:
    """From pack `first` of the run on: each of one range of slots, with each of another."""
    lanes, plane = lanes_of(packs), plane_map(components, j, run)
    n, axis = first * lanes, int(components[j, at.FIRST_AXIS])
    for i in range(slots[0], slots[1]):
        x, y, z, time = position(packs, i * fields * lanes, axis)
        for k in range(slots[2], slots[3]):
            dx, dy, dz, dt = position(packs, k * fields * lanes, axis)
            store_separation(run, n, plane, dx - x, dy - y, dz - z, dt - time)
            n += lanes


@inlined
def position(packs: Floats, record: int, first_axis: int) -> tuple[Any, Any, Any, Any]:
    x = load(packs, record + first_axis * lanes_of(packs))
    y = load(packs, record + at.Y * lanes_of(packs))
    return (
        x,
        y,
        load(packs, record + at.Z * lanes_of(packs)),
        load(packs, record + at.TIME * lanes_of(packs)),
    )


@subroutine
def correlate(
    run: Floats, packs: int, components: Floats, tables: Floats, j: int, slopes: bool
) -> None:
    """Fill the first `packs` of component j's VALUE and, if asked, its slopes and CHANGE."""
    end = packs * lanes_of(run)
    lanes, row, family = lanes_of(run), run.shape[1], int(components[j, at.FAMILY])
    space = repeat(run, components[j, at.PER_SQUARE_METRE])
    per_day, separable = components[j, at.PER_SQUARE_DAY], components[j, at.SEPARABLE] != 0
    time = repeat(run, 0.0 if separable else per_day)
    if family == at.EXPONENTIAL and separable and not slopes:
        time = repeat(run, per_day)
        for n in range(0, end, lanes):
            distance = sqrt(load(run, n) * space) + sqrt(load(run, row + n) * time)
            store(run, VALUE * row + n, decay(distance))
        return
    if family == at.EXPONENTIAL and not slopes:
        for n in range(0, end, lanes):
            distance = sqrt(load(run, n) * space + load(run, row + n) * time)
            store(run, VALUE * row + n, decay(distance))
    elif family == at.EXPONENTIAL:
        for n in range(0, end, lanes):
            distance = sqrt(load(run, n) * space + load(run, row + n) * time)
            value = decay(distance)
            store(run, VALUE * row + n, value)
            store(run, SLOPE * row + n, value * (1.0 / larger(distance, _SMALLEST)))
    elif family != at.TABULATED:
        # Smoothness 3/2 is (1 + d) exp(-d), and 5/2 adds d^2 / 3 to the bracket.
        third = repeat(run, 1 / 3 if family == at.MATERN_5_2 else 0.0)
        for n in range(0, end, lanes):
            distance = sqrt(load(run, n) * space + load(run, row + n) * time)
            value = decay(distance)
            store(run, VALUE * row + n, value * ((distance * third + 1.0) * distance + 1.0))
            store(run, SLOPE * row + n, value * ((distance - 2.0) * third + 1.0))
    else:
        for n in range(0, end, lanes):
            store(run, VALUE * row + n, sqrt(load(run, n) * space + load(run, row + n) * time))
        for n in range(np.uint64(end)):
            _look_up(run, n, tables, j, slopes)
    if separable:
        time = repeat(run, per_day)
        for n in range(0, end, lanes):
            lag = sqrt(load(run, row + n) * time)
            fading = decay(lag)
            value = load(run, VALUE * row + n) * fading
            store(run, VALUE * row + n, value)
            if slopes:
                store(run, SLOPE * row + n, load(run, SLOPE * row + n) * fading)
                store(run, CHANGE * row + n, load(run, CHANGE * row + n) * fading)
                store(run, SLOPE_IN_TIME * row + n, value / larger(lag, _SMALLEST))


@inlined
def _look_up(run: Floats, n: int, tables: Floats, j: int, slopes: bool) -> None:
    distance = np.float64(min(run[VALUE, n], _LARGEST))
    if not distance >= _SMALLEST:
        run[VALUE, n], run[SLOPE, n], run[CHANGE, n] = 1.0, 0.0, 0.0
        return
    bits = np.float64(distance).view(np.int64)
    part = np.uint64((bits >> _FRACTION_BITS) - _FIRST_PART)
    u = (bits & ((1 << _FRACTION_BITS) - 1)) * 2.0**-_FRACTION_BITS
    cubic = tables[j, part]
    run[VALUE, n] = ((cubic[3] * u + cubic[2]) * u + cubic[1]) * u + cubic[0]
    if slopes:
        run[SLOPE, n] = ((cubic[7] * u + cubic[6]) * u + cubic[5]) * u + cubic[4]
        run[CHANGE, n] = ((cubic[11] * u + cubic[10]) * u + cubic[9]) * u + cubic[8]
