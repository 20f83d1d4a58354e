"""Grids and tables with their times, cut into batches for tasks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Bools, Floats, Ints, Times
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.supports import count_steps, spread_over
from scalefuse.targets.tables import times_as_text
from scalefuse.targets.weights import Timeline


@dataclass(frozen=True)
class Extras:
    """What a target asks for beside the usual outputs."""

    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    percentiles: tuple[float, ...] = ()
    """Thresholds that are percentiles of the baseline."""
    timeline: Timeline | None = None
    """For a filter or a baseline."""

    @property
    def is_filtered(self) -> bool:
        return self.timeline is not None and self.timeline.time_constant is not None

    @property
    def filter_alone(self) -> Self:
        """All that the values themselves depend on."""
        timeline = self.timeline if self.is_filtered else None
        return type(self)(timeline=timeline and replace(timeline, baseline=None))

    @property
    def comparisons(self) -> list[str]:
        """The names of a baseline's outputs."""
        has_baseline = self.timeline is not None and self.timeline.baseline is not None
        chances = (f"probability_below_p{level:g}" for level in self.percentiles)
        return [*["anomaly", "anomaly_sd", "percentile"] * has_baseline, *chances]

    @property
    def names(self) -> list[str]:
        return [
            *(f"quantile_{level:g}" for level in self.quantiles),
            *(f"probability_above_{value:g}" for value in self.thresholds),
            *self.comparisons,
        ]


@dataclass(frozen=True)
class Batch:
    """Targets for one task: an entry per `place`, which is an index into `places`."""

    places: Footprints
    place: Ints
    time: Times | None
    duration: Array | None
    columns: dict[str, Floats]
    names: Array | None
    as_seen_by: str | None
    extras: Extras = Extras()
    kept: Bools | None = None
    """The `places` that a mask keeps."""

    def take(self, entries: Ints) -> Self:
        used, place = np.unique(self.place[entries], return_inverse=True)
        own: dict[str, Any] = {
            name: values[entries]
            for name in ("time", "duration", "names")
            if (values := getattr(self, name)) is not None
        }
        columns = {name: column[entries] for name, column in self.columns.items()}
        own["kept"] = None if self.kept is None else self.kept[used]
        return replace(self, places=self.places.take(used), place=place, columns=columns, **own)

    def step_counts(self, step: np.timedelta64 | None) -> Ints:
        if self.duration is None:
            return np.ones(len(self.place), np.int64)
        return count_steps(self.duration, step)

    def lengths(self, step: np.timedelta64 | None) -> Floats | float:
        """In steps. An entry without a span is one step."""
        if self.duration is None or step is None:
            return 1.0
        return np.where(self.duration > np.timedelta64(0, "ns"), self.duration / step, 1)

    def steps(self, step: np.timedelta64 | None) -> tuple[Self, Ints]:
        """An entry for each step of each span, and whose it is."""
        assert self.time is not None and self.duration is not None
        owner, delay = spread_over(self.duration, self.step_counts(step), step)
        return replace(self.take(owner), time=self.time[owner] + delay, duration=None), owner


@dataclass(frozen=True)
class GridTarget:
    grid: Grid
    times: Times | None
    durations: Array | None
    as_seen_by: str | None
    extras: Extras = Extras()
    adds_up: bool = False
    kept: Bools | None = None
    """The cells that a mask keeps."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.times is None else (len(self.times), *self.grid.shape)

    def layers(self, chosen: slice | Ints) -> Self:
        times, durations = (None if a is None else a[chosen] for a in (self.times, self.durations))
        return replace(self, times=times, durations=durations)

    def batch(self, region: tuple[slice, ...]) -> Batch:
        places = self.grid.window(*region[-2:]).footprints()
        kept = None if self.kept is None else self.kept[region[-2:]].ravel()
        asked = self.as_seen_by, self.extras, kept
        if self.times is None:
            return Batch(places, np.arange(len(places)), None, None, {}, None, *asked)
        layer, place = np.indices((len(self.times[region[0]]), len(places))).reshape(2, -1)
        duration = None if self.durations is None else self.durations[region[0]][layer]
        return Batch(places, place, self.times[region[0]][layer], duration, {}, None, *asked)


@dataclass(frozen=True)
class TableTarget:
    table: pd.DataFrame
    """The input's rows; repeated for each time, with a time column, if it had none."""
    whole: Batch
    index: pd.Index | None = None
    """The label of each row, if the input was a data frame."""
    times: Times | None = None
    durations: Array | None = None
    """These two are of its layers, if its rows are repeated."""

    @property
    def extras(self) -> Extras:
        return self.whole.extras

    @property
    def as_seen_by(self) -> str | None:
        return self.whole.as_seen_by

    def layers(self, chosen: slice) -> Self:
        """Their time column is text, so that they can be written after the others."""
        assert self.times is not None
        rows = np.arange(len(self.table)).reshape(len(self.times), -1)[chosen].ravel()
        table, index, durations = self.table.iloc[rows], self.index, self.durations
        table.isetitem(-1, times_as_text(self.times)[rows // (len(self.table) // len(self.times))])
        return type(self)(
            table,
            self.whole.take(rows),
            None if index is None else index[rows],
            self.times[chosen],
            None if durations is None else durations[chosen],
        )

    def batch(self, rows: Ints) -> Batch:
        return self.whole.take(rows)
