"""Correlation of a pack of node pairs, from their distance in ranges."""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.kernels.compile import inlined
from scalefuse.kernels.layout import (
    DOUBLINGS,
    EXPONENTIAL,
    LOWEST_DOUBLING,
    MATERN_3_2,
    MATERN_5_2,
    PART_BITS,
)
from scalefuse.kernels.simd import decay, lanes_of, larger, load, repeat, smaller, store

_SMALLEST = 2.0**LOWEST_DOUBLING
_LARGEST = 2.0 ** (LOWEST_DOUBLING + DOUBLINGS) * (1 - 1e-6)
_FRACTION_BITS = 52 - PART_BITS
_FIRST_PART = (1023 + LOWEST_DOUBLING) << PART_BITS


@inlined
def correlation(distance: Any, family: int, table: Floats, spare: Floats) -> tuple[Any, Any, Any]:
    """The correlation; minus its slope over the distance; its derivative by log smoothness.

    `table[part]` holds cubics for the first and the last. `spare` is room for three packs.
    """
    if family == EXPONENTIAL:
        value = decay(distance)
        return value, value / larger(distance, _SMALLEST), repeat(spare, 0.0)
    if family == MATERN_3_2:
        value = decay(distance)
        return value * distance + value, value, repeat(spare, 0.0)
    if family == MATERN_5_2:
        third = decay(distance) * (1 / 3)
        value = decay(distance) * ((distance * (1 / 3) + 1.0) * distance + 1.0)
        return value, third * distance + third, repeat(spare, 0.0)
    lanes = lanes_of(spare)
    store(spare, 0, smaller(distance, _LARGEST))
    for k in range(lanes):
        spare[k], spare[lanes + k], spare[2 * lanes + k] = _look_up(np.float64(spare[k]), table)
    return load(spare, 0), load(spare, lanes), load(spare, 2 * lanes)


@inlined
def _look_up(distance: np.float64, table: Floats) -> tuple[float, float, float]:
    if not distance >= _SMALLEST:
        return 1.0, 0.0, 0.0
    bits = np.float64(distance).view(np.int64)
    part = (bits >> _FRACTION_BITS) - _FIRST_PART
    u = (bits & ((1 << _FRACTION_BITS) - 1)) * 2.0**-_FRACTION_BITS
    value = ((table[part, 3] * u + table[part, 2]) * u + table[part, 1]) * u + table[part, 0]
    slope = ((table[part, 7] * u + table[part, 6]) * u + table[part, 5]) * u + table[part, 4]
    change = ((table[part, 11] * u + table[part, 10]) * u + table[part, 9]) * u + table[part, 8]
    return value, slope, change
