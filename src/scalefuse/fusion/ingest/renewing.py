"""Bring an archive up to date with the files that were read again."""

from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Bools, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.ingest.archiving import write_segment
from scalefuse.fusion.ingest.digests import cells_of, day_of, joined
from scalefuse.fusion.ingest.rewrites import COMPARED, outlives, reading_ids
from scalefuse.fusion.ingest.source_files import NO_FILE, file_numbers
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.location import Location
from scalefuse.store.archive import Segment, read_readings
from scalefuse.store.columns import Columns, join_rows, take_rows

Rewrite = tuple[list[Segment], list[Segment]]
"""The segments that hold some files' old readings, and those with all of their new ones."""


@dataclass(frozen=True)
class Comparison:
    outliving: dict[str, Ints]
    """By old segment, the rows that stay though their file no longer has them."""
    withdrawn: Ints
    """The cells of the readings that were taken back or revised."""


def rewrites_of(old: list[Segment], new: list[Segment]) -> list[Rewrite]:
    """A segment has either several whole files, or a part of one."""
    by_files: dict[tuple[str, ...], list[Segment]] = {}
    for segment in new:
        by_files.setdefault(tuple(segment.files), []).append(segment)
    pairs = (
        ([segment for segment in old if segment.rows and segment.files.keys() & files], group)
        for files, group in by_files.items()
    )
    return [pair for pair in pairs if pair[0]]


def compare(rewrite: Rewrite, old_store: Location, new_store: Location) -> Comparison:
    earlier, later = rewrite
    old = join_rows([segment.read(old_store, COMPARED) for segment in earlier])
    parts = [segment.read(new_store, COMPARED) for segment in later if segment.rows]
    new, files = join_rows([take_rows(old, slice(0)), *parts]), file_numbers([*later[0].files])
    stays, is_blank = np.zeros((2, len(old["file"])), bool)
    for blanks in (read_readings(new_store, s.blanks) for s in later if s.blanks):
        stored, blanked = (hash_columns(reading_ids(r), r["file"]) for r in (old, blanks))
        is_blank |= np.isin(stored, blanked)
    is_blank &= np.isin(old["file"], new["file"])  # a file of blanks alone is a failed download
    for file in np.intersect1d(files, file_numbers([n for s in earlier for n in s.files])):
        own = (old["file"] == file) & ~is_blank
        stays[own] = outlives(take_rows(old, own), take_rows(new, new["file"] == file))
    before, after = (hash_columns(reading_ids(each), each["value"]) for each in (old, new))
    is_gone = np.isin(old["file"], files) & ~stays & ~np.isin(before, after)
    by_segment = np.split(stays, np.cumsum([segment.rows for segment in earlier])[:-1])
    return Comparison(
        {s.name: np.flatnonzero(rows) for s, rows in zip(earlier, by_segment, strict=True)},
        np.unique(cells_of(old["site"][is_gone], old["time"][is_gone])),
    )


def outliving_rows(segment: Segment, comparisons: list[Comparison]) -> Ints:
    return joined(c.outliving[segment.name] for c in comparisons if segment.name in c.outliving)


@dataclass(frozen=True)
class Renewal:
    """Of one source."""

    store: Location
    batch: str
    old: list[Segment]
    new: list[Segment]
    present: set[str]
    """The names of its files now."""
    since: int | None
    """From this time on, only what those files hold may stay."""

    def carry_out(self, runner: Runner) -> tuple[list[Segment], Ints, int]:
        """The segments; the cells that were taken back or revised; how many readings outlive."""
        rewrites = rewrites_of(self.old, self.new)
        comparisons = runner.map(compare, rewrites, self.store, self.store)
        days = joined(segment.days[:, 0] for segment in self.new)
        renewed = {file for segment in self.new for file in segment.files}
        tasks = [
            (number, outliving_rows(segment, comparisons))
            for number, segment in enumerate(self.old)
            if segment.files.keys() & renewed or segment.has_any(days) or self._is_reread(segment)
        ]
        segments = list(self.old)
        for (number, _), segment in zip(
            tasks, runner.map(_trim, tasks, self, renewed), strict=True
        ):
            segments[number] = segment
        kept = [s for s in segments if s.rows or s.files.keys() & self.present]
        withdrawn = joined(comparison.withdrawn for comparison in comparisons)
        return kept + self.new, withdrawn, sum(len(rows) for _, rows in tasks)

    def _is_reread(self, segment: Segment) -> bool:
        since = self.since
        return since is not None and bool((segment.days[:, 0] >= day_of(np.array(since))).any())


def _trim(task: tuple[int, Ints], renewal: Renewal, renewed: set[str]) -> Segment:
    """An old segment without the readings that have been read again, or that files now replace."""
    number, outliving = task
    segment, unchanged = renewal.old[number], renewal.present - renewed
    files = {name: stamp for name, stamp in segment.files.items() if name not in renewed}
    dropped = {name: counts for name, counts in segment.dropped.items() if name in files}
    trimmed = replace(segment, files=files, dropped=dropped)
    if not segment.rows:
        return trimmed
    readings = segment.read(renewal.store)
    readings["file"] = file = readings["file"].copy()
    file[outliving] = NO_FILE
    is_held = _is_from(readings, segment.files.keys() & unchanged)
    is_orphan = ~is_held & ~_is_from(readings, segment.files.keys() & renewed)
    if renewal.since is not None:
        is_orphan &= readings["time"] < renewal.since
    # A file that was renamed, or overlaps one that is gone, must not count twice.
    ids, days = reading_ids(readings), np.unique(day_of(readings["time"][is_orphan]))
    for others, names in ((renewal.new, renewed), (renewal.old, unchanged)):
        for other in others:
            if (own := other.files.keys() & names) and other.has_any(days):
                held = other.read(renewal.store, ("file", "site", "moment"))
                is_orphan &= ~np.isin(ids, reading_ids(held)[_is_from(held, own)])
    is_kept = is_held | is_orphan
    if is_kept.all() and not len(outliving):
        return trimmed
    # A file that comes back is read again, for some of its readings may have gone.
    files = {name: stamp if name in unchanged else "" for name, stamp in files.items()}
    trimmed = replace(trimmed, name=f"{renewal.batch}-{segment.source}-kept-{number}", files=files)
    return write_segment(trimmed, take_rows(readings, is_kept), renewal.store)


def _is_from(readings: Columns, files: set[str]) -> Bools:
    return np.isin(readings["file"], file_numbers(list(files)))
