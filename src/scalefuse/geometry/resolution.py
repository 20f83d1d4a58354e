"""A grid from a resolution, and the part of a grid that bounds reach into."""

import re

import numpy as np

from scalefuse.errors import InputError
from scalefuse.geometry.crs import is_geographic, metres_per_unit, reproject, wrap_longitude
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.units import parse_length

MOST_CELLS = 2 * 10**9
_DEGREES = re.compile(r"\s*(\d*\.?\d+)\s*(?:deg|degrees?|°)\s*")


def in_degrees(resolution: str) -> float:
    """0 if the resolution is not written in degrees."""
    match = _DEGREES.fullmatch(resolution)
    return float(match[1]) if match else 0.0


def grid_of_resolution(resolution: str, bounds: Bounds, crs: str) -> Grid:
    """On the sphere, a length gives cells that are square at the middle latitude."""
    west, south, east, north = bounds
    width = height = in_degrees(resolution)
    if width and not is_geographic(crs):
        raise InputError(
            f"resolution {resolution!r} is in degrees, but the crs is a plane. Give a length, "
            'such as "9 km".'
        )
    if not width:
        width, height = (
            float(parse_length(resolution) / m)
            for m in metres_per_unit(crs, np.array((south + north) / 2))
        )
    cells = np.ceil((east - west) / width) * np.ceil((north - south) / height)
    if cells > MOST_CELLS:
        raise InputError(
            f"a resolution of {resolution} over these bounds makes {cells:,.0f} cells, and the "
            f"limit is {MOST_CELLS:,}. Give a coarser resolution or smaller bounds."
        )
    grid = Grid.covering(bounds, width, height, crs)
    return Grid(crs, grid.x_edges, np.minimum(grid.y_edges, 90)) if is_geographic(crs) else grid


def part_within(grid: Grid, bounds: Bounds, crs: str, name: str) -> Grid:
    """The cells that bounds in `crs` reach into. `name` is the grid's, for a message."""
    west, south, east, north = bounds
    inset = np.linspace(1e-7, 1 - 1e-7, 201)  # an edge that only touches a cell does not take it
    across, down = np.meshgrid(west + inset * (east - west), south + inset * (north - south))
    x, y = reproject(across.ravel(), down.ravel(), crs, grid.crs)
    finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[finite], y[finite]
    if is_geographic(grid.crs):
        x = wrap_longitude(x, (grid.bounds[0] + grid.bounds[2]) / 2 - 180)
    rows, columns = (
        np.flatnonzero(
            (np.maximum(edges[:-1], edges[1:]) > values.min(initial=np.inf))
            & (np.minimum(edges[:-1], edges[1:]) < values.max(initial=-np.inf))
        )
        for edges, values in ((grid.y_edges, y), (grid.x_edges, x))
    )
    if not (len(rows) and len(columns)):
        raise InputError(
            f"the grid of {name!r} has no cell within the bounds {list(bounds)}. Check them."
        )
    return grid.window(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
