"""As much of a source as the checks need: all of a small one, and the telling part of a large."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Bools, Floats, Ints
from scalefuse.geometry.crs import LONLAT, is_geographic, positions, reproject
from scalefuse.readers.base.readings import Readings

FILE, LINE = "source file", "source line"
"""A label and a column that readings have when they are read to be checked."""
MOST_ROWS = 40_000
MOST_EXTREMES = 200


@dataclass(frozen=True)
class Sample:
    """Rows of one source."""

    places: Floats
    """Three coordinates in metres."""
    x: Floats
    y: Floats
    """As the user knows them."""
    time: Ints
    """Nanoseconds; 0 without times."""
    site: Ints
    value: Floats
    row: Ints
    """Its number in what it was taken from."""
    file: Array
    line: Floats
    """NaN where it is unknown."""
    is_typical: Bools
    """False for those kept only because they are extreme."""

    @classmethod
    def of(cls, readings: Readings, shown_crs: str, share: float = 1.0) -> Self:
        """About that `share` of the rows, and the extremes."""
        rows, is_typical = telling_rows(readings.value, share)
        at = readings.footprints.take(rows)
        places = positions(at.x, at.y, at.crs, LONLAT if is_geographic(at.crs) else at.crs)
        names = at.x + 1j * at.y if readings.site is None else readings.site[rows]
        blank = np.full(len(readings), np.nan)
        return cls(
            places,
            *reproject(at.x, at.y, at.crs, shown_crs),
            rows * 0 if readings.time is None else readings.time[rows].astype(np.int64),
            pd.util.hash_array(names).view(np.int64),
            readings.value[rows],
            rows,
            readings.labels.get(FILE, blank)[rows].astype(object),
            readings.columns.get(LINE, blank)[rows],
            is_typical,
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def thinned(self, share: float) -> Self:
        """That share of the typical rows, and the extremes of all."""
        rows, is_typical = telling_rows(self.value, share, self.is_typical)
        return replace(self.take(rows), is_typical=is_typical)

    @property
    def typical(self) -> Floats:
        return self.value[self.is_typical]


def telling_rows(values: Floats, share: float, among: Bools | None = None) -> tuple[Ints, Bools]:
    """A share of the rows at random, and the extremes; with which of them are the former."""
    is_typical = np.ones(len(values), bool) if among is None else among
    if share < 1:
        is_typical = is_typical & (np.random.default_rng(len(values)).random(len(values)) < share)
    kept, extremes = is_typical.copy(), min(MOST_EXTREMES, len(values) // 2)
    if not kept.all():
        order = np.argpartition(values, (extremes, len(values) - extremes - 1))
        kept[order[:extremes]] = kept[order[len(values) - extremes - 1 :]] = True
    return np.flatnonzero(kept), is_typical[kept]
