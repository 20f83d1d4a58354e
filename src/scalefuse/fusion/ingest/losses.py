"""The guard of every writer: stored rows that exist nowhere else are not replaced unasked."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.arrays import Bools, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, listing
from scalefuse.fusion.ingest.digests import cells_of, day_of, differing_days, digest_rows
from scalefuse.fusion.ingest.renewing import compare, outliving_rows, rewrites_of
from scalefuse.fusion.ingest.source_files import file_numbers, is_unchanged
from scalefuse.fusion.ingest.splicing import in_batches, on_days
from scalefuse.fusion.model.spec import Setup
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, as_timedelta, floor_times, parse_duration
from scalefuse.location import Location
from scalefuse.phrases import counted
from scalefuse.readers.base.readings import Window
from scalefuse.readers.base.request import within_bounds
from scalefuse.store.archive import Archive, Segment
from scalefuse.store.blocks import Block, read_block, read_site_names
from scalefuse.store.observations import ObservationStore

_MOST_NAMED = 3


@dataclass(frozen=True)
class Contents:
    """A store, or what is about to be one."""

    location: Location
    sources: list[str]
    origin: Mapping[str, Any]
    blocks: list[Block]
    archive: Archive | None

    @classmethod
    def of(cls, store: ObservationStore, runner: Runner) -> "Contents":
        """What is damaged is lost already, and is passed over."""
        blocks, archive = runner.map(_if_whole, store.blocks, store), None
        with suppress(InputError):
            archive = store.archive()
        sources = list(store.description.sources)
        return cls(store.location, sources, store.origin, [*filter(None, blocks)], archive)


def _if_whole(block: int, store: ObservationStore) -> Block | None:
    with suppress(InputError):
        read_block(store.location, store.names[block])
        return store.describe(block)
    return None


def changed_days(old: Contents, new: Contents, runner: Runner) -> Ints:
    """The days since 1970 on which their rows differ."""
    return differing_days(*(runner.map(_digest, c.blocks, c.location) for c in (old, new)))


def _digest(block: Block, store: Location) -> Ints:
    return digest_rows(read_block(store, block.name))


@dataclass(frozen=True)
class _Check:
    """A segment's readings that are not lost: all, or those of some files but for some rows."""

    segment: Segment
    store: Location
    files: set[str] | None = None
    but: Ints | None = None


@dataclass(frozen=True)
class Replacement:
    """Of the rows of `store`, which are `old`, by the `new` ones."""

    store: ObservationStore
    old: Contents
    new: Contents
    setup: Setup | None
    """The job that read the new rows for this store. Without one, no loss is meant."""

    def refuse_losses(self, days: Ints, runner: Runner, cure: str) -> None:
        """Of the rows on these days: each site of each source must keep every day that it has.

        No loss is what the setup's period and bounds leave out, what a file still holds, or what
        an edit of its file took back.
        """
        batches = in_batches(days, self.old.blocks + self.new.blocks)
        found = [lost for lost in runner.map(_lost_rows, batches, self) if len(lost)]
        if not found:
            return
        lost = pd.concat(found, ignore_index=True)
        lost = lost[~self._is_accounted_for(lost, runner)]
        if len(lost):
            losses = [self._in_words(rows) for _, rows in lost.groupby("source")]
            raise InputError(
                f"{self.old.location} holds {' and '.join(losses)} that would be lost. Nothing "
                f"was replaced. {cure}"
            )

    def _is_accounted_for(self, lost: pd.DataFrame, runner: Runner) -> Bools:
        cells = cells_of(lost["site"].to_numpy(), lost["time"].to_numpy())
        days, found = np.unique(day_of(lost["time"].to_numpy())), np.zeros(len(lost), bool)
        old, new = self.old, self.new
        if new.archive is None or self.setup is None:
            return found
        if old.archive is None and self._has_the_same_files():
            return ~found
        checks = [_Check(s, new.location) for s in new.archive.segments if s.has_any(days)]
        for source in np.unique(lost["source"]).tolist() if old.archive else ():
            checks += self._held_by_files(source, days, runner)
        for held in runner.each(_holds, checks, cells):
            found[held] = True
        return found

    def _has_the_same_files(self) -> bool:
        """For a store without an archive. One without times cannot have rolling files."""
        before, now = self.old.origin, self.new.origin
        if "appended" in before or "files" not in before:
            return False
        if self.store.description.temporal:
            return bool(before["files"] == now["files"])
        return set(before.get("file_names", [None])) <= set(now["file_names"])

    def _held_by_files(self, source: int, days: Ints, runner: Runner) -> list[_Check]:
        """The old readings that a file still has, or has taken back."""
        assert self.old.archive is not None and self.new.archive is not None
        old, home = self.old.archive.of_source(source), self.old.location.parent
        new = [s for heir in self.heirs(source) for s in self.new.archive.of_source(heir)]
        stamps = {name: stamp for s in new for name, stamp in s.files.items()}
        same = {
            name
            for name, stamp in self.old.archive.stamps(source).items()
            if stamps.get(name, "").split()[:1] == stamp.split()[:1] != []
            or (name not in stamps and is_unchanged(name, stamp, home))
        }
        edited = [s for s in new if s.temporal and s.files.keys() - same]
        earlier = [
            replace(s, files={n: t for n, t in s.files.items() if n not in same}) for s in old
        ]
        rewrites = rewrites_of(earlier, edited)
        comparisons = runner.map(compare, rewrites, self.old.location, self.new.location)
        return [
            _Check(
                s,
                self.old.location,
                s.files.keys() & {*same, *stamps},
                outliving_rows(s, comparisons),
            )
            for s in old
            if s.has_any(days)
        ]

    def heirs(self, source: int) -> list[int]:
        """The new sources that may stand for an old one: its namesake, or any with a new name."""
        name, names = self.old.sources[source], self.new.sources
        if name in names:
            return [names.index(name)]
        return [number for number, name in enumerate(names) if name not in self.old.sources]

    def _in_words(self, lost: pd.DataFrame) -> str:
        source, sites = self.old.sources[lost["source"].iloc[0]], lost.drop_duplicates("site")
        places = zip(*(sites[column][:_MOST_NAMED] for column in ("name", "x", "y")), strict=True)
        named = listing(name or f"{x:.7g}, {y:.7g}" for name, x, y in places)
        where = (
            f"{counted(len(sites), 'site')} ({named}{', and others' * (len(sites) > _MOST_NAMED)})"
        )
        if not self.store.description.temporal:
            return f"{where} of {source}"
        days = np.unique(day_of(lost["time"].to_numpy())).tolist()
        return f"{_days_in_words(days)} of {source} at {where}"


def _holds(check: _Check, cells: Ints) -> Ints:
    """The places of the cells that have such a reading."""
    readings = check.segment.read(check.store, ("file", "site", "time"))
    held = cells_of(readings["site"], readings["time"])
    if check.files is not None:
        is_held = np.isin(readings["file"], file_numbers(list(check.files)))
        is_held[check.but] = False
        held = held[is_held]
    return np.flatnonzero(np.isin(cells, held))


def _lost_rows(days: Ints, change: Replacement) -> pd.DataFrame:
    """The old rows on these days whose site has no new row on the same day."""
    setup = change.setup
    window, new_step = (setup.window(), setup.domain.time_step) if setup else (Window(), None)
    old = _table(change.old, days, with_names=True)
    is_wanted = np.ones(len(old), bool)
    times = old["time"].to_numpy().astype("datetime64[ns]")
    if change.store.description.temporal:
        is_wanted &= window.start is None or times >= window.start
        is_wanted &= window.end is None or times <= window.end
    if window.bounds is not None:
        places = old["x"].to_numpy(), old["y"].to_numpy()
        is_wanted &= within_bounds(window, *places, change.store.description.crs)
    old, times = old[is_wanted], times[is_wanted]
    if not len(old):
        return old
    # A row stands for its whole time step, whether the old step or the new is the longer.
    step = as_timedelta(
        parse_duration(change.old.origin.get("rows", {}).get("domain.step") or "1 d")
    )
    first = day_of(floor_times(times, new_step).astype(np.int64))
    last = day_of(times.astype(np.int64)) + (int(step.astype(np.int64)) - 1) // NANOSECONDS_PER_DAY
    new = _table(change.new, np.arange(first.min(), last.max() + 1))
    # Other settings can give a site another hash; then its place must do.
    is_alike = all(
        change.old.origin.get(k) == change.new.origin.get(k) for k in ("rows", "reading")
    )
    is_lost = np.ones(len(old), bool)
    for source in np.unique(old["source"]).tolist():
        own, heirs = (
            (old["source"] == source).to_numpy(),
            new[new["source"].isin(change.heirs(source))],
        )
        by_place = not is_alike and (heirs["site"].isin(old["site"]).mean() < 0.5)
        sites, new_sites = (
            _places(rows) if by_place else rows["site"].to_numpy() for rows in (old[own], heirs)
        )
        is_lost[own] = ~_has_day(
            sites, new_sites, day_of(heirs["time"].to_numpy()), first[own], last[own]
        )
    return old[is_lost]


def _places(rows: pd.DataFrame) -> Ints:
    return cells_of(*(np.round(rows[axis].to_numpy() * 1e5).astype(np.int64) for axis in "xy"))


def _has_day(sites: Ints, new_sites: Ints, new_days: Ints, first: Ints, last: Ints) -> Bools:
    """For each of `sites`, whether a new row of it lies from its `first` day to its `last`."""
    numbers = np.unique(np.concatenate([sites, new_sites]), return_inverse=True)[1] << 32
    own, new = numbers[: len(sites)], np.sort(numbers[len(sites) :] + new_days)
    return np.searchsorted(new, own + first) < np.searchsorted(new, own + last, side="right")


def _table(contents: Contents, days: Ints, *, with_names: bool = False) -> pd.DataFrame:
    columns = {"source": int, "site": int, "time": int, "x": float, "y": float}
    parts = [pd.DataFrame({name: np.empty(0, kind) for name, kind in columns.items()})]
    for block in on_days(contents.blocks, days):
        rows = read_block(contents.location, block.name)
        part = pd.DataFrame({name: getattr(rows, name) for name in columns})
        if with_names:
            part["name"] = read_site_names(contents.location, block.name) if block.named else ""
        parts.append(part[np.isin(day_of(rows.time), days)])
    return pd.concat(parts, ignore_index=True)


def _days_in_words(days: list[int]) -> str:
    """Such as "9 days (2021-03-01 to 2021-03-08, 2021-03-20)", from days in ascending order."""
    runs = [[day for _, day in run] for _, run in groupby(enumerate(days), lambda p: p[1] - p[0])]
    spans = [
        " to ".join(str(np.datetime64(day, "D")) for day in sorted({run[0], run[-1]}))
        for run in runs[:_MOST_NAMED]
    ]
    more = ", and others" * (len(runs) > _MOST_NAMED)
    return f"{counted(len(days), 'day')} ({', '.join(spans)}{more})"
