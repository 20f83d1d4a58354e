"""Run the methods over footprints and times, as tasks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.geostat.network import Network
from scalefuse.geostat.pooled import spatial_variance
from scalefuse.upscaling import kriged, least_power, perturbed, weighted
from scalefuse.upscaling.estimator import Estimator, Setting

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
_READINGS_PER_TASK = 250_000


@dataclass(frozen=True)
class Series:
    """One method's result for one footprint, at every time of the network."""

    estimate: Floats
    sd: Floats
    sensors: Ints
    reason: Array
    """Why the estimate or the sd is missing; else empty."""
    estimator: Estimator | None


def run_method(
    method: str, settings: list[Setting], min_sensors: int, runner: Runner
) -> list[Series]:
    """A footprint that the method cannot serve gets NaN, with the reason."""
    prepared = runner.map(_prepare, settings, method)
    plans = [_split(each, min_sensors) if isinstance(each, Estimator) else [] for each in prepared]
    tasks = [
        (each.estimate, each.network.during(rows))
        for each, plan in zip(prepared, plans, strict=True)
        if isinstance(each, Estimator)
        for rows in plan
    ]
    results = iter(runner.map(_estimate, tasks, label=method))
    series = []
    for setting, each, plan in zip(settings, prepared, plans, strict=True):
        values = (each if isinstance(each, Estimator) else setting).network.values
        estimate, sd = np.full((2, len(values)), np.nan)
        for rows in plan:
            estimate[rows], sd[rows] = next(results)
        sensors = np.isfinite(values).sum(axis=1)
        if isinstance(each, Estimator):
            reason = _reasons(values, sensors, estimate, sd, min_sensors)
            series.append(Series(estimate, sd, sensors, reason, each))
        else:
            series.append(Series(estimate, sd, sensors, np.full(len(values), each, object), None))
    return series


def _prepare(setting: Setting, method: str) -> Estimator | str:
    if not len(setting.network):
        return NO_SENSOR
    try:
        return METHODS[method](setting)
    except InputError as error:
        return str(error)


def _split(estimator: Estimator, min_sensors: int) -> list[Ints]:
    values = estimator.network.values
    rows = np.flatnonzero(np.isfinite(values).sum(axis=1) >= min_sensors)
    step = max(_READINGS_PER_TASK // (values.shape[1] * estimator.cost), 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _estimate(
    task: tuple[Callable[[Network], tuple[Floats, Floats]], Network],
) -> tuple[Floats, Floats]:
    estimate, network = task
    return estimate(network)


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
    reason[missing] = np.select(list(causes.values()), list(causes), "one sensor gives no sd")
    return reason
