"""A network's readings as a table of times by sites, with gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Array, Bools, Floats, Ints, Times
from scalefuse.geometry.footprints import Footprints


@dataclass(frozen=True)
class Network:
    names: Array
    points: Footprints
    numbers: Ints
    """Of these sites, among all that were read."""
    times: Times | None
    """None for a single survey, which has one row of values."""
    values: Floats
    """Shape (times, sites); NaN in the gaps."""
    columns: Mapping[str, Floats] = field(default_factory=dict)
    """Further numbers, laid out as the values."""
    units: str | None = None
    origin: str = "the data"
    """For messages."""
    step: np.timedelta64 | None = None
    variable: str = ""

    def __len__(self) -> int:
        return len(self.names)

    def take(self, sites: Ints) -> Self:
        return replace(
            self,
            names=self.names[sites],
            points=self.points.take(sites),
            numbers=self.numbers[sites],
            values=self.values[:, sites],
            columns={name: column[:, sites] for name, column in self.columns.items()},
        )

    def during(self, rows: Array | slice) -> Self:
        return replace(
            self,
            times=None if self.times is None else self.times[rows],
            values=self.values[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )


def gap_patterns(present: Bools) -> tuple[Bools, Ints]:
    """The distinct rows, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return present[first], which


def mean_without_gaps(values: Floats, axis: int) -> Floats:
    """`nanmean` that is silent where there is no value."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def levels_and_offsets(values: Floats) -> tuple[Floats, Floats]:
    """A level for each time, as a column, and an offset for each site, fitted round the gaps."""
    offset: Floats = np.zeros(values.shape[1])
    for _ in range(10):
        level = mean_without_gaps(values - offset, axis=1)[:, None]
        offset = mean_without_gaps(values - level, axis=0)
    return level, offset
