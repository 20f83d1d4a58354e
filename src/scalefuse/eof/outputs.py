"""Rebuild estimates from interpolated patterns, as a table, lazy maps or Zarr."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats, Times
from scalefuse.cluster.lazy import shared_by_tasks
from scalefuse.cluster.runner import Runner
from scalefuse.eof.covariates import Covariates
from scalefuse.eof.interpolators import Interpolator, Points
from scalefuse.errors import InputError
from scalefuse.geometry.crs import positions
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.nodes import make_supports
from scalefuse.geometry.units import floor_times
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import Sites
from scalefuse.targets.footprints import mean_where_known
from scalefuse.targets.maps import MapWriter, chunk_slices, plain_chunks

if TYPE_CHECKING:
    import xarray as xr

_POINTS_PER_TASK, _AREAS_PER_TASK = 65_536, 256
_NODES_PER_AXIS = 16
_VALUES_PER_CHUNK = 2**21
_MOST_ROWS = 30_000_000


@dataclass(frozen=True)
class PatternField:
    """The estimate anywhere: each time's mean, plus the patterns there times its coefficients."""

    times: Times | None
    mean: Floats
    coefficients: Floats
    interpolator: Interpolator
    covariates: Covariates
    units: str | None
    step: np.timedelta64 | None
    limits: tuple[float, float]

    def patterns_at(self, points: Footprints, columns: list[Floats]) -> Floats:
        """Shape (points, modes); NaN for a point without coordinates."""
        metres = positions(points.x, points.y, points.crs, self.covariates.crs)
        placed = np.isfinite(metres.sum(axis=1))
        covariates = self.covariates.at(points.take(placed), [c[placed] for c in columns])
        found = np.full((len(points), self.coefficients.shape[1]), np.nan)
        found[placed] = self.interpolator(Points(metres[placed], covariates))
        return found

    def patterns_over(self, places: Footprints, columns: list[Floats]) -> Floats:
        """At points, or averaged over the nodes of wider places that have patterns."""
        if places.shape == "point":
            return self.patterns_at(places, columns)
        nodes = make_supports(places, _spacing(places))
        points = Footprints.of("point", nodes.x, nodes.y, nodes.crs)
        found = self.patterns_at(points, [np.repeat(c, nodes.counts) for c in columns])
        known = np.isfinite(found.sum(axis=1, keepdims=True))
        return mean_where_known(nodes, np.where(known, found, np.nan))

    def patterns_on(self, grid: Grid) -> Floats:
        """Shape (modes, rows, columns)."""
        found = self.patterns_at(grid.footprints(), [])
        return found.T.reshape(found.shape[1], *grid.shape)

    def columns_of(self, target: Sites | Grid) -> list[Floats]:
        for name in self.covariates.columns:
            if not (isinstance(target, Sites) and target.has(name)):
                raise InputError(
                    f"the targets have no column {name!r}. Add it, or give a raster as FILE:NAME."
                )
        return [target.numbers(n) for n in self.covariates.columns if isinstance(target, Sites)]

    def chunks(self, grid: Grid) -> tuple[int, int, int]:
        return plain_chunks(grid, _VALUES_PER_CHUNK)

    @property
    def attributes(self) -> dict[str, str]:
        return {"long_name": "EOF interpolation"} | ({"units": self.units} if self.units else {})


def site_table(field: PatternField, sites: Sites, runner: Runner) -> pd.DataFrame:
    """Each site at every time; or, if the table has times, each row at its own."""
    for name in {"estimate", "reason"}.intersection(sites.table.columns):
        raise InputError(f"at: the column {name!r} would be replaced. Rename it.")
    count, columns = len(field.mean), field.columns_of(sites)
    own_times = sites.time is not None and field.times is not None
    if not own_times and len(sites) * count > _MOST_ROWS:
        raise InputError(
            f"{len(sites)} sites at {count} times are too many rows. "
            "Give a longer step, or write a grid to Zarr."
        )
    each = _POINTS_PER_TASK if sites.footprints.shape == "point" else _AREAS_PER_TASK
    (shares,) = chunk_slices((len(sites),), (each,))
    parts = [(sites.footprints.take(rows), [c[rows] for c in columns]) for rows in shares]
    patterns = np.concatenate(runner.map(_patterns_at, parts, field))
    patterns_known = np.isfinite(patterns.sum(axis=1) + sites.footprints.x + sites.footprints.y)
    if own_times and sites.time is not None:
        row = np.arange(len(sites))
        when = pd.Index(field.times).get_indexer(floor_times(sites.time, field.step))
        estimate = field.mean[when] + (patterns * field.coefficients[when]).sum(axis=1)
        table = sites.table.copy()
    else:
        when, row = np.divmod(np.arange(count * len(sites)), len(sites))
        estimate = (field.mean[:, None] + field.coefficients @ patterns.T).ravel()
        table = sites.table.iloc[row].reset_index(drop=True)
    if "time" not in table:
        time = sites.time if own_times else None if field.times is None else field.times[when]
        table["time"] = np.datetime64("NaT", "ns") if time is None else time
    causes = {
        "the site has no coordinates, or lacks a covariate": ~patterns_known[row],
        "the network has no readings at this time": when < 0,
        "too few sites report at this time": np.isnan(field.mean[when]),
    }
    cause = np.select(list(causes.values()), range(1, len(causes) + 1), 0)
    table["estimate"] = np.where(cause == 0, estimate.clip(*field.limits), np.nan)
    if cause.any():
        table["reason"] = np.array(["", *causes], object)[cause]
        log.warning("%d rows have no estimate; the column reason says why", (cause > 0).sum())
    return table


def lazy_maps(field: PatternField, grid: Grid) -> "xr.Dataset":
    import dask
    import dask.array as da
    import xarray as xr

    field.columns_of(grid)
    shared, modes = shared_by_tasks(field)[0], field.coefficients.shape[1]

    def tile(rows: slice, columns: slice) -> da.Array:
        part = grid.window(rows, columns)
        task = shared.patterns_on(dask.delayed(part, traverse=False))
        return da.from_delayed(task, (modes, *part.shape), float)

    down, across = chunk_slices(grid.shape, field.chunks(grid)[1:])
    patterns = da.block([[tile(rows, columns) for columns in across] for rows in down])
    in_time = field.chunks(grid)[0]
    mean = da.from_array(field.mean, in_time)
    coefficients = da.from_array(field.coefficients, (in_time, -1))
    estimate = da.blockwise(
        _rebuild,
        "tyx",
        mean,
        "t",
        coefficients,
        "tm",
        patterns,
        "myx",
        limits=field.limits,
        concatenate=True,
        dtype=float,
    )
    variables = {
        "estimate": (("time", *grid.dimensions), estimate, field.attributes),
        "pattern": (("mode", *grid.dimensions), patterns),
        "coefficient": (("time", "mode"), field.coefficients),
        "spatial_mean": ("time", field.mean),
    }
    maps = xr.Dataset(variables, grid.coords() | {"mode": np.arange(modes) + 1})
    return maps.squeeze("time") if field.times is None else maps.assign_coords(time=field.times)


def write_maps(field: PatternField, grid: Grid, location: Location, runner: Runner) -> None:
    # Whatever can be refused is refused before an earlier map is cleared.
    field.columns_of(grid)
    field.patterns_on(grid.window(slice(1), slice(1)))
    leading = {} if field.times is None else {"time": field.times}
    writer = MapWriter.create(
        location,
        grid,
        {"estimate": field.attributes},
        leading=leading,
        chunks=field.chunks(grid)[1 - len(leading) :],
        attributes={"title": "EOF interpolation", "modes": field.coefficients.shape[1]},
    )
    _add_modes(field, grid, writer)
    down, across = chunk_slices(grid.shape, field.chunks(grid)[1:])
    # A task serves several chunks in time, as its patterns cost more than rebuilding one chunk.
    span = 8 * field.chunks(grid)[0]
    periods = [
        range(start, min(start + span, len(field.mean)))
        for start in range(0, len(field.mean), span)
    ]
    tasks = [(period, rows, columns) for rows in down for columns in across for period in periods]
    runner.map(_write_tile, tasks, runner.hold(_unchanged, [field])[0], grid, writer, label="maps")
    writer.finish()


def _add_modes(field: PatternField, grid: Grid, writer: MapWriter) -> None:
    """The series of the decomposition, and room for its patterns."""
    modes, units = field.coefficients.shape[1], {"units": field.units} if field.units else {}
    dated, when = (("time",), slice(None)) if field.times is not None else ((), 0)
    writer.add_series("spatial_mean", dated, units, field.mean[when])
    if modes:
        writer.add_series("mode", ("mode",), {}, np.arange(modes, dtype=np.int32) + 1)
        writer.add_series("coefficient", (*dated, "mode"), {}, field.coefficients[when])
        writer.add_layers("pattern", ("mode", *grid.dimensions), units, modes)


def _spacing(places: Footprints) -> float:
    """Polygons get the most nodes that they can have."""
    size = float(np.nanmedian(np.maximum(*places.size_in_metres())))
    return size / _NODES_PER_AXIS if places.outlines is None else 0.0


def _unchanged(field: PatternField) -> PatternField:
    return field


def _patterns_at(part: tuple[Footprints, list[Floats]], field: PatternField) -> Floats:
    return field.patterns_over(*part)


def _rebuild(
    mean: Floats, coefficients: Floats, patterns: Floats, limits: tuple[float, float]
) -> Floats:
    return np.clip(mean[:, None, None] + np.tensordot(coefficients, patterns, 1), *limits)


def _write_tile(
    task: tuple[range, slice, slice], field: PatternField, grid: Grid, writer: MapWriter
) -> None:
    period, rows, columns = task
    patterns, step = field.patterns_on(grid.window(rows, columns)), field.chunks(grid)[0]
    if period.start == 0 and len(patterns):
        writer.write((slice(None), rows, columns), {"pattern": patterns})
    for start in period[::step]:
        times = slice(start, min(start + step, period.stop))
        block = _rebuild(field.mean[times], field.coefficients[times], patterns, field.limits)
        if field.times is None:
            writer.write((rows, columns), {"estimate": block[0]})
        else:
            writer.write((times, rows, columns), {"estimate": block})
