"""Area-to-point kriging and simulation of what the covariates leave unexplained.

Coarse cells are taken to be alike, so one set of weights serves the whole map. Lengths here are
heights of a coarse cell.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scalefuse.arrays import Floats
from scalefuse.downscaling.positions import Positions, bilinear, box_around, positions_in
from scalefuse.downscaling.subgrid import (
    FARTHEST_LAG,
    RANGES,
    CellShape,
    ResidualModel,
    between_cells,
    unit_covariances,
)
from scalefuse.geometry.crs import metres_per_unit, positions
from scalefuse.geometry.grid import Grid
from scalefuse.transfer.blocks import Window

REACH = FARTHEST_LAG // 2
"""Each coarse cell is kriged from those up to this many rows and columns away."""
_SIDE = 2 * REACH + 1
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
        return surfaces


@lru_cache(maxsize=16)
def _stencil_covariances(cell: CellShape) -> tuple[Floats, Floats]:
    """For each range: between the neighbours, and from the middle cell's nodes to them."""
    places = np.indices((_SIDE, _SIDE)).reshape(2, -1).T - REACH
    cells = np.array([cell.nodes(*place) for place in places])
    return between_cells(cell, places), unit_covariances(cell.nodes(0, 0), cells)


def _stencil(cell: CellShape, model: ResidualModel) -> tuple[Floats, Floats, Floats]:
    """With all neighbours known: weights and variances by node, and the neighbours' precision.

    Covariances are linear in the model's variances, so a new time costs one small inversion.
    """
    between, toward = (np.tensordot(model.shares, t, 1) for t in _stencil_covariances(cell))
    system = np.pad(between, (0, 1), constant_values=1)
    system[-1, -1] = 0
    inverse, toward = np.linalg.inv(system), np.column_stack([toward, np.ones(len(toward))])
    solved = toward @ inverse
    return solved[:, :-1], 1 - (solved * toward).sum(axis=1), inverse[:-1, :-1]


def _krige_nodes(
    residual: Floats, cell: CellShape, model: ResidualModel, with_variance: bool
) -> list[Floats]:
    """A row for each coarse cell, a column for each of its nodes.

    Kriging without some neighbours equals kriging with their own kriged values in their place,
    and their errors add to the variance. So gaps need no new weights.
    """
    weights, least, precision = _stencil(cell, model)
    padded = np.pad(residual, REACH, constant_values=np.nan)
    around = sliding_window_view(padded, (_SIDE, _SIDE)).reshape(residual.size, -1)
    missing = np.isnan(around)
    around = np.where(missing, 0, around)
    variances = np.tile(least, (len(around) if with_variance else 0, 1))
    gappy = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
    codes = missing[gappy] @ (1 << np.arange(_SIDE**2))
    gappy, codes = gappy[np.argsort(codes)], np.sort(codes)
    for start in range(0, len(gappy), _CELLS_AT_ONCE):
        rows, batch = gappy[start : start + _CELLS_AT_ONCE], codes[start : start + _CELLS_AT_ONCE]
        _, first, pattern = np.unique(batch, return_index=True, return_inverse=True)
        both = missing[rows[first], :, None] & missing[rows[first], None, :]
        errors = np.linalg.inv(np.where(both, precision, np.eye(_SIDE**2))) * both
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

    @classmethod
    def draw(cls, lattice: Lattice, model: ResidualModel, rng: np.random.Generator) -> Self:
        """One wave from each band of the spectrum, from beyond the range to a fine cell."""
        edges = np.geomspace(0.02 / RANGES[-1], 30 / min(lattice.fine_size), _WAVES + 1)
        above = 1 / np.hypot(1, edges[1:-1, None] * RANGES) @ model.shares
        power = -np.diff([1, *above, 0]) * np.nan_to_num(model.variance)
        frequency = edges[:-1] + np.diff(edges) * rng.random(_WAVES)
        turn = rng.uniform(0, 2 * np.pi, _WAVES)
        amplitude = np.sqrt(power) * rng.standard_normal((2, _WAVES))
        height, width = lattice.fine_size
        return cls(frequency * np.sin(turn) * height, frequency * np.cos(turn) * width, amplitude)

    def over(self, window: Window) -> Floats:
        rows, columns = (np.arange(part.start, part.stop) for part in window)
        down = np.exp(1j * np.outer(rows, self.down)) * (self.amplitude[0] + 1j * self.amplitude[1])
        across = np.outer(self.across, columns)
        return (down.real @ np.cos(across) - down.imag @ np.sin(across)).ravel()
