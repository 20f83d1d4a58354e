"""The observation store: compact blocks of rows in Zarr, and an index of them."""

import hashlib
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.cache import remembered
from scalefuse.errors import InputError
from scalefuse.geometry.supports import offsets_of
from scalefuse.location import Location
from scalefuse.store.columns import CHUNK, read_columns, read_table, write_columns
from scalefuse.store.description import Description
from scalefuse.store.records import recorded
from scalefuse.store.resume import (
    UNFINISHED,
    check_replaceable,
    forget_attempt,
    mark_unfinished,
)
from scalefuse.store.rows import NODE_COLUMNS, Rows
from scalefuse.store.summary import Summary
from scalefuse.store.versions import ROOT, fingerprint, header, read_attributes, write_group

ROW_BITS = 32
"""A row's id is its block's number, shifted left by this, plus its place in the block."""
_INTEGERS = ("key", "source", "site", "time")
_REALS = ("x", "y", "size", "value", "latent", "error_variance")
_ARRAYS = ("integers", "reals", "nodes")
_CENTRE = tuple(f"centre_{axis}" for axis in NODE_COLUMNS[:4])


@recorded("Block")
@dataclass(frozen=True)
class Block:
    """An entry of the index. A block holds only points, or only wider supports."""

    name: str
    areal: bool
    least_key: int
    named: bool
    summary: Summary
    last_times: Ints
    """Per source, in nanoseconds; the least integer for one that has no row here."""
    digest: str
    """Of the rows."""


def write_block(
    store: Location, name: str, rows: Rows, site_names: Array | None, *, areal: bool, sources: int
) -> Block:
    folder = store / "blocks" / name
    integers = {column: getattr(rows, column) for column in _INTEGERS}
    write_columns(folder / "integers", integers | {"node_count": rows.node_counts})
    reals = {column: getattr(rows, column) for column in _REALS}
    reals |= dict(zip(_CENTRE, rows.centre.T, strict=True))
    write_columns(folder / "reals", reals | {f"mean_{k}": t for k, t in enumerate(rows.terms.T)})
    mixing = [f"mixing_{k}" for k in range(rows.node_terms.shape[1])]
    write_columns(folder / "nodes", dict(zip([*NODE_COLUMNS, *mixing], rows.nodes.T, strict=True)))
    if site_names is not None:
        write_columns(folder / "text", {"site_name": site_names})
    write_group(folder, {})
    last_times = np.full(sources, np.iinfo(np.int64).min)
    np.maximum.at(last_times, rows.source, rows.time)
    named, summary = site_names is not None, Summary.of(rows, sources)
    return Block(name, areal, int(rows.key.min()), named, summary, last_times, _digest(rows))


def _digest(rows: Rows) -> str:
    digest = hashlib.sha256()
    for field in fields(rows):
        digest.update(np.ascontiguousarray(getattr(rows, field.name)).ravel().data)
    return digest.hexdigest()


def new_block_names(count: int, batch: str | None = None) -> list[str]:
    """Unlike any earlier ones, so that writing blocks never harms a finished store."""
    batch = batch or uuid.uuid4().hex[:8]
    return [f"{batch}-{number:06d}" for number in range(count)]


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Afterwards, whether or not a new index was written, only what the index lists is left.

    An interruption leaves everything, for the next attempt to go on from.
    """
    check_replaceable(location, "observations")
    mark_unfinished(location)
    try:
        yield
    except Exception:
        with suppress(InputError):  # the first failure is the one to report
            _tidy(location)
        raise
    _tidy(location)


def _tidy(location: Location) -> None:
    attributes = read_attributes(location)
    forget_attempt(location)
    if not attributes:
        (location / "blocks").remove()
        location.remove()
        return
    for name in set((location / "blocks").children()) - {ROOT, *attributes["blocks"]["name"]}:
        (location / "blocks" / name).remove()
    (location / UNFINISHED).remove()


@dataclass(frozen=True, eq=False)
class ObservationStore:
    """A finished store. It is small enough to go with every task; blocks are read on demand."""

    location: Location
    identity: str
    """A hash of the contents."""
    description: Description
    origin: dict[str, Any]
    """Fingerprints of the job's settings and files, if a job made the store."""
    summary: Summary
    names: list[str]
    counts: Ints
    areal: Array
    named: Array
    least_keys: Ints
    boxes: Floats

    @classmethod
    def finish(
        cls,
        location: Location,
        blocks: list[Block],
        description: Description,
        *,
        origin: Mapping[str, Any] | None = None,
        earlier: "ObservationStore | None" = None,
    ) -> Self:
        """Write the index, which comes last: without it the store does not open.

        The blocks follow those of the `earlier` store at this location, if one is given.
        """
        write_group(location / "blocks", {})
        index: dict[str, list[Any]] = {
            "name": [block.name for block in blocks],
            "count": [block.summary.count for block in blocks],
            "areal": [block.areal for block in blocks],
            "named": [block.named for block in blocks],
            "least_key": [block.least_key for block in blocks],
            "box": [block.summary.box.tolist() for block in blocks],
        }
        summaries, digests = [b.summary for b in blocks], [b.digest for b in blocks]
        if earlier is not None:
            index = {
                key: old + index[key] for key, old in read_attributes(location)["blocks"].items()
            }
            summaries, digests = [earlier.summary, *summaries], [earlier.identity, *digests]
        attributes = {
            "identity": fingerprint(digests, description.to_json()),
            "description": description.to_json(),
            "origin": dict(origin or {}),
            "summary": reduce(add, summaries).to_json(),
            "blocks": index,
        }
        write_group(location, header("observations") | attributes)
        return cls.open(location)

    @classmethod
    def open(cls, location: Location) -> Self:
        attributes = read_attributes(location)
        if attributes.get("scalefuse_format") != "observations":
            raise InputError(f"{location} holds no finished observations. Run `scalefuse ingest`.")
        index = attributes["blocks"]
        arrays = (np.array(index[name]) for name in ("count", "areal", "named", "least_key", "box"))
        return cls(
            location,
            attributes["identity"],
            Description.from_json(attributes["description"]),
            attributes.get("origin", {}),
            Summary.from_json(attributes["summary"]),
            index["name"],
            *arrays,
        )

    def is_whole(self) -> bool:
        """Whether every file that the index stands for is still there."""
        files = (self.location / "blocks").files()
        return all(
            f"{name}/{array}/{file}" in files
            for name, named in zip(self.names, self.named, strict=True)
            for array in (*_ARRAYS, *["text"] * int(named))
            for file in (ROOT, CHUNK)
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
        with writing(location):
            for path in [*(f"blocks/{file}" for file in (self.location / "blocks").files()), ROOT]:
                (location / path).write_bytes((self.location / path).read_bytes())

    def _read(self, block: int) -> Rows:
        folder = self.location / "blocks" / self.names[block]
        integers, reals = (read_columns(folder / array) for array in ("integers", "reals"))
        terms = [column for name, column in reals.items() if name.startswith("mean_")]
        return Rows(
            **{name: integers[name] for name in _INTEGERS},
            **{name: reals[name] for name in _REALS},
            centre=np.column_stack([reals[name] for name in _CENTRE]),
            terms=np.column_stack([np.empty((self.counts[block], 0)), *terms]),
            offsets=offsets_of(integers["node_count"]),
            nodes=np.ascontiguousarray(read_table(folder / "nodes")[1].T),
        )
