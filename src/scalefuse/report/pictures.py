"""One layer of a stored map as a picture to publish, with coasts or the user's boundaries."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, naming
from scalefuse.figures import plain, save_figure
from scalefuse.geometry.crs import LOCAL, LONLAT, is_geographic, reproject, short_crs
from scalefuse.geometry.grid import Grid, edges_from_centres
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import TargetOptions, read_table
from scalefuse.report.cartography import Sheet, scale_of
from scalefuse.report.coastline import NARROWEST_MAP, coastline
from scalefuse.report.figures import draw_layer, map_panels
from scalefuse.style import styled
from scalefuse.targets.export import at_time, open_for_export

_CLASSES = (0, 2, 5, 10, 20, 30, 70, 80, 90, 95, 98, 100)
"""Of percentiles: the US Drought Monitor's D4 to D0, and their mirror image."""
_TITLE_LENGTH = 42
_COAST, _NONE = "coast", "none"
_PIECES = 50
"""Into which a straight line across the map is cut, so that it can bend."""


def write_picture(
    source: Location,
    out: Location,
    values: Sequence[str],
    time: str | None,
    boundaries: Sequence[str],
) -> None:
    """A panel for each of the `values`."""
    names = list(dict.fromkeys(values)) or ["estimate"]
    dataset = open_for_export(source, out, names)[names]
    dataset = at_time(dataset, time or ("last" if "time" in dataset.dims else None), source)
    if (count := dataset.sizes.get("time", 1)) > 1:
        raise InputError(f"a picture shows one time, and {time} has {count}. Give one, or last.")
    layer = dataset.squeeze("time") if "time" in dataset.dims else dataset
    if "crs" not in layer.coords or any(layer[n].ndim != 2 or 1 in layer[n].shape for n in names):
        raise InputError("a picture needs one grid of at least 2 by 2 cells. Export to .nc.")
    y, x = (edges_from_centres(layer[axis].to_numpy()) for axis in layer[names[0]].dims)
    sheet = Sheet(Grid(short_crs(layer["crs"].attrs["crs_wkt"]), x, y))
    save_figure(_figure(layer.compute(), sheet, _boundaries(boundaries, sheet)), out)
    log.info("Wrote %s", out)


@styled
def _figure(layer: xr.Dataset, sheet: Sheet, lines: list[Floats]) -> Figure:
    figure, panels = map_panels(sheet, len(layer.data_vars))
    for axes, (name, array) in zip(panels, layer.data_vars.items(), strict=True):
        values, units = array.to_numpy(), array.attrs.get("units", "1")
        label, classes = plain("" if units == "1" else units), _CLASSES * (name == "percentile")
        draw_layer(axes, sheet, values, scale_of(str(name), values), label, classes)
        axes.add_collection(LineCollection(lines, colors="black", linewidths=0.6), autolim=False)
        title = textwrap.fill(str(array.attrs.get("long_name", name)), _TITLE_LENGTH)
        axes.set_title(plain(title), size="medium")
    if "time" in layer.coords:
        when = str(np.datetime_as_string(layer["time"].to_numpy(), "m"))
        figure.suptitle(when.removesuffix("T00:00").replace("T", " "))
    return figure


def _boundaries(names: Sequence[str], sheet: Sheet) -> list[Floats]:
    """Without any names, the coast where it suits the map."""
    lines, crs = [], sheet.grid.crs
    if not names and crs != LOCAL and max(sheet.ground_size) >= NARROWEST_MAP:
        return _lines(coastline(), LONLAT, sheet)
    with naming("--boundaries"):
        if _COAST in names and crs == LOCAL:
            raise InputError("a map in local metres has no coast. Give a file in those metres.")
        for name in (name for name in names if name != _NONE):
            shapes = (coastline(), LONLAT) if name == _COAST else _read_lines(name, crs)
            lines += (found := _lines(*shapes, sheet))
            if not found and name != _COAST:
                where = Location.of(name)
                log.warning("--boundaries: nothing of %s lies on the map. Check its CRS.", where)
    return lines


def _lines(shapes: Any, crs: str, sheet: Sheet) -> list[Floats]:
    """In the sheet's positions. They are cut first, as far lands project to nonsense."""
    grid = sheet.grid
    x, y = np.meshgrid(*(np.linspace(e[0], e[-1], _PIECES) for e in (grid.x_edges, grid.y_edges)))
    x, y = reproject(x.ravel(), y.ravel(), grid.crs, crs)
    seen = np.column_stack([x, y])[np.isfinite(x + y)]
    low, high = seen.min(axis=0), seen.max(axis=0)
    piece, found = (high - low).max() / _PIECES, []
    for turn in (-360, 0, 360) if is_geographic(crs) else (0,):
        corners = np.array([low - piece, high + piece]) + np.array([turn, 0])
        near = shapely.segmentize(shapely.clip_by_rect(shapes, *corners.ravel()), piece)
        for line in shapely.get_parts(near[~shapely.is_empty(near)]):
            x, y = shapely.get_coordinates(line).T
            found.append(_placed(sheet, *reproject(x, y, crs, grid.crs)))
    return found


def _placed(sheet: Sheet, x: Floats, y: Floats) -> Floats:
    """Broken where it leaves a world map on one side and comes back on the other."""
    points = sheet.place(x, y)
    jumps = np.flatnonzero(np.abs(np.diff(points[:, 0])) > 50)
    return np.insert(points, jumps + 1, np.nan, axis=0)


def _read_lines(path: str, crs: str) -> tuple[Any, str]:
    """With their system, which is the map's `crs` if the file has none that can be right."""
    table = read_table(path, TargetOptions(path=path))
    shapes = shapely.get_parts([] if table.outlines is None else table.outlines)
    sizes = shapely.get_dimensions(shapes)
    if not (sizes > 0).any():
        raise InputError(
            f"{Location.of(path)} has no lines or polygons. Give a vector file of them."
        )
    lines = np.where(sizes == 2, shapely.boundary(shapes), shapes)[sizes > 0]
    stated = table.outlines_crs
    is_far = np.abs(shapely.total_bounds(lines)[1::2]).max() > 90.001
    return lines, crs if crs == LOCAL or not stated or (
        is_geographic(stated) and is_far
    ) else stated
