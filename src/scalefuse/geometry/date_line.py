"""Longitudes and polygons that lie across the seam of their axis."""

import numpy as np
import shapely
import shapely.affinity

from scalefuse.arrays import Array, Floats
from scalefuse.geometry.crs import wrap_longitude

_LONGEST_EDGE = 270.0
"""Degrees. A longer edge goes the short way round, unless it runs from seam to seam."""


def narrowest_span(wests: Floats, easts: Floats) -> tuple[float, float]:
    """The least range of longitudes that holds these ranges.

    Args:
        wests: Their western ends, in degrees.
        easts: Their eastern ends.

    Returns:
        West and east. East passes 180 where the range crosses the date line.
    """
    starts = wrap_longitude(wests)
    order = np.argsort(starts)
    starts, ends = starts[order], np.maximum.accumulate((starts + (easts - wests))[order])
    gaps = starts[1:] - np.maximum(ends[:-1], ends[-1] - 360)
    if not len(gaps) or gaps.max() <= max(starts[0] + 360 - ends[-1], 0) + 1e-6:
        return float(starts[0]), float(ends[-1])
    widest = int(gaps.argmax())
    return float(starts[widest + 1]), float(max(ends[widest] + 360, ends[-1]))


def in_one_piece(outlines: Array) -> Array:
    """Rewrite polygons in degrees that jump the seam or are split at it.

    Args:
        outlines: Shapely geometries.

    Returns:
        The same areas, with longitudes that run on past the seam.
    """
    west, _, east, _ = shapely.bounds(outlines).T
    outlines = outlines.copy()
    for row in np.flatnonzero(east - west > 180):
        parts = shapely.get_parts(outlines[row])
        if (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON).all():
            outlines[row] = _gathered(np.array([_unwrapped(part) for part in parts]))
    return outlines


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    for ring in rings:
        steps = np.diff(ring[:, 0])
        turns = np.cumsum(np.where(np.abs(steps) > _LONGEST_EDGE, -np.sign(steps), 0))
        unwrapped = ring[1:, 0] + 360 * turns
        # A ring round a pole does not close, and a band round the globe would have no width.
        if turns[-1] or np.ptp(unwrapped) < 1e-9:
            return polygon
        ring[1:, 0] = unwrapped
        ring[:, 0] -= 360 * np.floor((ring[:, 0].min() - rings[0][:, 0].min()) / 360)
    return shapely.Polygon(rings[0], rings[1:])


def _gathered(parts: Array) -> shapely.Geometry:
    wests, _, easts, _ = shapely.bounds(parts).T
    start, _ = narrowest_span(wests, easts)
    shifts = 360 * np.round((wrap_longitude(wests, start - 1e-9) - wests) / 360)
    moved = [shapely.affinity.translate(*pair) for pair in zip(parts, shifts, strict=True)]
    return moved[0] if len(moved) == 1 else shapely.MultiPolygon(moved)
