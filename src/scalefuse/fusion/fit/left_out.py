"""Predict a sample of the stations' readings, each as if its station did not exist."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.tiles import Tiler, Tiles
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import KEY_BITS, Rows

_MOST_READINGS, _FEWEST_TIMES, _READINGS_PER_TASK = 2400, 20, 600
_SET_SIZE = 128
_SAME_STATION = 1e-3
"""Of the region's size: sensors that are closer together are left out together."""


@dataclass(frozen=True)
class LeftOut:
    readings: Rows
    """In order of time, so that a task's sets have much in common."""
    stations: list[int]
    """Their sources."""
    radius: float

    @classmethod
    def of(cls, store: ObservationStore, stations: list[int], runner: Runner) -> Self | None:
        share = _MOST_READINGS / store.summary.counts[stations].sum()
        found = list(filter(None, runner.map(_sample, store.blocks, store, stations, share)))
        if not found:
            return None
        rows = Rows.join(found)
        radius = _SAME_STATION * float(np.linalg.norm(store.summary.sides))
        return cls(rows.take(np.lexsort([rows.key, rows.time])), stations, radius)

    @property
    def station(self) -> Ints:
        """A number for each reading's station."""
        return np.unique(self.readings.site, return_inverse=True)[1]

    def squared_errors(self, estimates: Estimates, runner: Runner) -> Floats:
        """In the user's units; 0 for a reading that cannot be predicted."""
        predictor, rows = Predictor.of(estimates, runner), self.readings
        tiler = Tiler.of(estimates, _SET_SIZE)
        parts = np.array_split(np.arange(len(rows)), -(-len(rows) // _READINGS_PER_TASK))
        task = replace(self, readings=rows.take(parts[0][:1]))
        predicted = runner.map(_predict, map(rows.take, parts), task, predictor, tiler)
        return np.nan_to_num(np.concatenate(predicted) - rows.value) ** 2

    def is_at(self, others: Rows, which: Ints, targets: Rows) -> Bools:
        """Whether the `others` that each target lists are of its own station."""
        apart = np.linalg.norm(others.places[which] - targets.places[:, None], axis=2)
        same = (apart <= self.radius) | (others.site[which] == targets.site[:, None])
        return same & np.isin(others.source[which], self.stations)


def _sample(block: int, store: ObservationStore, stations: list[int], share: float) -> Rows:
    """Whole times where there are many, as those share their neighbours."""
    rows = store.read(block)
    by_time = share * len(np.unique(rows.time)) >= _FEWEST_TIMES / len(store.blocks) ** 0.5
    chosen = (hash_columns(rows.time) if by_time else rows.key) < min(share, 2) * 2**KEY_BITS
    return rows.take(np.flatnonzero(chosen & np.isin(rows.source, stations)))


def _predict(targets: Rows, left_out: LeftOut, predictor: Predictor, tiler: Tiler) -> Floats:
    sets, kriging = tiler.around(targets), predictor.kriging
    ids, which = np.unique(
        np.where(sets.observations < 0, sets.observations[:, :1], sets.observations),
        return_inverse=True,
    )
    own = left_out.is_at(kriging.store.gather(ids), which, targets)
    tiles = Tiles(np.where(own, -1, sets.observations), sets.offsets, sets.targets, sets.weights)
    places: list[Ints] | None = None
    if kriging.lasting:
        every = np.arange(len(kriging.lasting.places))[None]
        places = list(map(np.flatnonzero, left_out.is_at(kriging.lasting.places, every, targets)))
    new = replace(targets, site=hash_columns(targets.site))
    mean, sd = predictor.finish(new, kriging.blend(new, [tiles], places), Counter())
    return predictor.transform.moments(mean, sd)[0]
