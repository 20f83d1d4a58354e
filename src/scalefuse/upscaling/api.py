"""Upscaling from a user's table to a table of series."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.cluster.connect import connect
from scalefuse.errors import InputError, unknown_name
from scalefuse.geometry.units import parse_length
from scalefuse.geostat.models import KINDS, Variogram
from scalefuse.geostat.network import Network
from scalefuse.progress import log
from scalefuse.readers import SourceOptions
from scalefuse.upscaling import targets
from scalefuse.upscaling.estimator import Tuning
from scalefuse.upscaling.methods import METHODS, NO_SENSOR, Series, run_method
from scalefuse.upscaling.reading import Precision, read_network
from scalefuse.upscaling.selection import settle

_DRAWS_IN_ALL = 500_000
_FEWEST_DRAWS, _MOST_DRAWS = 20, 5000
_MOST_NODES = 100
_MOST_LOGGED = 5


def upscale(
    data: Any,
    *,
    value: str | None = None,
    bounds: Sequence[Any] | None = None,
    disc: Sequence[Any] | None = None,
    grid: str | None = None,
    footprints: Any = None,
    support: Any = None,
    method: str | Sequence[str] = "block-kriging",
    step: str | None = None,
    buffer: str | None = None,
    min_sensors: int = 1,
    error_sd: Precision = None,
    error_variance: Precision = None,
    class_column: str | None = None,
    variogram: Variogram | str = "exponential",
    nodes: int = 20,
    as_printed: bool = False,
    draws: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """The mean over each footprint at each time, from the sensors in it or within `buffer` of it.

    `data` is a path, a data frame or an xarray object; `reading` takes the keys of a job's source,
    such as `crs`, `sites` and `depth`. Give the footprints as `bounds`, a `disc` (x, y, radius), a
    named `grid`, or `footprints` (polygons, or centres with a `support`).

    The columns are `time`, `estimate`, `sd`, `sensors`, `sd_method` and `reason`, which says why a
    number is missing. `footprint` and `method` are added where there are several; "all" is every
    method.
    """
    methods = _method_names(method)
    _check_tuning(variogram, nodes, min_sensors, draws, seed)
    if sum(given is not None for given in (bounds, disc, grid, footprints)) != 1:
        raise InputError("give the footprint in one way: bounds, disc, grid or footprints.")
    if support is not None and footprints is None:
        raise InputError("a support goes with footprints, a table of centres. Give that too.")
    margin = 0.0 if buffer is None else parse_length(buffer)
    options = SourceOptions(path=data, value=value, **reading)
    with connect(workers=workers, scheduler=scheduler, small=True) as runner:
        errors = {"error_sd": error_sd, "error_variance": error_variance}
        network = read_network(options, runner, step=step, class_column=class_column, **errors)
        crs = options.crs or network.points.crs
        if bounds is not None:
            named = targets.rectangles(bounds, crs)
        elif disc is not None:
            named = targets.disc_at(disc, crs)
        elif grid is not None:
            named = targets.cells_with_sensors(grid, network.points)
        else:
            named = targets.given_footprints(footprints, support, crs)
        affordable = _DRAWS_IN_ALL // (2 * len(network.values) * len(named)) * 2
        draws = draws or min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)
        tuning = Tuning(variogram, nodes, as_printed, draws, seed)
        settings = [settle(network, footprint, margin, tuning) for _, footprint in named]
        results = {name: run_method(name, settings, min_sensors, runner) for name in methods}
    _require_an_estimate(results, network)
    for name, series in results.items():
        _report(name, series)
    is_listed = len(named) > 1 or grid is not None or footprints is not None
    table = _as_table(results, [name for name, _ in named], network)
    return table.drop(columns=["footprint"] * (not is_listed) + ["method"] * (len(methods) == 1))


def _method_names(method: str | Sequence[str]) -> list[str]:
    names = [method] if isinstance(method, str) else list(method)
    names = [name.strip().lower().replace("_", "-") for name in names]
    for name in names or [""]:
        if name not in (*METHODS, "all"):
            raise InputError(unknown_name("method", name, METHODS))
    return list(METHODS) if "all" in names else list(dict.fromkeys(names))


def _check_tuning(
    variogram: Variogram | str, nodes: int, min_sensors: int, draws: int | None, seed: int
) -> None:
    if not isinstance(variogram, Variogram) and variogram not in KINDS:
        raise InputError(unknown_name("variogram kind", variogram, KINDS))
    if not 2 <= nodes <= _MOST_NODES:
        raise InputError(f"nodes must lie between 2 and {_MOST_NODES}, not {nodes}.")
    if min_sensors < 1 or seed < 0 or (draws is not None and draws < 1):
        raise InputError("min_sensors and draws must be at least 1, and seed at least 0.")


def _require_an_estimate(results: dict[str, list[Series]], network: Network) -> None:
    series = [each for part in results.values() for each in part]
    if any(np.isfinite(each.estimate).any() for each in series):
        return
    reasons = Counter(reason for each in series for reason in each.reason)
    cause = next((reason for reason, _ in reasons.most_common() if reason != NO_SENSOR), None)
    if cause is not None:
        raise InputError(f"{network.origin}: no estimate can be made: {cause.rstrip('.')}.")
    x, y = network.points.x, network.points.y
    raise InputError(
        f"{network.origin}: {NO_SENSOR}. "
        f"The sensors span {x.min():.9g},{y.min():.9g},{x.max():.9g},{y.max():.9g} "
        f"(crs {network.points.crs:.40}). Check the footprint, or give a buffer."
    )


def _report(method: str, series: list[Series]) -> None:
    estimators = [each.estimator for each in series if each.estimator is not None]
    if len(series) == len(estimators) == 1:
        (only,) = estimators
        model = f" ({only.variogram})" * (only.variogram is not None)
        log.info("%s: %d sensors; sd: %s%s", method, len(only.network), only.sd_method, model)
    for warning in list(dict.fromkeys(e.warning for e in estimators if e.warning))[:_MOST_LOGGED]:
        log.warning("%s: %s", method, warning)
    reasons = Counter(reason for each in series for reason in each.reason[each.reason != ""])
    for reason, count in reasons.most_common(_MOST_LOGGED):
        log.warning("%s: %d of the rows lack a number: %s", method, count, reason)


def _as_table(results: dict[str, list[Series]], names: list[str], network: Network) -> pd.DataFrame:
    times = np.array(["NaT"], "datetime64[ns]") if network.times is None else network.times
    series = [each for part in results.values() for each in part]

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(each, field) for each in series])

    def labels(one_each: list[str]) -> Any:
        return pd.array(one_each, dtype="str").repeat(len(times))

    columns = {
        "time": np.tile(times, len(series)),
        **{field: joined(field) for field in ("estimate", "sd", "sensors")},
        "footprint": labels(names * len(results)),
        "method": labels([method for method in results for _ in names]),
        "sd_method": labels([s.estimator.sd_method if s.estimator else "" for s in series]),
        "reason": joined("reason"),
    }
    return pd.DataFrame(columns)
