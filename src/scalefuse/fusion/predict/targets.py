"""A job's target: its keys, and the grid or table that they stand for."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from pathlib import PurePath
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from scalefuse.arrays import Array, Floats, Times
from scalefuse.errors import InputError, listing, naming, unknown_name
from scalefuse.fusion.model import field_types as q
from scalefuse.fusion.model.dependencies import needed_columns
from scalefuse.fusion.model.spec import SavedSetup, Setup, check_period, edges_in, last_instant
from scalefuse.fusion.model.terms import COORDINATES
from scalefuse.fusion.predict.target_grids import (
    data_bounds,
    grid_like,
    grid_of_resolution,
    in_degrees,
)
from scalefuse.fusion.predict.timelines import check_columns, timeline_of
from scalefuse.geometry.crs import is_geographic
from scalefuse.geometry.date_line import narrowest_span
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.named_grids import GRID_NAMES, grid_name
from scalefuse.geometry.resolution import part_within
from scalefuse.geometry.units import (
    as_timedelta,
    floor_times,
    parse_duration,
    parse_length,
    steps_of,
)
from scalefuse.readers import Sites, TargetOptions, open_raster, read_sites
from scalefuse.readers.base.detect import split_name
from scalefuse.readers.base.footprint_keys import span_lengths, span_starts
from scalefuse.settings import ONE_OR_MANY
from scalefuse.store.observations import ObservationStore
from scalefuse.targets.batches import Batch, Extras, GridTarget, TableTarget
from scalefuse.targets.choosing import read_target
from scalefuse.targets.masks import Coverage, Mask, kept_by, read_mask

_WIDEST_ACROSS_THE_DATE_LINE = 270
MOST_TIMES = 5_000_000
MOST_VALUES, MOST_TABLE_ROWS = 10**11, 20_000_000


def _resolution(given: Any) -> Any:
    if not isinstance(given, str | None):
        raise ValueError(f'{given!r} has no unit. Write text such as "5 km" or "0.1 deg".')
    return given


def _like(given: Any) -> Any:
    if isinstance(given, str | os.PathLike | Grid | None) or hasattr(given, "to_dataframe"):
        return given
    raise ValueError(
        "give the name of a source, a covariate or a grid, or a raster file; in Python, also an "
        "xarray object. A table of sites goes in path."
    )


def _threshold(given: Any) -> float | str:
    with suppress(ValueError, TypeError):
        if isinstance(given, str) and given.strip().lower().startswith("p"):
            if 0 < (level := float(given.strip()[1:])) < 100:
                return f"p{level:g}"
        elif not isinstance(given, bool) and math.isfinite(float(given)):
            return float(given)
    raise ValueError(
        f"{given!r} is not allowed. Give a finite number in the variable's units, or a percentile "
        'between 0 and 100, such as "p20".'
    )


def _period(given: Any) -> Any:
    if isinstance(given, str | dict) or not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError("give a start and an end, such as [2015-04-01, 2017-03-31].")
    return tuple(given)


def _mask(given: Any) -> Any:
    names_no_file = isinstance(given, str) and (not given.strip() or grid_name(given))
    if isinstance(given, Number | dict) or names_no_file:
        raise ValueError(f"{given!r} is no mask. Give a file of polygons, or a raster.")
    return given


class Target(TargetOptions):
    """Where to predict. Give one of `resolution`, `like` and `path`.

    Examples
    --------
    >>> import scalefuse as sf
    >>> stations, satellite = sf.example_data()
    >>> sf.Target(resolution="5 km", start="2024-06-03")
    Target(resolution='5 km', start='2024-06-03')
    >>> sf.Target(like=satellite)
    Target(like=<DataArray 6 x 5 x 5>)
    >>> sf.Target(stations, as_seen_by="stations")
    Target(path=<DataFrame 72 x 5>, as_seen_by='stations')
    """

    resolution: Annotated[str | None, BeforeValidator(_resolution)] = None
    """A grid's cell size, such as "3 km"; on the sphere also "0.1 deg"."""
    like: Annotated[Any, BeforeValidator(_like)] = None
    """The grid of this source or covariate, or a named grid such as "EASE2_M09". Or the whole grid,
    but not the times, of a raster: "dem.tif", "maps.nc:ndvi" or in Python an xarray object."""
    bounds: q.Edges | None = None
    """The grid's west, south, east and north edges in the domain's CRS; by default the data's."""
    start: q.Moment | None = None
    """The first time, by default the data's. For a table, only if it has no times itself."""
    end: q.Moment | None = None
    """The last time, inclusive."""
    step: q.Duration | None = None
    """Between predicted times; by default `span`, else `domain.step`, else a day."""
    as_seen_by: str | None = None
    """Predict what this source would report, with its bias and errors."""
    quantiles: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], ONE_OR_MANY] = Field(
        default_factory=list
    )
    """Levels between 0 and 1. Each adds an output such as `quantile_0.5`, the median."""
    thresholds: Annotated[
        list[Annotated[float | str, BeforeValidator(_threshold)]], ONE_OR_MANY
    ] = Field(default_factory=list)
    """In the variable's units, each adds an output such as `probability_above_10`. A percentile of
    the `baseline`, such as "p20", adds `probability_below_p20`: the chance of drought."""
    baseline: Annotated[tuple[q.Moment, q.Moment], BeforeValidator(_period)] | None = None
    """A start and an end. Adds `anomaly`, `anomaly_sd` and `percentile`, against each place's own
    values in that period; for the time of year, if it holds two years or more."""
    filter: q.Duration | None = None
    """A time constant such as "20 d". The estimate becomes the mean of all steps so far, weighted
    by exp(-age / filter): the soil water index."""
    mask: Annotated[Any, BeforeValidator(_mask)] = None
    """Polygons; a raster that is 0 or empty outside; or a covariate's name, for where that has
    values. A cell or site whose centre lies outside is not predicted."""

    @property
    def extras(self) -> Extras:
        """Without the timeline, which follows the observations."""
        distinct = dict.fromkeys(self.thresholds)
        return Extras(
            tuple(dict.fromkeys(self.quantiles)),
            tuple(value for value in distinct if not isinstance(value, str)),
            tuple(float(text[1:]) for text in distinct if isinstance(text, str)),
        )

    def input_paths(self) -> list[Any]:
        is_file = isinstance(self.mask, str | os.PathLike)
        return super().input_paths() + ([split_name(os.fspath(self.mask))[0]] if is_file else [])

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        given = [key for key in ("resolution", "like", "path") if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                f"give exactly one of resolution, like and path, not {listing(given)}."
            )
        if self.resolution is not None and not in_degrees(self.resolution):
            parse_length(self.resolution)
        if self.path is None and (self.crs or self.support):
            raise ValueError(
                "a grid takes no crs or support: it is made of cells in domain.crs. Remove them."
            )
        if self.path is not None and self.bounds:
            raise ValueError("bounds are for grids. Remove them, or choose rows with where.")
        names = self.extras.names
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two numbers would both be written as {twice[0]}. Remove one.")
        if self.extras.percentiles and not self.baseline:
            raise ValueError(
                "a threshold that is a percentile needs a period to be taken from. Add baseline = "
                "[start, end]."
            )
        check_period(self.start, self.end)
        check_period(*self.baseline or (None, None))
        return self


def names_a_grid(given: Any, setup: Setup) -> bool:
    return isinstance(given, str) and bool(
        given in setup.sources or given in setup.covariates or grid_name(given)
    )


def takes_a_raster(target: Target, setup: Setup) -> bool:
    """Whether `like` is one. Text without a suffix is a name, even if it is mistyped."""
    if isinstance(target.like, str):
        return bool(PurePath(target.like).suffix) and not names_a_grid(target.like, setup)
    return target.like is not None


def raster_grid(target: Target, setup: Setup) -> Grid:
    """That of `like`, for a target that `takes_a_raster`."""
    reach = target.storage_options
    with naming("like"):
        grid = read_target(
            target.like, setup.crs, default_crs=setup.default_crs, storage_options=reach
        )
        if not isinstance(grid, Grid):
            raise InputError("this is a table, not a raster. Give it as path.")
    return grid


def check_target(target: Target, setup: Setup) -> None:
    """Refuse what can be seen to be wrong before any observation is read."""
    if target.as_seen_by is not None and target.as_seen_by not in setup.sources:
        raise InputError(f"as_seen_by: {unknown_name('source', target.as_seen_by, setup.sources)}")
    if takes_a_raster(target, setup):
        raster_grid(target, setup)
    elif target.like is not None and not names_a_grid(target.like, setup):
        known = [*setup.sources, *setup.covariates, *GRID_NAMES]
        raise InputError(f"like: {unknown_name('source, covariate or grid', target.like, known)}")
    _read_mask(target, setup)
    if target.start and target.end:
        first, last = np.datetime64(target.start, "ns"), last_instant(target.end)
        _count_times(first, last, _step(target, setup))
    if target.path is not None:
        may_lack = setup.learns_effects or isinstance(setup, SavedSetup)  # the store will tell
        _term_columns(read_sites(target, default_crs=setup.default_crs), setup, may_lack)
    elif bounds := target.bounds or setup.domain.bounds:
        grid = _grid(target, setup, edges_in(setup.crs, bounds))
        if target.start and target.end:
            _times(
                target,
                setup,
                (np.datetime64(target.start), last_instant(target.end)),
                math.prod(grid.shape),
                MOST_VALUES,
            )


def resolve_target(
    target: Target, setup: Setup, store: ObservationStore
) -> GridTarget | TableTarget:
    """Fill in the defaults, which follow the observations."""
    found, mask = _places_and_times(target, setup, store), _read_mask(target, setup)
    layers: Any = found if isinstance(found, GridTarget) else found.whole
    changes: dict[str, Any] = {}
    if mask is not None:
        with naming("mask"):
            places = found.grid if isinstance(found, GridTarget) else found.whole.places
            changes["kept"] = kept_by(mask, places)
    if target.baseline or target.filter:
        step = setup.domain.time_step or min(_step(target, setup), np.timedelta64(1, "D"))
        spans = found.durations if isinstance(found, GridTarget) else found.whole.duration
        timeline = timeline_of(target.baseline, target.filter, step, spans, store)
        changes["extras"] = replace(found.extras, timeline=timeline)
        if isinstance(found, TableTarget):
            check_columns(found.whole)
    layers = replace(layers, **changes)
    return layers if isinstance(found, GridTarget) else replace(found, whole=layers)


def masks_by_a_covariate(target: Target, setup: Setup) -> bool:
    return isinstance(target.mask, str) and target.mask in setup.covariates


def _read_mask(target: Target, setup: Setup) -> Mask | None:
    if target.mask is None:
        return None
    with naming("mask"):
        if masks_by_a_covariate(target, setup):
            options = setup.covariates[target.mask].model_copy(update={"antecedent": None})
            return Coverage(open_raster(options, default_crs=setup.default_crs))
        reach = target.storage_options
        return read_mask(
            target.mask, setup.crs, default_crs=setup.default_crs, storage_options=reach
        )


def _places_and_times(
    target: Target, setup: Setup, store: ObservationStore
) -> GridTarget | TableTarget:
    period = (
        tuple(store.summary.period.astype("datetime64[ns]")) if store.description.temporal else None
    )
    if target.path is not None:
        return _table_target(target, setup, period, store.description.has_moments)
    if (needed := needed_columns(setup)) and not store.description.has_moments:
        raise InputError(
            f"a grid has no values of {listing(needed)}, which the model takes from table columns. "
            "Give them as rasters under [covariates], or predict for a table that has these "
            "columns."
        )
    bounds = target.bounds or setup.domain.bounds
    grid = _grid(
        target, setup, edges_in(setup.crs, bounds) if bounds else default_bounds(setup.crs, store)
    )
    times, durations = (
        _times(target, setup, period, math.prod(grid.shape), MOST_VALUES)
        if period
        else (None, None)
    )
    adds_up = store.description.adds_up
    return GridTarget(grid, times, durations, target.as_seen_by, target.extras, adds_up)


def default_bounds(crs: str, store: ObservationStore) -> Bounds:
    """Round the observations; across the date line, if they lie on both sides of it."""
    west, south, _, north = bounds = data_bounds(crs, store)
    least, _, most, _ = store.summary.bounds
    if not is_geographic(crs) or most - least <= 180:
        return bounds
    longitudes = np.empty(0)
    for block in store.blocks:
        longitudes = np.union1d(longitudes, store.read(block).x)
        start, stop = narrowest_span(longitudes, longitudes)
        if stop - start > _WIDEST_ACROSS_THE_DATE_LINE:
            return bounds
    return start - (least - west), south, stop + (least - west), north


def _grid(target: Target, setup: Setup, bounds: Bounds) -> Grid:
    if target.resolution is not None:
        return grid_of_resolution(target.resolution, bounds, setup.crs)
    if not takes_a_raster(target, setup):
        return grid_like(target.like, bounds, setup)
    grid = raster_grid(target, setup)
    return part_within(grid, bounds, setup.crs, "like") if target.bounds else grid


def _term_columns(sites: Sites, setup: Setup, may_lack: bool) -> dict[str, Floats]:
    for name in needed_columns(setup):
        if not (sites.has(name) or may_lack):
            known = [*setup.covariates, *COORDINATES, *sites.table.columns]
            raise InputError(
                f"{unknown_name('covariate', name, known)} Add [covariates.{name}], or a column of "
                "that name."
            )
    return {name: sites.numbers_or_codes(name) for name in needed_columns(setup) if sites.has(name)}


def _table_target(
    target: Target, setup: Setup, period: tuple[np.datetime64, ...] | None, may_lack: bool
) -> TableTarget:
    sites = read_sites(target, default_crs=setup.default_crs)
    table, rows, time, duration = sites.table, np.arange(len(sites)), None, None
    times = durations = None
    if period and sites.time is not None:
        if target.start or target.end or target.step:
            raise InputError(
                "the table has its own times. Remove start, end and step, or set time_column = "
                "false."
            )
        duration = sites.duration
        time = steps_of(sites.time, duration, setup.domain.time_step)
    elif period:
        times, durations = _times(target, setup, period, len(sites), MOST_TABLE_ROWS)
        layer, rows = np.indices((len(times), len(sites))).reshape(2, -1)
        time, duration = times[layer], None if durations is None else durations[layer]
        table = table.iloc[rows].reset_index(drop=True)
        table.insert(table.shape[1], "predicted_time" if "time" in table else "time", time)
    columns = {name: column[rows] for name, column in _term_columns(sites, setup, may_lack).items()}
    names = None if sites.site is None else sites.site[rows]
    asked = target.as_seen_by, target.extras
    whole = Batch(sites.footprints, rows, time, duration, columns, names, *asked)
    is_frame = isinstance(target.path, pd.DataFrame | pd.Series)
    index = target.path.index[sites.positions[rows]] if is_frame else None
    return TableTarget(table, whole, index, times, durations)


def _step(target: Target, setup: Setup) -> np.timedelta64:
    return as_timedelta(parse_duration(target.step or setup.domain.step or "1 d"))


def _count_times(first: np.datetime64, last: np.datetime64, step: np.timedelta64) -> int:
    """In Python's integers: centuries overflow NumPy's nanoseconds."""
    start, stop, length = (int(each.astype(np.int64)) for each in (first, last, step))
    count = (stop - start) // max(length, 1) + 1
    if count > MOST_TIMES or stop - start >= 2**63:
        raise InputError(
            f"it has {count:,} times, and the limit is {MOST_TIMES:,} within 290 years. Shorten "
            "the period, or lengthen step."
        )
    return count


def _times(
    target: Target, setup: Setup, period: tuple[np.datetime64, ...], places: int, most: int
) -> tuple[Times, Array | None]:
    domain_step, step = setup.domain.time_step, _step(target, setup)
    first = (
        np.datetime64(target.start, "ns")
        if target.start
        else floor_times(np.array(period[:1]), step)[0]
    )
    last = last_instant(target.end) if target.end else max(period[1], first)
    if last < first:
        raise InputError(
            f"end ({target.end}) is before the first observation. Give a start as well."
        )
    count = _count_times(first, last, step)
    if count * places > most:
        raise InputError(
            f"{places:,} places at {count:,} times make {count * places:,} predictions, and the "
            f"limit is {most:,}. Shorten the period, lengthen step, or split the target."
        )
    times = np.unique(floor_times(first + np.arange(count) * step, domain_step))
    if target.span is None:
        return times, None
    times = np.unique(span_starts(target.span, times))
    durations = span_lengths(target.span, times)
    if target.step is None and len(times) > 1 and times[0] + durations[0] > times[1]:
        times = times[(times - times[0]) % durations[0] < times[1] - times[0]]  # end to end
    return times, span_lengths(target.span, times)
