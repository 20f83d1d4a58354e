"""Set the size of the sd by readings at the fine scale, which the coarse values cannot tell."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from scalefuse.arrays import Floats, Ints, Times
from scalefuse.cluster.runner import Runner
from scalefuse.downscaling.alignment import Problem
from scalefuse.downscaling.cellwise import DRAW
from scalefuse.downscaling.tiles import Scene, Step, render
from scalefuse.errors import InputError, naming
from scalefuse.geometry.crs import reproject
from scalefuse.progress import log
from scalefuse.quantities.units import are_unlike, require_conversion
from scalefuse.readers import XY_IN_METRES, SourceOptions, concatenate, default_beside, read_source
from scalefuse.transfer.blocks import Window

_WEIGHT_OF_THE_COARSE_VALUES = 2
"""In points."""
_FEWEST_POINTS = 5


def settled_by_points(
    points: Any, problem: Problem, steps: list[Step], touched: list[Ints], runner: Runner
) -> list[Step]:
    """All variances are scaled by one factor, so no estimate changes."""
    scene = problem.scene
    assert scene.lattice is not None
    grid = scene.lattice.fine
    options = points if isinstance(points, SourceOptions) else SourceOptions(path=points)
    with naming("points"):
        parts = read_source(options, default_crs=default_beside(grid.crs) or XY_IN_METRES)
        readings = concatenate(parts).without_limits()
        if are_unlike(readings.units, units := problem.coarse.attrs.get("units")):
            factor, offset = require_conversion(readings.units, str(units))
            readings = replace(readings, value=readings.value * factor + offset)
        for note in readings.notes:
            log.info("points: %s", note)
        places = readings.footprints
        rows, columns = grid.locate(*reproject(places.x, places.y, places.crs, grid.crs))
        number = _steps_of(readings.time, len(readings), problem)
    jobs, members = [], []
    for blocks, window in zip(touched, scene.layout.windows(), strict=True):
        down, across = rows - window[0].start, columns - window[1].start
        inside = (down >= 0) & (rows < window[0].stop) & (across >= 0) & (columns < window[1].stop)
        for step in np.unique(number[inside & (number >= 0)]):
            members.append(own := np.flatnonzero(inside & (number == step)))
            jobs.append((steps[step].cut_to(blocks), window, down[own], across[own]))
    scores = np.full(len(readings), np.nan)
    for own, (estimate, sd) in zip(members, runner.map(_at_cells, jobs, scene), strict=True):
        scores[own] = (readings.value[own] - estimate) / np.where(sd > 0, sd, np.nan)
    used = np.isfinite(scores)
    # A station's errors last from time to time, so it counts once.
    count = len(np.unique(rows[used] * grid.shape[1] + columns[used]))
    if count < _FEWEST_POINTS:
        raise InputError(
            f"points: only {count} fine cells with an estimate hold one, and it takes "
            f"{_FEWEST_POINTS}. Check their places and times."
        )
    freedom = count + _WEIGHT_OF_THE_COARSE_VALUES
    factor = (count * np.mean(scores[used] ** 2) + _WEIGHT_OF_THE_COARSE_VALUES) / freedom
    widening = special.stdtrit(freedom, 0.975) / special.ndtri(0.975)  # the factor is an estimate
    factor *= widening**2
    low, high = np.sqrt(freedom / special.chdtri(freedom, [0.05, 0.95])) / widening
    log.info(f"the points in {count} cells multiply the sd by {np.sqrt(factor):.3g}")
    return [_scaled(step, factor, (low, high)) for step in steps]


def _scaled(step: Step, factor: float, doubt: tuple[float, float]) -> Step:
    assert step.model is not None
    model = replace(step.model, variances=step.model.variances * factor, doubt=doubt)
    return replace(step, model=model, slope_covariance=step.slope_covariance * factor)


def _at_cells(job: tuple[Step, Window, Ints, Ints], scene: Scene) -> Floats:
    step, window, rows, columns = job
    return render((step, window), scene, with_sd=True)[:, rows, columns]


def _steps_of(times: Times | None, count: int, problem: Problem) -> Ints:
    """The nearest coarse time of that day, or else the one whose period holds it; -1 for none."""
    sizes = {dim: size for dim, size in problem.step_sizes.items() if dim != DRAW}
    if np.prod([*sizes.values()]) == 1 and (times is None or "time" not in sizes):
        return np.zeros(count, int)
    if times is None or [*sizes] != ["time"] or problem.coarse["time"].dtype.kind != "M":
        raise InputError("they need times, and the coarse values no other dimension than time.")
    order = np.argsort(problem.coarse["time"].values)
    stamps = problem.coarse["time"].values[order]
    before = np.searchsorted(stamps, times, side="right") - 1
    beside = np.clip([before, before + 1], 0, len(stamps) - 1)
    same_day = stamps[beside].astype("datetime64[D]") == times.astype("datetime64[D]")
    apart = np.where(same_day, np.abs((stamps[beside] - times).astype(float)), np.inf)
    period = np.median(np.diff(stamps)) if len(stamps) > 1 else np.timedelta64(0, "s")
    within = (before >= 0) & (times - stamps[before] < period)
    nearest = order[beside[apart.argmin(axis=0), np.arange(count)]]
    return np.where(same_day.any(axis=0), nearest, np.where(within, order[before], -1))
