"""Understand the many ways to say which fine cells form a block."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import shapely
import xarray as xr

from scalefuse.arrays import Array, Floats
from scalefuse.errors import InputError, listing
from scalefuse.geometry.crs import LOCAL, LONLAT, is_geographic, same_crs
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.overlap import equal_area_y, outlines_over
from scalefuse.targets.footprints import polygons_of
from scalefuse.transfer import axes
from scalefuse.transfer.blocks import (
    AxisBlocks,
    Blocks,
    PolygonBlocks,
    WarpedBlocks,
    ZoneBlocks,
    outer,
)
from scalefuse.transfer.rasters import GriddedArray, raster_of
from scalefuse.transfer.user_models import require_choice, require_count


@dataclass(frozen=True)
class Zones:
    """Blocks given by a label on each fine cell, such as a map of catchments.

    Parameters
    ----------
    labels : xarray.DataArray
        Numbers or text on the fine cells. Results have a dimension `zone` with these labels.

    Examples
    --------
    >>> from scalefuse.transfer import Zones, block_mean
    >>> import xarray as xr
    >>> fine = xr.DataArray([1.0, 9.0, 4.0, 4.0], {"x": [5.0, 15.0, 25.0, 35.0]})
    >>> block_mean(fine, Zones(fine.copy(data=[1, 2, 2, 1]))).estimate.values
    array([2.5, 6.5])
    """

    labels: xr.DataArray


Polygons: TypeAlias = shapely.Geometry | Sequence[shapely.Geometry] | Footprints
BlocksLike: TypeAlias = (
    int | Mapping[str, Any] | xr.DataArray | xr.Dataset | Zones | Polygons | Blocks
)


def resolve_blocks(fine: xr.DataArray, blocks: BlocksLike) -> Blocks:
    if not isinstance(fine, xr.DataArray) or not fine.ndim:
        raise InputError("the fine values must be an xarray DataArray with a dimension.")
    if isinstance(blocks, Blocks):
        return blocks
    raster = raster_of(fine)
    if isinstance(blocks, Zones):
        return _zone_blocks(fine, raster, blocks.labels)
    if isinstance(blocks, xr.DataArray | xr.Dataset):
        return _blocks_like(fine, raster, blocks)
    if isinstance(blocks, int | float | np.number):
        blocks = dict.fromkeys(map(str, raster.dims if raster else fine.dims), blocks)
    if isinstance(blocks, Mapping):
        return _cut_blocks(fine, raster, blocks)
    if raster is None:
        raise InputError("polygons need fine values on x and y, or on lon and lat.")
    return _polygon_blocks(fine, raster, polygons_of(blocks, raster.grid.crs))


def on_same_cells(array: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """`array` in the order and with the labels of `like`. Plain alignment would drop cells."""
    for dim in set(array.dims) & set(like.dims):
        own, wanted = array[dim].values, like[dim].values
        labelled = dim in array.coords and dim in like.coords
        if len(own) == len(wanted) and labelled and not _same_labels(own, wanted):
            array = array.isel({dim: np.argsort(own)[np.argsort(np.argsort(wanted))]})
        if len(own) != len(wanted) or (labelled and not _same_labels(array[dim].values, wanted)):
            raise InputError(
                f"{what} has other cells along {dim!r} than the values that it goes with "
                f"({len(own)} from {own[0]}, against {len(wanted)} from {wanted[0]}). "
                "Put both on the same cells."
            )
        if dim in like.coords:
            array = array.assign_coords({dim: like[dim].variable})
    return array


def _same_labels(one: Array, other: Array) -> bool:
    if one.dtype.kind in "iuf" and other.dtype.kind in "iuf" and len(one) > 1:
        return bool(np.abs(one * 1.0 - other).max() <= 0.01 * np.abs(np.diff(other * 1.0)).min())
    return np.array_equal(one, other)


def grid_blocks(fine: xr.DataArray, under: GriddedArray, coarse: Any, over: GriddedArray) -> Blocks:
    """The cells of the coarse raster `over`, on the fine raster `under`."""
    grid, crs = over.grid, over.grid.crs
    lengths = [np.abs(np.diff(e)) for e in (equal_area_y(grid.y_edges, crs), grid.x_edges)]
    sizes = xr.DataArray(outer(lengths), coords_on(coarse, over.dims, over), over.dims)
    fine_sizes = {dim: fine.sizes[dim] for dim in under.dims}
    if not same_crs(crs, under.grid.crs):
        return WarpedBlocks(fine_sizes, sizes, under.grid, grid)
    y, x = under.grid.y_edges, under.grid.x_edges
    rows = equal_area_y(axes.snap(grid.y_edges, y), crs), equal_area_y(y, crs)
    turns = _turns(grid, x) if is_geographic(crs) else [0]
    columns = [axes.shared_lengths(axes.snap(grid.x_edges + 360 * turn, x), x) for turn in turns]
    shared = [axes.shared_lengths(*rows), sum(columns[1:], columns[0])]
    return AxisBlocks(fine_sizes, sizes, shared, [np.abs(np.diff(e)) for e in (rows[1], x)])


def _turns(grid: Grid, longitudes: Floats) -> range:
    """The multiples of 360 degrees that can bring the grid over these longitudes."""
    west, _, east, _ = grid.bounds
    return range(int((longitudes.min() - east) // 360), int((longitudes.max() - west) // 360) + 1)


def coords_on(
    array: Any, dims: Sequence[Hashable], raster: GriddedArray | None = None
) -> dict[Hashable, xr.Variable]:
    """Those along `dims`, and a grid mapping: the array's own, or one for a projected `raster`."""
    coords = {name: coord.variable for name, coord in array.coords.items()}
    mapping = {name: coord for name, coord in coords.items() if "crs_wkt" in coord.attrs}
    if not mapping and raster and raster.grid.crs not in (LOCAL, LONLAT):
        mapping = {"crs": xr.Variable(*raster.grid.coords()["crs"])}
    return {n: c for n, c in coords.items() if c.dims and set(c.dims) <= set(dims)} | mapping


def _fine_edges(fine: xr.DataArray, raster: GriddedArray | None, dim: Hashable) -> Array:
    if raster is not None and dim in raster.dims:
        return raster.grid.y_edges if dim == raster.dims[0] else raster.grid.x_edges
    if fine[dim].dtype.kind not in "Miuf" or fine.sizes[dim] == 1:
        return np.arange(fine.sizes[dim] + 1) - 0.5
    return axes.edges_along(fine, dim)


def _measure(edges: Array, fine_edges: Array, raster: GriddedArray | None, dim: Hashable) -> Floats:
    """Edges on a scale where differences are weights."""
    numbers = axes.as_numbers(edges, fine_edges)
    return equal_area_y(numbers, raster.grid.crs) if raster and dim == raster.dims[0] else numbers


def _cut_blocks(
    fine: xr.DataArray, raster: GriddedArray | None, cuts: Mapping[Any, Any]
) -> AxisBlocks:
    for dim in cuts or [""]:
        require_choice("dimension", dim, fine.dims)
    dims = [dim for dim in fine.dims if dim in cuts]
    shared, lengths, sizes, coords = [], [], [], coords_on(fine, (), raster)
    for dim in dims:
        own = _fine_edges(fine, raster, dim)
        edges = _coarse_edges(own, cuts[dim], dim)
        small, large = (_measure(e, own, raster, dim) for e in (own, edges))
        shared.append(axes.shared_lengths(axes.snap(large, small), small))
        lengths.append(np.abs(np.diff(small)))
        sizes.append(np.abs(np.diff(large)))
        if dim in fine.coords:
            coords[dim] = xr.Variable(dim, axes.labels_between(edges), fine[dim].attrs)
    fine_sizes = {dim: fine.sizes[dim] for dim in dims}
    return AxisBlocks(fine_sizes, xr.DataArray(outer(sizes), coords, dims), shared, lengths)


def _coarse_edges(own: Array, cut: Any, dim: Hashable) -> Array:
    if isinstance(cut, str):
        return axes.calendar_edges(own, cut)
    if np.ndim(cut):
        return axes.checked_edges(cut, dim)
    require_count(f"the factor along {dim!r}", cut)
    # A last block that is not full keeps its size, so that an even grid stays even.
    lacking = -(len(own) - 1) % cut
    return np.append(own, own[-1] + (own[-1] - own[-2]) * np.arange(1, lacking + 1))[::cut]


def _blocks_like(fine: xr.DataArray, raster: GriddedArray | None, coarse: Any) -> Blocks:
    if raster is not None and (over := raster_of(coarse)) is not None:
        return grid_blocks(fine, raster.crs_from(over), coarse, over.crs_from(raster))
    differing = [
        dim for dim in fine.dims if dim in coarse.dims and fine.sizes[dim] != coarse.sizes[dim]
    ]
    if differing:
        if lacking := [d for d in differing if d not in fine.coords or d not in coarse.coords]:
            raise InputError(f"both arrays need coordinates along {listing(lacking)}, or blocks=.")
        layout = _cut_blocks(fine, raster, {d: axes.edges_along(coarse, d) for d in differing})
        return replace(layout, sizes=layout.sizes.assign_coords(coords_on(coarse, differing)))
    whole = {dim: size for dim, size in fine.sizes.items() if dim not in coarse.dims}
    if not whole or (raster is not None and len(set(raster.dims) - set(whole)) == 1):
        raise InputError(
            "the coarse array's cells cannot be laid over the fine ones. Give blocks=."
        )
    layout = _cut_blocks(fine, raster, whole)
    return replace(layout, sizes=xr.DataArray(layout.sizes.item()))


def _zone_blocks(fine: xr.DataArray, raster: GriddedArray | None, labels: xr.DataArray) -> Blocks:
    import pandas as pd

    for dim in labels.dims:
        require_choice("dimension", dim, fine.dims)
    labels = on_same_cells(labels, fine, "the map of zones")
    zone, names = pd.factorize(labels.values.ravel(), sort=True)
    lengths = _cut_blocks(fine, raster, dict.fromkeys(labels.dims, 1))
    dims = tuple(lengths.fine_sizes)
    zone = labels.copy(data=zone.reshape(labels.shape)).transpose(*dims).values
    sizes = np.bincount(zone[zone >= 0], outer(lengths.lengths)[zone >= 0])
    by_zone = xr.DataArray(sizes, {"zone": names})
    return ZoneBlocks(lengths.fine_sizes, by_zone, zone, lengths.lengths)


def _polygon_blocks(fine: xr.DataArray, raster: GriddedArray, polygons: Footprints) -> Blocks:
    outlines = outlines_over(raster.grid, polygons)
    sizes = xr.DataArray(shapely.area(outlines), dims="block")
    fine_sizes = {dim: fine.sizes[dim] for dim in raster.dims}
    return PolygonBlocks(fine_sizes, sizes, raster.grid, outlines)
