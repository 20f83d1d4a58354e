"""Values at sites, and the blocks that they are to be averaged over."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from scalefuse.arrays import Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, LONLAT, is_geographic, positions, reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geostat import Variogram, fit_variogram, sample_variogram
from scalefuse.targets.footprints import polygons_of
from scalefuse.transfer.grouping import coords_on
from scalefuse.transfer.rasters import GriddedArray, required_raster


@dataclass(frozen=True)
class Samples:
    x: Floats
    y: Floats
    values: Floats
    crs: str

    @classmethod
    def of(cls, samples: xr.DataArray, crs: str | None, target_crs: str) -> Self:
        """In the targets' CRS, which x and y share unless `crs` is given. Gaps are dropped."""
        names = next((n for n in (("x", "y"), ("lon", "lat")) if {*n} <= {*samples.coords}), None)
        if names is None or samples.ndim != 1:
            raise InputError(
                "samples must have one dimension, with coordinates x and y, or lon and lat. "
                "For a network's time series, use `scalefuse upscale`."
            )
        known = np.isfinite(samples.values.astype(float))
        x, y = (samples[name].values.astype(float)[known] for name in names)
        own = LONLAT if names[0] == "lon" else crs or target_crs
        x, y = reproject(x, y, own, target_crs)
        for index in np.flatnonzero(known)[~np.isfinite(x + y)][:1]:
            raise InputError(f"sample {index} has no valid position. Correct or remove it.")
        if not known.any():
            raise InputError("no sample has a value.")
        return cls(x, y, samples.values[known].astype(float), target_crs)

    def take(self, rows: Any) -> Self:
        return type(self)(self.x[rows], self.y[rows], self.values[rows], self.crs)

    def merged(self) -> Self:
        """Repeats at one site become their mean."""
        means = pd.Series(self.values).groupby([self.x, self.y]).mean()
        x, y = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
        return type(self)(x, y, means.to_numpy(), self.crs)

    @property
    def points(self) -> Footprints:
        return Footprints.of("point", self.x, self.y, self.crs)

    @property
    def plane(self) -> str:
        """A CRS in which areas and short distances round the sites are true."""
        if not is_geographic(self.crs):
            return self.crs
        a, b, c = positions(self.x, self.y, self.crs, self.crs).mean(axis=0)
        lon, lat = np.degrees([np.arctan2(b, a), np.arctan2(c, np.hypot(a, b))])
        return f"+proj=laea +lat_0={lat:.6f} +lon_0={lon:.6f} +datum=WGS84"

    def cells_in(self, grid: Grid) -> Ints:
        """Flattened positions; -1 off the grid."""
        rows, columns = grid.locate(self.x, self.y)
        return np.where(rows < 0, -1, rows * grid.shape[1] + columns)

    def variogram(self, values: Floats) -> Variogram:
        """An exponential model with a nugget, fitted to `values` at these sites."""
        rounding = 1e-12 * (np.abs(self.values).max() or 1)
        if len(values) > 1 and np.ptp(values) <= rounding:
            return Variogram(variance=0, range=1, nugget=rounding**2)
        return fit_variogram(sample_variogram(self.points, values))


def samples_over(
    samples: xr.DataArray, cells: Any, crs: str | None
) -> tuple[Samples, GriddedArray]:
    raster = required_raster(cells).assuming(crs)
    return Samples.of(samples, crs, raster.grid.crs), raster


def samples_and_blocks(
    samples: xr.DataArray, blocks: Any, crs: str | None
) -> tuple[Samples, Footprints, xr.DataArray]:
    """The last is an array of zeros on the blocks' coordinates."""
    if isinstance(blocks, xr.DataArray | xr.Dataset):
        sites, raster = samples_over(samples, blocks, crs)
        template = xr.DataArray(
            np.zeros(raster.grid.shape), coords_on(blocks, raster.dims, raster), raster.dims
        )
        return sites, raster.grid.footprints(), template
    polygons = polygons_of(blocks, crs or (LOCAL if "x" in samples.coords else LONLAT))
    template = xr.DataArray(np.zeros(len(polygons)), dims="block")
    return Samples.of(samples, crs, polygons.crs), polygons, template
