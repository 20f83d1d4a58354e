"""Named columns in a few Zarr arrays, since every array costs a request or two to open."""

from collections.abc import Mapping

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from scalefuse.arrays import Array
from scalefuse.location import Location

Columns = dict[str, Array]


def write_columns(
    location: Location, columns: Mapping[str, Array], *, chunk_rows: int | None = None
) -> None:
    """One array of shape (column, row); the columns have one type, and their names go with it."""
    table = np.stack(list(columns.values()))
    is_text = table.dtype.kind in "OT"
    array = zarr.create_array(
        location.zarr_store(),
        shape=table.shape,
        dtype=str if is_text else table.dtype,
        fill_value=np.nan if table.dtype.kind == "f" else None,
        chunks=(len(table), max(1, min(chunk_rows or table.shape[1], table.shape[1]))),
        compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
        dimension_names=(f"{location.name}_column", f"{location.name}_row"),
        attributes={"columns": list(columns)},
        config={"write_empty_chunks": True},
        overwrite=True,
    )
    array[:] = table


def read_columns(location: Location, rows: slice = slice(None)) -> Columns:
    array = zarr.open_array(location.zarr_store(read_only=True), mode="r", zarr_format=3)
    table = np.asarray(array[:, rows])
    table = table.astype(object) if table.dtype.kind == "T" else table
    return dict(zip(array.attrs["columns"], table, strict=True))  # type: ignore[arg-type]


def take_rows(columns: Mapping[str, Array], rows: Array | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def join_rows(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
