"""The readings that a fit leaves out as wrong, and how users learn of them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import listing
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.geometry.crs import is_geographic
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import recorded
from scalefuse.store.rows import Rows
from scalefuse.store.subsets import subset
from scalefuse.store.versions import fingerprint

SPIKE, STUCK, BLOCKED = 1, 2, 3
_REASONS = np.array(["", "spike", "stuck", "blocked"], object)
_MOST_NAMED_SITES = 6


@recorded("Suspects")
@dataclass(frozen=True, eq=False)
class Suspects:
    names: Ints
    reason: Ints
    expected: Floats
    """From the other readings, in the user's units."""

    def __len__(self) -> int:
        return len(self.names)

    def left_out_of(self, store: ObservationStore, runner: Runner) -> ObservationStore:
        if not len(self) or not (kept := subset(store, self._is_sound, runner)):
            return store
        return replace(kept, identity=fingerprint(store.identity, np.sort(self.names).tolist()))

    def table(self, store: ObservationStore, runner: Runner) -> pd.DataFrame:
        """A row for each."""
        if not len(self):
            return self._in_block(0, store)
        table = pd.concat(runner.map(self._in_block, store.blocks, store))
        return table.sort_values(list(table.columns), ignore_index=True)

    def _is_sound(self, rows: Rows) -> Bools:
        return ~np.isin(rows.names, self.names)

    def _in_block(self, block: int, store: ObservationStore) -> pd.DataFrame:
        rows, description = store.read(block), store.description
        number = PlaceIndex.of(self.names).find(rows.names)
        own = np.flatnonzero(number >= 0)
        x, y = ("lon", "lat") if is_geographic(description.crs) else ("x", "y")
        columns = {
            "source": np.array(list(description.sources), object)[rows.source[own]],
            "site": store.site_names(block)[own] if len(own) else np.empty(0, object),
            x: rows.x[own],
            y: rows.y[own],
            **({"time": rows.time[own].astype("M8[ns]")} if description.temporal else {}),
            "value": rows.value[own],
            "expected": self.expected[number[own]],
            "reason": _REASONS[self.reason[number[own]]],
        }
        return pd.DataFrame(columns)


NO_SUSPECTS = Suspects(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def by_site(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each site and reason, those with the most readings first."""
    places = [f"({x:.7g}, {y:.7g})" for x, y in table.iloc[:, 2:4].to_numpy()]
    site = table["site"].where(table["site"] != "", pd.Series(places, table.index, object))
    day = table["time"].dt.strftime("%Y-%m-%d") if "time" in table else ""
    sites = table.assign(site=site, day=day).groupby(["source", "site", "reason"], as_index=False)
    found = sites.agg(
        readings=("value", "size"),
        value=("value", "mean"),
        expected=("expected", "mean"),
        when=("day", lambda days: " to ".join(sorted({days.min(), days.max()}))),
    )
    return found.sort_values("readings", ascending=False, kind="stable")


def in_words(table: pd.DataFrame) -> list[str]:
    """A sentence for each source."""
    found = []
    for source, own in by_site(table).groupby("source"):
        each = [f"{row.site} ({row.reason}, {row.readings:,})" for row in own.itertuples()]
        more = ["more"] * (len(each) > _MOST_NAMED_SITES)
        found.append(
            f"sources.{source}: {own.readings.sum():,} readings that the other stations contradict "
            f"were left out, at {listing(each[:_MOST_NAMED_SITES] + more)}. If they are real, set "
            "drop_wild = false."
        )
    return found
