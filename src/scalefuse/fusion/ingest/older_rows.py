"""Rows that are older than the archive, and are means of more readings than the files hold."""

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.ingest.digests import cells_of, joined
from scalefuse.fusion.ingest.splicing import on_days
from scalefuse.location import Location
from scalefuse.store.archive import Segment
from scalefuse.store.blocks import Block, read_block


def fuller_cells(
    store: Location, blocks: list[Block], read: list[Segment], since: int | None, runner: Runner
) -> Ints:
    """The stored cells of the time step in which a rolling window now begins, if it cuts that.

    `read` is all of one source, which the archive did not have.
    """
    read = [segment for segment in read if segment.rows]
    if not read:
        return joined([])
    source, day = read[0].source, joined(segment.days[:, 0] for segment in read)[:1]
    own = [block for block in blocks if block.summary.counts[source]]
    stored = joined(block.days[block.days[:, 0] == source, 1] for block in own)
    if not (len(stored) and stored[0] < day[0] < stored[-1]):
        return joined([])
    moment, time = min(runner.map(_first_reading, [s for s in read if s.has_any(day)], store))
    if moment == time or (since is not None and time >= since):
        return joined([])
    return joined(runner.map(_cells_at, on_days(own, day), store, source, time))


def _first_reading(segment: Segment, store: Location) -> tuple[int, int]:
    readings = segment.read(store, ("moment", "time"))
    first = np.argmin(readings["moment"])
    return int(readings["moment"][first]), int(readings["time"][first])


def _cells_at(block: Block, store: Location, source: int, time: int) -> Ints:
    rows = read_block(store, block.name)
    return cells_of(rows.site, rows.time)[(rows.source == source) & (rows.time == time)]
