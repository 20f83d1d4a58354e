"""Named columns as one Zarr array of shape (column, row).

Chunks are encoded here, with Zarr's own codecs. The Zarr library costs a tenth of a small job to
import and milliseconds for each array, and gives fill values for a lost chunk without a word.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numcodecs import Blosc, VLenUTF8

from scalefuse.arrays import Array
from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.store.versions import ROOT

Columns = dict[str, Array]
CHUNK = "c/0/0"
_TEXT = "string"
_BLOSC = {"cname": "lz4", "clevel": 1}


def write_columns(location: Location, columns: Mapping[str, Array]) -> None:
    """In one chunk. The columns have one type, and their names go with the array."""
    table = np.stack(list(columns.values()))
    is_text = table.dtype.kind in "OTU"
    plain = VLenUTF8().encode(table.astype(object).ravel()) if is_text else table.ravel()
    (location / CHUNK).write_bytes(Blosc(**_BLOSC).encode(plain))
    metadata = _metadata(location.name, table, is_text) | {"attributes": {"columns": list(columns)}}
    (location / ROOT).write_bytes(json.dumps(metadata).encode())


def _metadata(name: str, table: Array, is_text: bool) -> dict[str, Any]:
    layout = ("vlen-utf8", {}) if is_text else ("bytes", {"endian": "little"})
    blosc = {"shuffle": "shuffle", "typesize": 1 if is_text else table.itemsize, "blocksize": 0}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": table.shape,
        "data_type": _TEXT if is_text else table.dtype.name,
        "fill_value": "" if is_text else "NaN" if table.dtype.kind == "f" else 0,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": table.shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": [
            {"name": codec, "configuration": configuration}
            for codec, configuration in (layout, ("blosc", _BLOSC | blosc))
        ],
        "dimension_names": [f"{name}_column", f"{name}_row"],
    }


def read_columns(location: Location) -> Columns:
    return dict(zip(*read_table(location), strict=True))


def read_table(location: Location) -> tuple[list[str], Array]:
    """The columns' names, and the array with a row for each."""
    try:
        metadata = json.loads((location / ROOT).read_bytes())
        plain, kind = _decompress((location / CHUNK).read_bytes()), metadata["data_type"]
        table = VLenUTF8().decode(plain) if kind == _TEXT else np.frombuffer(plain, kind)
        table = table.reshape(metadata["shape"])
    except InputError:
        raise
    except (FileNotFoundError, RuntimeError, ValueError):
        raise InputError(
            f"{location} has a lost or damaged chunk. Run `scalefuse ingest --fresh`."
        ) from None
    return metadata["attributes"]["columns"], table


def pack_columns(columns: Mapping[str, Array]) -> bytes:
    """Columns of any types as one run of bytes, for rows on their way into a store."""
    batch, sink = pa.record_batch(dict(columns)), pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, batch.schema, options=options) as stream:
        stream.write(batch)
    return sink.getvalue().to_pybytes()


def unpack_columns(packed: bytes) -> Columns:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    batch = pa.ipc.open_stream(packed, options=options).read_next_batch()
    return {
        name: batch[name].to_numpy(zero_copy_only=False, writable=True)
        for name in batch.column_names
    }


def _decompress(packed: bytes) -> Array:
    """Into writable memory, as compiled kernels expect."""
    # Blosc trusts the length in its header, and would read past the end of a file cut short.
    if len(packed) < 16 or int.from_bytes(packed[12:16], "little") != len(packed):
        raise ValueError("not a whole Blosc frame")
    plain = np.empty(int.from_bytes(packed[4:8], "little"), np.uint8)
    Blosc().decode(packed, plain)
    return plain


def take_rows(columns: Mapping[str, Array], rows: Array | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def join_rows(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
