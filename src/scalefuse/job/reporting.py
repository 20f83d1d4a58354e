"""The report of a run."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from pydantic import BaseModel

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fitted import FittedModel
from scalefuse.fusion.target_grids import data_bounds
from scalefuse.fusion.targets import GridTarget, resolve_target
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.units import as_timedelta, floor_times
from scalefuse.job.schema import Job
from scalefuse.location import Location, redact
from scalefuse.progress import log
from scalefuse.report.frames import MOST_FRAMES, Projector, Slides
from scalefuse.report.page import diagnostic_plots, render
from scalefuse.store.formats import read_attributes
from scalefuse.validation.baselines import step_in_days
from scalefuse.validation.sampling import sample_observations

_MOST_MAPS = 4
_PACKAGES = ("scalefuse", "numpy", "scipy", "numba", "dask", "xarray", "zarr", "pyproj")


def write_report(job: Job, fitted: FittedModel, out: Location, runner: Runner) -> None:
    """Write `report.html` from what the folder holds."""
    notes: list[str] = []
    page = render(
        fitted,
        validation=_validation(job, fitted, out, runner, notes),
        slides=_slides(job, fitted, out, runner, notes),
        figures=diagnostic_plots(sample_observations(fitted, runner)),
        notes=notes,
        job=tomli_w.dumps(_as_given(job)),
        versions={name: version(name) for name in _PACKAGES}
        | {"Python": platform.python_version()},
    )
    (out / "report.html").write_bytes(page.encode(errors="replace"))
    log.info("Wrote %s", out / "report.html")


def _validation(
    job: Job, fitted: FittedModel, out: Location, runner: Runner, notes: list[str]
) -> dict[str, pd.DataFrame] | None:
    if not (job.validation.during_run or (out / "validation.csv").exists()):
        return None
    from scalefuse.job.validating import saved_validation, write_validation

    store = fitted.store
    if job.validation.during_run and not saved_validation(job, store, out, job.validation):
        write_validation(job, store, job.validation, out, runner, fitted)
    tables = saved_validation(job, store, out)
    if tables is None:
        notes.append(
            "validation.csv is of other observations or another model, so it is not shown."
        )
    return tables


def _slides(
    job: Job, fitted: FittedModel, out: Location, runner: Runner, notes: list[str]
) -> list[Slides]:
    store, step = fitted.store, step_in_days(job)
    maps: dict[str, GridTarget] = {}
    for name, target in job.targets.items():
        if target.path is None and len(maps) < _MOST_MAPS:
            resolved = resolve_target(target, job, store)
            if isinstance(resolved, GridTarget) and _is_current(out, name, resolved):
                maps[name] = resolved
            else:
                notes.append(f"{name}.zarr is missing or out of date. Run `scalefuse predict`.")
    projector = Projector(store, step, runner)
    if maps:
        most = MOST_FRAMES // len(maps)
        return [
            projector.slides(n, t.grid, t.times, out / f"{n}.zarr", most) for n, t in maps.items()
        ]
    west, south, east, north = data_bounds(job.crs, store)
    margin = max(east - west, north - south) / 25 or 1e-3
    edges = (
        np.array([low - margin, high + margin]) for low, high in ((west, east), (south, north))
    )
    first, last = store.summary.period
    moments = (
        np.linspace(first, last, MOST_FRAMES, dtype=np.int64).clip(first, last).astype("M8[ns]")
    )
    times = (
        np.unique(floor_times(moments, as_timedelta(step)))
        if store.description["temporal"]
        else None
    )
    return [projector.slides("Observations", Grid(job.crs, *edges), times, None, MOST_FRAMES)]


def _is_current(out: Location, name: str, target: GridTarget) -> bool:
    return bool(read_attributes(out / f"{name}.zarr"))


def _as_given(value: Any) -> Any:
    """The keys that the job set, from the parsed settings, so that no credential comes along."""
    if isinstance(value, BaseModel):
        given = [name for name in type(value).model_fields if name in value.model_fields_set]
        value = {name: getattr(value, name) for name in given}
    if isinstance(value, dict):
        shown = {
            key: item
            for key, item in value.items()
            if item is not None and key != "storage_options"
        }
        return {str(key): _as_given(item) for key, item in shown.items()}
    if isinstance(value, list | tuple):
        return [_as_given(item) for item in value]
    return value if isinstance(value, bool | int | float) else redact(str(value))
