"""The first pass of ingest: each piece of a source becomes a segment of the store's archive."""

from dataclasses import replace

import numpy as np
import shapely

from scalefuse.arrays import Array
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.fusion.ingest.digests import by_day, hash_readings
from scalefuse.fusion.ingest.sides import SIDE
from scalefuse.fusion.ingest.source_files import SourcePiece, file_numbers
from scalefuse.fusion.ingest.table_columns import levels_of
from scalefuse.fusion.model.spec import ErrorColumn, Setup
from scalefuse.fusion.rows.hashing import hash_places, hash_sites, normalised
from scalefuse.geometry.units import steps_of
from scalefuse.location import Location
from scalefuse.quantities.classes import codes_of
from scalefuse.quantities.codes import OUT_OF_RANGE
from scalefuse.readers.base.checks.sample import LINE
from scalefuse.readers.base.files import blaming
from scalefuse.readers.base.readings import Readings, concatenate
from scalefuse.store.archive import Segment, write_readings
from scalefuse.store.columns import Columns, join_rows

ERROR_VARIANCE = "error variance"
"""The column of per-row error variances; no covariate's name can hold a blank."""


def covariate_column(name: str) -> str:
    return f"column {name}"


def archive_piece(
    task: SourcePiece, store: Location, batch: str, setup: Setup, covariate_columns: list[str]
) -> Segment:
    name, files = list(setup.sources)[task.source], [file for file, _ in task.files]
    parts = [_usable(part, name, setup, covariate_columns) for part in task.piece.read_by_file()]
    with blaming(task.piece.files[0]):
        readings = concatenate(parts)
    columns = _as_columns(readings, name, setup)
    levels = {
        column: levels_of(readings.labels.get(column, columns[staged]), columns["site"])
        for column in covariate_columns
        if (staged := covariate_column(column)) in columns
    }
    columns |= {
        covariate_column(column): np.full(len(readings), np.nan)
        for column in covariate_columns
        if column not in levels and len(readings)
    }
    columns["file"] = np.repeat(file_numbers(files), [len(part) for part in parts])
    footprints = readings.footprints
    segment = Segment(
        name=f"{batch}-{task.name}",
        source=task.source,
        crs=footprints.crs,
        shape=footprints.shape,
        temporal=readings.time is not None,
        units=readings.units,
        variable=readings.variable,
        pixel_size=float(np.median(footprints.size_in_metres()[1])) if len(readings) else 0.0,
        notes=readings.notes,
        files=dict(task.files),
        dropped={f: +part.dropped for f, part in zip(files, parts, strict=True) if +part.dropped},
        days=np.empty((0, 3), np.int64),
        extremes=np.empty(0),
        over_time=readings.over_time,
        levels=levels,
        other_columns=readings.available_columns * (len(levels) < len(covariate_columns)),
    )
    blanks = [
        _identities(some, file, name, setup)
        for file, part in zip(files, parts, strict=True)
        for some in part.blanks
        if len(some)
    ]
    if blanks:
        write_readings(store, f"{segment.name}-blanks", join_rows(blanks))
        segment = replace(segment, blanks=f"{segment.name}-blanks")
    return write_segment(segment, columns, store)


def _identities(readings: Readings, file: str, name: str, setup: Setup) -> Columns:
    columns = _as_columns(readings, name, setup)
    columns["file"] = np.repeat(file_numbers([file]), len(readings))
    return {name: columns[name] for name in ("file", "site", "moment")}


def write_segment(segment: Segment, readings: Columns, store: Location) -> Segment:
    """Returns it with the days and extremes of these readings."""
    values = readings["value"]
    if len(values):
        write_readings(store, segment.name, readings)
    extremes = np.array([values.min(), values.max()] if len(values) else [])
    days = by_day(readings["time"], hash_readings(readings))
    return replace(segment, days=days, extremes=extremes)


def _usable(readings: Readings, name: str, setup: Setup, covariate_columns: list[str]) -> Readings:
    """With the asked columns under their staged names."""
    if not len(readings):
        return replace(readings, columns={})
    given, available = setup.sources[name].error_variance, readings.available_columns
    coded = {c: codes_of(readings.labels[c]) for c in covariate_columns if c in readings.labels}
    readings = replace(readings, columns=readings.columns | coded)
    columns = {covariate_column(c): c for c in covariate_columns if c in readings.columns}
    columns |= {"line": LINE} if LINE in readings.columns else {}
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
    # Only the job may say what the values are.
    faults = setup.sources[name].undeclared(setup.variable.name, readings.value, fills=False)
    readings = readings.keep_passing({c: ~bad for c, bad in faults.items() if c != OUT_OF_RANGE})
    transform = setup.variable.scale
    readings = readings.keep(transform.is_possible(readings.value), transform.refusal)
    return replace(
        readings, columns={staged: readings.columns[own] for staged, own in columns.items()}
    )


def _as_columns(readings: Readings, name: str, setup: Setup) -> Columns:
    footprints, none = normalised(readings.footprints), np.zeros(len(readings), np.int64)
    moment = time = duration = none
    if readings.time is not None:
        moment = readings.time.astype("datetime64[ns]").astype(np.int64)
        time = steps_of(readings.time, readings.duration, setup.domain.time_step).astype(np.int64)
    if readings.duration is not None:
        duration = readings.duration.astype("m8[ns]").astype(np.int64)
    place = hash_places(footprints)
    reals = {name: getattr(footprints, name) for name in ("x", "y", "width", "height")}
    reals |= {"value": readings.value, "line": np.full(len(readings), np.nan), **readings.columns}
    columns: dict[str, Array] = {
        "place": place,
        "site": hash_sites(name, place, readings.site),
        "moment": moment,
        "time": time,
        "duration": duration,
        **{name: np.asarray(column, float) for name, column in reals.items()},
    }
    if readings.side is not None and readings.side.any():
        columns[SIDE] = readings.side
    if readings.site is not None:
        columns["site name"] = np.asarray(readings.site, object)
    if footprints.outlines is not None:
        columns["outline"] = shapely.to_wkb(footprints.outlines, hex=True)
    return columns
