"""Infer the covariance between fine cells from the coarse cells' residuals.

Coarse means cannot tell a little broad variation from much fine variation, so one best fit would
understate the sd. Candidate covariances are averaged by their posterior probability instead.
Coarse cells are taken to be alike, and lengths here are heights of one.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.geostat import Variogram, mean_covariance

RANGES = 2.0 ** np.arange(-4, 6)
FARTHEST_LAG = 4
_EARLIER = np.array([(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)])
"""The cells that the likelihood conditions a cell on."""
_SHARES = (0.1, 0.3, 0.5, 0.75)
"""Of the shorter of two components, in the semivariance between adjacent cells."""
_POWERS = (0, 0.2, 0.4, 0.6, 0.8)
"""Of the range, in the variances of a candidate that has components at every scale."""
_PRIOR = (0.3, 0.2, 0.5)
"""Of one component, two, and all scales, as landscapes mostly have."""
_FEWEST_CELLS = 3
_MOST_EVIDENCE = 100
"""In cells. No candidate is the truth, so a large map must not make one of them certain."""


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
    """A sum of exponential covariances between fine cells."""

    variances: Floats
    """One for each of `RANGES`; NaN if the coarse cells are too few to tell."""

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    @property
    def shares(self) -> Floats:
        return self.variances / self.variance if self.variance > 0 else (RANGES == 1) * 1.0

    @property
    def range(self) -> float:
        """Where the correlation has fallen to 1/e."""
        distance = np.geomspace(RANGES[-1], RANGES[0], 200)
        correlation = np.exp(-distance[:, None] / RANGES) @ self.shares
        return float(np.interp(np.exp(-1), correlation, distance))


@lru_cache(maxsize=16)
def _covariances_by_lag(cell: CellShape) -> Floats:
    side = FARTHEST_LAG + 1
    cells = np.array([cell.nodes(*lag) for lag in np.ndindex(side, side)])
    return unit_covariances(cells[:1], cells).reshape(-1, side, side)


def unit_covariances(first: Floats, second: Floats) -> Floats:
    """Between two sets of points or blocks, for unit variance and each of `RANGES`."""
    return np.array(
        [mean_covariance(Variogram(variance=1, range=r), first, second) for r in RANGES]
    )


def between_cells(cell: CellShape, places: Ints) -> Floats:
    """For each of `RANGES`, the covariances of the cells at these rows and columns."""
    lags = np.abs(places[:, None] - places)
    return _covariances_by_lag(cell)[:, lags[..., 0], lags[..., 1]]


def fit_residual(residual: Floats, cell: CellShape) -> ResidualModel:
    """The posterior mean covariance, by a likelihood of each cell given a few earlier ones."""
    counts, products = _contrasts(residual)
    count = counts.sum()
    if count < _FEWEST_CELLS:
        return ResidualModel(np.full(len(RANGES), np.nan))
    candidates, prior = _candidates(cell)
    weights, variances = _conditionals(cell)
    seen = counts > 0
    weights, variances = weights[seen], variances[seen]
    squares = (((weights @ products[seen]) * weights).sum(axis=-1) / variances).sum(axis=0)
    if not (squares > 0).all():
        return ResidualModel(np.zeros(len(RANGES)))
    loss = np.log(squares) + counts[seen] @ np.log(variances) / count
    chance = prior * np.exp(-min(count, _MOST_EVIDENCE) / 2 * (loss - loss.min()))
    return ResidualModel((chance / chance.sum() * squares / (count - 2)) @ candidates)


def _patterns() -> Bools:
    """Row i tells which earlier cells have values: the bits of i + 1."""
    return np.arange(1, 2 ** len(_EARLIER))[:, None] >> np.arange(len(_EARLIER)) & 1 == 1


def _contrasts(residual: Floats) -> tuple[Floats, Floats]:
    """By pattern: the count of cells, and sums of products of their differences from earlier ones.

    Both are means over the four corners to start from, so the axes' directions change nothing.
    """
    size, margin = len(_EARLIER), np.abs(_EARLIER).max()
    counts, products = np.zeros(2**size), np.zeros((2**size, size, size))
    padded = np.pad(residual, margin, constant_values=np.nan)
    around = sliding_window_view(padded, (2 * margin + 1,) * 2)
    for flip in product((1, -1), repeat=2):
        apart = (around[..., *(margin + _EARLIER * flip).T] - residual[..., None]).reshape(-1, size)
        known = np.isfinite(apart)
        codes, apart = known @ (1 << np.arange(size)), np.where(known, apart, 0)
        for code in np.unique(codes):
            alike = apart[codes == code]
            counts[code] += len(alike) / 4
            products[code] += alike.T @ alike / 4
    return counts[1:], products[1:]


@lru_cache(maxsize=16)
def _candidates(cell: CellShape) -> tuple[Floats, Floats]:
    """The variances by range, a row for each candidate, and the prior."""
    by_lag = _covariances_by_lag(cell)
    adjacent = by_lag[:, 0, 0] - by_lag[:, 1, 0]
    # Well below the nodes' spacing, all ranges are the same white noise.
    distinct = RANGES * max(cell.down, cell.across) >= 0.5
    single = np.diag(1 / adjacent)[distinct]
    double = [s * a + (1 - s) * b for a, b in combinations(single, 2) for s in _SHARES]
    every = [distinct * (top >= RANGES) * RANGES**p for top in (1, 4, 32) for p in _POWERS]
    candidates, counts = np.vstack([single, double, every]), [len(single), len(double), len(every)]
    prior = np.repeat(np.divide(_PRIOR, counts), counts)
    return candidates / (candidates @ adjacent)[:, None], prior


@lru_cache(maxsize=16)
def _conditionals(cell: CellShape) -> tuple[Floats, Floats]:
    """By pattern and candidate: the earlier cells' weights, which sum to 1, and the variance."""
    table = between_cells(cell, np.vstack([(0, 0), _EARLIER]))
    of_differences = table[:, 1:, 1:] - table[:, :1, 1:] - table[:, 1:, :1] + table[:, :1, :1]
    covariance, known = np.tensordot(_candidates(cell)[0], of_differences, 1), _patterns()[:, None]
    matrices = np.where(known[..., None] & known[..., None, :], covariance, np.eye(len(_EARLIER)))
    weights = np.linalg.solve(matrices, known[..., None] * 1.0)[..., 0]
    variances = 1 / weights.sum(axis=-1)
    return weights * variances[..., None], variances
