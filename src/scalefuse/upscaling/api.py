"""Upscaling from a user's table to a table of series."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from scalefuse.arrays import Times
from scalefuse.cluster.connect import connect
from scalefuse.errors import InputError, unknown_name
from scalefuse.geometry.crs import LOCAL
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.named_grids import grid_name, named_grid
from scalefuse.geometry.units import parse_length
from scalefuse.geostat.models import KINDS, Variogram
from scalefuse.geostat.network import Network
from scalefuse.progress import log
from scalefuse.readers import SourceOptions
from scalefuse.readers.base.natural_limits import natural_limits
from scalefuse.targets.choosing import choose_target
from scalefuse.targets.footprints import described, disc_at, footprints_of, rectangles
from scalefuse.upscaling.estimator import Tuning
from scalefuse.upscaling.methods import METHODS, NO_SENSOR, NUMBERS, Series, run_methods
from scalefuse.upscaling.precision import Precision, StatedErrors
from scalefuse.upscaling.record import open_record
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
    at: Any = None,
    at_crs: Any = None,
    resolution: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """The mean over each footprint at each time, from the sensors in it or near it.

    Give the footprints in one way: `at`, `resolution`, `bounds`, `disc`, `grid` or `footprints`.

    Parameters
    ----------
    data : path, pandas.DataFrame or xarray object
        The readings, with their places and any times.
    value : str, optional
        Their column or variable, if there are several.
    bounds : tuple of float or list of tuple, optional
        A rectangle (west, south, east, north) or several; with a grid, its edges.
    disc : tuple, optional
        x, y and a radius, such as "200 m".
    grid : str, optional
        A named grid, as `at` takes it too.
    footprints : path, table or Shapely objects, optional
        Polygons or centres, as `at` takes them too.
    support : str or dict, optional
        The footprint round each centre, such as "9 km".
    method : str or list of str
        Any of "mean", "lse", "block-kriging", "lpe", "gslpe", "idwlpe", "ckt", "perturbed-kriging"
        and "filtered-kriging"; or "all".
    step : str, optional
        Average each sensor over steps of this length, such as "1 d".
    buffer : str, optional
        Also use sensors this near a footprint, such as "2 km".
    min_sensors : int
        Times with fewer get no estimate.
    error_sd : float, str or dict, optional
        The sensors' precision in the readings' units: a number, a column, or a number for each
        class.
    error_variance : float, str or dict, optional
        The same, squared.
    class_column : str, optional
        The column of those classes.
    variogram : str or Variogram
        A kind to fit, or a model.
    nodes : int
        The points that stand for a footprint, along its longer side.
    as_printed : bool
        Use Liu and Li's own form of their methods.
    draws : int, optional
        Of perturbed kriging; by default 5,000, and fewer for long series.
    seed : int
        Of those draws.
    workers : int, optional
        Local cores to use.
    scheduler : str, optional
        The address of a Dask scheduler.
    at : path, str, xarray object, table or Shapely objects, optional
        Polygons or centres, a raster or a named grid. Of a grid, the cells that hold a sensor are
        served.
    at_crs : str, optional
        The coordinate system of `at`, if it states none and is not the data's.
    resolution : str, optional
        The cell size of a new grid, such as "9 km" or "0.25 deg".
    **reading
        The keys of a `Source`, such as `crs`, `sites` and `depth`.

    Returns
    -------
    pandas.DataFrame
        A row for each method, footprint and `time`. `estimate`, `sd` and the 95 % limits `lower`
        and `upper` are in the readings' units. `sensors` counts those that reported, `sd_method`
        says how the sd was found, and `reason` why a number is missing. `footprint` and `method`
        are added where there are several. For a grid, `attrs["grid"]` has its system and edges.
        `attrs["notes"]` lists what the methods assumed or left out.

    Examples
    --------
    >>> from scalefuse.upscaling import upscale
    >>> import pandas as pd
    >>> sites = pd.DataFrame({"x": [10, 90, 10, 90], "y": [10, 10, 90, 90]})
    >>> table = pd.DataFrame({"time": pd.date_range("2024-05-01", periods=2)}).merge(sites, "cross")
    >>> table["sm"] = [0.20, 0.22, 0.24, 0.26, 0.30, 0.33, 0.33, 0.36]
    >>> series = upscale(table, value="sm", bounds=(0, 0, 100, 100), method="mean")
    >>> series[["time", "estimate", "lower", "upper"]].round({"lower": 3, "upper": 3})
            time  estimate  lower  upper
    0 2024-05-01      0.23  0.189  0.271
    1 2024-05-02      0.33  0.291  0.369
    """
    methods = _method_names(method)
    _check_tuning(variogram, nodes, min_sensors, draws, seed)
    listed = [given for given in (grid, footprints, at, resolution) if given is not None]
    if len(listed) + (disc is not None) + (bounds is not None and not listed) != 1:
        raise InputError(
            "give the footprint in one way: at, resolution, bounds, disc, grid or footprints."
        )
    if support is not None and footprints is None and at is None:
        raise InputError("a support goes with at, a table of centres. Give that too.")
    if grid is not None or (isinstance(at, str) and grid_name(at)):
        at = named_grid(grid or at)  # whole, so that cells keep the product's rows and columns
    margin = 0.0 if buffer is None else parse_length(buffer)
    options = SourceOptions(path=data, value=value, **reading)
    errors = StatedErrors.of(error_sd, error_variance, class_column)
    with (
        connect(workers=workers, scheduler=scheduler, small=True) as runner,
        open_record(options, step, errors, runner) as record,
    ):
        network = record.sample()
        crs, edges = options.crs or network.points.crs, cast(Any, bounds)
        keys = {"at_crs": at_crs, "support": support, "time_column": False, **options.habits()}
        keys["default_crs"] = LOCAL if crs == LOCAL else options.crs
        at = footprints if at is None else at
        target = choose_target(at, resolution, edges, network.points, crs, **keys)
        if target is not None:
            named = footprints_of(target, network.points)
        else:
            named = rectangles(edges, crs) if disc is None else disc_at(disc, crs)
        affordable = _DRAWS_IN_ALL // (2 * len(record.times) * len(named)) * 2
        draws = draws or min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)
        tuning = Tuning(variogram, nodes, as_printed, draws, seed)
        settings = [settle(network, footprint, margin, tuning) for _, footprint in named]
        results = run_methods(methods, settings, record, min_sensors, runner)
    _require_an_estimate(results, network)
    for name, series in results.items():
        _report(name, series)
    times = np.array(["NaT"]) if network.times is None else record.times
    table = _as_table(results, [name for name, _ in named], times.astype("datetime64[ns]"))
    in_units = ["estimate", "lower", "upper"]
    limits = natural_limits(network.variable, network.units, network.values)
    table[in_units] = np.clip(table[in_units].to_numpy(), *limits)
    table.attrs["notes"] = [f"{m}: {note}" for m, each in results.items() for note in _notes(each)]
    if isinstance(target, Grid):
        table.attrs["grid"] = described(target, network.points)
    is_listed = len(named) > 1 or target is not None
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
    if any(np.isfinite(each.numbers[0]).any() for each in series):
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


def _notes(series: list[Series]) -> list[str]:
    return [*filter(None, dict.fromkeys(s.estimator.warning for s in series if s.estimator))]


def _report(method: str, series: list[Series]) -> None:
    estimators = [each.estimator for each in series if each.estimator is not None]
    if len(series) == len(estimators) == 1:
        (only,) = estimators
        model = f" ({only.variogram})" * (only.variogram is not None)
        log.info("%s: %d sensors; sd: %s%s", method, len(only.network), only.sd_method, model)
    for note in _notes(series)[:_MOST_LOGGED]:
        log.info("%s: %s", method, note)
    reasons = Counter(reason for each in series for reason in each.reason[each.reason != ""])
    for reason, count in reasons.most_common(_MOST_LOGGED):
        log.warning("%s: %d of the rows lack a number: %s", method, count, reason)


def _as_table(results: dict[str, list[Series]], names: list[str], times: Times) -> pd.DataFrame:
    series = [each for part in results.values() for each in part]

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(each, field) for each in series], axis=-1)

    def labels(one_each: list[str]) -> Any:
        return pd.array(one_each, dtype="str").repeat(len(times))

    numbers = dict(zip(NUMBERS, joined("numbers"), strict=True))
    columns = {
        "time": np.tile(times, len(series)),
        "estimate": numbers["estimate"],
        "sd": numbers["sd"],
        "sensors": joined("sensors"),
        "footprint": labels(names * len(results)),
        "method": labels([method for method in results for _ in names]),
        "sd_method": labels([s.estimator.sd_method if s.estimator else "" for s in series]),
        "reason": joined("reason"),
    }
    return pd.DataFrame(columns | numbers)
