"""Gridded results as CF Zarr, written chunk by chunk from any worker."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import zarr

from scalefuse.arrays import Array
from scalefuse.errors import InputError
from scalefuse.geometry.grid import Grid
from scalefuse.location import Location

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_UNFINISHED = "unfinished.json"
_ROOT = "zarr.json"
# Whole nanoseconds, so that times appended later are read back as they were written.
_TIME_ATTRIBUTES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}

Region = tuple[slice, ...]


@dataclass(frozen=True)
class MapWriter:
    """A map being written. Zarr's root metadata come last, so half a map does not open."""

    location: Location
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    attributes: Mapping[str, Any]

    @classmethod
    def create(
        cls,
        location: Location,
        grid: Grid,
        variables: Mapping[str, Mapping[str, Any]],
        *,
        leading: Mapping[str, Array],
        chunks: tuple[int, ...],
        attributes: Mapping[str, Any],
        dtype: str = "float64",
    ) -> Self:
        """Lay out `variables` (names and attributes) over the `leading` axes and the grid."""
        _clear(location)
        (location / _UNFINISHED).write_bytes(b"{}")
        axes = {name: _encode_axis(values) for name, values in leading.items()} | grid.cf_axes()
        for name, (values, described) in axes.items():
            _create(location, name, (name,), described, data=values)
        _create(location, "crs", (), grid.cf_grid_mapping(), data=np.zeros((), "int32"))
        shape = tuple(len(values) for values, _ in axes.values())
        chunks = tuple(min(pair) for pair in zip(chunks, shape, strict=True))
        for name, described in variables.items():
            described = {**described, "grid_mapping": "crs", "coordinates": "crs"}
            layout = {"shape": shape, "chunks": chunks, "dtype": dtype, "fill_value": np.nan}
            _create(location, name, tuple(axes), described, **layout)
        return cls(location, shape, chunks, attributes)

    def regions(self) -> list[Region]:
        """One for each chunk."""
        along = [
            [slice(start, min(start + chunk, size)) for start in range(0, size, chunk)]
            for size, chunk in zip(self.shape, self.chunks, strict=True)
        ]
        return list(product(*along))

    def write(self, region: Region, values: Mapping[str, Array]) -> None:
        for name, block in values.items():
            zarr.open_array((self.location / name).zarr_store(), mode="r+")[region] = block

    def finish(self) -> None:
        attributes = {"Conventions": "CF-1.10", **self.attributes}
        attributes |= {"scalefuse_format": "map", "format_version": FORMAT_VERSION}
        store = self.location.zarr_store()
        zarr.create_group(store, attributes=attributes)
        (self.location / _UNFINISHED).remove()
        with warnings.catch_warnings():
            # Not yet in Zarr's specification, but xarray warns its users where it is absent.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(store)


def open_map(location: Location) -> "xr.Dataset":
    """A finished map, lazily."""
    import xarray as xr

    return xr.open_zarr(
        location.zarr_store(read_only=True), consolidated=False, decode_coords="all"
    )


def _encode_axis(values: Array) -> tuple[Array, dict[str, Any]]:
    if values.dtype.kind != "M":
        return values, {}
    described = {**_TIME_ATTRIBUTES, "standard_name": "time", "axis": "T"}
    return values.astype("datetime64[ns]").astype(np.int64), described


def _create(
    location: Location,
    name: str,
    dimensions: tuple[str, ...],
    described: Mapping[str, Any],
    **layout: Any,
) -> None:
    store = (location / name).zarr_store()
    zarr.create_array(store, dimension_names=dimensions, attributes=dict(described), **layout)


def _clear(location: Location) -> None:
    """Remove an earlier map, and nothing else."""
    names = location.children()
    if _ROOT in names:
        ours = "scalefuse_format" in json.loads((location / _ROOT).read_bytes()).get(
            "attributes", {}
        )
    else:
        ours = _UNFINISHED in names or not (names or _is_file(location))
    if not ours:
        raise InputError(
            f"{location} exists and was not written by scalefuse. Move it or choose another output."
        )
    location.remove()


def _is_file(location: Location) -> bool:
    filesystem, path = location.filesystem()
    return bool(filesystem.isfile(path))
