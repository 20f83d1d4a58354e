"""Run the methods over footprints and times, as tasks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.geostat.network import Network
from scalefuse.geostat.pooled import spatial_variance
from scalefuse.upscaling import kriged, least_power, perturbed, weighted
from scalefuse.upscaling.estimator import Estimator, Setting
from scalefuse.upscaling.intervals import limits
from scalefuse.upscaling.record import Record

METHODS: dict[str, Callable[[Setting], Estimator]] = {
    "mean": weighted.arithmetic_mean,
    "lse": weighted.least_squares,
    "block-kriging": kriged.block_kriging,
    "lpe": least_power.plain_least_power,
    "gslpe": least_power.kriged_least_power,
    "idwlpe": least_power.distance_least_power,
    "ckt": kriged.truncated_power_kriging,
    "perturbed-kriging": perturbed.perturbed_kriging,
    "filtered-kriging": kriged.filtered_kriging,
}
NO_SENSOR = "no sensor lies in the footprint"
NUMBERS = ("estimate", "sd", "lower", "upper")


@dataclass(frozen=True)
class Series:
    """One method's result for one footprint, at every time of the network."""

    numbers: Floats
    """A row for each of `NUMBERS`."""
    sensors: Ints
    reason: Array
    """Why the estimate or the sd is missing; else empty."""
    estimator: Estimator | None


def run_methods(
    methods: list[str], settings: list[Setting], record: Record, min_sensors: int, runner: Runner
) -> dict[str, list[Series]]:
    """Fit each method to the settings' sample of times, and apply it to the whole record.

    A footprint that a method cannot serve gets NaN, with the reason.
    """
    prepared = [each for method in methods for each in runner.map(_prepare, settings, method)]
    estimators = [each if isinstance(each, Estimator) else None for each in prepared]
    plans = [
        (each, (estimator or setting).network.numbers)
        for each, estimator, setting in zip(prepared, estimators, cycle(settings))
    ]
    cost = max((estimator.cost for estimator in estimators if estimator), default=1)
    periods = record.by_period(partial(_apply_all, plans, min_sensors), cost)
    series = []
    for estimator, parts in zip(estimators, zip(*periods, strict=True), strict=True):
        numbers, sensors, reason = (np.concatenate(a, -1) for a in zip(*parts, strict=True))
        series.append(Series(numbers, sensors, reason, estimator))
    count = len(settings)
    return {method: series[n * count : (n + 1) * count] for n, method in enumerate(methods)}


def _prepare(setting: Setting, method: str) -> Estimator | str:
    if not len(setting.network):
        return NO_SENSOR
    try:
        estimator = METHODS[method](setting)
    except InputError as error:
        return str(error)
    return replace(estimator, network=estimator.network.during(np.empty(0, int)))


def _apply_all(
    plans: list[tuple[Estimator | str, Ints]], min_sensors: int, period: Network
) -> list[tuple[Floats, Ints, Array]]:
    return [_apply(estimator, period.take(sites), min_sensors) for estimator, sites in plans]


def _apply(estimator: Estimator | str, network: Network, fewest: int) -> tuple[Floats, Ints, Array]:
    sensors = np.isfinite(network.values).sum(axis=1)
    numbers = np.full((len(NUMBERS), len(sensors)), np.nan)
    if isinstance(estimator, str):
        return numbers, sensors, np.array([estimator], object).repeat(len(sensors))
    if (rows := sensors >= fewest).any():
        served = network.during(rows)
        estimate, sd = estimator.estimate(served)
        lower, upper = limits(estimator, served, estimate, sd)
        numbers[:, rows] = estimate, sd, lower, upper
    return numbers, sensors, _reasons(network.values, sensors, numbers[0], numbers[1], fewest)


def _reasons(values: Floats, sensors: Ints, estimate: Floats, sd: Floats, fewest: int) -> Array:
    missing = np.isnan(estimate) | np.isnan(sd)
    reason = np.full(len(values), "", object)
    count, unknown = sensors[missing], np.isnan(estimate[missing])
    causes = {
        "no sensor has a reading": count == 0,
        f"fewer than {fewest} sensors have a reading": count < fewest,
        "all sensors read the same: no variogram": spatial_variance(values[missing]) == 0,
        "too few sensors to fit a variogram": unknown,
    }
    cause = np.select(list(causes.values()), range(len(causes)), len(causes))
    reason[missing] = np.array([*causes, "one sensor gives no sd"], object)[cause]
    return reason
