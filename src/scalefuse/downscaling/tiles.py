"""The work on one tile of fine cells at one time. Each function here is a task."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.downscaling.clipped_shifts import response_of, settle
from scalefuse.downscaling.covariates import FineCovariate
from scalefuse.downscaling.limits import Limits
from scalefuse.downscaling.residual import Lattice, Waves
from scalefuse.downscaling.subgrid import REACH, ResidualModel
from scalefuse.downscaling.terms import Term
from scalefuse.transfer.blocks import Blocks, Overlap, Window
from scalefuse.transfer.user_models import Labels, Model, cell_name, run_on_cells

_KEPT_OVERLAPS = 4


@dataclass(frozen=True, eq=False)
class Scene:
    """What all tiles and times share."""

    layout: Blocks
    labels: Labels
    covariates: Mapping[str, FineCovariate]
    relation: Model | None
    lattice: Lattice | None
    """None leaves the residual flat in each block."""
    limits: Limits
    fill_gaps: bool
    basis: tuple[Term, ...]
    """The terms, if there is no `relation`."""
    _overlaps: dict[Any, Overlap] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_overlaps": {}}

    def overlap(self, window: Window) -> Overlap:
        """The first few are kept: a small map is visited once for every time and pass."""
        key = tuple((part.start, part.stop) for part in window)
        overlap = self._overlaps.get(key) or self.layout.overlap(window)
        if len(self._overlaps) < _KEPT_OVERLAPS:
            self._overlaps[key] = overlap
        return overlap


@dataclass(frozen=True)
class Terms:
    """The fine fields that the estimate is linear in, at one time and for one draw."""

    layers: tuple[tuple[int, ...], ...]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    waves: Waves | None = None

    def read(self, scene: Scene, window: Window) -> tuple[Floats, Bools]:
        """A row for each term, 0 in the gaps; and the cells that have all covariates."""
        pairs = zip(scene.covariates.items(), self.layers, strict=True)
        values = {name: covariate.read(layer, window) for (name, covariate), layer in pairs}
        known = np.all([np.isfinite(a) for a in values.values()], axis=0)
        rows = [term.of(list(values.values())) for term in scene.basis]
        if (relation := scene.relation) is not None:
            parts = zip(scene.labels.items(), window, strict=True)
            labels = {dim: along[part] for (dim, along), part in parts}
            rows = [np.zeros(len(known))]
            rows[0][known] = run_on_cells(
                lambda **inputs: relation(**inputs, **self.parameters),
                {name: a[known] for name, a in values.items()},
                lambda i: f"fine {cell_name(labels, np.flatnonzero(known)[i])}",
            )
        if self.waves and scene.lattice:
            rows.append(self.waves.over(window, scene.lattice))
        terms = np.reshape(rows, (len(rows), len(known)))
        terms[:, ~known] = 0
        return terms, known


@dataclass(frozen=True)
class Tally:
    """A tile's sums, for the blocks that it touches."""

    blocks: Ints
    sums: Floats
    """Rows: the area to be estimated, the area with covariates, then each term times area."""
    owned: Floats
    """The largest share of one fine cell."""
    magnitude: Floats


def tally(job: tuple[Terms, Window], scene: Scene) -> Tally:
    (terms, known), overlap = job[0].read(scene, job[1]), scene.overlap(job[1])
    wanted, areas = known | scene.fill_gaps, overlap.areas
    owned = np.zeros(len(overlap.blocks))
    np.maximum.at(owned, areas.row, areas.data * (wanted / overlap.cell_areas)[areas.col])
    sums = np.array([overlap.total(row) for row in (wanted * 1.0, known * 1.0, *terms)])
    return Tally(overlap.blocks, sums, owned, np.abs(terms).max(axis=1))


@dataclass(frozen=True)
class Step:
    """All that turns the terms into an estimate, for all blocks or cut down to a tile's."""

    terms: Terms
    slopes: Floats
    slope_covariance: Floats
    means: Floats
    """NaN for blocks that have no value or bind no cell."""
    term_means: Floats
    residual: Floats
    """On the coarse grid; its first row and column there are `corner`."""
    model: ResidualModel | None
    correction: Floats
    corner: tuple[int, int] = (0, 0)

    def cut_to(self, blocks: Ints) -> Self:
        residual, corner, model = self.residual, self.corner, self.model
        if model is None or not len(blocks):
            residual = residual.ravel()[blocks]
        else:
            rows, columns = np.divmod(blocks, residual.shape[1])
            margin = REACH + 1
            corner = max(rows.min() - margin, 0), max(columns.min() - margin, 0)
            last = rows.max() + margin + 1, columns.max() + margin + 1
            box = slice(corner[0], last[0]), slice(corner[1], last[1])
            residual = residual[box]
            if model.roughness is not None:
                model = replace(model, roughness=model.roughness[box])
        return replace(
            self,
            means=self.means[blocks],
            term_means=self.term_means[:, blocks],
            residual=residual,
            model=model,
            correction=self.correction[blocks],
            corner=corner,
        )


@dataclass(frozen=True)
class Balance:
    """For the blocks that a tile touches."""

    shifts: Floats
    """Added to the corrections of those that lie wholly in it."""
    sums: Floats
    response: sparse.coo_array
    """How the sums follow the corrections."""


def balance(job: tuple[Step, Window, Bools, float], scene: Scene) -> Balance:
    """Under limits, first settle the `enclosed` blocks to within the tolerance."""
    step, window, enclosed, tolerance = job
    shifts: Floats = np.zeros(len(step.means))
    limits = scene.limits
    if not np.isfinite(step.means).any():
        return Balance(shifts, shifts, sparse.coo_array((len(shifts),) * 2))
    overlap = scene.overlap(window)
    values = _unclipped(step, scene, window, overlap, with_sd=False)[0]
    areas = overlap.areas.tocsr()
    areas.data[np.isnan(values)[areas.indices]] = 0
    areas.eliminate_zeros()
    shares = sparse.csr_array(
        (areas.data / overlap.cell_areas[areas.indices], areas.indices, areas.indptr), areas.shape
    )
    if not limits.unbounded:
        movable = enclosed & np.isfinite(step.means)
        shifts = settle(values, areas, shares, step.means, movable, limits, tolerance)
    sums = areas @ np.clip(values, limits.low, limits.high)
    return Balance(shifts, sums, response_of(values, areas, shares, limits).tocoo())


def render(job: tuple[Step, Window], scene: Scene, with_sd: bool) -> Floats:
    """The estimate and, if asked, the sd, stacked."""
    step, window = job
    shape = (1 + with_sd, *(part.stop - part.start for part in window))
    if not np.isfinite(step.means).any():
        return np.full(shape, np.nan)
    values, *sd = _unclipped(step, scene, window, scene.overlap(window), with_sd)
    return np.reshape([np.clip(values, scene.limits.low, scene.limits.high), *sd], shape)


def _unclipped(
    step: Step, scene: Scene, window: Window, overlap: Overlap, with_sd: bool
) -> list[Floats]:
    terms, known = step.terms.read(scene, window)
    binding = np.isfinite(step.means)
    share = overlap.spread(binding * 1.0)
    share[(share == 0) | ~(known | scene.fill_gaps)] = np.nan

    def level(by_block: Floats) -> Floats:
        return overlap.spread(np.where(binding, by_block, 0)) / share

    def levels() -> Floats:
        return np.reshape([level(means) for means in step.term_means], terms.shape)

    if scene.fill_gaps:
        terms = np.where(known, terms, levels())
    if scene.lattice is None or step.model is None:
        surfaces = [level(step.residual)]
    else:
        rows, columns = scene.lattice.positions(window)
        where = rows - step.corner[0], columns - step.corner[1]
        surfaces = scene.lattice.krige(step.residual, where, step.model, with_sd)
    estimate = step.slopes @ terms + surfaces[0] + overlap.spread(step.correction)
    for bound, beyond in ((scene.limits.low, -np.inf), (scene.limits.high, np.inf)):
        if (on_bound := step.means == bound).any():  # such a mean leaves its cells no choice
            estimate[overlap.spread(on_bound * 1.0) > 0] = beyond
    estimate[np.isnan(share)] = np.nan
    if not with_sd:
        return [estimate]
    contrast = terms - levels()
    from_slopes = np.einsum("ic,ic->c", step.slope_covariance @ contrast, contrast)
    return [estimate, np.sqrt(np.maximum(surfaces[1] + from_slopes, 0)) * ~np.isinf(estimate)]
