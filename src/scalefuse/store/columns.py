"""Named columns as one Zarr array of shape (column, row).

Chunks are encoded here, with Zarr's own codecs. The Zarr library costs a tenth of a small job to
import and milliseconds for each array, and gives fill values for a lost chunk without a word.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8

from scalefuse.arrays import Array
from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.store.formats import ROOT

Columns = dict[str, Array]
FIRST_CHUNK = "c/0/0"
_TEXT = "string"
_BLOSC = {"cname": "lz4", "clevel": 1}


def write_columns(
    location: Location, columns: Mapping[str, Array], *, chunk_rows: int | None = None
) -> None:
    """The columns have one type, and their names go with the array."""
    table = np.stack(list(columns.values()))
    is_text, rows = table.dtype.kind in "OTU", table.shape[1]
    chunk_rows = max(1, min(chunk_rows or rows, rows))
    for number, start in enumerate(range(0, rows, chunk_rows)):
        chunk = table[:, start : start + chunk_rows]
        if chunk.shape[1] < chunk_rows:
            chunk = np.pad(chunk, ((0, 0), (0, chunk_rows - chunk.shape[1])), mode="edge")
        plain = VLenUTF8().encode(chunk.astype(object).ravel()) if is_text else chunk.ravel()
        (location / f"c/0/{number}").write_bytes(Blosc(**_BLOSC).encode(plain))
    metadata = _metadata(location.name, table, chunk_rows, is_text)
    metadata["attributes"] = {"columns": list(columns)}
    (location / ROOT).write_bytes(json.dumps(metadata).encode())


def _metadata(name: str, table: Array, chunk_rows: int, is_text: bool) -> dict[str, Any]:
    layout = ("vlen-utf8", {}) if is_text else ("bytes", {"endian": "little"})
    blosc = {"shuffle": "shuffle", "typesize": 1 if is_text else table.itemsize, "blocksize": 0}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": table.shape,
        "data_type": _TEXT if is_text else table.dtype.name,
        "fill_value": "" if is_text else "NaN" if table.dtype.kind == "f" else 0,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [len(table), chunk_rows]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": [
            {"name": codec, "configuration": configuration}
            for codec, configuration in (layout, ("blosc", _BLOSC | blosc))
        ],
        "dimension_names": [f"{name}_column", f"{name}_row"],
    }


def read_columns(location: Location, rows: slice = slice(None)) -> Columns:
    """A run of at least one row."""
    try:
        metadata = json.loads((location / ROOT).read_bytes())
        shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        start, stop, _ = rows.indices(metadata["shape"][1])
        parts = [
            _read_chunk(location / f"c/0/{first // shape[1]}", metadata["data_type"], shape)[
                :, max(start - first, 0) : stop - first
            ]
            for first in range(start - start % shape[1], stop, shape[1])
        ]
    except InputError:
        raise
    except (FileNotFoundError, RuntimeError, ValueError):
        raise InputError(
            f"{location} has a lost or damaged chunk. Run `scalefuse ingest --fresh`."
        ) from None
    table = parts[0] if len(parts) == 1 else np.hstack(parts)
    return dict(zip(metadata["attributes"]["columns"], table, strict=True))


def _read_chunk(location: Location, data_type: str, shape: list[int]) -> Array:
    packed = location.read_bytes()
    # Blosc trusts the length in its header, and would read past the end of a file cut short.
    if len(packed) < 16 or int.from_bytes(packed[12:16], "little") != len(packed):
        raise ValueError("not a whole Blosc frame")
    if data_type == _TEXT:
        return np.reshape(VLenUTF8().decode(Blosc().decode(packed)), shape)
    chunk = np.empty(shape, data_type)
    Blosc().decode(packed, chunk)
    return chunk


def take_rows(columns: Mapping[str, Array], rows: Array | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def join_rows(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
