"""Block means from values at sites, helped by covariates that are known on fine cells."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from scalefuse.arrays import Array, Bools, Floats, Ints
from scalefuse.errors import InputError, naming
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.supports import Supports, offsets_of
from scalefuse.geostat import Variogram, krige
from scalefuse.progress import log
from scalefuse.transfer.design import design_mean
from scalefuse.transfer.grouping import BlocksLike, resolve_blocks
from scalefuse.transfer.points import on_blocks
from scalefuse.transfer.samples import Samples, samples_over
from scalefuse.transfer.user_models import Fields, as_dataset, require_choice

Method = Literal[
    "stratified",
    "regression",
    "stratified-kriging",
    "external-drift",
    "regression-kriging",
    "zones",
]
Estimates: TypeAlias = dict[str, Floats]
_MOST_NODES = 400


@dataclass(frozen=True)
class _Survey:
    sites: Samples
    cell: Ints
    """The fine cell of each site."""
    grid: Grid
    covariates: Array
    """A row for each fine cell."""
    areas: sparse.csr_array
    """A row for each block that touches the grid."""
    variogram: Variogram | None

    @property
    def known(self) -> Bools:
        return ~pd.isna(self.covariates).any(axis=1)

    def share(self, cells: Bools, of: Bools) -> Floats:
        whole = self.areas @ (of * 1.0)
        return self.areas @ (cells * 1.0) / np.where(whole > 0, whole, np.nan)

    def covariate_means(self) -> Floats:
        known, area = self.known, self.areas @ (self.known * 1.0)
        sums = self.areas @ np.where(known[:, None], self.covariates, 0.0)
        return sums / np.where(area > 0, area, np.nan)[:, None]

    def classes(self) -> dict[object, Bools]:
        if self.covariates.shape[1] != 1:
            raise InputError("this method takes one map of classes as its covariate.")
        labels = self.covariates[:, 0]
        return {label: labels == label for label in np.unique(labels[self.known]).tolist()}

    def sites_by_block(self) -> list[Ints]:
        """The sites whose fine cell lies mostly in each block."""
        at_sites = self.areas[:, self.cell].toarray()
        inside = at_sites > 0.5 * at_sites.max(axis=1, keepdims=True)
        return [np.flatnonzero(row & self.known[self.cell]) for row in inside]

    def krige_part(
        self, cells: Bools, rows: Bools, values: Floats, variogram: Variogram, **drift: Floats
    ) -> tuple[Floats, Floats]:
        """From the sites `rows` to each block's part in `cells`; 0 where it has none."""
        part = (self.areas * cells).tocsr()
        part.eliminate_zeros()
        present, results = np.diff(part.indptr) > 0, np.zeros((2, part.shape[0]))
        if present.any():
            drift = {key: a[rows if key == "drift" else present] for key, a in drift.items()}
            points, supports = self.sites.take(rows).points, _supports(part[present], self.grid)
            kriged = krige(points, values[rows], supports, variogram, **drift)  # type: ignore[arg-type]
            results[:, present] = kriged.estimate, kriged.variance
        return results[0], results[1]

    def model_of(self, values: Floats, rows: Bools) -> Variogram:
        return self.variogram or self.sites.take(rows).variogram(values[rows])


def assisted_mean(
    samples: xr.DataArray,
    covariates: Fields,
    blocks: BlocksLike,
    *,
    method: Method,
    variogram: Variogram | None = None,
    crs: str | None = None,
) -> xr.Dataset:
    """The `estimate` of each block's mean and, for all but the last two methods, its `sd`.

    For a random sample, from each block's own sites: "stratified" (a map of classes) or
    "regression". For any sample: "stratified-kriging" (classes), "external-drift", or
    "regression-kriging" where the covariates have gaps. For very few sites: "zones", which gives
    each class the mean of its sites. `variogram` is that of the residual; it is fitted by default.
    """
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
        _Survey(sites, cell, raster.grid, table, overlap.areas.tocsr(), variogram)
    )
    results = {name: np.full(layout.sizes.size, np.nan) for name in found}
    for name, values in found.items():
        results[name][overlap.blocks] = values
    if lacking := int(np.isnan(results["estimate"]).sum()):
        log.warning(f"{lacking} blocks lack the sites or covariates for an estimate")
    return on_blocks(layout.sizes, samples, **results)


def _supports(areas: sparse.csr_array, grid: Grid) -> Supports:
    """Each row's cells as nodes; a fixed random choice of them where they are very many."""
    rng, counts = np.random.default_rng(0), np.diff(areas.indptr)
    pairs = zip(areas.indptr, counts, strict=False)
    chosen = [start + rng.permutation(count)[:_MOST_NODES] for start, count in pairs]
    weight = np.concatenate([areas.data[part] / areas.data[part].sum() for part in chosen])
    rows, columns = np.divmod(areas.indices[np.concatenate(chosen)], grid.shape[1])
    offsets, no_size = offsets_of(np.minimum(counts, _MOST_NODES)), np.zeros(len(weight))
    return Supports(grid.crs, offsets, grid.x[columns], grid.y[rows], weight, no_size, no_size)


def _regress(covariates: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Least-squares slopes, and the values less the covariates' effect."""
    centred = covariates - covariates.mean(axis=0)
    if len(values) <= centred.shape[1] or np.linalg.matrix_rank(centred) < centred.shape[1]:
        return np.full(centred.shape[1], np.nan), np.full(len(values), np.nan)
    slopes = np.linalg.lstsq(centred, values - values.mean())[0]
    return slopes, values - covariates @ slopes


def _stratified(survey: _Survey) -> Estimates:
    shares = {label: survey.share(cells, survey.known) for label, cells in survey.classes().items()}
    results = np.full((2, survey.areas.shape[0]), np.nan)
    for block, rows in enumerate(survey.sites_by_block()):
        sizes = {label: share[block] for label, share in shares.items() if share[block] > 0}
        strata = survey.covariates[survey.cell[rows], 0]
        if sizes and set(sizes) == set(strata.tolist()):
            mean = design_mean(survey.sites.values[rows], strata=strata, stratum_sizes=sizes)
            results[:, block] = mean["estimate"], mean["sd"]
    return {"estimate": results[0], "sd": results[1]}


def _regression(survey: _Survey) -> Estimates:
    means, results = survey.covariate_means(), np.full((2, survey.areas.shape[0]), np.nan)
    for block, rows in enumerate(survey.sites_by_block()):
        if (freedom := len(rows) - means.shape[1] - 1) >= 0:
            slopes, rest = _regress(survey.covariates[survey.cell[rows]], survey.sites.values[rows])
            variance = rest.var() / freedom if freedom else np.nan
            results[:, block] = rest.mean() + means[block] @ slopes, np.sqrt(variance)
    return {"estimate": results[0], "sd": results[1]}


def _zones(survey: _Survey) -> Estimates:
    estimate = np.zeros(survey.areas.shape[0])
    for cells in survey.classes().values():
        own, share = survey.sites.values[cells[survey.cell]], survey.share(cells, survey.known)
        estimate += np.where(share == 0, 0, share * (own.mean() if len(own) else np.nan))
    return {"estimate": estimate}


def _stratified_kriging(survey: _Survey) -> Estimates:
    """Each class has its own sites and variogram, and is independent of the others."""
    estimate, variance = np.zeros((2, survey.areas.shape[0]))
    for label, cells in survey.classes().items():
        rows, values = cells[survey.cell], survey.sites.values
        share = survey.share(cells, survey.known)
        with naming(f"class {label!r}, with {rows.sum()} sites"):
            part = survey.krige_part(cells, rows, values, survey.model_of(values, rows))
        estimate, variance = estimate + share * part[0], variance + share**2 * part[1]
    return {"estimate": estimate, "sd": np.sqrt(variance)}


def _detrended(survey: _Survey) -> tuple[Bools, Floats, Floats]:
    """The sites with covariates, the slopes, and the residual at every site."""
    rows, at_sites = survey.known[survey.cell], survey.covariates[survey.cell].astype(float)
    slopes = _regress(at_sites[rows], survey.sites.values[rows])[0] if rows.any() else [np.nan]
    if np.isnan(slopes).any():
        raise InputError("the covariates vary too little among the sites to fit their effect.")
    return rows, np.asarray(slopes), survey.sites.values - at_sites @ slopes


def _external_drift(survey: _Survey) -> Estimates:
    rows, _, residual = _detrended(survey)
    means, model = survey.covariate_means(), survey.model_of(residual, rows)
    drift = {"drift": survey.covariates[survey.cell], "target_drift": means}
    estimate, variance = survey.krige_part(survey.known, rows, survey.sites.values, model, **drift)
    unknown = np.where(np.isnan(means[:, 0]), np.nan, 0)
    return {"estimate": estimate + unknown, "sd": np.sqrt(variance) + unknown}


def _regression_kriging(survey: _Survey) -> Estimates:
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
    "stratified-kriging": _stratified_kriging,
    "external-drift": _external_drift,
    "regression-kriging": _regression_kriging,
    "zones": _zones,
}
