"""Put new rows in the place of a store's own. Blocks are never changed, only written anew."""

from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Array, Bools, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.ingest.block_tree import BLOCK_ROWS
from scalefuse.fusion.ingest.digests import cells_of, day_of, differing_days, digest_rows, joined
from scalefuse.location import Location
from scalefuse.store.blocks import Block, read_block, read_site_names, write_block
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_MOST_NODES_JOINED = 16 * BLOCK_ROWS

Part = tuple[Block, Ints | None]
"""Some rows of a block, or all."""


def blocks_of(store: ObservationStore, runner: Runner) -> list[Block]:
    return runner.map(_describe, store.blocks, store)


def _describe(block: int, store: ObservationStore) -> Block:
    return store.describe(block)


def on_days(blocks: list[Block], days: Ints) -> list[Block]:
    return [block for block in blocks if np.isin(block.days[:, 1], days).any()]


@dataclass(frozen=True)
class Splice:
    store: Location
    batch: str
    new: list[Block]
    """With every row that the archive gives on the `days`."""
    days: Ints
    withdrawn: Ints
    """Cells whose rows go even if no new one takes their place."""
    since: int | None
    """So do all rows from this time on."""

    def carry_out(self, old: list[Block], runner: Runner) -> tuple[list[Block], Ints]:
        """The store's blocks, and the days on which they differ from the `old`."""
        touched = on_days(old, self.days)
        leaving = runner.map(_digest_leaving, touched, self)
        changed = differing_days(leaving, runner.map(_digest_block, self.new, self.store))
        if not len(changed):
            return old, changed
        cut = on_days(touched, changed)
        staying = runner.map(_staying, cut, self, changed)
        rows_of = {block.name: rows for block, rows in zip(cut, staying, strict=True)}
        parts: list[Part] = [(block, rows_of.get(block.name)) for block in old]
        coming = on_days(self.new, changed)
        parts += zip(coming, runner.map(_coming, coming, self.store, changed), strict=True)
        groups = _groups(parts, first_new=len(old))
        is_kept = [len(group) == 1 and group[0][1] is None for group in groups]
        tasks = [(n, group) for n, group in enumerate(groups) if not is_kept[n]]
        written = iter(runner.map(_write_joined, tasks, self.store, self.batch))
        pairs = zip(groups, is_kept, strict=True)
        return [group[0][0] if kept else next(written) for group, kept in pairs], changed

    def is_leaving(self, rows: Rows) -> Bools:
        cells, days = cells_of(rows.site, rows.time), day_of(rows.time)
        found = np.isin(cells, self.withdrawn)
        for block in on_days(self.new, np.unique(days)):
            new = read_block(self.store, block.name)
            found |= np.isin(cells, cells_of(new.site, new.time))
        if self.since is not None:
            found |= rows.time >= self.since
        return found & np.isin(days, self.days)


def _digest_leaving(block: Block, splice: Splice) -> Ints:
    rows = read_block(splice.store, block.name)
    return digest_rows(rows.take(np.flatnonzero(splice.is_leaving(rows))))


def _digest_block(block: Block, store: Location) -> Ints:
    return digest_rows(read_block(store, block.name))


def _staying(block: Block, splice: Splice, changed: Ints) -> Ints | None:
    rows = read_block(splice.store, block.name)
    return _some(~(splice.is_leaving(rows) & np.isin(day_of(rows.time), changed)))


def _coming(block: Block, store: Location, changed: Ints) -> Ints | None:
    return _some(np.isin(day_of(read_block(store, block.name).time), changed))


def _some(chosen: Bools) -> Ints | None:
    return None if chosen.all() else np.flatnonzero(chosen)


def _count(part: Part) -> int:
    return part[0].summary.count if part[1] is None else len(part[1])


def _groups(parts: list[Part], first_new: int) -> list[list[Part]]:
    """The parts of each block to be. A new one joins the nearest in time that has room.

    Otherwise a year of updates would leave 365 tiny blocks, in none of which a site repeats.
    """
    groups = [[part] for part in parts[:first_new] if _count(part)]
    for part in parts[first_new:]:
        first, last = part[0].summary.period
        hosts = [
            group
            for group in groups
            if group[0][0].areal == part[0].areal and _fits_one_block([*group, part])
        ]
        if hosts:
            periods = np.array([group[-1][0].summary.period for group in hosts])
            apart = np.maximum(first - periods[:, 1], periods[:, 0] - last)
            hosts[int(apart.argmin())].append(part)
        else:
            groups.append([part])
    return groups


def _fits_one_block(parts: list[Part]) -> bool:
    counts = np.array([_count(part) for part in parts])
    nodes = [block.summary.nodes / block.summary.count for block, _ in parts]
    return bool(counts.sum() <= BLOCK_ROWS and counts @ nodes <= _MOST_NODES_JOINED)


def _write_joined(task: tuple[int, list[Part]], store: Location, batch: str) -> Block:
    number, parts = task
    taken = [_take(part, store) for part in parts]
    rows, names = Rows.join([r for r, _ in taken]), np.concatenate([n for _, n in taken])
    order, first = np.argsort(rows.key, kind="stable"), parts[0][0]
    return write_block(
        store,
        f"{batch}-joined-{number:06d}",
        rows.take(order),
        names[order] if (names != "").any() else None,
        areal=first.areal,
        sources=len(first.last_times),
    )


def _take(part: Part, store: Location) -> tuple[Rows, Array]:
    block, chosen = part
    rows = read_block(store, block.name)
    names = read_site_names(store, block.name) if block.named else np.full(len(rows), "", object)
    return (rows, names) if chosen is None else (rows.take(chosen), names[chosen])


def days_from(blocks: list[Block], time: int) -> Ints:
    days = joined(block.days[:, 1] for block in blocks)
    return days[days >= day_of(np.array(time))]
