"""Gridded results as CF Zarr, written chunk by chunk from any worker."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from scalefuse.arrays import Array, Times
from scalefuse.errors import InputError
from scalefuse.geometry.grid import Grid
from scalefuse.location import Location
from scalefuse.store.resume import (
    UNFINISHED,
    check_replaceable,
    earlier_attempt,
    empty_store,
    forget_attempt,
    mark_unfinished,
    new_attempt,
)
from scalefuse.store.versions import ROOT, header, read_attributes, read_json, write_group

if TYPE_CHECKING:
    import xarray as xr

# Whole nanoseconds, so that times appended later are read back as they were written.
_TIME_ATTRIBUTES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_COMPRESSOR = {
    "name": "blosc",
    "configuration": {"cname": "lz4", "clevel": 3, "shuffle": "shuffle"},
}
_LAST_ROOT = "last-root.json"
_TIME_AXIS, _TILE = -3, 256
_ON_THE_GRID = {"grid_mapping": "crs", "coordinates": "crs"}
TIME_BOUNDS = "time_bnds"

Region = tuple[slice, ...]


@dataclass(frozen=True)
class MapWriter:
    """A map being written. Zarr's root metadata come last, so half a map does not open."""

    location: Location
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    attributes: Mapping[str, Any]
    receipts: Location | None = None
    """Where tasks note the chunks that they have finished, if the map can be resumed."""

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
        fingerprint: str | None = None,
        ends: Times | None = None,
    ) -> Self:
        """Lay out `variables` (names and attributes) over the `leading` axes and the grid.

        An unfinished map with the same `fingerprint` keeps its chunks and their receipts. `ends`
        are those of the periods that start at the times.
        """
        check_replaceable(location, "map")
        axes = {name: _encode_axis(values) for name, values in leading.items()} | grid.cf_axes()
        shape = tuple(len(values) for values, _ in axes.values())
        chunks = tuple(min(pair) for pair in zip(chunks, shape, strict=True))
        writer = cls(location, shape, chunks, attributes)
        fingerprint = fingerprint and f"{fingerprint} {chunks}"
        if not (location / ROOT).exists() and (receipts := earlier_attempt(location, fingerprint)):
            return replace(writer, receipts=receipts)
        _clear(location)
        for name, (values, described) in axes.items():
            _create_array(location, name, (name,), described, data=values, chunks=values.shape)
        if ends is not None:
            _write_times(location, leading["time"], ends)
        _create_array(location, "crs", (), grid.cf_grid_mapping(), data=np.zeros((), "int32"))
        for name, own in variables.items():
            described = {**own, **_ON_THE_GRID}
            layout = {"shape": shape, "chunks": chunks, "dtype": dtype, "fill_value": np.nan}
            _create_array(location, name, tuple(axes), described, compressors=_COMPRESSOR, **layout)
        return replace(writer, receipts=new_attempt(location, fingerprint) if fingerprint else None)

    @classmethod
    def reopen(
        cls,
        location: Location,
        periods: tuple[Times, Times | None],
        variables: Mapping[str, Mapping[str, Any]],
        attributes: Mapping[str, Any],
        *,
        kept: int,
    ) -> Self:
        """Give a map these starts and ends of layers, of which the first are `kept`.

        It does not open again until finished.
        """
        root = _unfinish(location, kept, times=last_times(location).astype(np.int64).tolist())
        _write_times(location, *periods)
        for name in _variables(root):
            array = _resized(location, name, _TIME_AXIS, len(periods[0]), variables.get(name, {}))
        return cls(location, array.shape, array.chunks, attributes)

    @classmethod
    def of_rows(
        cls,
        location: Location,
        variables: Mapping[str, Mapping[str, Any]],
        sizes: Mapping[str, int],
        chunks: tuple[int, ...],
        attributes: Mapping[str, Any],
        *,
        kept: int = 0,
    ) -> Self:
        """In single precision, with a table's rows as the last axis. It may keep some layers."""
        shape = tuple(sizes.values())
        if kept:
            _unfinish(location, kept)
            for name, described in variables.items():
                chunks = _resized(location, name, -1, shape[-1], described).chunks
            return cls(location, shape, chunks, attributes)
        check_replaceable(location, "map")
        _clear(location)
        layout = {"shape": shape, "chunks": chunks, "dtype": "float32", "fill_value": np.nan}
        for name, described in variables.items():
            _create_array(location, name, tuple(sizes), described, **layout)
        return cls(location, shape, chunks, attributes)

    def add_series(
        self, name: str, dimensions: tuple[str, ...], described: Mapping[str, Any], values: Any
    ) -> None:
        """A variable or an axis that is not on the grid."""
        data = np.asarray(values)
        _create_array(self.location, name, dimensions, described, data=data, chunks=data.shape)

    def add_layers(
        self, name: str, dimensions: tuple[str, ...], described: Mapping[str, Any], count: int
    ) -> None:
        """Room for a variable that has a leading axis of its own."""
        layout = {"shape": (count, *self.shape[-2:]), "chunks": (1, *self.chunks[-2:])}
        described = {**described, **_ON_THE_GRID}
        _create_array(
            self.location, name, dimensions, described, dtype=float, fill_value=np.nan, **layout
        )

    def regions(self, first_layer: int = 0) -> list[Region]:
        """One for each chunk, or for what it has from that time on."""
        along = chunk_slices(self.shape, self.chunks)
        if first_layer:
            later = (part for part in along[_TIME_AXIS] if part.stop > first_layer)
            along[_TIME_AXIS] = [slice(max(part.start, first_layer), part.stop) for part in later]
        return list(product(*along))

    def write(self, region: Region, values: Mapping[str, Array]) -> None:
        for name, block in values.items():
            with (self.location / name).writing():
                _open(self.location, name)[region] = block

    def finish(self) -> None:
        names = [name for name in self.location.children() if name != UNFINISHED]
        arrays = {name: read_json(self.location / name / ROOT) for name in names}
        # Not yet in Zarr's specification, but xarray warns its users where it is absent.
        consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
        attributes = {"Conventions": "CF-1.10", **self.attributes} | header("map")
        if TIME_BOUNDS in arrays:  # or xarray would list them among the outputs
            attributes["coordinates"] = TIME_BOUNDS
        write_group(self.location, attributes, consolidated_metadata=consolidated)
        forget_attempt(self.location)
        (self.location / UNFINISHED).remove()


def plain_chunks(grid: Grid, values: int) -> tuple[int, int, int]:
    """Times, rows and columns for about so many values, where no cell costs more than another."""
    rows, columns = (min(size, _TILE) for size in grid.shape)
    return values // (rows * columns), rows, columns


def chunk_slices(shape: tuple[int, ...], chunks: tuple[int, ...]) -> list[list[slice]]:
    """Along each axis."""
    return [
        [slice(start, min(start + chunk, size)) for start in range(0, size, chunk)]
        for size, chunk in zip(shape, chunks, strict=True)
    ]


def open_map(location: Location) -> "xr.Dataset":
    """A finished map, lazily."""
    import xarray as xr

    if not read_attributes(location):
        raise InputError(f"{location} holds no finished map. Run `scalefuse predict`.")
    return xr.open_zarr(
        location.zarr_store(read_only=True), consolidated=False, decode_coords="all"
    )


def read_region(location: Location, name: str, region: Region) -> Array:
    with (location / name).reading():
        return np.asarray(_open(location, name)[region])


def last_root(location: Location) -> dict[str, Any]:
    """The root metadata of a map that is finished, or was until it was reopened; else empty."""
    read_attributes(location)  # refuses a newer format
    return read_json(location / ROOT) or read_json(location / UNFINISHED / _LAST_ROOT)


def is_whole_map(location: Location) -> bool:
    """Whether a finished map still has every chunk. Zarr reads a lost one as NaN."""
    root, files = read_json(location / ROOT), location.files()
    if "consolidated_metadata" not in root:
        return False
    for name, array in root["consolidated_metadata"]["metadata"].items():
        chunks = array["chunk_grid"]["configuration"]["chunk_shape"]
        along = (range(math.ceil(n / c)) for n, c in zip(array["shape"], chunks, strict=True))
        keys = ("/".join([name, "c", *map(str, index)]) for index in product(*along))
        if f"{name}/{ROOT}" not in files or not all(key in files for key in keys):
            return False
    return True


def last_times(location: Location) -> Times:
    """Of a map that is finished, or was until it was reopened."""
    times = last_root(location).get("times") or read_region(location, "time", (slice(None),))
    return np.array(times, np.int64).astype("datetime64[ns]")


def _clear(location: Location) -> None:
    """A root that an interrupted extension set aside must not pass for the new map's."""
    (location / UNFINISHED / _LAST_ROOT).remove()
    empty_store(location)


def _unfinish(location: Location, kept: int, **more: Any) -> dict[str, Any]:
    """Set the root aside, with the number of layers that an interruption will leave sound."""
    root = last_root(location) | more
    root["attributes"]["settled_layers"] = kept
    mark_unfinished(location)
    (location / UNFINISHED / _LAST_ROOT).write_bytes(json.dumps(root).encode())
    (location / ROOT).remove()
    return root


def _resized(
    location: Location, name: str, axis: int, size: int, described: Mapping[str, Any]
) -> Any:
    with (location / name).writing():
        array = _open(location, name)
        shape = list(array.shape)
        shape[axis] = size
        array.resize(tuple(shape))
        array.update_attributes(dict(described))
    return array


def _write_times(location: Location, starts: Times, ends: Times | None) -> None:
    values, described = _encode_axis(starts)
    described |= {} if ends is None else {"bounds": TIME_BOUNDS}
    _create_array(location, "time", ("time",), described, data=values, chunks=values.shape)
    if ends is not None:
        bounds = np.column_stack([values, _encode_axis(ends)[0]])
        _create_array(location, TIME_BOUNDS, ("time", "nv"), {}, data=bounds, chunks=bounds.shape)


def _variables(root: Mapping[str, Any]) -> list[str]:
    arrays = root["consolidated_metadata"]["metadata"]
    return [name for name, array in arrays.items() if "grid_mapping" in array["attributes"]]


def _encode_axis(values: Array) -> tuple[Array, dict[str, Any]]:
    if values.dtype.kind != "M":
        return values, {}
    described = {**_TIME_ATTRIBUTES, "standard_name": "time", "axis": "T"}
    return values.astype("datetime64[ns]").astype(np.int64), described


def _open(location: Location, name: str) -> Any:
    import zarr

    array = zarr.open_array((location / name).zarr_store(), mode="r+", zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


def _create_array(
    location: Location,
    name: str,
    dimensions: tuple[str, ...],
    described: Mapping[str, Any],
    **layout: Any,
) -> None:
    import zarr

    with (location / name).writing():
        zarr.create_array(
            (location / name).zarr_store(),
            dimension_names=dimensions,
            attributes=dict(described),
            config={"write_empty_chunks": True},
            overwrite=True,
            **layout,
        )
