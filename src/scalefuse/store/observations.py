"""The observation store: compact blocks of rows in Zarr, and an index of them."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.supports import offsets_of
from scalefuse.location import Location
from scalefuse.store.cache import remembered
from scalefuse.store.columns import read_columns, write_columns
from scalefuse.store.rows import NODE_COLUMNS, Rows
from scalefuse.store.summary import Summary

FORMAT_VERSION = 1
ROW_BITS = 32
"""A row's id is its block's number, shifted left by this, plus its place in the block."""
_INTEGERS = ("key", "source", "site", "time")
_REALS = ("x", "y", "size", "value", "latent", "error_variance")
_CENTRE = tuple(f"centre_{axis}" for axis in NODE_COLUMNS[:4])


@dataclass(frozen=True)
class Block:
    """An entry of the index. A block holds only points, or only wider supports."""

    name: str
    areal: bool
    least_key: int
    named: bool
    summary: Summary


def write_block(
    store: Location, name: str, rows: Rows, site_names: Array | None, *, areal: bool, sources: int
) -> Block:
    folder = store / "blocks" / name
    integers = {column: getattr(rows, column) for column in _INTEGERS}
    write_columns(folder / "integers", integers | {"node_count": rows.node_counts})
    reals = {column: getattr(rows, column) for column in _REALS}
    reals |= dict(zip(_CENTRE, rows.centre.T, strict=True))
    write_columns(folder / "reals", reals | {f"mean_{k}": t for k, t in enumerate(rows.terms.T)})
    mixing = [f"mixing_{k}" for k in range(rows.nodes.shape[1] - len(NODE_COLUMNS))]
    write_columns(folder / "nodes", dict(zip([*NODE_COLUMNS, *mixing], rows.nodes.T, strict=True)))
    if site_names is not None:
        write_columns(folder / "text", {"site_name": site_names})
    _write_group(folder, {})
    return Block(
        name, areal, int(rows.key.min()), site_names is not None, Summary.of(rows, sources)
    )


def new_block_names(count: int) -> list[str]:
    """Unlike any earlier ones, so that writing blocks never harms a finished store."""
    batch = uuid.uuid4().hex[:8]
    return [f"{batch}-{number:06d}" for number in range(count)]


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Afterwards, whether or not a new index was written, only what the index lists is left."""
    entries = set(location.children())
    if not (_is_store(location) if "zarr.json" in entries else entries <= {"blocks", "staging"}):
        raise InputError(
            f"{location} exists and was not written by scalefuse. Move it or choose another output."
        )
    try:
        yield
    finally:
        (location / "staging").remove()
        if (location / "zarr.json").exists():
            listed = {"zarr.json", *ObservationStore.open(location).names}
            for name in set((location / "blocks").children()) - listed:
                (location / "blocks" / name).remove()
        else:
            location.remove()


def _is_store(location: Location) -> bool:
    attributes = json.loads((location / "zarr.json").read_bytes()).get("attributes", {})
    return bool(attributes.get("scalefuse_format") == "observations")


def _write_group(location: Location, attributes: dict[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (location / "zarr.json").write_bytes(json.dumps(group, allow_nan=False).encode())


@dataclass(frozen=True, eq=False)
class ObservationStore:
    """A finished store. It is small enough to go with every task; blocks are read on demand."""

    location: Location
    identity: str
    """New whenever the contents change."""
    description: dict[str, Any]
    """How the rows were made, and what was dropped."""
    summary: Summary
    names: list[str]
    counts: Ints
    areal: Array
    named: Array
    least_keys: Ints
    boxes: Floats

    @classmethod
    def finish(cls, location: Location, blocks: list[Block], description: dict[str, Any]) -> Self:
        """Write the index, which comes last: without it the store does not open."""
        _write_group(location / "blocks", {})
        index = {
            "name": [block.name for block in blocks],
            "count": [block.summary.count for block in blocks],
            "areal": [block.areal for block in blocks],
            "named": [block.named for block in blocks],
            "least_key": [block.least_key for block in blocks],
            "box": [block.summary.box.tolist() for block in blocks],
        }
        attributes = {
            "scalefuse_format": "observations",
            "format_version": FORMAT_VERSION,
            "identity": uuid.uuid4().hex,
            "description": description,
            "summary": reduce(add, (block.summary for block in blocks)).to_json(),
            "blocks": index,
        }
        _write_group(location, attributes)
        return cls.open(location)

    @classmethod
    def open(cls, location: Location) -> Self:
        if not (location / "zarr.json").exists():
            raise InputError(f"{location} holds no finished observations. Run `scalefuse ingest`.")
        attributes = json.loads((location / "zarr.json").read_bytes())["attributes"]
        index = attributes["blocks"]
        arrays = (np.array(index[name]) for name in ("count", "areal", "named", "least_key", "box"))
        summary = Summary.from_json(attributes["summary"])
        return cls(
            location,
            attributes["identity"],
            attributes["description"],
            summary,
            index["name"],
            *arrays,
        )

    def __len__(self) -> int:
        return self.summary.count

    @property
    def blocks(self) -> range:
        return range(len(self.names))

    def read(self, block: int) -> Rows:
        return remembered((self.identity, "rows", block), lambda: self._read(block))

    def site_names(self, block: int) -> Array:
        """Empty text for sites that have none."""
        if not self.named[block]:
            return np.full(self.counts[block], "", object)
        return read_columns(self.location / "blocks" / self.names[block] / "text")["site_name"]

    def gather(self, ids: Ints) -> Rows:
        """The rows with these ids, in this order."""
        order = np.argsort(ids)
        blocks, starts = np.unique(ids[order] >> ROW_BITS, return_index=True)
        places = np.split(ids[order] & (2**ROW_BITS - 1), starts[1:])
        parts = [self.read(int(b)).take(rows) for b, rows in zip(blocks, places, strict=True)]
        return Rows.join(parts).take(np.argsort(order))

    def read_all(self) -> Rows:
        """Every row, in the order of their keys. For small stores."""
        rows = Rows.join([self.read(block) for block in self.blocks])
        return rows.take(np.argsort(rows.key))

    def copy_to(self, location: Location) -> None:
        if location == self.location:
            return
        filesystem, root = self.location.filesystem()
        with writing(location):
            for path in [*filesystem.find(f"{root}/blocks"), f"{root}/zarr.json"]:
                (location / path[len(root) + 1 :]).write_bytes(filesystem.cat_file(path))

    def _read(self, block: int) -> Rows:
        folder = self.location / "blocks" / self.names[block]
        integers, reals, nodes = (read_columns(folder / n) for n in ("integers", "reals", "nodes"))
        if not integers["node_count"].all() or np.isnan([nodes["x"][0], reals["latent"][0]]).any():
            # Zarr gives the fill value for a missing chunk, without a word.
            raise InputError(f"{folder} has lost a chunk. Delete the store and ingest again.")
        terms = [column for name, column in reals.items() if name.startswith("mean_")]
        return Rows(
            **{name: integers[name] for name in _INTEGERS},
            **{name: reals[name] for name in _REALS},
            centre=np.column_stack([reals[name] for name in _CENTRE]),
            terms=np.column_stack([np.empty((self.counts[block], 0)), *terms]),
            offsets=offsets_of(integers["node_count"]),
            nodes=np.column_stack(list(nodes.values())),
        )
