"""Check and line up the coarse values and the covariates."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np
import xarray as xr

from scalefuse.arrays import Floats
from scalefuse.downscaling.covariates import CovariatesLike, FineCovariate, by_name, finest
from scalefuse.downscaling.limits import Limits, LimitsLike
from scalefuse.downscaling.positions import box_around, positions_in
from scalefuse.downscaling.residual import Lattice
from scalefuse.downscaling.tiles import Scene
from scalefuse.errors import InputError, listing
from scalefuse.transfer.blocks import Blocks
from scalefuse.transfer.grouping import (
    BlocksLike,
    grid_blocks,
    on_same_cells,
    resolve_blocks,
)
from scalefuse.transfer.rasters import GriddedArray, raster_of, required_raster
from scalefuse.transfer.user_models import Model, by_keyword, cell_name, labels_of, require_choice

Relation: TypeAlias = Model | Mapping[str, float] | None
Residual = Literal["kriging", "flat"]
_PROBES = 257


@dataclass(frozen=True, eq=False)
class Problem:
    scene: Scene
    coarse: xr.DataArray
    """In memory, with the blocks' dimensions last."""
    fine: xr.DataArray
    """A covariate's layer: the fine cells' coordinates."""
    slopes: Floats | None
    """Those given, if any."""

    @classmethod
    def of(
        cls,
        coarse: xr.DataArray | float,
        covariates: CovariatesLike,
        *,
        relation: Relation = None,
        blocks: BlocksLike | None = None,
        residual: Residual = "kriging",
        limits: LimitsLike = None,
        fill_gaps: bool = False,
    ) -> Self:
        require_choice("residual", residual, ("kriging", "flat"))
        arrays, allowed = by_name(covariates), Limits.of(limits)
        coarse, fine = xr.DataArray(coarse), finest(arrays)
        coarse, layout, lattice = _arrange(coarse, fine, blocks)
        fine = fine.isel({dim: 0 for dim in fine.dims if dim not in layout.fine_sizes}, drop=True)
        fine = fine.transpose(*layout.fine_sizes)
        coarse = coarse.transpose(..., *layout.sizes.dims).compute().astype(float)
        labels = labels_of(coarse)
        means = np.where(np.isfinite(coarse), coarse, np.nan)
        coarse = coarse.copy(data=allowed.admit(means, lambda index: cell_name(labels, index)))
        steps = coarse.isel(dict.fromkeys(layout.sizes.dims, 0))
        function = relation if callable(relation) else None
        if function is not None and isinstance(covariates, xr.DataArray):
            function = by_keyword(function, next(iter(arrays)))
        scene = Scene(
            layout,
            labels_of(fine),
            {name: FineCovariate.of(name, array, fine, steps) for name, array in arrays.items()},
            function,
            lattice if residual == "kriging" else None,
            allowed,
            fill_gaps,
        )
        return cls(scene, coarse, fine, given_slopes(relation, list(arrays)))

    @property
    def step_sizes(self) -> dict[Hashable, int]:
        """The coarse dimensions that stay as they are, such as time."""
        return {d: n for d, n in self.coarse.sizes.items() if d not in self.scene.layout.sizes.dims}

    @property
    def means(self) -> Floats:
        """A row for each step."""
        return self.coarse.values.reshape(-1, self.scene.layout.sizes.size)

    def name(self, step: int, block: int) -> str:
        return cell_name(labels_of(self.coarse), step * self.scene.layout.sizes.size + block)


def given_slopes(relation: Relation, names: list[str]) -> Floats | None:
    if relation is None or callable(relation):
        return None if relation is None else np.ones(1)
    for name in relation:
        require_choice("covariate", name, names)
    if lacking := [name for name in names if not np.isfinite(relation.get(name, np.nan))]:
        raise InputError(
            f"there is no coefficient for {listing(lacking)}. Give one for every covariate, or "
            "none to have them fitted."
        )
    return np.array([relation[name] for name in names], float)


def _arrange(
    coarse: xr.DataArray, fine: xr.DataArray, blocks: BlocksLike | None
) -> tuple[xr.DataArray, Blocks, Lattice | None]:
    over, under = raster_of(coarse), raster_of(fine)
    if blocks is None and over is not None and under is not None:
        return _arrange_grids(crop_to(coarse, {"": fine}), fine)
    if blocks is None:
        blocks = coarse
    layout = resolve_blocks(fine, blocks)
    if lacking := [dim for dim in layout.sizes.dims if dim not in coarse.dims]:
        raise InputError(f"the coarse values lack the blocks' dimension {listing(lacking)}.")
    return on_same_cells(coarse, layout.sizes, "coarse"), layout, None


def crop_to(coarse: xr.DataArray, covariates: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """The coarse cells near the fine grid; no others need be read."""
    over, under = required_raster(coarse), required_raster(finest(covariates))
    grid, fine = over.crs_from(under).grid, under.crs_from(over).grid
    x, y = (np.linspace(edges[0], edges[-1], _PROBES) for edges in (fine.x_edges, fine.y_edges))
    probes = positions_in(grid, x, y, fine.crs)
    spacing = max(np.abs(np.diff(a, axis=axis)).max(initial=0) for a in probes for axis in (0, 1))
    box = box_around(probes, grid.shape, 2 + int(spacing))
    cropped = coarse.isel(dict(zip(over.dims, box, strict=True)))
    return GriddedArray(grid.window(*box), over.dims).attached_to(cropped)


def _arrange_grids(
    coarse: xr.DataArray, fine: xr.DataArray
) -> tuple[xr.DataArray, Blocks, Lattice]:
    over = required_raster(coarse)
    under = required_raster(fine).crs_from(over)
    lattice = Lattice.of(under.grid, over.grid)
    if lattice.cells_per_block < 1.1:
        raise InputError(
            f"a coarse cell is {lattice.cells_per_block:.2g} times the area of the finest "
            "covariate's cell, so there is nothing to downscale to. Give a finer covariate."
        )
    return coarse, grid_blocks(fine, under, coarse, over), lattice
