"""Downscale rasters in files to a Zarr map: what `scalefuse downscale` does."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scalefuse.cluster.connect import connect
from scalefuse.cluster.runner import Runner
from scalefuse.downscaling.alignment import Problem, crop_to
from scalefuse.downscaling.cellwise import with_draws
from scalefuse.downscaling.coarse_stage import Solution
from scalefuse.downscaling.inputs import open_array
from scalefuse.downscaling.limits import LimitsLike, draw_coarse
from scalefuse.downscaling.maps import described_fit, jobs_of
from scalefuse.downscaling.tiles import Scene, Step, render
from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers.base.detect import split_name
from scalefuse.store.maps import MapWriter
from scalefuse.transfer.blocks import Window
from scalefuse.transfer.means import lasting_attributes
from scalefuse.transfer.rasters import required_raster

_MOST_CELLS_ON_THREADS = 20_000_000


@dataclass(frozen=True, kw_only=True)
class DownscaleRequest:
    coarse: str
    value: str | None
    covariates: Sequence[str]
    """Each is a path, with `:NAME` after it if the file has several variables."""
    out: str
    coefficients: Mapping[str, float] | None = None
    residual: Any = "kriging"
    limits: LimitsLike = None
    fill_gaps: bool = False
    pool: bool = False
    draws: int | None = None
    coarse_sd: float | None = None
    seed: int = 0
    crs: str | None = None


def downscale_files(
    request: DownscaleRequest, *, workers: int | None, scheduler: str | None
) -> None:
    out, sources = Location.of(request.out), [split_name(text) for text in request.covariates]
    for path in (request.coarse, *(path for path, _ in sources)):
        if f"{Location.of(path).url}/".startswith(f"{out.url}/"):
            raise InputError(f"{out} holds an input. Choose another --out.")
    if request.coarse_sd is not None and request.draws is None:
        raise InputError("--coarse-sd draws the means of an ensemble, so give --draws too.")
    coarse = open_array(request.coarse, request.value, request.crs)
    covariates: dict[str, xr.DataArray] = {}
    for path, name in sources:
        covariate = open_array(path, name, request.crs)
        name = str(name or covariate.name)
        covariates[f"{name}_{len(covariates) + 1}" if name in covariates else name] = covariate
    # Tasks carry their own part of the coarse map, which Dask takes for a mistake.
    warnings.filterwarnings("ignore", "Sending large graph")
    try:
        problem = _problem(coarse, covariates, request)
        small = problem.fine.size * len(problem.means) <= _MOST_CELLS_ON_THREADS
        with connect(workers=workers, scheduler=scheduler, small=small) as runner:
            seed = None if request.draws is None else request.seed
            solution = Solution.find(problem, runner, pool=request.pool, seed=seed)
            _write(solution, out, runner, with_sd=seed is None and request.residual == "kriging")
    except InputError as error:
        if not str(error).startswith(str(out)):
            error.args = (f"downscaling {Location.of(request.coarse)}: {error}",)
        raise
    log.info(f"wrote {out}")


def _problem(
    coarse: xr.DataArray, fine: Mapping[str, xr.DataArray], request: DownscaleRequest
) -> Problem:
    if request.coarse_sd is not None:
        options = {"limits": request.limits, "draws": request.draws, "seed": request.seed}
        coarse = draw_coarse(crop_to(coarse, fine), request.coarse_sd, **options)  # type: ignore[arg-type]
    elif request.draws is not None:
        coarse = with_draws(coarse, request.draws)
    return Problem.of(
        coarse,
        fine,
        relation=request.coefficients,
        residual=request.residual,
        limits=request.limits,
        fill_gaps=request.fill_gaps,
    )


def _write(solution: Solution, out: Location, runner: Runner, *, with_sd: bool) -> None:
    problem, described = solution.problem, lasting_attributes(solution.problem.coarse)
    variables = {"estimate": described} | ({"sd": described} if with_sd else {})
    grid = required_raster(problem.fine).crs_from(required_raster(problem.coarse)).grid
    try:
        writer = MapWriter.create(
            out,
            grid,
            variables,
            leading={str(dim): problem.coarse[dim].values for dim in problem.step_sizes},
            chunks=(*[1] * len(problem.step_sizes), *problem.scene.layout.tile_shape()),
            attributes=_summary(solution),
        )
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}.") from None
    runner.map(_write_tile, jobs_of(solution), problem.scene, writer, with_sd, label="Writing")
    writer.finish()


def _write_tile(
    job: tuple[tuple[int, ...], Step, Window], scene: Scene, writer: MapWriter, with_sd: bool
) -> None:
    index, step, window = job
    fields = render((step, window), scene, with_sd)[:, *[None] * len(index)]
    region = (*(slice(i, i + 1) for i in index), *window)
    writer.write(region, dict(zip(("estimate", "sd"), fields, strict=False)))


def _summary(solution: Solution) -> dict[str, Any]:
    """The fit as attributes: a number, or lists nested like the leading dimensions."""
    fit = described_fit(solution)
    slopes = {str(name): fit["coefficient"].sel(covariate=name) for name in fit["covariate"].values}
    typical = ", ".join(f"{name} {float(a.median()):.4g}" for name, a in slopes.items())
    log.info(f"{'median ' * (len(solution.steps) > 1)}coefficients: {typical}")
    if "residual_variance" in fit and fit["residual_variance"].isnull().all():
        log.warning("too few neighbouring coarse cells have values to tell the fine variance")

    def plain(array: xr.DataArray) -> Any:
        return np.where(np.isfinite(array.values), array.values, None).tolist()  # type: ignore[call-overload]

    summary = {str(name): plain(a) for name, a in fit.drop_vars("coefficient").items()}
    return {"coefficients": {name: plain(a) for name, a in slopes.items()}, **summary}
