"""Downscaling with covariates, as arrays or straight to Zarr."""

import uuid
from typing import Any

import numpy as np
import xarray as xr

from scalefuse.arrays import Floats
from scalefuse.cluster.connect import connect
from scalefuse.downscaling.alignment import Problem, Relation, Residual
from scalefuse.downscaling.cellwise import with_draws
from scalefuse.downscaling.coarse_stage import Solution
from scalefuse.downscaling.covariates import CovariatesLike
from scalefuse.downscaling.limits import LimitsLike
from scalefuse.downscaling.tiles import Step, render
from scalefuse.errors import InputError
from scalefuse.transfer.blocks import Window
from scalefuse.transfer.grouping import BlocksLike, coords_on
from scalefuse.transfer.means import lasting_attributes
from scalefuse.transfer.moments import Sampler
from scalefuse.transfer.rasters import raster_of


def covariate_downscale(
    coarse: xr.DataArray | float,
    covariates: CovariatesLike,
    *,
    relation: Relation = None,
    blocks: BlocksLike | None = None,
    residual: Residual = "kriging",
    limits: LimitsLike = None,
    fill_gaps: bool = False,
    pool: bool = False,
) -> xr.Dataset:
    """A fine `estimate` that follows the covariates and keeps every coarse mean.

    `relation` is a function of the covariates, or their coefficients by name. Without one, a
    linear relation is fitted at the coarse scale, for each time or with `pool` for all together.
    Between two rasters the residual is kriged, which gives an `sd`; otherwise, or with "flat",
    it is level in each block: `z = z2 + f(x) - <f(x)>`. Cells without covariates stay missing
    unless `fill_gaps`. `blocks` is needed only where the coordinates do not tell them.

    The call reads the covariates tile by tile. The result is lazy if one of them is Dask-backed.
    """
    problem = Problem.of(
        coarse,
        covariates,
        relation=relation,
        blocks=blocks,
        residual=residual,
        limits=limits,
        fill_gaps=fill_gaps,
    )
    with connect(small=True) as runner:
        solution = Solution.find(problem, runner, pool=pool)
    return _as_dataset(solution, with_sd=problem.scene.lattice is not None)


def covariate_ensemble(
    coarse: xr.DataArray | float,
    covariates: CovariatesLike,
    *,
    sampler: Sampler | None = None,
    draws: int | None = None,
    seed: int = 0,
    pool: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Equally likely fine fields along `draw`, each of which keeps the coarse means.

    `sampler` gives one draw's coefficients, or further arguments of a `relation` function.
    Without one, fitted coefficients are drawn from their uncertainty. A kriged residual is
    simulated. For uncertain means, pass the result of `draw_coarse`. The other `options` are
    those of `covariate_downscale`.
    """
    problem = Problem.of(with_draws(xr.DataArray(coarse), draws), covariates, **options)
    if sampler is not None and problem.slopes is not None and problem.scene.relation is None:
        raise InputError("the sampler draws the coefficients, so give no fixed ones as relation.")
    with connect(small=True) as runner:
        solution = Solution.find(problem, runner, pool=pool, sampler=sampler, seed=seed)
    return _as_dataset(solution, with_sd=False)


def jobs_of(solution: Solution) -> list[tuple[tuple[int, ...], Step, Window]]:
    """Every step and tile, in the order of the output's chunks."""
    indices = np.ndindex(*solution.problem.step_sizes.values())
    tiles = list(zip(solution.touched, solution.problem.scene.layout.windows(), strict=True))
    return [
        (index, step.cut_to(blocks), window)
        for index, step in zip(indices, solution.steps, strict=True)
        for blocks, window in tiles
    ]


def described_fit(solution: Solution) -> xr.Dataset:
    """The coefficients and the residual's covariance, by step."""
    problem, steps = solution.problem, solution.steps
    scene, dims, shape = problem.scene, [*problem.step_sizes], [*problem.step_sizes.values()]
    fit = xr.Dataset()
    if scene.relation is None:
        names = list(scene.covariates)
        slopes = np.reshape([step.slopes[: len(names)] for step in steps], (*shape, -1))
        fit = xr.Dataset({"coefficient": ((*dims, "covariate"), slopes)}, {"covariate": names})
    if scene.lattice is not None:
        models = [step.model for step in steps if step.model]
        ranges = [model.range * scene.lattice.metres for model in models]
        fit["residual_variance"] = dims, np.reshape([model.variance for model in models], shape)
        fit["residual_range"] = dims, np.reshape(ranges, shape), {"units": "m"}
    return fit


def _as_dataset(solution: Solution, with_sd: bool) -> xr.Dataset:
    import dask.array

    problem, jobs = solution.problem, jobs_of(solution)
    scene, sizes = problem.scene, problem.step_sizes
    names = ["estimate", "sd"][: 1 + with_sd]
    chunks = dask.array.core.normalize_chunks(
        (-1, *[1] * len(sizes), *scene.layout.tile_shape()),
        (len(names), *sizes.values(), *problem.fine.shape),
    )

    def tile(block_id: tuple[int, ...]) -> Floats:
        _, step, window = jobs[np.ravel_multi_index(block_id, tuple(map(len, chunks)))]
        return render((step, window), scene, with_sd)[:, *[None] * len(sizes)]

    name = f"downscale-{uuid.uuid4().hex}"
    fields = dask.array.map_blocks(tile, name=name, chunks=chunks, meta=np.empty(0), dtype=float)
    if not any(covariate.array.chunks for covariate in scene.covariates.values()):
        fields = fields.compute()
    dims, attributes = (*sizes, *problem.fine.dims), lasting_attributes(problem.coarse)
    variables = {name: (dims, fields[i], attributes) for i, name in enumerate(names)}
    coords = {
        **coords_on(problem.fine, problem.fine.dims, raster_of(problem.fine)),
        **{d: problem.coarse[d] for d in sizes if d in problem.coarse.coords},
    }
    return xr.Dataset(variables, coords).merge(described_fit(solution))
