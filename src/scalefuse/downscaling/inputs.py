"""Open the rasters that a command line names."""

import xarray as xr

from scalefuse.downscaling.covariates import READER
from scalefuse.location import Location
from scalefuse.readers import XY_IN_METRES, CovariateOptions, open_raster
from scalefuse.transfer.rasters import GriddedArray


def open_array(path: str, value: str | None, crs: str | None) -> xr.DataArray:
    """`crs` serves a file that states none."""
    default = CovariateOptions(path=path, crs=crs).crs or XY_IN_METRES
    options = CovariateOptions(path=Location.of(path).url, value=value)
    raster = open_raster(options, default_crs=default)
    array = raster.to_xarray().assign_attrs({READER: raster.read})
    return GriddedArray(raster.grid, raster.grid.dimensions).attached_to(array)
