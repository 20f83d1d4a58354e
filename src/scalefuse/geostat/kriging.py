"""Simple, ordinary and external-drift kriging between any supports."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.places import Places, Where, per_place, place_pair
from scalefuse.geostat.system import System

_ENTRIES_AT_ONCE = 2**21
_MOST_GLOBAL = 12_000


@dataclass(frozen=True)
class Kriged:
    """A row for each target. `estimate` has the columns of the values."""

    estimate: Floats
    variance: Floats

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.variance)


def krige(
    data: Where,
    values: ArrayLike,
    targets: Where,
    variogram: Variogram,
    *,
    mean: float | None = None,
    drift: ArrayLike | None = None,
    target_drift: ArrayLike | None = None,
    error_variance: ArrayLike = 0.0,
    neighbors: int | None = None,
    filter_nugget: bool = False,
    crs: str | None = None,
) -> Kriged:
    """Predict the mean over each target. Data and targets may be points or blocks.

    Args:
        data: Points (n, 2), blocks of nodes (n, nodes, 2) or Shapely polygons.
        values: A row for each of the data, with one column or several.
        targets: As `data`.
        variogram: The model. Its nugget belongs to points only.
        mean: A known mean, for simple kriging; by default kriging is ordinary.
        drift: Covariates of an external drift, a column each, averaged over the data.
        target_drift: The same over the targets. A target whose drift is missing gets NaN.
        error_variance: Of each observation. It is always filtered.
        neighbors: Limit each target to this many of its nearest observations.
        filter_nugget: Take the nugget as measurement error. Otherwise a target on an observed
            point returns the observation.
        crs: "EPSG:4326" for longitudes and latitudes; by default coordinates are metres.

    Returns:
        The estimate and its variance, a row for each target.
    """
    observed, wanted = place_pair(data, targets, crs, variogram)
    anomalies = checked_values(values, len(observed)) - (mean or 0.0)
    trend, target_trend = _trends(len(observed), len(wanted), mean, drift, target_drift)
    system = System.of(variogram, observed, error_variance, trend)
    columns = anomalies.reshape(len(observed), -1)
    estimate, variance = np.empty((len(wanted), columns.shape[1])), np.empty(len(wanted))
    for rows, weights, part in _solve(system, wanted, target_trend, neighbors, filter_nugget):
        estimate[rows], variance[rows] = weights @ columns, part
    return Kriged(estimate.reshape(len(wanted), *anomalies.shape[1:]) + (mean or 0.0), variance)


def kriging_weights(
    data: Where,
    targets: Where,
    variogram: Variogram,
    *,
    error_variance: ArrayLike = 0.0,
    filter_nugget: bool = False,
    crs: str | None = None,
) -> tuple[Floats, Floats]:
    """Ordinary kriging's weights, shape (targets, data), and its variances."""
    observed, wanted = place_pair(data, targets, crs, variogram)
    trend, target_trend = _trends(len(observed), len(wanted), None, None, None)
    system = System.of(variogram, observed, error_variance, trend)
    weights, variance = np.empty((len(wanted), len(observed))), np.empty(len(wanted))
    for rows, *solved in _solve(system, wanted, target_trend, None, filter_nugget):
        weights[rows], variance[rows] = solved
    return weights, variance


def leave_one_out(
    data: Where,
    values: ArrayLike,
    variogram: Variogram,
    *,
    mean: float | None = None,
    drift: ArrayLike | None = None,
    error_variance: ArrayLike = 0.0,
    crs: str | None = None,
) -> Kriged:
    """Each observation from all the others, by one inversion. The variance includes its noise."""
    observed = place_pair(data, data, crs, variogram)[0]
    count = len(observed)
    numbers = checked_values(values, count)
    trend, _ = _trends(count, count, mean, drift, drift)
    if count <= max(trend.shape[1], 1):
        raise InputError(f"{count} observations are too few to leave one out. Give more.")
    precision = System.of(variogram, observed, error_variance, trend).inverse()[:count, :count]
    variance = 1 / np.diag(precision)
    return Kriged(numbers - (variance[:, None] * precision) @ (numbers - (mean or 0.0)), variance)


def checked_values(values: ArrayLike, count: int) -> Floats:
    numbers = per_place(values, count, "values")
    if not np.isfinite(numbers).all():
        row = np.argwhere(~np.isfinite(numbers))[0, 0]
        raise InputError(f"values: row {row} (from 0) is missing. Leave such observations out.")
    return numbers


def _trends(
    count: int,
    target_count: int,
    mean: float | None,
    drift: ArrayLike | None,
    target_drift: ArrayLike | None,
) -> tuple[Floats, Floats]:
    if drift is None and target_drift is None:
        terms = int(mean is None)
        return np.ones((count, terms)), np.ones((target_count, terms))
    if drift is None or target_drift is None or mean is not None:
        raise InputError("give both drift and target_drift, and no mean with them.")
    here = np.column_stack([np.ones(count), per_place(drift, count, "drift")])
    there = np.column_stack(
        [np.ones(target_count), per_place(target_drift, target_count, "target_drift")]
    )
    if here.shape[1] != there.shape[1] or not np.isfinite(here).all():
        raise InputError("drift needs the columns of target_drift, and a number in every row.")
    if (np.ptp(here[:, 1:], axis=0) == 0).any():
        raise InputError("a drift is the same at all observations. Leave it out.")
    centre, spread = here[:, 1:].mean(axis=0), here[:, 1:].std(axis=0)
    for trend in (here, there):
        trend[:, 1:] = (trend[:, 1:] - centre) / spread
    return here, there


def _solve(
    system: System, targets: Places, trend: Floats, neighbors: int | None, filter_nugget: bool
) -> Iterator[tuple[slice, "Floats | sparse.csr_array", Floats]]:
    """Weights and variances, for a bounded number of targets at a time."""
    count = len(system.data)
    size = count if neighbors is None else min(neighbors, count)
    if size < max(trend.shape[1], 1):
        raise InputError(f"neighbors must be at least {max(trend.shape[1], 1)}, not {neighbors}.")
    if size > _MOST_GLOBAL:
        raise InputError(f"{size} observations are too many at once. Give neighbors, such as 50.")
    tree = KDTree(system.data.centres) if size < count else None
    inverse = system.inverse() if tree is None else np.empty(0)
    step = max(_ENTRIES_AT_ONCE // (size if tree is None else size**2), 1)
    for start in range(0, len(targets), step):
        rows = slice(start, min(start + step, len(targets)))
        part = targets.take(np.arange(rows.start, rows.stop))
        sets = None if tree is None else np.sort(tree.query(part.centres, range(1, size + 1))[1])
        cross, own = system.toward(part, sets, not filter_nugget)
        right = np.hstack([cross, trend[rows]])
        if sets is None:
            solution = right @ inverse
            weights = solution[:, :size]
        else:
            distinct, which = np.unique(sets, axis=0, return_inverse=True)
            solution = (right[:, None] @ system.local_inverses(distinct)[which.ravel()])[:, 0]
            entries = solution[:, :size].ravel(), sets.ravel(), np.arange(len(part) + 1) * size
            weights = sparse.csr_array(entries, shape=(len(part), count))
        yield rows, weights, np.maximum(own - np.einsum("ij,ij->i", solution, right), 0)
