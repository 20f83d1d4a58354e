"""Open the rasters that a command line names."""

import re

import numpy as np
import xarray as xr

from scalefuse.arrays import Floats
from scalefuse.downscaling.covariates import READER
from scalefuse.geometry.crs import LOCAL
from scalefuse.geometry.grid import Grid
from scalefuse.location import Location
from scalefuse.readers import CovariateOptions, open_raster
from scalefuse.readers.containers import open_groups
from scalefuse.readers.detect import ARRAY_FORMATS, data_files
from scalefuse.readers.fields import find_fields
from scalefuse.transfer.rasters import Raster


def split_name(text: str) -> tuple[str, str | None]:
    """PATH:NAME. The colons of a drive, a URL's scheme and its port belong to the path."""
    head = re.match(r"[A-Za-z]:[/\\]|.*://[^/]*|", text)
    assert head is not None
    path, colon, name = text[head.end() :].rpartition(":")
    if not colon or ("://" not in text and Location.of(text).exists()):
        return text, None
    return head[0] + path, name or None


def open_array(path: str, value: str | None, crs: str | None) -> xr.DataArray:
    """`crs` serves a file that states none."""
    default = CovariateOptions(path=path, crs=crs or LOCAL).crs
    options = CovariateOptions(path=Location.of(path).url, value=value)
    raster = open_raster(options, default_crs=default)
    array = raster.to_xarray().assign_attrs({READER: raster.read})
    for dim, centres in _stored_centres(options, raster.grid).items():
        array[dim] = array[dim].copy(data=centres)
    return Raster(raster.grid, raster.grid.dimensions).attached_to(array)


def _stored_centres(options: CovariateOptions, grid: Grid) -> dict[str, Floats]:
    """The file's own coordinates. Midpoints of edges differ in the last bit, so would not align."""
    file, kind = data_files(options.path, options)[0]
    found: dict[str, Floats] = {}
    if kind in ARRAY_FORMATS:
        with open_groups(file, kind) as groups:
            field = find_fields(groups, options, grid.crs)[0]
            assert field.gridded is not None
            axes = zip(
                grid.dimensions, field.gridded[1:], (grid.y_edges, grid.x_edges), strict=True
            )
            for dim, name, edges in axes:
                if (axis := field.group.variables.get(name)) and axis.is_numeric:
                    centres = np.asarray(axis.decode(axis.stored()), float)
                    if ((centres - edges[:-1]) * (centres - edges[1:]) < 0).all():
                        found[dim] = centres
    return found
