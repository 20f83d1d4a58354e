"""The exact areas that polygons share with the cells of a grid."""

import numpy as np
import pyproj
import shapely

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.geometry.crs import (
    LOCAL,
    LONLAT,
    is_geographic,
    metres_per_unit,
    parse_crs,
    reproject,
    same_crs,
)
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid

_VERTICES_PER_SIDE = 100


def equal_area_y(y: Floats, crs: str) -> Floats:
    """Latitudes stretched so that areas on the plane are in proportion to those on the sphere."""
    if not is_geographic(crs):
        return y
    return np.where(np.isfinite(y), np.degrees(np.sin(np.radians(np.clip(y, -90, 90)))), np.nan)


def outlines_in(footprints: Footprints, crs: str) -> Array:
    """Polygons or pixels in `crs`, with enough vertices for their sides to bend."""
    outlines = footprints.outlines
    if outlines is None:
        x, y, dx, dy = footprints.x, footprints.y, footprints.width / 2, footprints.height / 2
        outlines = shapely.box(x - dx, y - dy, x + dx, y + dy)
    longest = np.maximum(footprints.width, footprints.height)
    dense = shapely.segmentize(outlines, np.where(longest > 0, longest / _VERTICES_PER_SIDE, 1))
    return shapely.transform(
        dense, lambda xy: np.column_stack(reproject(xy[:, 0], xy[:, 1], footprints.crs, crs))
    )


def outlines_over(grid: Grid, polygons: Footprints) -> Array:
    """On the grid's plane of equal areas. One that is missing or out of reach becomes empty."""
    middle = (grid.bounds[0] + grid.bounds[2]) / 2

    def on_plane(xy: Floats) -> Floats:
        x, y = xy.T
        if is_geographic(grid.crs):
            x = x if same_crs(polygons.crs, grid.crs) else np.unwrap(x, period=360)
            x = x - 360 * np.rint(((x.min() + x.max()) / 2 - middle) / 360)
        return np.column_stack([x, equal_area_y(y, grid.crs)])

    def placed(outline: shapely.Geometry | None) -> shapely.Geometry:
        vertices = shapely.get_coordinates(outline)
        if not (len(vertices) and np.isfinite(vertices).all()):
            return shapely.Polygon()
        moved = shapely.transform(outline, on_plane)
        return shapely.make_valid(moved, method="structure", keep_collapsed=False)

    return np.array([placed(outline) for outline in outlines_in(polygons, grid.crs)])


def plane_areas(grid: Grid) -> Floats:
    """Each cell's area on the plane of equal areas."""
    return np.abs(np.outer(np.diff(equal_area_y(grid.y_edges, grid.crs)), np.diff(grid.x_edges)))


def ground_areas(grid: Grid) -> Floats:
    """Square metres of each cell, row by row. Most projections do not keep areas."""
    cells = grid.footprints()
    along_x, along_y = metres_per_unit(grid.crs, cells.y)
    areas = cells.width * along_x * cells.height * along_y
    if grid.crs == LOCAL or is_geographic(grid.crs):
        return areas
    lon, lat = reproject(cells.x, cells.y, grid.crs, LONLAT)
    return areas / pyproj.Proj(parse_crs(grid.crs)).get_factors(lon, lat).areal_scale


def cut_by_cells(outlines: Array, grid: Grid) -> tuple[Ints, Ints, Floats]:
    """Each piece's polygon, flattened cell and area, for outlines from `outlines_over`."""
    x, y, whole = grid.x_edges, equal_area_y(grid.y_edges, grid.crs), plane_areas(grid).ravel()
    cells = np.arange(len(whole)).reshape(grid.shape)
    cells = cells[:: 1 if y[0] < y[-1] else -1, :: 1 if x[0] < x[-1] else -1]
    x, y = np.sort(x), np.sort(y)
    pieces = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for owner in np.flatnonzero(
        shapely.intersects(outlines, shapely.box(x[0], y[0], x[-1], y[-1]))
    ):
        part, areas = _cover(outlines[owner], x, y)
        inside = areas > 1e-9 * np.minimum(whole[cells[part]], outlines[owner].area)
        pieces.append((np.full(inside.sum(), owner), cells[part][inside], areas[inside]))
    owners, cell, area = map(np.concatenate, zip(*pieces, strict=True))
    return owners, cell, area


def _cover(outline: shapely.Geometry, x: Floats, y: Floats) -> tuple[tuple[slice, slice], Floats]:
    """The cells under the outline's bounding box, and its area in each."""
    from scalefuse.kernels.methods.cover import add_ring

    west, south, east, north = outline.bounds
    left, top = max(int(x.searchsorted(west)) - 1, 0), max(int(y.searchsorted(south)) - 1, 0)
    x, y = x[left : x.searchsorted(east) + 1], y[top : y.searchsorted(north) + 1]
    areas = np.zeros((len(y) - 1, len(x) - 1))
    polygons = shapely.get_parts(shapely.orient_polygons(outline, exterior_cw=True))
    for ring in shapely.get_rings(polygons):
        add_ring(*shapely.get_coordinates(ring).T.copy(), x, y, areas)
    return (slice(top, top + len(y) - 1), slice(left, left + len(x) - 1)), areas
