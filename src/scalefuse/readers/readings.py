"""What every reader returns, whatever the format."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from scalefuse.arrays import Array, Bools, Floats, Times
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Bounds


@dataclass(frozen=True)
class Window:
    """The part of a file that is needed. Both ends of the period are inclusive."""

    bounds: Bounds | None = None
    crs: str | None = None
    """Of the bounds."""
    start: np.datetime64 | None = None
    end: np.datetime64 | None = None


@dataclass(frozen=True)
class Readings:
    """Finite values with their footprints, a row each."""

    footprints: Footprints
    value: Floats
    time: Times | None = None
    """None for purely spatial data; the start, for a span of time."""
    duration: Array | None = None
    """timedelta64[ns], for values that average over a span of time."""
    site: Array | None = None
    """Text that names each row's sensor. Without it, a place is a sensor."""
    columns: dict[str, Floats] = field(default_factory=dict)
    """The further numeric columns that were asked for, NaN where missing."""
    units: str | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    """Rows left out, by reason."""

    def __len__(self) -> int:
        return len(self.value)

    def keep(self, rows: Bools, reason: str) -> Self:
        """Drop the other rows, and count them."""
        if rows.all():
            return self
        return replace(
            self,
            footprints=self.footprints.take(rows),
            value=self.value[rows],
            time=None if self.time is None else self.time[rows],
            duration=None if self.duration is None else self.duration[rows],
            site=None if self.site is None else self.site[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
            dropped=self.dropped + Counter({reason: int((~rows).sum())}),
        )


class Piece(Protocol):
    """A picklable recipe for reading a bounded part of a source, on any worker."""

    def read(self) -> Readings: ...
