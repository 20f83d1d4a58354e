"""The first pass of ingest: each piece of a source becomes a fragment of plain columns."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import shapely

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.fusion.model.spec import ErrorColumn, Setup, Source
from scalefuse.fusion.model.terms import COORDINATES
from scalefuse.fusion.rows.hashing import hash_columns, hash_places, hash_sites, normalised
from scalefuse.geometry.crs import positions
from scalefuse.geometry.footprints import Footprints, Shape
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, steps_of
from scalefuse.location import Location
from scalefuse.readers.base.readings import Piece, Readings
from scalefuse.store.columns import Columns, pack_columns, take_rows
from scalefuse.store.records import recorded

OFF_THE_CRS = "outside the area of domain.crs"
OUTSIDE_THE_PERIOD = "outside the period"
ERROR_VARIANCE = "error variance"
"""The column of per-row error variances; no covariate's name can hold a blank."""
_CENTRE = ("centre x", "centre y", "centre z", "centre day")
_ROWS_PER_SAMPLE, _FEWEST_SAMPLED = 64, 512


@dataclass(frozen=True)
class SourcePiece:
    name: str
    source: int
    piece: Piece
    start: np.datetime64 | None = None
    """Earlier rows are in the store already."""


@recorded("Fragment")
@dataclass(frozen=True)
class Fragment:
    """Where a piece's rows wait, and the little that the client needs to know of them."""

    name: str
    """Of its file in the staging folder."""
    source: int
    crs: str
    shape: Shape
    rows: int
    values_read: int
    dropped: Counter[str]
    units: str | None
    temporal: bool
    sample: Floats
    """Centres of the rows with the lowest keys."""
    pixel_size: float
    longest_span: int
    notes: tuple[str, ...]
    """What the reader assumed or converted."""


def wanted_columns(source: Source, covariate_columns: list[str]) -> list[str]:
    own = [source.error_variance.column] if isinstance(source.error_variance, ErrorColumn) else []
    return sorted({*covariate_columns, *own})


def stage_piece(
    task: SourcePiece, staging: Location, setup: Setup, covariate_columns: list[str]
) -> Fragment:
    name, readings = list(setup.sources)[task.source], task.piece.read()
    if task.start is not None and readings.time is not None:
        # The readers also keep spans that began before the start and reach past it.
        readings = readings.keep(readings.time >= task.start, OUTSIDE_THE_PERIOD)
    readings = _usable(readings, name, setup, covariate_columns)
    columns = _as_columns(readings, name, setup)
    inside = np.asarray(np.isfinite(centres_of(columns)).all(axis=1))
    columns = columns if inside.all() else take_rows(columns, inside)
    if readings.time is not None and setup.domain.step:
        columns = average_repeats(columns)
    rows, footprints = len(columns["key"]), readings.footprints
    lowest = _lowest(columns["key"], max(rows // _ROWS_PER_SAMPLE, _FEWEST_SAMPLED))
    fragment = Fragment(
        task.name,
        task.source,
        footprints.crs,
        footprints.shape,
        rows,
        int(inside.sum()),
        readings.dropped + Counter({OFF_THE_CRS: int((~inside).sum())}),
        readings.units,
        readings.time is not None,
        centres_of(take_rows(columns, lowest)),
        float(np.median(footprints.size_in_metres()[1])) if rows else 0.0,
        int(columns["duration"].max(initial=0)),
        readings.notes,
    )
    if rows:
        (staging / task.name).write_bytes(pack_columns(columns))
    return fragment


def _lowest(keys: Ints, count: int) -> Ints:
    chosen = np.argpartition(keys, count)[:count] if count < len(keys) else np.arange(len(keys))
    return chosen[np.argsort(keys[chosen])]


def order_by_key(key: Ints, *tie_breakers: Array) -> Ints:
    """As `np.lexsort`, but far faster where keys are hashes and seldom tie."""
    order = np.argsort(key)
    same = np.diff(key[order]) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same)) if len(key) else order
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort([column[rows] for column in (*tie_breakers[::-1], key)])]
    return order


def centres_of(columns: Columns) -> Floats:
    return np.column_stack([columns[name] for name in _CENTRE])


def covariate_column(name: str) -> str:
    return f"column {name}"


def footprints_of(columns: Columns, rows: Ints, crs: str, shape: Shape) -> Footprints:
    if shape == "polygon":
        return Footprints.of_polygons(shapely.from_wkb(columns["outline"][rows]), crs)
    return Footprints(crs, shape, *(columns[name][rows] for name in ("x", "y", "width", "height")))


def average_repeats(columns: Columns) -> Columns:
    """One row per sensor, place and step. Rows that are already averages count for their values."""
    columns = take_rows(columns, order_by_key(columns["key"], columns["site"], columns["value"]))
    key, site = columns["key"], columns["site"]
    starts = np.flatnonzero((np.diff(key, prepend=-1) != 0) | (np.diff(site, prepend=-1) != 0))
    if len(starts) == len(key):
        return columns
    averaged = take_rows(columns, starts)
    averaged["values"] = np.add.reduceat(columns["values"], starts)
    for name in columns:
        if name in ("value", ERROR_VARIANCE) or name.startswith(covariate_column("")):
            averaged[name] = (
                np.add.reduceat(columns[name] * columns["values"], starts) / averaged["values"]
            )
    return averaged


def _usable(readings: Readings, name: str, setup: Setup, covariate_columns: list[str]) -> Readings:
    """With the asked columns under their staged names, and without rows that lack them."""
    if not len(readings):
        return replace(readings, columns={})
    given, available = setup.sources[name].error_variance, readings.available_columns
    for column in covariate_columns:
        if column not in readings.columns:
            known = [*setup.covariates, *COORDINATES, *available]
            raise InputError(
                f"model terms: {unknown_name('covariate', column, known)} "
                f"Add [covariates.{column}], or a column of that name to sources.{name}."
            )
        readings = readings.keep(np.isfinite(readings.columns[column]), f"no value of {column}")
    columns = {covariate_column(column): column for column in covariate_columns}
    if isinstance(given, ErrorColumn):
        if given.column not in readings.columns:
            raise InputError(
                f"sources.{name}.error_variance: {unknown_name('column', given.column, available)}"
            )
        readings = readings.keep(np.isfinite(readings.columns[given.column]), "no error variance")
        variances = readings.columns[given.column]
        if (variances < 0).any():
            raise InputError(
                f"sources.{name}.error_variance: column {given.column!r} has negative values "
                f"({listing(np.unique(variances[variances < 0])[:3])}). A variance is 0 or more; "
                "leave unknown ones empty."
            )
        columns[ERROR_VARIANCE] = given.column
    transform = setup.variable.scale
    readings = readings.keep(transform.is_possible(readings.value), transform.refusal)
    return replace(
        readings, columns={staged: readings.columns[own] for staged, own in columns.items()}
    )


def _as_columns(readings: Readings, name: str, setup: Setup) -> Columns:
    footprints, none = normalised(readings.footprints), np.zeros(len(readings), np.int64)
    time = (
        none
        if readings.time is None
        else steps_of(readings.time, readings.duration, setup.domain.time_step).astype(np.int64)
    )
    duration = (
        none if readings.duration is None else readings.duration.astype("m8[ns]").astype(np.int64)
    )
    place = hash_places(footprints)
    centre = positions(footprints.x, footprints.y, footprints.crs, setup.crs)
    columns: dict[str, Array] = {
        "key": hash_columns(place, time, duration),
        "place": place,
        "site": hash_sites(name, place, readings.site),
        "time": time,
        "duration": duration,
        "values": none + 1,
        "value": np.asarray(readings.value, float),
        **{name: getattr(footprints, name) for name in ("x", "y", "width", "height")},
        **dict(zip(_CENTRE, [*centre.T, time / NANOSECONDS_PER_DAY], strict=True)),
        **{name: np.asarray(column, float) for name, column in readings.columns.items()},
    }
    if readings.site is not None:
        columns["site name"] = np.asarray(readings.site, object)
    if footprints.outlines is not None:
        columns["outline"] = shapely.to_wkb(footprints.outlines, hex=True)
    return columns
