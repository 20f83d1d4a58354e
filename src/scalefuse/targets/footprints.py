"""Footprints from bounds, discs, Shapely objects and the cells of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.crs import is_geographic, reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.named_grids import GRID_NAMES, named_grid
from scalefuse.geometry.supports import Supports
from scalefuse.readers import Sites
from scalefuse.readers.base.footprint_keys import Support

Named = list[tuple[str, Footprints]]


def _boxes(bounds: Any, crs: str) -> Floats:
    """The rows west, south, east and north, from four such numbers or a list of them."""
    try:
        west, south, east, north = corners = np.atleast_2d(np.array(bounds, float)).T
    except (TypeError, ValueError):
        raise InputError("bounds: give four numbers, X0,Y0,X1,Y1.") from None
    if is_geographic(crs):
        east += 360 * (west - east > 180)  # over the date line
        _require_latitudes(corners[1::2], "bounds")
    if not (np.isfinite(corners).all() and (west < east).all() and (south < north).all()):
        raise InputError("bounds: give X0,Y0,X1,Y1 with X0 below X1 and Y0 below Y1.")
    return corners


def one_box(bounds: Any, crs: str) -> Bounds:
    west, south, east, north = _boxes(np.array(bounds, object).ravel(), crs).ravel().tolist()
    return west, south, east, north


def rectangles(bounds: Sequence[Any], crs: str) -> Named:
    west, south, east, north = _boxes(bounds, crs)
    x, y = (west + east) / 2, (south + north) / 2
    return _numbered(Footprints.of("pixel", x, y, crs, east - west, north - south))


def crs_of_shapes(given: Any) -> str | None:
    """A GeoSeries or a GeoDataFrame may have one."""
    return given.crs.to_wkt() if hasattr(getattr(given, "crs", None), "to_wkt") else None


def of_shapes(given: Any, crs: str) -> Footprints:
    """From Shapely points or polygons, or GeoPandas' columns of them."""
    shapes = _shapes(given)
    if not np.all(shapely.is_geometry(shapes)):
        raise InputError("some of the shapes are missing or no Shapely objects. Remove them.")
    if is_geographic(crs) and (np.abs(shapely.bounds(shapes)[:, 1::2]) > 90).any():
        raise InputError("the shapes are not in longitude and latitude. Give their at_crs.")
    if (shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all():
        return Footprints.of("point", shapely.get_x(shapes), shapely.get_y(shapes), crs)
    return _valid_polygons(shapes, crs)


def polygons_of(blocks: Any, crs: str) -> Footprints:
    """Shapely polygons are in `crs`; a GeoSeries or a GeoDataFrame has its own."""
    if isinstance(blocks, Footprints):
        blocks, crs = blocks.outlines, blocks.crs
    for number, outline in enumerate(outlines := _shapes(blocks)):
        if not isinstance(outline, shapely.Polygon | shapely.MultiPolygon):
            raise InputError(
                f"block {number} is a {type(outline).__name__}. Give blocks as a factor, a mapping "
                "by dimension, a coarse DataArray, Zones, or shapely polygons."
            )
    return _valid_polygons(outlines, crs_of_shapes(blocks) or crs)


def _shapes(given: Any) -> Array:
    return np.atleast_1d(np.asarray(getattr(given, "geometry", given), object))


def _valid_polygons(outlines: Array, crs: str) -> Footprints:
    is_valid = shapely.is_valid(outlines)
    for number in np.flatnonzero(~is_valid | ~(shapely.area(outlines) > 0))[:1]:
        reason = "it has no area" if is_valid[number] else shapely.is_valid_reason(outlines[number])
        raise InputError(f"polygon {number} is not valid: {reason}. Try shapely.make_valid.")
    return Footprints.of_polygons(outlines, crs)


def mean_where_known(nodes: Supports, values: Floats) -> Floats:
    """Over each support's nodes that have a value, along the first axis; NaN without any."""
    is_known = ~np.isnan(values)
    share = nodes.average(is_known * 1.0)
    return nodes.average(np.where(is_known, values, 0)) / np.where(share > 0, share, np.nan)


def disc_at(disc: Sequence[Any], crs: str) -> Named:
    """From x, y, a radius with its unit, and optionally "cosmic-ray"."""
    try:
        x, y, radius, *weight = disc
        centre = Footprints.of("point", float(x), float(y), crs)
    except (TypeError, ValueError):
        raise InputError('disc: give X,Y,RADIUS, such as "-98.7,30.3,200 m".') from None
    if is_geographic(crs):
        _require_latitudes(centre.y, "disc")
    weighting: Any = ",".join(weight) or "uniform"
    return _numbered(Support(radius=radius, weight=weighting).around(centre))


def footprints_of(target: Sites | Grid, points: Footprints) -> Named:
    """Polygons, centres with a support, or the cells that hold a sensor, by row and column."""
    if isinstance(target, Sites):
        return _numbered(target.footprints, target.site)
    rows, columns = cells_with_sensors(target, points)
    names = [f"r{row}c{column}" for row, column in zip(rows, columns, strict=True)]
    return _numbered(target.footprints(rows, columns), names)


def cells_with_sensors(grid: Grid, points: Footprints) -> Ints:
    """Their rows and columns."""
    cells = np.unique(grid.locate(*reproject(points.x, points.y, points.crs, grid.crs)), axis=1)
    if (cells < 0).all():
        raise InputError("no sensor lies on the grid. Check the coordinates of both.")
    return cells[:, cells[0] >= 0]


def described(grid: Grid, points: Footprints) -> dict[str, Any]:
    """The block of cells round the sensors, as plain values that a data frame can carry."""
    rows, columns = cells_with_sensors(grid, points)
    is_named = any(grid is named_grid(name) for name in GRID_NAMES)
    box = [
        slice(int(a.min()), int(a.max()) + 1) if is_named else slice(0, None)
        for a in (rows, columns)
    ]
    part = grid.window(*box)
    edges = {"x_edges": part.x_edges.tolist(), "y_edges": part.y_edges.tolist()}
    return {"crs": grid.crs, **edges, "first_row": box[0].start, "first_column": box[1].start}


def _numbered(footprints: Footprints, names: Any = None) -> Named:
    if footprints.shape == "point" or not len(footprints):
        raise InputError('footprints need an area. Give polygons, or a support such as "9 km".')
    if len(faulty := np.flatnonzero(~np.isfinite(footprints.x + footprints.y))):
        raise InputError(f"footprint {faulty[0] + 1} has no coordinates. Give them, or remove it.")
    if names is None or len(set(names)) < len(footprints):
        names = range(1, len(footprints) + 1)
    return [(str(name), footprints.take(slice(row, row + 1))) for row, name in enumerate(names)]


def _require_latitudes(y: Floats, key: str) -> None:
    if (np.abs(y) > 90).any():
        raise InputError(f"{key}: these are in degrees, so give longitude first, then latitude.")
