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
from scalefuse.geometry.crs import metres_per_unit, positions
from scalefuse.geometry.grid import Grid
from scalefuse.geostat import Variogram, kriging_weights, mean_covariance
from scalefuse.geostat.places import Places
from scalefuse.geostat.system import System
from scalefuse.transfer.blocks import Window

REACH = 2
"""Each coarse cell is kriged from those up to this many rows and columns away."""
_SIDE = 2 * REACH + 1
_MOST_NODES_PER_AXIS = 12
_RANGES = 2.0 ** np.arange(-3, 5.5, 0.5)
_LAGS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (0, 3), (3, 0))
_FEWEST_PAIRS = 3
_CELLS_AT_ONCE = 1024
_WAVES = 256


@dataclass(frozen=True)
class CellShape:
    """A coarse cell's width, and the nodes down and across it at which the residual is kriged."""

    width: float
    down: int
    across: int

    def nodes(self, row: int, column: int) -> Floats:
        i, j = np.indices((self.down, self.across)).reshape(2, -1) + 0.5
        return np.column_stack([(column + j / self.across) * self.width, row + i / self.down])


@dataclass(frozen=True)
class ResidualModel:
    """An exponential covariance between fine cells."""

    variance: float
    range: float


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


def differences(values: Floats, down: int, across: int) -> Floats:
    """Between all cells (the last two axes) and their partners at this lag, flattened."""
    if across < 0:
        values, across = values[..., ::-1], -across
    partners = values[..., down:, across:]
    apart = partners - values[..., : partners.shape[-2], : partners.shape[-1]]
    return apart.reshape(*values.shape[:-2], apart.shape[-2] * apart.shape[-1])


def fit_residual(residual: Floats, cell: CellShape) -> ResidualModel:
    """The covariance whose averages over cells best match the coarse variogram at short lags.

    With too few neighbouring cells the variance is unknown: NaN.
    """
    squares = [differences(residual, *lag) ** 2 / 2 for lag in _LAGS]
    pairs = np.array([np.isfinite(square).sum() for square in squares])
    if pairs.sum() < _FEWEST_PAIRS:
        return ResidualModel(np.nan, 1.0)
    observed = np.array([np.nansum(square) for square in squares]) / np.maximum(pairs, 1)
    weight = pairs / np.square(_LAGS).sum(axis=1)
    # Ratios to the model have about equal errors, whatever the lag.
    ratios = observed / _coarse_variograms(cell)
    variances = np.average(ratios, axis=1, weights=weight)
    if not variances.all():
        return ResidualModel(0.0, 1.0)
    losses = np.average((ratios / variances[:, None] - 1) ** 2, axis=1, weights=weight)
    # A slight pull to one cell decides where the lags cannot.
    best = np.argmin(losses + 0.1 * np.log(_RANGES) ** 2 / weight.sum())
    return ResidualModel(float(variances[best]), float(_RANGES[best]))


@lru_cache(maxsize=16)
def _coarse_variograms(cell: CellShape) -> Floats:
    """For unit variance, a row for each range."""
    cells = np.array([cell.nodes(*lag) for lag in ((0, 0), *_LAGS)])
    models = [Variogram(variance=1, range=reach) for reach in _RANGES]
    covariances = np.array([mean_covariance(model, cells[:1], cells)[0] for model in models])
    return covariances[:, :1] - covariances[:, 1:]


@lru_cache(maxsize=64)
def _stencil(cell: CellShape, reach: float) -> tuple[Floats, Floats, Floats]:
    """With all neighbours known: weights and variances by node, and the neighbours' precision."""
    cells = np.array([cell.nodes(i - REACH, j - REACH) for i, j in np.ndindex(_SIDE, _SIDE)])
    model, count = Variogram(variance=1, range=reach), len(cells)
    weights, variances = kriging_weights(cells, cell.nodes(0, 0), model)
    system = System.of(model, Places.of(cells), 0.0, np.ones((count, 1)))
    return weights, variances, system.inverse()[:count, :count]


def _krige_nodes(
    residual: Floats, cell: CellShape, model: ResidualModel, with_variance: bool
) -> list[Floats]:
    """A row for each coarse cell, a column for each of its nodes.

    Kriging without some neighbours equals kriging with their own kriged values in their place,
    and their errors add to the variance. So gaps need no new weights.
    """
    weights, least, precision = _stencil(cell, model.range)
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
        bands = np.geomspace(0.02 / max(model.range, 1), 30 / min(lattice.fine_size), _WAVES - 1)
        above = np.concatenate([[1], 1 / np.hypot(1, bands * model.range), [0]])
        power = -np.diff(above)
        frequency = np.sqrt((above[:-1] - power * rng.random(_WAVES)) ** -2.0 - 1) / model.range
        turn = rng.uniform(0, 2 * np.pi, _WAVES)
        amplitude = np.sqrt(model.variance * power) * rng.standard_normal((2, _WAVES))
        height, width = lattice.fine_size
        return cls(frequency * np.sin(turn) * height, frequency * np.cos(turn) * width, amplitude)

    def over(self, window: Window) -> Floats:
        rows, columns = (np.arange(part.start, part.stop) for part in window)
        down = np.exp(1j * np.outer(rows, self.down)) * (self.amplitude[0] + 1j * self.amplitude[1])
        across = np.outer(self.across, columns)
        return (down.real @ np.cos(across) - down.imag @ np.sin(across)).ravel()
