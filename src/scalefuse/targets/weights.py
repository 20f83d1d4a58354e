"""A filter, a span and a baseline's normal are each a row of weights on one place's time steps."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from scalefuse import thresholds
from scalefuse.arrays import Floats, Ints, Times
from scalefuse.geometry.supports import count_within, offsets_of

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Timeline:
    """How a target's layers reach back over other steps."""

    step: np.timedelta64
    observed: tuple[np.datetime64, np.datetime64]
    """The first and the last observation."""
    time_constant: float | None = None
    """Of the filter, in steps."""
    baseline: tuple[np.datetime64, np.datetime64] | None = None
    """Its first and last instant, as far as there are observations."""
    is_seasonal: bool = False

    @property
    def memory(self) -> int:
        """The steps that the filter weighs."""
        return 1 + math.ceil((self.time_constant or 0) * -math.log(thresholds.FORGOTTEN))

    @property
    def steps_weighed(self) -> int:
        """About how many one value needs."""
        steps = min(self.memory, int((self.observed[1] - self.observed[0]) / self.step))
        share = (2 * thresholds.DAYS_OF_A_SEASON + 1) / 365 if self.is_seasonal else 1
        first, last = self.baseline or (self.observed[0],) * 2
        return int(steps + share * ((last - first) / self.step))

    def number(self, time: Any, origin: np.datetime64) -> Any:
        """Of the step that holds it."""
        return (time - origin) // self.step

    def peers(self, times: Times, lengths: Ints, origin: np.datetime64) -> list[Ints]:
        """For each layer, the first steps of the baseline's periods that it is compared with."""
        if self.baseline is None:
            return [np.empty(0, np.int64)] * len(times)
        first, last = (self.number(end, origin) for end in self.baseline)
        if not self.is_seasonal:
            return [np.arange(first, last - length + 2) for length in lengths]
        dates, (early, late) = pd.DatetimeIndex(times), pd.DatetimeIndex(self.baseline).year
        shifts = range(early - dates.year.max() - 1, late - dates.year.min() + 2)
        anniversaries = np.column_stack([dates + pd.DateOffset(years=n) for n in shifts])
        middles = np.rint((anniversaries - origin) / self.step).astype(np.int64)
        found = []
        for middle, length in zip(middles, lengths, strict=True):
            half = max(int(thresholds.DAYS_OF_A_SEASON * _DAY // self.step) - (length - 1), 0)
            starts = np.unique(middle[:, None] + np.arange(-half, half + 1))
            found.append(starts[(starts >= first) & (starts + length - 1 <= last)])
        return found

    def filtered(self, steps: Ints, origin: np.datetime64) -> tuple[Ints, Any]:
        """The steps that these draw on, ascending; and a sparse row of weights for each."""
        counts = np.clip(steps - self.number(self.observed[0], origin) + 1, 1, self.memory)
        age = count_within(counts)
        weights = np.exp(-age / (self.time_constant or 1))
        return _rows(counts, np.repeat(steps, counts) - age, weights)


@dataclass(frozen=True)
class Weights:
    """For some layers that lie whole steps apart. Every row adds up to 1."""

    steps: Ints
    """All that are needed, ascending and counted from the first layer."""
    periods: Any
    """Sparse, with a column for each of the `steps`: the layers and their peers, each once."""
    own: Ints
    """Each layer's row of the `periods`."""
    peers: list[Ints]
    """The rows that each layer is compared with."""
    normals: Any
    """Sparse, a row for each layer: the mean of the steps that its peers cover."""

    @classmethod
    def of(cls, timeline: Timeline, times: Times, lengths: Ints) -> Self:
        """The layers begin at the `times`, and last so many steps."""
        origin = times[0]
        peers = timeline.peers(times, lengths, origin)
        counts = np.array([len(times), *map(len, peers)])
        starts = np.concatenate([timeline.number(times, origin), *peers])
        longest = int(lengths.max())
        keys = starts * longest + np.append(lengths, np.repeat(lengths, counts[1:])) - 1
        distinct, row = np.unique(keys, return_inverse=True)
        own, *of_peers = np.split(row, np.cumsum(counts)[:-1])
        start, length = distinct // longest, distinct % longest + 1
        covered, spans = _rows(length, np.repeat(start, length) + count_within(length))
        reached = [np.unique(spans[rows].indices) for rows in of_peers]
        sizes = np.array([len(each) for each in reached])
        normals = _sparse(sizes, np.concatenate(reached), np.ones(sizes.sum()), len(covered))
        steps, filters = timeline.filtered(covered, origin)
        return cls(steps, spans @ filters, own, list(of_peers), normals @ filters)


def scale_for(weights: Any, known: Floats) -> Floats:
    """The steps that are `known`, by place, stand for all. It is 0 where they are too few."""
    share = known @ weights.T
    return np.divide(1, share, out=0 * share, where=share >= thresholds.LEAST_KNOWN_WEIGHT)


def weighted_means(weights: Any, values: Floats, known: Floats) -> Floats:
    """By place and row of the weights."""
    scale = scale_for(weights, known)
    return np.where(scale > 0, np.nan_to_num(values) @ weights.T * scale, np.nan)


def _rows(counts: Ints, steps: Ints, weights: Floats | None = None) -> tuple[Ints, Any]:
    used, columns = np.unique(steps, return_inverse=True)
    weights = np.ones(len(steps)) if weights is None else weights
    return used, _sparse(counts, columns, weights, len(used))


def _sparse(counts: Ints, columns: Ints, weights: Floats, width: int) -> Any:
    from scipy import sparse

    owner = np.repeat(np.arange(len(counts)), counts)
    shares = weights / np.bincount(owner, weights, len(counts))[owner]
    return sparse.csr_array((shares, columns, offsets_of(counts)), (len(counts), width))
