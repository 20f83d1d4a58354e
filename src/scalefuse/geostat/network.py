"""A network's readings as a table of times by sites, with gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, Self, TypeAlias

import numpy as np

from scalefuse.arrays import Array, Bools, Floats, Ints, Times
from scalefuse.errors import InputError
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.units import as_timedelta, floor_times, parse_duration
from scalefuse.location import Location
from scalefuse.progress import log

_MOST_CELLS = 400_000_000


Rows: TypeAlias = Any
"""The readers' `Readings`, which this lower layer cannot import."""


@dataclass(frozen=True)
class Network:
    names: Array
    points: Footprints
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

    @classmethod
    def from_readings(cls, readings: Rows, step: str | None = None, source: object = None) -> Self:
        """A site is a name at a place. Its repeats at one time, or in one `step`, are averaged."""
        import pandas as pd

        origin = str(Location.of(source)) if isinstance(source, str | PathLike) else cls.origin
        _report(readings, origin)
        places, site, time = readings.footprints, readings.site, readings.time
        length = None if step is None else as_timedelta(parse_duration(step))
        time = None if time is None else floor_times(time, length)
        which = pd.factorize(places.x + 1j * places.y)[0]
        if site is not None:
            which = pd.factorize(pd.factorize(site)[0] * (which.max() + 1) + which)[0]
        first = np.empty(which.max() + 1, np.int64)
        first[which[::-1]] = np.arange(len(which))[::-1]
        x, y = places.x[first], places.y[first]
        by_place = [f"{a:.10g}, {b:.10g}" for a, b in zip(x, y, strict=True)]
        names = np.array(by_place if site is None else site[first], str)
        order = np.lexsort((y, x, names))  # so that the order of the rows changes nothing
        row, times = (0, None) if time is None else pd.factorize(time, sort=True)
        shape = (1 if times is None else len(times), len(order))
        if shape[0] * shape[1] > _MOST_CELLS:
            raise InputError(
                f"{origin}: {shape[1]} sites by {shape[0]} times are too many for one network. "
                "Give a longer step, or a shorter period."
            )
        if shape[1] > 2 and len(which) < 1.5 * shape[0]:
            log.warning('the sites seldom report at the same time. Give a step, such as "1 h".')
        cell = row * shape[1] + np.argsort(order)[which]
        return cls(
            names[order],
            Footprints.of("point", x[order], y[order], places.crs),
            times,
            _cell_means(cell, readings.value, shape),
            {name: _cell_means(cell, column, shape) for name, column in readings.columns.items()},
            readings.units,
            origin,
            length,
        )

    def __len__(self) -> int:
        return len(self.names)

    def take(self, sites: Ints) -> Self:
        return replace(
            self,
            names=self.names[sites],
            points=self.points.take(sites),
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


def _report(readings: Rows, origin: str) -> None:
    dropped = ", ".join(f"{count} ({reason})" for reason, count in (+readings.dropped).items())
    if not len(readings):
        raise InputError(
            f"{origin}: there are no readings; left out: {dropped or 'none'}. Check it."
        )
    for note in readings.notes:
        log.info("%s", note)
    if dropped:
        log.info("rows left out: %s", dropped)


def _cell_means(cell: Ints, numbers: Floats, shape: tuple[int, int]) -> Floats:
    known, size = np.isfinite(numbers), shape[0] * shape[1]
    count = np.bincount(cell[known], minlength=size)
    total = np.bincount(cell[known], numbers[known], size)
    return (total / np.where(count > 0, count, np.nan)).reshape(shape)
