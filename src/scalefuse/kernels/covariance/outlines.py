"""Two footprints that lie well apart meet through nine offsets, whatever their nodes.

Their covariance is a mean over the offsets between their nodes. Three by three offsets can have
the same moments up to the fourth, if both footprints are flat and symmetric about their centres.
"""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.simd import lanes_of, load, rows_to_packs, sqrt, store

OFFSETS = 9
# A row's shape: two uncorrelated axes, each one sd long; the sum of their variances, and the square
# of that times the excess kurtosis.
FIRST_AXIS, SECOND_AXIS, VARIANCE, EXCESS = 0, 3, 6, 7
_LOPSIDED = 0.03
"""Of a row's radius, and of a node's weight: how far its mirror image may differ."""


@kernel
def fill_outlines(
    records: Floats, offsets: Ints, weights: Floats, centres: Floats, shapes: Floats, zones: Floats
) -> None:
    """A row's record in `centres` has the sums of its amplitudes.

    `zones` receives its centre and its rms radius, which is infinite if it has no outline.
    """
    spread, axis = np.empty((3, 3)), np.empty(3)
    for row in range(len(centres)):
        first, last = offsets[row], offsets[row + 1] - 1
        zone, shape = zones[row], shapes[row]
        zone[:], shape[:], spread[:] = 0, 0, 0
        centres[row] = records[first]
        for node in range(first, last + 1):
            for field in range(at.AMPLITUDE, records.shape[1] * (node > first)):
                centres[row, field] += records[node, field]
            for k in range(3):
                zone[k] += weights[node] * (records[node, k] - records[first, k])
        for k in range(3):
            zone[k] += records[first, k]
            centres[row, k] = zone[k]
        if first == last:
            continue
        for node in range(first, last + 1):
            for k in range(3):
                for n in range(3):
                    spread[k, n] += (
                        weights[node] * (records[node, k] - zone[k]) * (records[node, n] - zone[n])
                    )
        variance = spread[0, 0] + spread[1, 1] + spread[2, 2]
        is_sound = records[first, at.TIME] == records[last, at.TIME]
        # A pixel's first two nodes give the direction of its side.
        for start, end in ((FIRST_AXIS, first + 1), (SECOND_AXIS, last)):
            along = 0.0
            for k in range(3):
                axis[k] = 0
                for n in range(3):
                    axis[k] += spread[k, n] * (records[end, n] - records[first, n])
                along += axis[k] * (records[end, k] - records[first, k])
            axis /= np.sqrt(max(along, 1e-30))
            is_sound &= axis[0] ** 2 + axis[1] ** 2 + axis[2] ** 2 > _LOPSIDED**2 * variance
            for k in range(3):
                shape[start + k] = axis[k]
                for n in range(3):
                    spread[k, n] -= axis[k] * axis[n]
        is_sound &= abs(spread[0, 0] + spread[1, 1] + spread[2, 2]) < _LOPSIDED**2 * variance
        fourth, length = 0.0, shape[0] ** 2 + shape[1] ** 2 + shape[2] ** 2 + 1e-30
        for node in range(first, last + 1):
            mirror, along, off = first + last - node, 0.0, 0.0
            for k in range(3):
                along += (records[node, k] - zone[k]) * shape[k]
                off += (records[node, k] - zone[k] + (records[mirror, k] - zone[k])) ** 2
            fourth += weights[node] * (along / length) ** 4
            is_sound &= off < _LOPSIDED**2 * variance
            is_sound &= abs(weights[node] - weights[mirror]) < _LOPSIDED * weights[node]
        shape[VARIANCE], shape[EXCESS] = variance, (fourth - 3) * variance**2
        zone[3] = np.sqrt(variance) if is_sound else np.inf


@subroutine
def gather_offsets(
    centres: Floats,
    shapes: Floats,
    small: Ints,
    large: Ints,
    count: int,
    starts: Ints,
    packs: Floats,
) -> None:
    """Slot 0 receives the `small` rows' centres, and the next nine lie around the `large` ones'.

    A row of `shapes` is one pack. Two more slots are used as room.
    """
    lanes, fields = lanes_of(packs), centres.shape[1]
    slot, room = fields * lanes, (OFFSETS + 1) * fields * lanes
    for side in range(2):
        rows = large if side else small
        for k in range(lanes):
            starts[k] = rows[k] * fields
        for field in range(0, fields, lanes):
            rows_to_packs(centres, starts, field, packs, side * OFFSETS * slot + field * lanes)
        for k in range(lanes):
            starts[k] = rows[k] * lanes
        rows_to_packs(shapes, starts, 0, packs, room + side * slot)
    variance = load(packs, room + VARIANCE * lanes) + load(packs, room + slot + VARIANCE * lanes)
    excess = load(packs, room + EXCESS * lanes) + load(packs, room + slot + EXCESS * lanes)
    kurtosis = excess / (variance * variance) + 3.0
    a, b = _vector(packs, room + slot), _vector(packs, room + slot + SECOND_AXIS * lanes)
    axes = a, b, _vector(packs, room), _vector(packs, room + SECOND_AXIS * lanes)
    # Two steps of Cholesky's method on the sum of the four axes' outer products.
    u = _axis(_spread_along(axes, a), a)
    v = _axis(_plus(_spread_along(axes, b), u, _dot(u, b) * -1.0), b)
    reach, outer, last = sqrt(kurtosis), 0.5 / kurtosis, OFFSETS * slot
    middle, inner = _vector(packs, last), 1.0 - 2.0 * outer
    for n in range(OFFSETS):  # the last slot is overwritten last
        first, across, down = (n + 1) * slot, n % 3 - 1, n // 3 - 1
        position = _plus(_plus(middle, u, reach * across), v, reach * down)
        for k in range(3):
            store(packs, first + k * lanes, position[k])
        for field in range(at.TIME * lanes, at.AMPLITUDE * lanes, lanes):
            store(packs, first + field, load(packs, last + field))
        weight = (outer if across else inner) * (outer if down else inner)
        for field in range(at.AMPLITUDE * lanes, (at.AMPLITUDE + count) * lanes, lanes):
            store(packs, first + field, load(packs, last + field) * weight)


@inlined
def _vector(packs: Floats, first: int) -> tuple[Any, Any, Any]:
    lanes = lanes_of(packs)
    return load(packs, first), load(packs, first + lanes), load(packs, first + 2 * lanes)


@inlined
def _dot(one: Any, other: Any) -> Any:
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]


@inlined
def _plus(one: Any, other: Any, factor: Any) -> tuple[Any, Any, Any]:
    return one[0] + other[0] * factor, one[1] + other[1] * factor, one[2] + other[2] * factor


@inlined
def _spread_along(axes: Any, direction: Any) -> tuple[Any, Any, Any]:
    share = _dot(axes[0], direction)
    total = axes[0][0] * share, axes[0][1] * share, axes[0][2] * share
    for n in range(1, 4):
        total = _plus(total, axes[n], _dot(axes[n], direction))
    return total


@inlined
def _axis(spread: Any, direction: Any) -> tuple[Any, Any, Any]:
    scale = 1.0 / sqrt(_dot(spread, direction))
    return spread[0] * scale, spread[1] * scale, spread[2] * scale
