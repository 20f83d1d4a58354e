"""Area-to-point kriging and simulation of what the covariates leave unexplained.

Coarse cells are taken to be alike, so one set of weights serves the whole map. Lengths here are
heights of a coarse cell.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import nnls

from scalefuse.arrays import Floats
from scalefuse.downscaling.positions import Positions, bilinear, box_around, positions_in
from scalefuse.downscaling.subgrid import (
    BASIS,
    RANGES,
    REACH,
    SIDE,
    CellShape,
    ResidualModel,
    stencil,
)
from scalefuse.geometry.crs import metres_per_unit, positions
from scalefuse.geometry.grid import Grid
from scalefuse.transfer.blocks import Window

_MOST_NODES_PER_AXIS = 12
_CELLS_AT_ONCE = 1024
_WAVES = 256


@dataclass(frozen=True, eq=False)
class Lattice:
    """A fine grid over a coarse one, as measured where they meet."""

    fine: Grid
    coarse: Grid
    cell: CellShape
    fine_size: tuple[float, float]
    metres: float
    """The height of a coarse cell."""

    @classmethod
    def of(cls, fine: Grid, coarse: Grid) -> Self:
        row, column = (size // 2 for size in fine.shape)
        x, y = fine.x_edges[column : column + 2], fine.y_edges[row : row + 2]
        middle = positions_in(coarse, x[:1], y[:1], fine.crs)
        i, j = (part.start for part in box_around(middle, coarse.shape, 0))
        i, j = min(i, coarse.shape[0] - 1), min(j, coarse.shape[1] - 1)
        along_x, along_y = metres_per_unit(coarse.crs, coarse.y[i])
        height = float(abs(np.diff(coarse.y_edges)[i]) * along_y)
        width = float(abs(np.diff(coarse.x_edges)[j]) * along_x) / height
        corners = positions(x[[0, 0, 1]], y[[0, 1, 0]], fine.crs, coarse.crs)
        fine_height, fine_width = np.linalg.norm(corners[1:] - corners[0], axis=1) / height
        ratios = np.nan_to_num([1 / fine_height, width / fine_width], nan=_MOST_NODES_PER_AXIS)
        down, across = np.clip(np.rint(ratios), 2, _MOST_NODES_PER_AXIS).astype(int).tolist()
        size = (1 / ratios[0], width / ratios[1])
        return cls(fine, coarse, CellShape(round(width, 3), down, across), size, height)

    @property
    def cells_per_block(self) -> float:
        return self.cell.width / (self.fine_size[0] * self.fine_size[1])

    def positions(self, window: Window) -> Positions:
        part = self.fine.window(*window)
        return positions_in(self.coarse, part.x, part.y, part.crs)

    def krige(
        self, residual: Floats, where: Positions, model: ResidualModel, with_variance: bool
    ) -> list[Floats]:
        """The estimate, and if asked its variance, at positions among the cells of `residual`."""
        down, across = self.cell.down, self.cell.across
        surfaces = []
        for by_cell in _krige_nodes(residual, self.cell, model, with_variance):
            nodes = by_cell.reshape(*residual.shape, down, across).swapaxes(1, 2)
            nodes = nodes.reshape(len(residual) * down, -1)
            surfaces.append(bilinear(nodes, where[0] * down, where[1] * across).ravel())
        if with_variance and model.roughness is not None:
            surfaces[1] *= bilinear(model.roughness, *where).ravel()
        return surfaces


def _krige_nodes(
    residual: Floats, cell: CellShape, model: ResidualModel, with_variance: bool
) -> list[Floats]:
    """A row for each coarse cell, a column for each of its nodes.

    Kriging without some neighbours equals kriging with their own kriged values in their place,
    and their errors add to the variance. So gaps need no new weights.
    """
    weights, least, precision = stencil(cell, model)
    padded = np.pad(residual, REACH, constant_values=np.nan)
    around = sliding_window_view(padded, (SIDE, SIDE)).reshape(residual.size, -1)
    missing = np.isnan(around)
    around = np.where(missing, 0, around)
    variances = np.tile(least, (len(around) if with_variance else 0, 1))
    gappy = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
    codes = missing[gappy] @ (1 << np.arange(SIDE**2))
    gappy, codes = gappy[np.argsort(codes)], np.sort(codes)
    for start in range(0, len(gappy), _CELLS_AT_ONCE):
        rows, batch = gappy[start : start + _CELLS_AT_ONCE], codes[start : start + _CELLS_AT_ONCE]
        _, first, pattern = np.unique(batch, return_index=True, return_inverse=True)
        both = missing[rows[first], :, None] & missing[rows[first], None, :]
        errors = np.linalg.inv(np.where(both, precision, np.eye(SIDE**2))) * both
        around[rows] -= np.einsum("cij,cj->ci", errors[pattern], around[rows] @ precision)
        if with_variance:
            variances[rows] += ((weights @ errors) * weights).sum(axis=-1)[pattern]
    return [around @ weights.T, *([model.variance * variances] if with_variance else [])]


@dataclass(frozen=True)
class Waves:
    """A random field with the residual's covariance. Any window of it can be made alone."""

    down: Floats
    across: Floats
    amplitude: Floats
    roughness: Floats | None

    @classmethod
    def draw(cls, lattice: Lattice, model: ResidualModel, rng: np.random.Generator) -> Self:
        """One wave from each band of the spectrum, from beyond the range to a fine cell."""
        edges = np.geomspace(0.02 / RANGES[-1], 30 / min(lattice.fine_size), _WAVES + 1)
        above = _share_above(edges[1:-1], model)
        power = np.abs(np.diff([1, *above, 0])) * np.nan_to_num(model.variance)
        frequency = edges[:-1] + np.diff(edges) * rng.random(_WAVES)
        turn = rng.uniform(0, 2 * np.pi, _WAVES)
        amplitude = np.sqrt(power) * rng.standard_normal((2, _WAVES))
        height, width = lattice.fine_size
        return cls(
            frequency * np.sin(turn) * height,
            frequency * np.cos(turn) * width,
            amplitude,
            model.roughness,
        )

    def over(self, window: Window, lattice: Lattice) -> Floats:
        rows, columns = (np.arange(part.start, part.stop) for part in window)
        down = np.exp(1j * np.outer(rows, self.down)) * (self.amplitude[0] + 1j * self.amplitude[1])
        across = np.outer(self.across, columns)
        field = down.real @ np.cos(across) - down.imag @ np.sin(across)
        if self.roughness is not None:
            field *= np.sqrt(bilinear(self.roughness, *lattice.positions(window)))
        return field.ravel()


def _share_above(frequencies: Floats, model: ResidualModel) -> Floats:
    """Of the variance. A given model takes the spectrum of the nearest sum of known ones."""
    reaches, shares = RANGES, model.shares
    if model.basis != BASIS:
        reaches, lags = np.geomspace(1e-4, 1e3, 71), np.geomspace(1e-2, 8, 120)
        scaled, wanted = lags[:, None] / reaches, np.maximum(1 - model.correlation(lags), 1e-12)
        design = -np.expm1(np.hstack([-scaled, -(scaled**2)])) / wanted[:, None]
        rows = np.vstack([design, np.ones(design.shape[1])])  # the last holds the sill
        shares = nnls(rows, np.ones(len(rows)), maxiter=100 * len(rows))[0]
    scaled = frequencies[:, None] * reaches
    return np.minimum(np.hstack([1 / np.hypot(1, scaled), np.exp(-(scaled**2) / 4)]) @ shares, 1)
