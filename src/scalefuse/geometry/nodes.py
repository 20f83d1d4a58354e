"""Cut footprints into weighted nodes."""

from dataclasses import dataclass

import numpy as np
import shapely

from scalefuse.arrays import Floats, Ints
from scalefuse.geometry.crs import (
    LOCAL,
    LONLAT,
    is_geographic,
    metres_per_unit,
    parse_crs,
    reproject,
)
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.supports import Supports, count_within, offsets_of

_NODES_PER_AXIS_WITHOUT_SPACING = 3
_NODES_PER_RANGE, _MOST_NODES_BY_RANGE = 8, 16
_MOST_POLYGON_CELLS = 1024
_FEWEST_POLYGON_CELLS = 16
_SPOKES = 6
_MOST_RINGS = 12
_FARTHEST_NEUTRON = 2000.0
"""Metres. A cosmic-ray probe has under 1e-8 of its weight beyond."""


@dataclass(frozen=True)
class WithinRange:
    """Stands for a spacing: as many nodes as a correlation of this range needs, within limits."""

    metres: float


Spacing = float | WithinRange | None


def make_supports(footprints: Footprints, spacing: Spacing) -> Supports:
    """Nodes about `spacing` metres apart; without one, a few to each footprint."""
    if footprints.shape == "point":
        n = len(footprints)
        x, y, no_size = footprints.x, footprints.y, np.zeros(n)
        return Supports(footprints.crs, np.arange(n + 1), x, y, np.ones(n), no_size, no_size)
    if footprints.shape == "pixel":
        return _pixel_supports(footprints, spacing)
    if footprints.shape == "polygon":
        return _polygon_supports(footprints, spacing)
    return _round_supports(footprints, spacing)


def nodes_per_axis(size: Floats, spacing: Spacing) -> Ints:
    if spacing is None:
        return np.full(np.shape(size), _NODES_PER_AXIS_WITHOUT_SPACING)
    if isinstance(spacing, WithinRange):
        wanted = np.ceil(np.nan_to_num(size) / spacing.metres * _NODES_PER_RANGE)
        return np.clip(wanted, _NODES_PER_AXIS_WITHOUT_SPACING, _MOST_NODES_BY_RANGE).astype(
            np.int64
        )
    # The inner rounding keeps noise in a size from deciding a tie such as 22.5 km / 9 km.
    return np.maximum(2, np.rint(np.round(np.nan_to_num(size) / spacing, 7))).astype(np.int64)


def _pixel_supports(pixels: Footprints, spacing: Spacing) -> Supports:
    across, down = (nodes_per_axis(size, spacing) for size in pixels.size_in_metres())
    counts = across * down
    owner = np.repeat(np.arange(len(pixels)), counts)
    row, column = np.divmod(count_within(counts), across[owner])
    centre_y, height = pixels.y, pixels.height
    if is_geographic(pixels.crs):  # a cell centred on a pole ends there
        over = np.maximum(np.abs(centre_y) + height / 2 - 90, 0)
        centre_y, height = centre_y - np.sign(centre_y) * over / 2, height - over
    cell_width, cell_height = (pixels.width / across)[owner], (height / down)[owner]
    x = pixels.x[owner] + (column + 0.5 - across[owner] / 2) * cell_width
    y = centre_y[owner] + (row + 0.5 - down[owner] / 2) * cell_height
    weight = 1.0 / counts[owner]
    return Supports(pixels.crs, offsets_of(counts), x, y, weight, cell_width, cell_height)


def _polygon_supports(polygons: Footprints, spacing: Spacing) -> Supports:
    assert polygons.outlines is not None
    parts = [_polygon_nodes(outline, polygons.crs, spacing) for outline in polygons.outlines]
    offsets = offsets_of(np.array([part.shape[1] for part in parts], dtype=np.int64))
    return Supports(polygons.crs, offsets, *np.concatenate([np.empty((5, 0)), *parts], axis=1))


def _polygon_nodes(outline: shapely.Geometry | None, crs: str, spacing: Spacing) -> Floats:
    """Rows x, y, weight, cell width and height: the pieces of a lattice inside the outline."""
    if outline is None or outline.is_empty:
        return np.array([[np.nan], [np.nan], [1.0], [0.0], [0.0]])
    west, south, east, north = outline.bounds
    along_x, along_y = (float(m) for m in metres_per_unit(crs, np.array((south + north) / 2)))
    area = outline.area * along_x * along_y
    coarsest, finest = (np.sqrt(area / n) for n in (_FEWEST_POLYGON_CELLS, _MOST_POLYGON_CELLS))
    if isinstance(spacing, WithinRange):
        spacing = min(spacing.metres / _NODES_PER_RANGE, coarsest / 2)
    size = coarsest / 2 if spacing is None else np.clip(spacing, finest, coarsest)
    sides = np.array([(east - west) * along_x, (north - south) * along_y])
    across, down = np.clip(nodes_per_axis(sides, size), 2, 256)
    xs, ys = np.linspace(west, east, across + 1), np.linspace(south, north, down + 1)[:, None]
    pieces = shapely.intersection(shapely.box(xs[:-1], ys[:-1], xs[1:], ys[1:]).ravel(), outline)
    pieces = pieces[shapely.area(pieces) > 1e-12 * outline.area]
    x, y = shapely.get_coordinates(shapely.centroid(pieces)).T
    weight = shapely.area(pieces) * metres_per_unit(crs, y)[0]
    # A cut cell shrinks round its centroid, so that covariates are sampled near the piece.
    width, height = (east - west) / across, (north - south) / down
    shrink = np.sqrt(shapely.area(pieces) / (width * height))
    return np.array([x, y, weight / weight.sum(), width * shrink, height * shrink])


def _ring_radii(shape: str, diameter: float, rings: int) -> Floats:
    """The rms radius of each of `rings` rings of equal weight, which keeps the second moment."""
    reach = 2.5 * diameter if shape == "gaussian" else diameter / 2
    if shape == "cosmic-ray":
        reach = min(reach, _FARTHEST_NEUTRON)
    radius = (np.arange(rings * 2000) + 0.5) / (rings * 2000) * reach
    if shape == "cosmic-ray":
        # Weight per unit radius in average conditions: `Wr_approx` of the UFZ's CoRNy 0.62.
        density = (30 * np.exp(-radius / 1.6) + np.exp(-radius / 100)) * -np.expm1(-3.7 * radius)
    elif shape == "gaussian":
        density = radius * np.exp(-4 * np.log(2) * (radius / diameter) ** 2)
    else:
        density = radius
    ring = ((np.cumsum(density) - density / 2) / density.sum() * rings).astype(int)
    return np.sqrt(np.bincount(ring, density * radius**2) / np.bincount(ring, density))


def _round_supports(footprints: Footprints, spacing: Spacing) -> Supports:
    """Rings of equal weight, each turned against the last; distances are true on the ground."""
    area_in_nodes = np.pi / 4 * nodes_per_axis(footprints.width, spacing) ** 2
    rings = np.clip(np.ceil(area_in_nodes / _SPOKES), 3, _MOST_RINGS).astype(np.int64)
    counts = rings * _SPOKES
    owner = np.repeat(np.arange(len(footprints)), counts)
    ring, spoke = np.divmod(count_within(counts), _SPOKES)
    distance = np.empty(len(owner))
    for diameter, first in zip(*np.unique(footprints.width, return_index=True), strict=True):
        alike = footprints.width[owner] == diameter
        distance[alike] = _ring_radii(footprints.shape, diameter, rings[first])[ring[alike]]
    bearing = (spoke + ring * (np.sqrt(5) - 1) / 2) * 360 / _SPOKES
    x, y = _move(footprints.x[owner], footprints.y[owner], footprints.crs, bearing, distance)
    no_size = np.zeros(len(x))
    return Supports(footprints.crs, offsets_of(counts), x, y, 1 / counts[owner], no_size, no_size)


def _move(x: Floats, y: Floats, crs: str, bearing: Floats, metres: Floats) -> tuple[Floats, Floats]:
    if crs == LOCAL:
        return x + metres * np.sin(np.radians(bearing)), y + metres * np.cos(np.radians(bearing))
    geod = parse_crs(LONLAT).get_geod()
    assert geod is not None
    lon, lat, _ = geod.fwd(*reproject(x, y, crs, LONLAT), bearing, metres)
    return reproject(np.asarray(lon), np.asarray(lat), LONLAT, crs)
