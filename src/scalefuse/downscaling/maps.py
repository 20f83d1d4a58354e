"""Downscaling with covariates, as arrays or straight to Zarr."""

import uuid
from collections.abc import Sequence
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
from scalefuse.downscaling.targets import on_sites
from scalefuse.downscaling.tiles import Step, render
from scalefuse.errors import InputError
from scalefuse.geometry.grid import Bounds
from scalefuse.geostat.models import Variogram
from scalefuse.progress import log
from scalefuse.transfer.blocks import Window
from scalefuse.transfer.grouping import BlocksLike, coords_on
from scalefuse.transfer.means import lasting_attributes
from scalefuse.transfer.moments import Sampler
from scalefuse.transfer.rasters import raster_of, required_raster

_TOLERABLE_DOUBT = 1.36
"""Errors of this many times the sd leave 85 % within the 95 % limits."""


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
    categorical: str | Sequence[str] = (),
    numeric: str | Sequence[str] = (),
    variogram: Variogram | None = None,
    points: Any = None,
    at: Any = None,
    at_crs: Any = None,
    resolution: str | None = None,
    bounds: Bounds | None = None,
    support: Any = None,
) -> xr.Dataset:
    """A fine map that follows the covariates and keeps every coarse mean.

    Between two rasters the residual is kriged, which gives an `sd`; otherwise it is level in each
    block: `z = z2 + f(x) - <f(x)>`. The call reads the covariates tile by tile.

    Parameters
    ----------
    coarse : xarray.DataArray or float
        The means, with any further dimensions such as time.
    covariates : xarray.DataArray, xarray.Dataset or dict
        One fine array, or several by name.
    relation : callable, dict or str, optional
        A function of the covariates; their coefficients by name; "linear" (the default) to fit
        those at the coarse scale; or "auto" to choose curves and products by cross-validation, or
        no covariate if none helps.
    blocks : int, dict, Zones or polygons, optional
        As for `block_mean`. Needed only where the coordinates do not tell them.
    residual : str
        "kriging", or "flat" to level it in each block.
    limits : tuple, optional
        The least and the greatest value; None for either leaves it open. By default as the name and
        the units of `coarse` say; `(-inf, inf)` is none.
    fill_gaps : bool
        Estimate the cells that lack a covariate too.
    pool : bool
        Fit one relation for all times.
    categorical : str or list of str
        The covariates that hold class codes. Text, CF flags and a few whole numbers without
        units are taken so anyway.
    numeric : str or list of str
        The covariates that get one slope, though they look like class codes.
    variogram : Variogram, optional
        That of the residual between fine cells, in place of the inferred one.
    points : pandas.DataFrame, path or Source, optional
        Readings at the fine scale, which set the size of the sd.
    at : path, str, xarray object, table or Shapely objects, optional
        A raster or a named grid; or sites or polygons. By default the finest covariate's grid.
    at_crs : str, optional
        The system of `at` if it states none, or of a new grid.
    resolution : str, optional
        The cell size of a new grid, such as "100 m" or "0.01 deg".
    bounds : tuple of float, optional
        A grid's edges: west, south, east and north.
    support : str or dict, optional
        The footprint round each site of `at`, such as "1 km".

    Returns
    -------
    xarray.Dataset
        `estimate` and `sd` in the units of `coarse`, on its further dimensions and the fine ones,
        or along `site`. They are lazy if a covariate is Dask-backed. For each time there are also a
        `coefficient` by `covariate`, `residual_variance`, `residual_range` in metres, and
        `sd_factor_low` and `sd_factor_high`, between which the ratio of the real error to the sd
        probably lies.

    Examples
    --------
    >>> from scalefuse.downscaling import covariate_downscale
    >>> import numpy as np
    >>> import xarray as xr
    >>> coarse = xr.DataArray([[0.2, 0.3], [0.25, 0.4]], {"y": [20.0, 60.0], "x": [20.0, 60.0]})
    >>> axis = np.arange(5.0, 80, 10)
    >>> wet = xr.DataArray(np.random.default_rng(0).random((8, 8)), {"y": axis, "x": axis})
    >>> found = covariate_downscale(coarse, {"wet": wet}, relation={"wet": 0.1})
    >>> found.estimate.coarsen(x=4, y=4).mean().values
    array([[0.2 , 0.3 ],
           [0.25, 0.4 ]])
    """
    problem = Problem.of(
        coarse,
        covariates,
        relation=relation,
        blocks=blocks,
        residual=residual,
        limits=limits,
        fill_gaps=fill_gaps,
        categorical=categorical,
        numeric=numeric,
        variogram=variogram,
        points=points,
        at=at,
        at_crs=at_crs,
        resolution=resolution,
        bounds=bounds,
        support=support,
    )
    with connect(small=True) as runner:
        solution = Solution.find(problem, runner, pool=pool)
    return as_dataset(solution, with_sd=problem.scene.lattice is not None)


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
    """Equally likely fine fields, each of which keeps the coarse means.

    A kriged residual is simulated.

    Parameters
    ----------
    coarse : xarray.DataArray or float
        The means. For uncertain ones, pass the result of `draw_coarse`.
    covariates : xarray.DataArray, xarray.Dataset or dict
        One fine array, or several by name.
    sampler : callable, optional
        From a NumPy generator, gives a dict of one draw's coefficients, or of further arguments of
        a `relation` function. Without one, fitted coefficients are drawn from their uncertainty.
    draws : int, optional
        The size of the ensemble. If `coarse` has a dimension `draw`, that sets it.
    seed : int
        The same seed gives the same draws, however the input is chunked.
    pool : bool
        Fit one relation for all times.
    **options
        `relation`, `limits` and the others of `covariate_downscale`.

    Returns
    -------
    xarray.Dataset
        As from `covariate_downscale`, with the dimension `draw` first and no `sd`.

    Examples
    --------
    >>> from scalefuse.downscaling import covariate_ensemble
    >>> import numpy as np
    >>> import xarray as xr
    >>> coarse = xr.DataArray([[0.2, 0.3], [0.25, 0.4]], {"y": [20.0, 60.0], "x": [20.0, 60.0]})
    >>> axis = np.arange(5.0, 80, 10)
    >>> wet = xr.DataArray(np.random.default_rng(0).random((8, 8)), {"y": axis, "x": axis})
    >>> found = covariate_ensemble(coarse, {"wet": wet}, relation={"wet": 0.1}, draws=3)
    >>> found.estimate[:, :4, :4].mean(["y", "x"]).values
    array([0.2, 0.2, 0.2])
    """
    problem = Problem.of(with_draws(xr.DataArray(coarse), draws), covariates, **options)
    if (
        sampler is not None
        and (problem.choose or problem.slopes is not None)
        and problem.scene.relation is None
    ):
        raise InputError("the sampler draws the coefficients, so give no others as relation.")
    with connect(small=True) as runner:
        solution = Solution.find(problem, runner, pool=pool, sampler=sampler, seed=seed)
    return as_dataset(solution, with_sd=False)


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
        names = [term.label for term in scene.basis]
        slopes = np.reshape([step.slopes[: len(names)] for step in steps], (*shape, len(names)))
        fit = xr.Dataset({"coefficient": ((*dims, "covariate"), slopes)}, {"covariate": names})
    if scene.lattice is not None:
        models = [step.model for step in steps if step.model]
        ranges = [model.range * scene.lattice.metres for model in models]
        fit["residual_variance"] = dims, np.reshape([model.variance for model in models], shape)
        fit["residual_range"] = dims, np.reshape(ranges, shape), {"units": "m"}
        doubts = np.array([model.doubt for model in models])
        fit["sd_factor_low"], fit["sd_factor_high"] = ((dims, a.reshape(shape)) for a in doubts.T)
        _say_what_is_unknown(doubts, np.array([model.variance for model in models]), problem)
    return fit


def poorly_known(low: float, high: float) -> bool:
    return high > _TOLERABLE_DOUBT or low < 1 / _TOLERABLE_DOUBT


def _say_what_is_unknown(doubts: Floats, variances: Floats, problem: Problem) -> None:
    cure = "Give fine points or the residual's variogram"
    if problem.points is not None:
        cure = "Give more points"
    elif problem.variogram is not None:
        cure = "The coarse values contradict the variogram. Correct it, or give fine points"
    told = doubts[np.isfinite(doubts[:, 0])]
    if np.isnan(variances).all():
        log.warning(f"too few coarse cells have values to tell the sd. {cure}.")
    elif len(told):
        low, high = np.median(told, axis=0)
        if poorly_known(low, high):
            # Without either it nearly always is, and the result holds both factors.
            (log.info if problem.variogram is None and problem.points is None else log.warning)(
                "the variation inside a coarse cell is poorly known: real errors may be "
                f"{low:.2g} to {high:.2g} times the sd. {cure} to settle it."
            )


def as_dataset(solution: Solution, with_sd: bool) -> xr.Dataset:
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
    if problem.sites is None and not any(
        covariate.array.chunks for covariate in scene.covariates.values()
    ):
        fields = fields.compute()
    dims, attributes = (*sizes, *problem.fine.dims), lasting_attributes(problem.coarse)
    variables = {name: (dims, fields[i], attributes) for i, name in enumerate(names)}
    coords = {
        **coords_on(problem.fine, problem.fine.dims, raster_of(problem.fine)),
        **{d: problem.coarse[d] for d in sizes if d in problem.coarse.coords},
    }
    maps = xr.Dataset(variables, coords).merge(described_fit(solution))
    if problem.sites is None:
        return maps
    raster, above = required_raster(problem.fine), raster_of(problem.coarse)
    return on_sites(maps, raster if above is None else raster.crs_from(above), problem.sites)
