"""Join the archive's small segments. Each update adds some, and would pay for all of them."""

from collections import Counter
from dataclasses import replace

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.ingest.archiving import write_segment
from scalefuse.location import Location
from scalefuse.store.archive import Archive, Segment
from scalefuse.store.columns import Columns, join_rows

_AT_ONCE, _MOST_SMALL_ROWS = 32, 30_000


def compacted(archive: Archive, store: Location, batch: str, runner: Runner) -> Archive:
    """The latest stay apart, since late and revised readings fall among them."""
    holders = Counter((s.source, file) for s in archive.segments for file in s.files)
    alike: dict[tuple[object, ...], list[Segment]] = {}
    for s in archive.segments:
        has_whole_files = all(holders[s.source, file] == 1 for file in s.files)
        if has_whole_files and len(s.files) < _AT_ONCE and (rows := s.rows) <= _MOST_SMALL_ROWS:
            kind = s.source, s.crs, s.shape, s.temporal, s.units, s.variable, s.over_time, not rows
            alike.setdefault(kind, []).append(s)
    groups = [
        some[start : start + _AT_ONCE]
        for some in alike.values()
        for start in range(0, len(some) - 2 * _AT_ONCE + 1, _AT_ONCE)
    ]
    results = runner.map(_joined, list(enumerate(groups)), store, batch)
    instead: dict[str, list[Segment]] = {s.name: [] for group in groups for s in group}
    instead |= {group[0].name: new for group, new in zip(groups, results, strict=True)}
    segments = [one for s in archive.segments for one in instead.get(s.name, [s])]
    return replace(archive, segments=segments)


def _joined(task: tuple[int, list[Segment]], store: Location, batch: str) -> list[Segment]:
    """One for each set of columns. Blanks matter only in the update that reads them."""
    alike: dict[frozenset[str], list[tuple[Segment, Columns]]] = {}
    for segment in task[1]:
        readings = segment.read(store) if segment.rows else {}
        alike.setdefault(frozenset(readings), []).append((segment, readings))
    found: list[Segment] = []
    for parts, tables in (zip(*pairs, strict=True) for pairs in alike.values()):
        whole = replace(
            parts[0],
            name=f"{batch}-joined-{task[0]}-{len(found)}",
            pixel_size=max(part.pixel_size for part in parts),
            files={name: stamp for part in parts for name, stamp in part.files.items()},
            dropped={name: n for part in parts for name, n in part.dropped.items() if n},
            blanks=None,
        )
        found.append(write_segment(whole, join_rows(list(tables)), store) if whole.rows else whole)
    return found
