"""Least power estimation for p-normal sensors (Liu and Li 2017), plain and with spatial weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from scalefuse.arrays import Bools, Floats
from scalefuse.geostat.averages import average_between
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.network import Network, gap_patterns, mean_without_gaps
from scalefuse.geostat.system import bordered
from scalefuse.upscaling.estimator import Estimator, Setting
from scalefuse.upscaling.kriged import BlockSystem, kriging_with
from scalefuse.upscaling.weighted import sigma_squared, weighable_sensors, weighted_mean

Terms = Callable[[Floats, Floats], tuple[Floats, Floats | float]]
"""From the readings and the powers, the values and weights of the objective's terms."""

_NEAREST_SHARE = 0.01
"""A sensor at the centre would take all weight, so none counts as nearer than this of the size."""


def powers_of(values: Floats) -> Floats:
    """Each sensor's p, from the kurtosis of its series; 2 where that is below 3 or unknown."""
    centred = values - mean_without_gaps(values, axis=0)
    second, fourth = (mean_without_gaps(centred**n, axis=0) for n in (2, 4))
    kurtosis = fourth / np.where(second > 0, second**2, np.inf)
    return 9 / np.fmax(kurtosis, 3) ** 2 + 1


def plain_least_power(setting: Setting) -> Estimator:
    return _estimator(setting, lambda _: (_unweighted, None))


def kriged_least_power(setting: Setting) -> Estimator:
    def terms(usable: Setting) -> tuple[Terms, Variogram]:
        variogram = usable.variogram()
        system = BlockSystem.of(usable, variogram)
        if not usable.tuning.as_printed:
            return partial(_kriging_weighted, system), variogram
        places = usable.sensors.followed_by(usable.centre)
        covariance = average_between(variogram, places, places)
        covariance += variogram.nugget * np.eye(len(places))
        return partial(_as_printed, _kriging_rows, covariance), variogram

    return _estimator(setting, terms)


def distance_least_power(setting: Setting) -> Estimator:
    def terms(usable: Setting) -> tuple[Terms, None]:
        nodes = usable.sensors.followed_by(usable.centre).nodes
        printed = usable.tuning.as_printed
        distance = cdist(nodes if printed else nodes[-1:], nodes)
        nearness = 1 / np.maximum(distance, _NEAREST_SHARE * usable.size)
        if printed:
            np.fill_diagonal(nearness, 0)
            return partial(_as_printed, _distance_rows, nearness), None
        return partial(_weighted, nearness[0, :-1]), None

    return _estimator(setting, terms)


@dataclass(frozen=True)
class _Objective:
    terms: Terms
    powers: Floats
    own_variance: Floats

    def __call__(self, network: Network) -> tuple[Floats, Floats]:
        from scalefuse.kernels.methods.least_power import least_power

        p = self.powers
        q_squared = np.exp(gammaln(3 / p) - gammaln(1 / p))
        q_squared = q_squared / sigma_squared(self.own_variance, network)
        values, weights = self.terms(network.values, p)
        weights = np.ascontiguousarray(weights * q_squared ** (p / 2))
        return least_power(np.ascontiguousarray(values), weights, p)


def _estimator(
    setting: Setting, make_terms: Callable[[Setting], tuple[Terms, Variogram | None]]
) -> Estimator:
    setting, own_variance, warning = weighable_sensors(setting)
    terms, variogram = make_terms(setting)
    objective = _Objective(terms, powers_of(setting.network.values), own_variance)
    sd_method = "score interval with sensors taken as independent"
    linear = kriging_with(setting, variogram) if variogram else weighted_mean(setting, own_variance)
    linear = replace(linear, network=setting.network.during(np.empty(0, int)))
    return Estimator(
        objective, setting.network, sd_method, variogram, warning=warning, linear=linear
    )


def _unweighted(values: Floats, _: Floats) -> tuple[Floats, float]:
    return values, 1.0


def _weighted(weights: Floats, values: Floats, _: Floats) -> tuple[Floats, Floats]:
    return values, weights


def _kriging_weighted(system: BlockSystem, values: Floats, _: Floats) -> tuple[Floats, Floats]:
    return values, np.maximum(system.weights(np.isfinite(values)), 0)


def _as_printed(
    rows_of: Callable[[Floats], Floats], table: Floats, values: Floats, powers: Floats
) -> tuple[Floats, Floats]:
    """Each sensor regressed on the others and the footprint, which comes last in `table`.

    The term `|x_i - others_i - b_i x|^p` equals `|b_i|^p |(x_i - others_i) / b_i - x|^p`.
    """
    shifted, weights = np.full(values.shape, np.nan), np.zeros(values.shape)
    patterns, which = gap_patterns(np.isfinite(values))
    for number, present in enumerate(patterns):
        kept: Bools = np.append(present, True)
        rows = rows_of(table[np.ix_(kept, kept)])[:-1]
        cells = np.ix_(which == number, present)
        own = np.where(rows[:, -1] != 0, rows[:, -1], np.nan)
        shifted[cells] = (values[cells] - values[cells] @ rows[:, :-1].T) / own
        weights[cells] = np.abs(own) ** powers[present]
    return shifted, weights


def _kriging_rows(covariance: Floats) -> Floats:
    """The weights with which each point is kriged from all the others."""
    matrix = bordered(covariance / np.abs(covariance).max())
    precision = np.linalg.pinv(matrix, hermitian=True)[:-1, :-1]
    return np.eye(len(precision)) - precision / np.diag(precision)[:, None]


def _distance_rows(nearness: Floats) -> Floats:
    return nearness / nearness.sum(axis=1, keepdims=True)
