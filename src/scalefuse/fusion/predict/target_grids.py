"""The grid of a target, from a resolution or like another grid."""

import re

import numpy as np

from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Setup
from scalefuse.geometry.crs import (
    is_geographic,
    metres_per_unit,
    reproject,
    wrap_longitude,
)
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.named_grids import named_grid
from scalefuse.geometry.units import parse_length
from scalefuse.readers import open_raster, source_grid
from scalefuse.store.observations import ObservationStore

MOST_CELLS = 2 * 10**9
_DEGREES = re.compile(r"\s*(\d*\.?\d+)\s*(?:deg|degrees?|°)\s*")


def in_degrees(resolution: str) -> float:
    """0 if the resolution is not written in degrees."""
    match = _DEGREES.fullmatch(resolution)
    return float(match[1]) if match else 0.0


def data_bounds(crs: str, store: ObservationStore) -> Bounds:
    """Round the observations' centres, with room for their footprints."""
    west, south, east, north = store.summary.bounds.tolist()
    along_x, along_y = map(float, metres_per_unit(crs, np.array((south + north) / 2)))
    half = max(store.description.largest_footprint / 2, 1e-6)
    west, east = west - half / max(along_x, 1e-9), east + half / max(along_x, 1e-9)
    south, north = south - half / along_y, north + half / along_y
    if is_geographic(crs):
        east, south, north = min(east, west + 360), max(south, -90), min(north, 90)
    return float(west), float(south), float(east), float(north)


def grid_of_resolution(resolution: str, bounds: Bounds, crs: str) -> Grid:
    """On the sphere, a length gives cells that are square at the middle latitude."""
    west, south, east, north = bounds
    width = height = in_degrees(resolution)
    if width and not is_geographic(crs):
        raise InputError(
            f"resolution {resolution!r} is in degrees, but domain.crs is a plane. Give a length, "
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


def _whole_grid(name: str, setup: Setup) -> Grid:
    if name not in setup.sources:
        if name in setup.covariates:
            return open_raster(setup.covariates[name], default_crs=setup.default_crs).grid
        return named_grid(name)
    if setup.sources[name].path is None:
        raise InputError(
            f"like: a loaded model does not hold the grid of the source {name!r}. Give a "
            "resolution, or load with covariates={'grid': RASTER} and use like='grid'."
        )
    grid = source_grid(setup.sources[name], default_crs=setup.default_crs)
    if grid is None:
        raise InputError(
            f"like: the source {name!r} is not on a grid. Name a gridded source, or give a "
            "resolution."
        )
    return grid


def grid_like(name: str, bounds: Bounds, setup: Setup) -> Grid:
    """The cells of a source's, a covariate's or a named grid, that the bounds reach into."""
    grid = _whole_grid(name, setup)
    west, south, east, north = bounds
    inset = np.linspace(1e-7, 1 - 1e-7, 201)  # an edge that only touches a cell does not take it
    across, down = np.meshgrid(west + inset * (east - west), south + inset * (north - south))
    x, y = reproject(across.ravel(), down.ravel(), setup.crs, grid.crs)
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
