"""The observation store: compact blocks of rows in Zarr, and an index of them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.cache import remembered
from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.store.archive import ARCHIVE, Archive, remove_all_but
from scalefuse.store.blocks import Block, Listing, read_block, read_site_names, recorded_block
from scalefuse.store.columns import CHUNK
from scalefuse.store.description import Description
from scalefuse.store.resume import (
    UNFINISHED,
    check_replaceable,
    forget_attempt,
    mark_unfinished,
)
from scalefuse.store.rows import Rows
from scalefuse.store.summary import Summary
from scalefuse.store.versions import ROOT, fingerprint, header, read_attributes, write_group

ROW_BITS = 32
"""A row's id is its block's number, shifted left by this, plus its place in the block."""
_ARRAYS = ("integers", "reals", "nodes")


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


def is_a_runs(location: Location) -> bool:
    """Whether a job made the store. It may then hold days whose files are gone."""
    return bool(read_attributes(location).get("origin"))


def _tidy(location: Location) -> None:
    attributes = read_attributes(location)
    forget_attempt(location)
    if not attributes:
        (location / "blocks").remove()
        (location / ARCHIVE).remove()
        location.remove()
        return
    kept = {ROOT, *attributes["blocks"]["name"], *attributes.get("former_blocks", ())}
    for name in set((location / "blocks").children()) - kept:
        (location / "blocks" / name).remove()
    remove_all_but(location, attributes.get("archive"))
    (location / UNFINISHED).remove()


@dataclass(frozen=True, eq=False)
class ObservationStore:
    """A finished store. Only its index is in memory; blocks are read on demand."""

    location: Location
    identity: str
    """A hash of the contents."""
    description: Description
    origin: dict[str, Any]
    """Fingerprints of the job's settings and files, if a job made the store."""
    findings: list[str]
    """Sentences on the values that were left out as fills or as wild."""
    summary: Summary
    names: list[str]
    counts: Ints
    areal: Array
    named: Array
    least_keys: Ints
    boxes: Floats

    @classmethod
    def finish(
        cls, location: Location, listing: Listing, description: Description, **more: Any
    ) -> Self:
        """Write the index, which comes last: without it the store does not open."""
        assert listing.summary is not None
        write_group(location / "blocks", {})
        attributes = {
            "identity": fingerprint(listing.digests, description.to_json()),
            "description": description.to_json(),
            "summary": listing.summary.to_json(),
            "blocks": listing.entries,
        }
        write_group(location, header("observations") | attributes | more)
        return cls.open(location)

    def amended(self, **attributes: Any) -> Self:
        """With these in its index, and the same rows."""
        known = read_attributes(self.location)
        write_group(self.location, known | header("observations") | attributes)
        return self.open(self.location)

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
            attributes.get("findings", []),
            Summary.from_json(attributes["summary"]),
            index["name"],
            *arrays,
        )

    def archive(self) -> Archive | None:
        """None for a store of format version 1, or one that no job made."""
        name = read_attributes(self.location).get("archive")
        return Archive.open(self.location, name) if name else None

    def revisions(self) -> list[dict[str, str]]:
        """For each change of the rows: its `name`, and the time from which it `changed` them."""
        return list(read_attributes(self.location).get("revisions", []))

    def revisions_with(self, day: int, origin: dict[str, Any]) -> list[dict[str, str]]:
        """With one more, for rows that change from this day since 1970 on."""
        earlier = self.revisions()
        name = fingerprint(self.identity, earlier[-1:], origin)
        return [*earlier, {"name": name, "changed": str(np.datetime64(day, "D"))}]

    def describe(self, block: int) -> Block:
        name, sources = self.names[block], len(self.summary.counts)
        kind = {"areal": bool(self.areal[block]), "named": bool(self.named[block])}
        return recorded_block(self.location, name) or Block.of(
            name, self._read(block), sources=sources, **kind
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
        return read_site_names(self.location, self.names[block])

    def gather(self, ids: Ints, *, as_points: bool = False) -> Rows:
        """The rows with these ids, in this order."""
        order = np.argsort(ids)
        blocks, starts = np.unique(ids[order] >> ROW_BITS, return_index=True)
        places = np.split(ids[order] & (2**ROW_BITS - 1), starts[1:])
        read = (self.read(b).as_points() if as_points else self.read(b) for b in blocks.tolist())
        found = Rows.join([rows.take(own) for rows, own in zip(read, places, strict=True)])
        return found if (np.diff(order) > 0).all() else found.take(np.argsort(order))

    def read_all(self) -> Rows:
        """Every row, in the order of their keys. For small stores."""
        rows = Rows.join([self.read(block) for block in self.blocks])
        return rows.take(np.argsort(rows.key))

    def copy_to(self, location: Location) -> None:
        paths = [
            f"{folder}/{file}"
            for folder in ("blocks", ARCHIVE)
            for file in (self.location / folder).files()
        ]
        with writing(location):
            for path in [*paths, ROOT]:
                (location / path).write_bytes((self.location / path).read_bytes())

    def _read(self, block: int) -> Rows:
        return read_block(self.location, self.names[block])
