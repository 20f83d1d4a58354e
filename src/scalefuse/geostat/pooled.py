"""The variogram of a small network of sites, pooled over its times."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import pdist

from scalefuse.arrays import Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geostat.fitting import fit_variogram
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.sample import SampleVariogram, variogram_of_sums

_FEWEST_SITES = 4
_SITES_FOR_HALF_REACH = 20
_LEAST_NUGGET_SHARE = 1e-8


@dataclass(frozen=True)
class PairBins:
    """Pairs of sites by distance. A sparse network needs all its pairs; a dense one, the near."""

    first: Ints
    second: Ints
    distance: Floats
    bin: Ints
    edges: Floats

    @classmethod
    def of(cls, points: Floats) -> Self:
        if len(points) < _FEWEST_SITES:
            raise InputError(
                f"a variogram cannot be fitted to {len(points)} sites; "
                f"it needs at least {_FEWEST_SITES}."
            )
        distance = pdist(points)
        if distance.max() == 0:
            raise InputError("a variogram cannot be fitted: all sites lie at one place.")
        cutoff = distance.max()
        if len(points) >= _SITES_FOR_HALF_REACH:
            # The quantile keeps a remote site from crowding the others into one bin.
            cutoff = min(cutoff / 2, np.quantile(distance[distance > 0], 0.75))
        near = distance <= cutoff * (1 + 1e-9)
        count = int(np.clip(near.sum() // 10, 6, 15))
        # Sites at one place count, as they show the nugget; at lag 0 their weight has no bound.
        distance = np.maximum(distance[near], cutoff / 100)
        which = np.minimum(np.ceil(distance / cutoff * count - 1e-9).astype(np.int64), count) - 1
        first, second = (sites[near] for sites in np.triu_indices(len(points), 1))
        return cls(first, second, distance, which, np.linspace(0, cutoff, count + 1))

    def sample(self, values: Floats) -> SampleVariogram:
        """From (times, sites) with gaps. Times count alike, whatever their spread."""
        values = values[spatial_variance(values) > 0]
        variance = spatial_variance(values)
        present = np.isfinite(values).astype(float)
        scaled = (values - np.nanmean(values, axis=1, keepdims=True)) / np.sqrt(variance)[:, None]
        scaled = np.nan_to_num(scaled) * np.sqrt(variance.mean() if len(values) else 0)
        own, i, j = (scaled**2).T @ present, self.first, self.second
        squares = np.maximum(own[i, j] + own[j, i] - 2 * (scaled.T @ scaled)[i, j], 0)
        pairs = (present.T @ present)[i, j]
        terms = (pairs, pairs * self.distance, squares)
        sums = np.array([np.bincount(self.bin, term, len(self.edges) - 1) for term in terms])
        return variogram_of_sums(self.edges, *sums)


def spatial_variance(values: Floats) -> Floats:
    """The variance over sites at each time: exactly 0 if they agree, NaN with fewer than two."""
    count = np.isfinite(values).sum(axis=1)
    shifted = values - np.fmin.reduce(values, axis=1, keepdims=True, initial=np.inf)
    mean = np.nansum(shifted, axis=1) / np.maximum(count, 1)
    squares = np.nansum((shifted - mean[:, None]) ** 2, axis=1)
    return np.where(count > 1, squares / np.maximum(count - 1, 1), np.nan)


def fit_pooled(
    bins: PairBins, values: Floats, kind: str = "exponential", *, range: float | None = None
) -> Variogram:
    """With a trace of nugget, so that sites at one place leave the kriging equations regular."""
    if not (spatial_variance(values) > 0).any():
        raise InputError("a variogram cannot be fitted: at no time do the sites' values differ.")
    model = fit_variogram(bins.sample(values), kind, range=range)
    return replace(model, nugget=max(model.nugget, _LEAST_NUGGET_SHARE * model.variance))
