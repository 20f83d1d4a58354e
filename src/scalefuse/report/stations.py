"""The stations on the maps, and the series that a click on one shows."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats, Ints, Times
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.figures import colour
from scalefuse.fusion.model.dependencies import needed_columns
from scalefuse.fusion.model.effects import Axis, axes_of, known_terms
from scalefuse.fusion.model.transforms import Z_95
from scalefuse.fusion.predict.outputs import predict_table
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import Target, resolve_target
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.geometry.crs import is_geographic, positions
from scalefuse.geometry.units import NANOSECONDS_PER_DAY
from scalefuse.readers.base.checks.units import mismatch
from scalefuse.store.observations import ObservationStore
from scalefuse.targets.batches import TableTarget
from scalefuse.validation.baselines import closest_in, station_blocks, step_in_days
from scalefuse.validation.splits import satellite_sources, station_sources

MOST_MARKED, _MOST_COUNTED = 2000, 200_000
_MOST_PREDICTIONS, _FEWEST_TIMES, _MOST_TIMES = 40_000, 20, 2000
_Line = tuple[str, int, Floats]
"""A name, the number of its source, and its values."""
_SENSOR = ["x", "y", "source", "site"]


@dataclass(frozen=True)
class Network:
    """All stations of a store."""

    sensors: pd.DataFrame
    """A row per sensor and place: `x`, `y`, `source`, `site` and `name`."""
    times: Ints
    is_whole: bool
    """False where there were too many to list."""

    @classmethod
    def of(cls, store: ObservationStore, runner: Runner) -> "Network":
        sources = station_sources(store)
        parts, times, listed = [pd.DataFrame(columns=[*_SENSOR, "name"])], np.empty(0, np.int64), 0
        for more, seen in runner.stream(_sensors, station_blocks(store, sources), store, sources):
            parts, times = [*parts[not listed :], more], np.union1d(times, seen)
            if (listed := listed + len(more)) > _MOST_COUNTED:
                parts = [pd.concat(parts).drop_duplicates(_SENSOR)]
                if (listed := len(parts[0])) > _MOST_COUNTED:
                    return cls(parts[0], times, is_whole=False)
        sensors = pd.concat(parts).drop_duplicates(_SENSOR)
        return cls(sensors.sort_values(["name", *_SENSOR], ignore_index=True), times, is_whole=True)

    @property
    def places(self) -> pd.DataFrame:
        """Sensors with the same coordinates are one station."""
        return self.sensors.drop_duplicates(["x", "y"]).reset_index(drop=True)

    @property
    def marked(self) -> pd.DataFrame:
        """None of a crowd, whose marks would hide the map."""
        places = self.places
        return places if len(places) <= MOST_MARKED else places[:0]


def _sensors(block: int, store: ObservationStore, sources: list[int]) -> tuple[pd.DataFrame, Ints]:
    rows = store.read(block)
    own = np.isin(rows.source, sources)
    table = pd.DataFrame({name: getattr(rows, name) for name in _SENSOR})
    table = table.assign(name=store.site_names(block))[own].drop_duplicates(_SENSOR)
    return table, np.unique(rows.time[own])


def station_series(
    fitted: FittedModel, network: Network, mapped: Times | None, runner: Runner
) -> dict[str, Any] | None:
    """For the page's script: each marked station's readings, pixels, estimate and bands.

    The times are the stations' and those that are `mapped`; of too many, those up to the last map.
    """
    store, places = fitted.store, network.marked
    if not len(places):
        return None
    times, is_cut = _times(network, mapped, len(places))
    readings, pixels = _observed(fitted, places, times, runner)
    estimates = _estimates(fitted, places, times, readings, runner)
    decimals = _decimals(readings["value"].to_numpy())
    names, stations = list(store.description.sources), []
    own = _sensor_lines(readings, names, network, len(times))
    overhead = [_pixel_lines(fitted, source, values, readings) for source, values in pixels.items()]
    for number, place in enumerate(places.itertuples()):
        lines = own[number] + [(name, source, values[number]) for name, source, values in overhead]
        stations.append(
            {
                "name": place.name or f"{place.x:.7g}, {place.y:.7g}",
                **{key: _listed(values[number], decimals) for key, values in estimates.items()},
                "sources": [
                    {"name": name, "colour": _colour(source), "values": _listed(values, decimals)}
                    for name, source, values in lines
                    if np.isfinite(values).any()
                ],
            }
        )
    return {
        "times": (times // 10**6).tolist() if store.description.temporal else None,
        "is_cut": is_cut,
        "has_estimates": bool(estimates),
        "stations": stations,
    }


def _colour(source: int) -> str:
    """As in the plots, whose black is kept for the estimate."""
    return colour(source % 6)


def _times(network: Network, mapped: Times | None, places: int) -> tuple[Ints, bool]:
    ahead = np.empty(0, np.int64) if mapped is None else mapped.astype("M8[ns]").astype(np.int64)
    times = np.union1d(network.times, ahead)
    most = int(np.clip(_MOST_PREDICTIONS // places, _FEWEST_TIMES, _MOST_TIMES))
    last = min(ahead.max(), network.times[-1]) if len(ahead) else network.times[-1]
    # A map far past the observations must not crowd them out.
    end = np.searchsorted(times, last, "right") + min(int((ahead > last).sum()), most // 4)
    return times[max(end - most, 0) :][:most], len(times) > most


def _observed(
    fitted: FittedModel, places: pd.DataFrame, times: Ints, runner: Runner
) -> tuple[pd.DataFrame, dict[int, Floats]]:
    """The stations' rows; and each satellite's nearest value by place and time."""
    store, step, crs = fitted.store, step_in_days(fitted.setup), fitted.store.description.crs
    where = positions(places["x"].to_numpy(float), places["y"].to_numpy(float), crs, crs)
    days = times / NANOSECONDS_PER_DAY
    # A composite's centre lies up to half a month from the days that it covers.
    reach = step + 16
    during = (store.boxes[:, 3] <= days[-1] + reach) & (store.boxes[:, 7] >= days[0] - reach)
    best, values = (
        {n: np.full(len(places) * len(times), start) for n in satellite_sources(store)}
        for start in (np.inf, np.nan)
    )
    parts, blocks = [], np.flatnonzero(during).tolist()
    axes = axes_of(fitted.setup.model.mean, store.description.categories)
    for rows, found in runner.stream(_observed_in, blocks, store, axes, where, times, step):
        parts.append(rows)
        for source, (entries, distance, value) in found.items():
            closer = distance < best[source][entries]
            best[source][entries[closer]] = distance[closer]
            values[source][entries[closer]] = value[closer]
    readings = pd.concat(parts).merge(places[["x", "y"]].reset_index(names="place"))
    return readings, {n: found.reshape(len(places), -1) for n, found in values.items()}


def _observed_in(
    block: int, store: ObservationStore, axes: list[Axis], where: Floats, times: Ints, step: float
) -> tuple[pd.DataFrame, dict[int, tuple[Ints, Floats, Floats]]]:
    rows = store.read(block)
    found: dict[int, tuple[Ints, Floats, Floats]] = {}
    own = rows.take(
        np.flatnonzero(np.isin(rows.source, station_sources(store)) & np.isin(rows.time, times))
    )
    readings = pd.DataFrame(
        {name: getattr(own, name) for name in (*_SENSOR, "value")}
        | {"layer": np.searchsorted(times, own.time)}
    )
    known = known_terms(axes, own)
    for axis in axes:
        terms = known[:, axis.columns]
        if axis.is_class:
            classes = np.array([*store.description.categories[axis.label.strip()], None], object)
            which = np.column_stack([1 - terms.sum(axis=1), terms]).argmax(axis=1)
            terms = classes[np.where(np.isnan(terms.sum(axis=1)), -1, which), None]
        readings[f"term {axis.label.strip()}"] = terms[:, 0]
    centres = np.column_stack(
        [where.repeat(len(times), axis=0), np.tile(times / NANOSECONDS_PER_DAY, len(where))]
    )
    for source in np.intersect1d(satellite_sources(store), rows.source).tolist():
        distance, value = closest_in(rows, source, centres, step)
        entries = np.flatnonzero(np.isfinite(distance))
        found[source] = entries, distance[entries], value[entries]
    return readings, found


def _sensor_lines(
    readings: pd.DataFrame, sources: list[str], network: Network, length: int
) -> dict[int, list[_Line]]:
    """By place. A sensor is named only where it stands with others."""
    names = dict(zip(network.sensors["site"], network.sensors["name"], strict=True))
    layer, value = readings["layer"].to_numpy(), readings["value"].to_numpy()
    sensors: dict[Any, Any] = readings.groupby(["place", "source", "site"]).indices
    company, lines = Counter(place for place, *_ in sensors), defaultdict(list)
    for (place, source, site), rows in sorted(sensors.items()):
        values = np.full(length, np.nan)
        values[layer[rows]] = value[rows]
        named = f": {names[site]}" if company[place] > 1 and names[site] else ""
        lines[place].append((sources[source] + named, int(source), values))
    return lines


def _pixel_lines(fitted: FittedModel, source: int, values: Floats, readings: pd.DataFrame) -> _Line:
    """Values in other units than the stations' are brought to theirs by the fitted biases."""
    names, accounts = zip(*fitted.store.description.sources.items(), strict=True)
    name, units = (
        f"{names[source]}, nearest pixel",
        accounts[station_sources(fitted.store)[0]].units,
    )
    keys, scale = fitted.values["sources"][names[source]], fitted.scale
    offset, change = (keys.get(bias, 0) for bias in ("additive_bias", "multiplicative_bias"))
    unlike = mismatch(values.ravel(), accounts[source].units, readings["value"].to_numpy(), units)
    if unlike and (offset or change):
        unbiased = scale.from_latent((scale.to_latent(values) - offset) / (1 + change))
        return f"{name}, with its bias removed", source, unbiased
    return name, source, values


def _estimates(
    fitted: FittedModel, places: pd.DataFrame, times: Ints, readings: pd.DataFrame, runner: Runner
) -> dict[str, Floats]:
    """By place and time. Empty where the covariates cannot be had."""
    setup = fitted.setup
    place, layer = np.indices((len(places), len(times))).reshape(2, -1)
    axes = ("lon", "lat") if is_geographic(setup.crs) else ("x", "y")
    table = pd.DataFrame(places[["x", "y"]].to_numpy(float)[place], columns=axes)
    if fitted.store.description.temporal:
        table["time"] = times[layer].astype("M8[ns]")
    # A plain column of the stations' table keeps its value on the days that they missed.
    known = readings.drop_duplicates(["place", "layer"]).set_index(["place", "layer"])
    known = known.reindex(pd.MultiIndex.from_arrays([place, layer]))
    for name in needed_columns(setup):
        if f"term {name}" not in known:
            return {}
        table[name] = known[f"term {name}"].groupby(place).ffill().groupby(place).bfill().to_numpy()
    try:
        keys: dict[str, Any] = {
            "x_column": axes[0],
            "y_column": axes[1],
            "site_column": False,
            "support": "point",
        }
        target = resolve_target(Target(path=table, crs=setup.crs, **keys), setup, fitted.store)
        assert isinstance(target, TableTarget)
        predicted = predict_table(target, Predictor.of(fitted, runner), runner)[0]
    except InputError:
        return {}
    found = {name: predicted[name].to_numpy() for name in ("estimate", "lower", "upper")}
    if "site_sd" in predicted:
        half, scale = Z_95 * predicted["site_sd"].to_numpy(), fitted.scale
        ends = scale.from_latent(np.array([-np.inf, np.inf]))
        found["site_lower"] = np.clip(found["estimate"] - half, *ends)
        found["site_upper"] = np.clip(found["estimate"] + half, *ends)
    return {name: values.reshape(len(places), -1) for name, values in found.items()}


def _decimals(values: Floats) -> int:
    """Enough for a thousandth of the usual spread."""
    spread = (float(np.std(values)) or float(np.abs(values).max())) if len(values) else 0
    return 2 - int(np.floor(np.log10(spread or 1)))


def _listed(values: Floats, decimals: int) -> list[float | None]:
    return [round(value, decimals) if abs(value) < np.inf else None for value in values.tolist()]
