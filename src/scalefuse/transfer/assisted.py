"""Block means from values at sites, helped by covariates that are known on fine cells."""

from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from scalefuse.arrays import Bools, Floats
from scalefuse.errors import InputError
from scalefuse.geometry.footprints import Footprints
from scalefuse.geostat import (
    Coregionalization,
    Variogram,
    cokrige,
    fit_variogram,
    krige,
    sample_variogram,
)
from scalefuse.geostat.indicators import as_distribution
from scalefuse.progress import log
from scalefuse.transfer.design import design_mean
from scalefuse.transfer.grouping import BlocksLike, resolve_blocks
from scalefuse.transfer.points import on_blocks
from scalefuse.transfer.samples import Samples, samples_over
from scalefuse.transfer.strata import stratified_kriging
from scalefuse.transfer.survey import Survey
from scalefuse.transfer.user_models import Fields, as_dataset, require_choice

Method = Literal[
    "stratified",
    "regression",
    "stratified-kriging",
    "indicator-kriging",
    "external-drift",
    "co-kriging",
    "regression-kriging",
    "zones",
]
Estimates: TypeAlias = dict[str, Floats]
_MOST_SECONDARY_CELLS = 1500
_INDICATOR_CLASSES = 10


def assisted_mean(
    samples: xr.DataArray,
    covariates: Fields,
    blocks: BlocksLike,
    *,
    method: Method,
    variogram: Variogram | None = None,
    crs: str | None = None,
) -> xr.Dataset:
    """The mean of each block, from sites and maps.

    Parameters
    ----------
    samples : xarray.DataArray
        Values along one dimension, with coordinates x and y, or lon and lat.
    covariates : xarray.DataArray or xarray.Dataset
        A map of classes, or numeric maps.
    blocks : int, dict, xarray.DataArray, Zones or polygons
        As for `block_mean`.
    method : str
        For a random sample, from each block's own sites: "stratified" (classes) or "regression".
        For any sample: "stratified-kriging" or "indicator-kriging" (classes), "external-drift", or
        where the covariates have gaps "co-kriging" or "regression-kriging". For very few sites:
        "zones", the mean of each class's sites.
    variogram : Variogram, optional
        That of the residual; it is fitted by default. Indicator kriging and co-kriging always fit
        their own.
    crs : str, optional
        The system of x and y, if it is not that of the maps or blocks.

    Returns
    -------
    xarray.Dataset
        `estimate` on the blocks' dimensions, in the samples' units. All methods but indicator
        kriging, regression kriging and zones add an `sd`. Stratified kriging adds `likely_bias`,
        the size of the error if the sites were chosen for their values.

    Examples
    --------
    >>> from scalefuse.transfer import assisted_mean
    >>> import xarray as xr
    >>> where = {"x": ("site", [25.0, 75.0]), "y": ("site", [50.0, 50.0])}
    >>> samples = xr.DataArray([1.0, 4.0], where, "site")
    >>> axis = [12.5, 37.5, 62.5, 87.5]
    >>> fine = xr.DataArray([[0.0, 0.0, 1.0, 1.0]] * 4, {"y": axis, "x": axis})
    >>> assisted_mean(samples, fine, 4, method="zones").estimate.values
    array([[2.5]])
    """
    if variogram is not None and method in ("indicator-kriging", "co-kriging"):
        raise InputError(f"{method} fits several variograms of its own. Give none.")
    require_choice("method", method, _METHODS)
    maps = as_dataset(covariates)
    sites, raster = samples_over(samples, maps, crs)
    if set(maps.dims) != set(raster.dims):
        raise InputError("the covariates must be single maps. Select one time.")
    sites = sites if method in ("stratified", "regression") else sites.merged()
    if outside := int((sites.cells_in(raster.grid) < 0).sum()):
        log.warning(f"{outside} sites lie outside the covariates and are left out")
        sites = sites.take(sites.cells_in(raster.grid) >= 0)
    if not len(sites.values):
        raise InputError("no site lies on the covariates. Check the coordinate systems.")
    layers = [a.transpose(*raster.dims) for a in maps.values()]
    layout = resolve_blocks(layers[0], blocks)
    if tuple(layout.fine_sizes) != raster.dims:
        raise InputError(f"the blocks must span both {raster.dims[0]} and {raster.dims[1]}.")
    overlap = layout.overlap(tuple(slice(0, size) for size in raster.grid.shape))
    table = np.column_stack([layer.values.ravel() for layer in layers])
    cell = sites.cells_in(raster.grid)
    found = _METHODS[method](
        Survey(sites, cell, raster.grid, table, overlap.areas.tocsr(), variogram)
    )
    results = {name: np.full(layout.sizes.size, np.nan) for name in found}
    for name, values in found.items():
        results[name][overlap.blocks] = values
    if lacking := int(np.isnan(results["estimate"]).sum()):
        log.warning(f"{lacking} blocks lack the sites or covariates for an estimate")
    return on_blocks(layout.sizes, samples, **results)


def _regress(covariates: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Least-squares slopes, and the values less the covariates' effect."""
    centred = covariates - covariates.mean(axis=0)
    if len(values) <= centred.shape[1] or np.linalg.matrix_rank(centred) < centred.shape[1]:
        return np.full(centred.shape[1], np.nan), np.full(len(values), np.nan)
    slopes = np.linalg.lstsq(centred, values - values.mean())[0]
    return slopes, values - covariates @ slopes


def _stratified(survey: Survey) -> Estimates:
    shares = {label: survey.share(cells, survey.known) for label, cells in survey.classes().items()}
    results = np.full((2, survey.areas.shape[0]), np.nan)
    for block, rows in enumerate(survey.sites_by_block()):
        sizes = {label: share[block] for label, share in shares.items() if share[block] > 0}
        strata = survey.covariates[survey.cell[rows], 0]
        if sizes and set(sizes) == set(strata.tolist()):
            mean = design_mean(survey.sites.values[rows], strata=strata, stratum_sizes=sizes)
            results[:, block] = mean["estimate"], mean["sd"]
    return {"estimate": results[0], "sd": results[1]}


def _regression(survey: Survey) -> Estimates:
    means, results = survey.covariate_means(), np.full((2, survey.areas.shape[0]), np.nan)
    for block, rows in enumerate(survey.sites_by_block()):
        if (freedom := len(rows) - means.shape[1] - 1) >= 0:
            slopes, rest = _regress(survey.covariates[survey.cell[rows]], survey.sites.values[rows])
            variance = rest.var() / freedom if freedom else np.nan
            results[:, block] = rest.mean() + means[block] @ slopes, np.sqrt(variance)
    return {"estimate": results[0], "sd": results[1]}


def _zones(survey: Survey) -> Estimates:
    estimate = np.zeros(survey.areas.shape[0])
    for cells in survey.classes().values():
        own, share = survey.sites.values[cells[survey.cell]], survey.share(cells, survey.known)
        estimate += np.where(share == 0, 0, share * (own.mean() if len(own) else np.nan))
    return {"estimate": estimate}


def _indicator_kriging(survey: Survey) -> Estimates:
    """The mean of each block's distribution: that of its classes, plus the kriged departures."""
    rows = survey.known[survey.cell]
    sites, (present, supports) = survey.sites.take(rows), survey.parts(survey.known)
    quantiles = np.arange(1, _INDICATOR_CLASSES) / _INDICATOR_CLASSES
    if not rows.any():
        raise InputError("no site lies in a class. Check the map of classes.")
    levels = np.unique(np.quantile(sites.values, quantiles, method="lower"))
    below = (sites.values[:, None] <= levels) * 1.0
    departures, shares = below.copy(), np.zeros((len(present), len(levels)))
    for cells in survey.classes().values():
        own, share = cells[survey.cell][rows], survey.share(cells, survey.known)[:, None]
        usual = below[own].mean(axis=0) if own.any() else np.nan
        departures[own] -= usual
        shares += np.where(share == 0, 0, share * usual)
    for column, departure in zip(shares.T, departures.T, strict=True):
        if supports is not None and np.ptp(departure) > 1e-12:
            model = sites.variogram(departure)
            column[present] += krige(sites.points, departure, supports, model, mean=0).estimate
    chances = np.diff(as_distribution(shares), prepend=0, append=1)
    interval = np.searchsorted(levels, sites.values)
    totals, counts = (np.bincount(interval, w, len(levels) + 1) for w in (sites.values, None))
    typical = np.where(counts > 0, totals / np.maximum(counts, 1), sites.values.max(initial=0))
    return {"estimate": np.where(present, chances @ typical, np.nan)}


def _co_kriging(survey: Survey) -> Estimates:
    """The second variable is the covariates' fitted effect, at the sites and on a lattice."""
    rows, slopes, residual = _detrended(survey)
    sites, grid = survey.sites, survey.grid
    every = int(np.ceil(np.sqrt(survey.known.sum() / _MOST_SECONDARY_CELLS)))
    cells = np.arange(len(survey.known)).reshape(grid.shape)[
        every // 2 :: every, every // 2 :: every
    ]
    cells = np.setdiff1d(cells[survey.known[cells]], survey.cell)
    lattice = grid.footprints(*np.divmod(cells, grid.shape[1]))
    x, y = np.append(sites.x, lattice.x), np.append(sites.y, lattice.y)
    effect = np.append(sites.values - residual, survey.covariates[cells].astype(float) @ slopes)
    table = np.column_stack([np.append(sites.values, np.full(len(cells), np.nan)), effect])
    # The values are that effect plus a residual, so the many cells set the shape and the cross
    # variogram. A few sites alone would give both badly.
    points, known = Footprints.of("point", x, y, grid.crs), np.isfinite(effect)
    shared = Samples(x, y, effect, grid.crs).take(known).variogram(effect[known])
    sample = sample_variogram(sites.take(rows).points, residual[rows])
    exact = np.ptp(residual[rows]) <= 1e-12 * np.abs(sites.values).max()
    own = Variogram(variance=0, range=1) if exact else fit_variogram(sample, range=shared.range)
    sills, nuggets = (
        np.full((2, 2), both) + np.diag([alone, 0])
        for both, alone in ((shared.variance, own.variance), (shared.nugget, own.nugget))
    )
    model = Coregionalization(Variogram(variance=1, range=shared.range), sills, nuggets)
    supports = survey.parts(np.ones_like(survey.known))[1]
    assert supports is not None
    kriged = cokrige(points, table, supports, model)
    return {"estimate": kriged.estimate, "sd": kriged.sd}


def _detrended(survey: Survey) -> tuple[Bools, Floats, Floats]:
    """The sites with covariates, the slopes, and the residual at every site."""
    rows, at_sites = survey.known[survey.cell], survey.covariates[survey.cell].astype(float)
    slopes = _regress(at_sites[rows], survey.sites.values[rows])[0] if rows.any() else [np.nan]
    if np.isnan(slopes).any():
        raise InputError("the covariates vary too little among the sites to fit their effect.")
    return rows, np.asarray(slopes), survey.sites.values - at_sites @ slopes


def _external_drift(survey: Survey) -> Estimates:
    rows, _, residual = _detrended(survey)
    means, model = survey.covariate_means(), survey.model_of(residual, rows)
    drift = {"drift": survey.covariates[survey.cell], "target_drift": means}
    estimate, variance = survey.krige_part(survey.known, rows, survey.sites.values, model, **drift)
    unknown = np.where(np.isnan(means[:, 0]), np.nan, 0)
    return {"estimate": estimate + unknown, "sd": np.sqrt(variance) + unknown}


def _regression_kriging(survey: Survey) -> Estimates:
    """Trend plus kriged residual where there are covariates; plain kriging elsewhere."""
    rows, slopes, residual = _detrended(survey)
    known, values = survey.known, survey.sites.values
    kriged = survey.krige_part(known, rows, residual, survey.model_of(residual, rows))[0]
    share = survey.share(known, np.ones_like(known))
    estimate = share * (np.nan_to_num(survey.covariate_means() @ slopes) + kriged)
    if not known.all():
        rest = survey.krige_part(~known, np.ones_like(rows), values, survey.sites.variogram(values))
        estimate += (1 - share) * rest[0]
    return {"estimate": estimate}


_METHODS = {
    "stratified": _stratified,
    "regression": _regression,
    "stratified-kriging": stratified_kriging,
    "indicator-kriging": _indicator_kriging,
    "co-kriging": _co_kriging,
    "external-drift": _external_drift,
    "regression-kriging": _regression_kriging,
    "zones": _zones,
}
