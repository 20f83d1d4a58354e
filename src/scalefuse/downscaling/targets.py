"""Where a downscaled map is wanted: on another grid, or at sites and polygons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from scalefuse.downscaling.covariates import finest
from scalefuse.errors import InputError
from scalefuse.geometry.crs import reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.nodes import make_supports
from scalefuse.geometry.overlap import outlines_in
from scalefuse.readers import Sites
from scalefuse.targets.choosing import choose_target
from scalefuse.targets.footprints import mean_where_known
from scalefuse.targets.tables import beside
from scalefuse.transfer.means import block_mean
from scalefuse.transfer.rasters import GriddedArray, raster_of, required_raster

SITE = "site"
_PROBES_PER_SIDE = 33
_NODES_PER_AXIS = 16


@dataclass(frozen=True)
class Wanted:
    """The user's words for the target."""

    at: Any = None
    at_crs: Any = None
    resolution: str | None = None
    bounds: Bounds | None = None
    support: Any = None

    def over(self, covariates: Mapping[str, xr.DataArray], coarse: Any) -> Sites | Grid | None:
        if self.at is None and self.resolution is None and self.bounds is None:
            return None
        under, above = required_raster(finest(covariates)), raster_of(xr.DataArray(coarse))
        grid = (under if above is None else under.crs_from(above)).grid
        x, y = np.meshgrid(
            *(np.linspace(e[0], e[-1], _PROBES_PER_SIDE) for e in (grid.x_edges, grid.y_edges))
        )
        at = grid if self.at is None and self.resolution is None else self.at
        keys = {"at_crs": self.at_crs, "support": self.support, "time_column": False}
        extent = Footprints.of("point", x, y, grid.crs)
        return choose_target(at, self.resolution, self.bounds, extent, grid.crs, **keys)


def on_sites(maps: xr.Dataset, raster: GriddedArray, sites: Sites) -> xr.Dataset:
    """A point has the `estimate` and `sd` of its cell, and a wider place the mean `estimate`."""
    places = sites.footprints
    rest = maps.drop_dims(raster.dims)
    if places.shape == "point":
        found = _in_cells(
            maps.drop_vars(list(rest.data_vars)), raster, places.x, places.y, places.crs
        )
    elif places.shape in ("polygon", "pixel"):
        outlines = outlines_in(places, places.crs)
        drawn = np.flatnonzero(shapely.area(outlines) > 0)
        polygons = Footprints.of_polygons(outlines[drawn], places.crs)
        found = block_mean(raster.attached_to(maps["estimate"]), polygons).rename(block=SITE)
        found = found.assign_coords({SITE: drawn}).reindex({SITE: range(len(places))})
    else:
        nodes = make_supports(places, float(np.nanmedian(places.width)) / _NODES_PER_AXIS)
        values = _in_cells(maps[["estimate"]], raster, nodes.x, nodes.y, nodes.crs)["estimate"]
        values = values.transpose(SITE, ...)
        means = mean_where_known(nodes, values.values)
        found = xr.Dataset({"estimate": (values.dims, means, values.attrs)}).transpose(..., SITE)
    found = found.drop_vars(SITE, errors="ignore").compute()
    if found["estimate"].isnull().all():
        raise InputError("at: no site lies on the map. Check their coordinates and at_crs.")
    return found.merge(rest)


def _in_cells(maps: xr.Dataset, raster: GriddedArray, x: Any, y: Any, crs: str) -> xr.Dataset:
    cells = raster.grid.locate(*reproject(x, y, crs, raster.grid.crs))
    where = {dim: xr.DataArray(a, dims=SITE) for dim, a in zip(raster.dims, cells, strict=True)}
    return maps.isel(where).reset_coords(drop=True).where(where[raster.dims[0]] >= 0)


def as_table(found: xr.Dataset, sites: Sites) -> pd.DataFrame:
    """The sites' own columns, repeated for each time and draw, and then the results."""
    names = [name for name, array in found.data_vars.items() if SITE in array.dims]
    results = (
        found[names].reset_coords(drop=True).to_dataframe(found["estimate"].dims).reset_index()
    )
    return beside(sites.table, results.pop(SITE).to_numpy(), results)
