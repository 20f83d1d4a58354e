"""Each value against what its neighbours make of it when its own site is left out."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.readers.base.checks.sample import MOST_ROWS, Sample
from scalefuse.readers.base.readings import Readings

WILD = "wild"
_NEIGHBORS = 7
_FEWEST_VALUES, _FEWEST_FOR_PATTERN, _FEWEST_SITES_FOR_PATTERN = 8, 25, 8
_LEAST_SCORE = 8.0
"""Robust standard deviations."""
_LEAST_GAP, _LEAST_GAP_IF_SKEWED = 2.5, 8.0
"""Wild residuals are this many times the largest of the rest. Heavy tails have no such gap."""
_MOST_WILD_SHARE = 0.15
MOST_ROUNDS = 5


@dataclass(frozen=True)
class LeftOut:
    sample: Sample
    near: Ints
    """The rows of each row's neighbours, the nearest first."""
    is_other: Bools
    """Which of those are at another site."""

    @classmethod
    def of(cls, sample: Sample) -> Self | None:
        """None for too few values to judge."""
        from scipy.spatial import KDTree

        if len(sample) < _FEWEST_VALUES or not np.isfinite(sample.places).all():
            return None
        # A typical step in time counts as the whole region, so simultaneous values come first.
        times, rank = np.unique(sample.time, return_inverse=True)
        per_step = max(len(times) * len(np.unique(sample.site)) / len(sample) / 2, 1)
        size = np.linalg.norm(np.ptp(sample.places, axis=0)) or 1.0
        points = np.column_stack([sample.places, rank * size / per_step])
        _, near = KDTree(points, balanced_tree=False).query(points, _NEIGHBORS + 1)
        is_other = sample.site[near] != sample.site[:, None]
        # Where a site is alone, its other times must do.
        alone = ~is_other.any(axis=1, keepdims=True)
        return cls(sample, near, is_other | (alone & (near != np.arange(len(near))[:, None])))

    def expected(self, values: Floats) -> Floats:
        """The neighbours' median, which a wild one among them does not move."""
        ordered = np.sort(np.where(self.is_other, values[self.near], np.inf), axis=1)
        count, rows = self.is_other.sum(axis=1), np.arange(len(values))
        return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2

    def wild_rows(self) -> Ints:
        """The wildest first."""
        sample = self.sample
        values = _unskewed(sample.value, sample.typical)
        residuals = values - self.expected(values)
        found = self._beyond_a_gap(residuals, values, _LEAST_GAP)
        if (anomalies := self._anomalies(residuals)) is not None:  # an offset can hide a spike
            found |= self._beyond_a_gap(anomalies, values, _LEAST_GAP)
        if values is not sample.value:
            raw = sample.value - self.expected(sample.value)
            found |= self._beyond_a_gap(raw, sample.value, _LEAST_GAP_IF_SKEWED)
        # Where the neighbours are few, a wild one makes a sound value look wrong too.
        oddness = np.abs(values - np.median(values[sample.is_typical]))
        is_odder = found[self.near] & self.is_other & (oddness[self.near] > 2 * oddness[:, None])
        found &= 2 * is_odder.sum(axis=1) < self.is_other.sum(axis=1)
        rows = np.flatnonzero(found)
        return rows[np.argsort(-np.abs(residuals[rows]), kind="stable")]

    def shows_a_pattern(self) -> bool | None:
        """Whether neighbours are more alike than chance makes them; None if it cannot be told."""
        sample = self.sample
        is_whole = sample.is_typical.all() and len(sample) >= _FEWEST_FOR_PATTERN
        if not is_whole or len(np.unique(sample.site)) < _FEWEST_SITES_FOR_PATTERN:
            return None
        kinds = (sample.value, self._anomalies(sample.value))
        alike = [
            self._likeness(values) for values in kinds if values is not None and np.ptp(values)
        ]
        chance = 1.3 * np.sqrt(2 / len(sample))
        return bool(max(alike) > min(chance, 0.2)) if alike else None

    def _likeness(self, values: Floats) -> float:
        """The rank correlation of values with their neighbours, the nearest counting most."""
        ranks = pd.Series(values).rank().to_numpy()
        weights = self.is_other / np.maximum(np.cumsum(self.is_other, axis=1), 1)
        around = (ranks[self.near] * weights).sum(axis=1) / weights.sum(axis=1)
        return float(np.corrcoef(ranks, around)[0, 1]) if np.ptp(around) else 0.0

    def _anomalies(self, values: Floats) -> Floats | None:
        """From each site's median, if most sites have enough values for one."""
        by_site = pd.Series(values).groupby(self.sample.site)
        is_long = by_site.transform("size").to_numpy() >= _FEWEST_VALUES
        if is_long.mean() <= 0.5:
            return None
        return (values - by_site.transform("median").to_numpy()) * is_long

    def _beyond_a_gap(self, residuals: Floats, values: Floats, gap: float) -> Bools:
        sizes, is_typical = np.abs(residuals), self.sample.is_typical
        ordinary = sizes[is_typical & (sizes > 0)]
        if len(ordinary) < _FEWEST_VALUES:
            return np.zeros(len(sizes), bool)
        # The upper quartile of a normal residual's size is 1.15 standard deviations. The floor is
        # for fields without noise, whose edges would stand out.
        floor = np.ptp(np.quantile(values[is_typical], [0.25, 0.75]))
        least = max(_LEAST_SCORE * np.quantile(ordinary, 0.75) / 1.15, floor)
        most = max(int(_MOST_WILD_SHARE * len(ordinary)), 1) + int((~is_typical).sum())
        largest = np.sort(sizes)[::-1][: min(most, int(np.count_nonzero(sizes)) - 1) + 1]
        gaps = np.flatnonzero((largest[:-1] > gap * largest[1:]) & (largest[:-1] > least))
        return sizes >= (largest[gaps[-1]] if len(gaps) else np.inf)


def is_skewed(typical: Floats) -> bool:
    low, middle, high = np.quantile(typical, [0.1, 0.5, 0.9])
    return bool(low >= 0 and (high - middle > 2 * (middle - low) or high == middle))


def _unskewed(values: Floats, typical: Floats) -> Floats:
    """Rain and concentrations are judged by their roots or logarithms."""
    if not is_skewed(typical):
        return values
    low, middle, high = np.quantile(typical, [0.1, 0.5, 0.9])
    is_lognormal = low > 0 and np.cbrt(high) + 1.3 * np.cbrt(low) > 2.3 * np.cbrt(middle)
    return np.arcsinh(values / low) if is_lognormal else np.cbrt(values)


def without_wild_values(readings: Readings) -> Readings:
    """A large set is judged by its extremes, so it may take several rounds."""
    for _ in range(MOST_ROUNDS):
        crs = readings.footprints.crs
        sample = Sample.of(readings, crs, MOST_ROWS / max(len(readings), 1))
        left_out = LeftOut.of(sample)
        if left_out is None or not len(wild := left_out.wild_rows()):
            break
        kept = np.ones(len(readings), bool)
        kept[sample.row[wild]] = False
        readings = readings.keep(kept, WILD)
    return readings
