"""Where to interpolate to: the rows of a table, or the cells of a grid."""

from typing import Any

import numpy as np

from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, is_geographic, reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.resolution import grid_of_resolution
from scalefuse.readers import (
    CovariateOptions,
    Sites,
    TargetOptions,
    grid_of,
    open_raster,
    read_sites,
)
from scalefuse.readers.base.detect import TABLE_FORMATS, data_files


def read_target(
    at: Any, default_crs: str | None, value: str | None = None, **habits: Any
) -> Sites | Grid:
    """A table gives sites, and a raster its grid. `value` picks one of a raster's variables."""
    if isinstance(at, Sites | Grid):
        return at
    if hasattr(at, "to_dataframe"):
        return grid_of(at, default_crs=default_crs)
    options = TargetOptions(path=at, **habits)
    if hasattr(at, "to_xarray") or data_files(at, options)[0][1] in TABLE_FORMATS:
        sites = read_sites(options, default_crs=default_crs)
        if sites.footprints.shape != "point":
            raise InputError("at: EOF interpolation gives points. Give sites or a raster.")
        for name in {"estimate", "reason"}.intersection(sites.table.columns):
            raise InputError(f"at: the column {name!r} would be replaced. Rename it.")
        return sites
    raster = CovariateOptions(path=at, value=value)
    return open_raster(raster, default_crs=default_crs).grid


def new_grid(resolution: str, bounds: Bounds | None, sites: Footprints, crs: str) -> Grid:
    """Cells of a size such as "10 m" within the bounds, or else round the sites."""
    x, y = reproject(sites.x, sites.y, sites.crs, crs)
    west, south, east, north = bounds or (x.min(), y.min(), x.max(), y.max())
    in_range = crs == LOCAL or not is_geographic(crs) or max(abs(south), abs(north)) <= 90
    if bounds and not (west < east and south < north and np.isfinite(bounds).all() and in_range):
        raise InputError("bounds: give X0,Y0,X1,Y1 with X0 below X1 and Y0 below Y1.")
    return grid_of_resolution(resolution, (west, south, east, north), crs)
