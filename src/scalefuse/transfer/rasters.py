"""Recognise the arrays that are maps."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, is_geographic
from scalefuse.geometry.grid import Grid
from scalefuse.readers.arrays import cf
from scalefuse.readers.arrays.containers import group_of_xarray

_ATTACHED = "scalefuse_raster"


@dataclass(frozen=True)
class GriddedArray:
    grid: Grid
    dims: tuple[Hashable, Hashable]
    """Of the rows and of the columns."""

    def assuming(self, crs: str | None) -> Self:
        """In `crs`, if it states no system of its own and its coordinates could be in that one."""
        if crs is None or self.grid.crs != LOCAL:
            return self
        if is_geographic(crs) and np.abs(self.grid.y).max() > 90:
            raise InputError(
                "one map is in degrees, and the other states no coordinate system. Give it one "
                "(--crs on the command line)."
            )
        return replace(self, grid=replace(self.grid, crs=crs))

    def crs_from(self, other: "GriddedArray") -> Self:
        return self.assuming(other.grid.crs)

    def has_cells_of(self, other: "GriddedArray") -> bool:
        return self.crs_from(other).grid.matches(other.crs_from(self).grid)

    def attached_to(self, array: xr.DataArray) -> xr.DataArray:
        """For `raster_of` to find: coordinates alone can lose the cells' edges."""
        return array.assign_attrs({_ATTACHED: self})


def raster_of(array: xr.DataArray | xr.Dataset) -> GriddedArray | None:
    """None without horizontal coordinates. Plain x and y are local metres."""
    if isinstance(array, xr.Dataset):
        fields = list(array.data_vars.values())
        mappings = {name: a for name, a in array.data_vars.items() if not a.ndim}
        widest = max(fields, key=lambda a: a.ndim) if fields else _blank(array)
        array = widest.assign_coords(mappings).assign_attrs(array.attrs)
    if _ATTACHED in array.attrs:
        return array.attrs[_ATTACHED]
    if array.ndim < 2:
        return None
    group = group_of_xarray(array.rename("_field"))
    found = cf.find_grid(group, group.variables["_field"], None, LOCAL)
    return None if found is None else GriddedArray(found[0], found[1:])


def required_raster(array: xr.DataArray | xr.Dataset) -> GriddedArray:
    if (raster := raster_of(array)) is None:
        raise InputError("the cells need coordinates x and y, or lon and lat.")
    return raster


def _blank(template: xr.Dataset) -> xr.DataArray:
    zeros = np.broadcast_to(0.0, tuple(template.sizes.values()))
    return xr.DataArray(zeros, template.coords, tuple(template.sizes))
