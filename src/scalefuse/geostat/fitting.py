"""Weighted least-squares fits of variogram models.

Nugget and variance enter linearly and have a closed form, so the search is over one number (the
range, or the power model's exponent) and needs no starting values.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, unknown_name
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.sample import SampleVariogram

WEIGHTS = ("pairs/distance^2", "pairs", "equal")
_TRIALS = 40
_EXPONENTS = (0.02, 1.98)
_SMOOTHNESSES = (0.1, 10.0)


def fit_variogram(
    sample: SampleVariogram,
    kind: str = "exponential",
    *,
    weights: str = "pairs/distance^2",
    nugget: float | None = None,
    smoothness: float | None = None,
) -> Variogram:
    """The model with the least weighted squared error. A `nugget` or `smoothness` given is held.

    The range is sought between a third of the first lag and ten times the last. The power model's
    range is set to the last lag.
    """
    if weights not in WEIGHTS:
        raise InputError(unknown_name("weights", weights, WEIGHTS))
    free = 2 + (nugget is None) + (kind == "matern" and smoothness is None)
    _check_fittable(sample, free)
    weight = {
        "pairs/distance^2": sample.pairs / sample.distance**2,
        "pairs": sample.pairs.astype(float),
        "equal": np.ones(len(sample)),
    }[weights]
    unit = Variogram(kind, variance=1.0, range=float(sample.distance.max()))

    def fit_sills(shape: Variogram) -> tuple[float, Variogram]:
        basis = shape.semivariance(sample.distance)
        jump, sill, loss = fit_nugget_and_variance(basis, sample.semivariance, weight, nugget)
        return float(loss), replace(shape, nugget=float(jump), variance=float(sill))

    def fit_range(shape: Variogram) -> tuple[float, Variogram]:
        limits = range_limits(sample.distance)
        return _search(lambda length: fit_sills(replace(shape, range=length)), *limits, _TRIALS)

    if kind == "power":
        return _search(lambda e: fit_sills(replace(unit, exponent=e)), *_EXPONENTS, _TRIALS)[1]
    if kind == "matern" and smoothness is None:
        return _search(lambda v: fit_range(replace(unit, smoothness=v)), *_SMOOTHNESSES, 8)[1]
    return fit_range(unit if smoothness is None else replace(unit, smoothness=smoothness))[1]


def range_limits(lags: Floats) -> tuple[float, float]:
    """Beyond these a range cannot be told from a nugget or from a straight line."""
    return float(lags.min()) / 3, float(lags.max()) * 10


def fit_nugget_and_variance(
    basis: Floats, semivariance: Floats, weight: Floats, nugget: float | None = None
) -> tuple[Floats, Floats, Floats]:
    """Nugget, variance (both at least 0) and loss of `nugget + variance * basis`.

    Bins are the last axis; the other axes broadcast.
    """

    def mean(terms: Floats) -> Floats:
        return (terms * weight).sum(axis=-1, keepdims=True) / weight.sum(axis=-1, keepdims=True)

    if nugget is None:
        centred = basis - mean(basis)
        spread = mean(centred**2)
        slope = mean(centred * semivariance) / np.where(spread > 1e-20, spread, np.inf)
        jump = np.maximum(mean(semivariance) - np.maximum(slope, 0) * mean(basis), 0)
    else:
        jump = np.full(1, nugget, float)
    sill = np.maximum(mean(basis * (semivariance - jump)) / mean(basis**2), 0)
    sill = np.where(sill > 1e-12 * jump, sill, 0.0)
    loss = mean((semivariance - jump - sill * basis) ** 2)
    return jump[..., 0], sill[..., 0], loss[..., 0]


def _check_fittable(sample: SampleVariogram, free: int) -> None:
    if len(sample) < free:
        raise InputError(
            f"a variogram with {free} free parameters cannot be fitted to {len(sample)} bins with "
            "pairs. Use more points or a longer cutoff, or give the variogram."
        )
    if not (sample.semivariance > 0).any():
        raise InputError(
            "a variogram cannot be fitted: no semivariance is above 0, as for values that are the "
            "same everywhere. Check the values, or give the variogram."
        )


def _search(
    fit: Callable[[float], tuple[float, Variogram]], low: float, high: float, trials: int
) -> tuple[float, Variogram]:
    """The least loss: a scan on the log scale, then Brent's method round its best."""
    grid = np.linspace(np.log(low), np.log(high), trials)
    scanned = [fit(float(np.exp(point))) for point in grid]
    best = int(np.argmin([loss for loss, _ in scanned]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, trials - 1)]
    refined = minimize_scalar(
        lambda point: fit(float(np.exp(point)))[0], bounds=around, options={"xatol": 1e-8}
    )
    return min(scanned[best], fit(float(np.exp(refined.x))), key=lambda found: found[0])
