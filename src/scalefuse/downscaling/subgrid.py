"""Infer the covariance between fine cells from the coarse cells' residuals.

Coarse means cannot tell a little broad variation from much fine variation, so one best fit would
be arbitrary. Candidates are averaged by their posterior probability, whose spread is kept too.
Coarse cells are taken to be alike, and lengths here are heights of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, product
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.geostat import Variogram, mean_covariance

RANGES = 2.0 ** np.arange(-4, 6)
BASIS = tuple(
    Variogram(kind, variance=1, range=reach)
    for kind in ("exponential", "gaussian")
    for reach in RANGES
)
"""Sums of the first are rough, and sums of the second smooth."""
Basis = tuple[Variogram, ...]
FARTHEST_LAG = 4
REACH = FARTHEST_LAG // 2
"""Each coarse cell is kriged from those up to this many rows and columns away."""
SIDE = 2 * REACH + 1
_WHITE = 1e-6
"""A range that makes a nugget which, unlike a `Variogram`'s own, counts in a cell's mean."""
_EARLIER = np.array([(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)])
"""The cells that the likelihood conditions a cell on."""
_SHARES = (0.1, 0.3, 0.5, 0.75)
"""Of the shorter of two components, in the semivariance between adjacent cells."""
_POWERS = (0, 0.2, 0.4, 0.6, 0.8)
"""Of the range, in the variances of a candidate that has components at every scale."""
_SMOOTHNESSES = (1.0, 1.5)
_PRIOR = (0.25, 0.2, 0.4, 0.15)
"""Of one component, two, all scales (as landscapes mostly have), and a smooth Matern."""
_MISFIT = 0.15
"""The sd of the log variance that no number of cells removes, for each halving of their size."""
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
    """A sum of covariances between fine cells."""

    variances: Floats
    """One for each of `basis`; NaN if the coarse cells are too few to tell."""
    basis: Basis = BASIS
    doubt: tuple[float, float] = (np.nan, np.nan)
    """The real error is between these multiples of the sd, with a probability of 90 %."""
    roughness: Floats | None = None
    """A factor on the variance, for each coarse cell."""

    @classmethod
    def given(cls, variogram: Variogram, metres: float) -> Self:
        """`metres` is the height of a coarse cell."""
        parts = [replace(s, range=s.range / metres) for s in variogram.structures]
        nugget = variogram.nugget + 1e-9 * sum(part.variance for part in parts)
        parts.append(Variogram(variance=nugget, range=_WHITE))
        basis = tuple(replace(part, variance=1) for part in parts)
        return cls(np.array([part.variance for part in parts]), basis, (1.0, 1.0))

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    @property
    def shares(self) -> Floats:
        if self.variance > 0:
            return self.variances / self.variance
        return np.array([part == Variogram(variance=1, range=1) for part in self.basis]) * 1.0

    def correlation(self, distance: Floats) -> Floats:
        return self.shares @ [part.covariance(distance) for part in self.basis]

    @property
    def range(self) -> float:
        """Where the correlation has fallen to 1/e."""
        distance = np.geomspace(RANGES[-1], RANGES[0], 200)
        return float(np.interp(np.exp(-1), self.correlation(distance), distance))


@lru_cache(maxsize=16)
def _covariances_by_lag(cell: CellShape, basis: Basis) -> Floats:
    side = FARTHEST_LAG + 1
    cells = np.array([cell.nodes(*lag) for lag in np.ndindex(side, side)])
    return np.reshape([mean_covariance(part, cells[:1], cells) for part in basis], (-1, side, side))


def _between_cells(cell: CellShape, basis: Basis, places: Ints) -> Floats:
    """For each of `basis`, the covariances of the cells at these rows and columns."""
    lags = np.abs(places[:, None] - places)
    return _covariances_by_lag(cell, basis)[:, lags[..., 0], lags[..., 1]]


@lru_cache(maxsize=16)
def _stencil_covariances(cell: CellShape, basis: Basis) -> tuple[Floats, Floats]:
    """For each of `basis`: between the neighbours, and from the middle cell's nodes to them."""
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T - REACH
    cells = np.array([cell.nodes(*place) for place in places])
    toward = np.array([mean_covariance(part, cell.nodes(0, 0), cells) for part in basis])
    return _between_cells(cell, basis, places), toward


def stencil(cell: CellShape, model: ResidualModel) -> tuple[Floats, Floats, Floats]:
    """With all neighbours known: weights and variances by node, and the neighbours' precision.

    Covariances are linear in the model's variances, so a new time costs one small inversion.
    """
    tables = _stencil_covariances(cell, model.basis)
    between, toward = (np.tensordot(model.shares, table, 1) for table in tables)
    system = np.pad(between, (0, 1), constant_values=1)
    system[-1, -1] = 0
    inverse, toward = np.linalg.inv(system), np.column_stack([toward, np.ones(len(toward))])
    solved = toward @ inverse
    return solved[:, :-1], 1 - (solved * toward).sum(axis=1), inverse[:-1, :-1]


def _error_variance(cell: CellShape, variances: Floats) -> float:
    return float(variances.sum() * stencil(cell, ResidualModel(variances))[1].mean())


def fit_residual(residual: Floats, cell: CellShape) -> ResidualModel:
    """By a likelihood of each cell given a few earlier ones.

    The sd is the mean of the candidates'. The few rough ones would rule a mean of variances.
    """
    counts, products = _contrasts(residual)
    count = counts.sum()
    if count < _FEWEST_CELLS:
        return ResidualModel(np.full(len(BASIS), np.nan))
    candidates, prior, errors = _candidates(cell)
    weights, variances = _conditionals(cell)
    seen = counts > 0
    weights, variances = weights[seen], variances[seen]
    squares = (((weights @ products[seen]) * weights).sum(axis=-1) / variances).sum(axis=0)
    if not (squares > 0).all():
        return ResidualModel(np.zeros(len(BASIS)))
    loss = np.log(squares) + counts[seen] @ np.log(variances) / count
    chance = prior * np.exp(-min(count, _MOST_EVIDENCE) / 2 * (loss - loss.min()))
    chance, logs = chance / chance.sum(), np.log(squares / (count - 2) * errors)
    typical, mixed = 2 * np.log(chance @ np.exp(logs / 2)), chance @ candidates
    order = np.argsort(logs)
    ends = logs[order][np.searchsorted(np.cumsum(chance[order]), [0.05, 0.95])] - typical
    # Beside the choice of a candidate, its scale is uncertain, and none of them is the truth.
    unknown = np.hypot(np.sqrt(2 / count), _MISFIT * np.log2(max(cell.down, cell.across)))
    low, high = np.exp(np.array([-1, 1]) * np.hypot(ends, 1.645 * unknown) / 2)
    return ResidualModel(mixed * np.exp(typical) / _error_variance(cell, mixed), doubt=(low, high))


def innovations(residual: Floats, cell: CellShape, model: ResidualModel) -> Floats:
    """Each cell's squared error when kriged from earlier ones, over its expected value.

    One map for each corner to start from. Within a map they are nearly independent.
    """
    weights, variances = (a[:, 0] for a in _kriged_from_earlier(cell, model.variances[None]))
    maps = []
    for apart, codes in _from_earlier(residual):
        squares = (apart * weights[codes - 1]).sum(axis=1) ** 2 / variances[codes - 1]
        maps.append(np.where(codes > 0, squares, np.nan).reshape(residual.shape))
    return np.array(maps)


def _patterns() -> Bools:
    """Row i tells which earlier cells have values: the bits of i + 1."""
    return np.arange(1, 2 ** len(_EARLIER))[:, None] >> np.arange(len(_EARLIER)) & 1 == 1


def _from_earlier(residual: Floats) -> Iterator[tuple[Floats, Ints]]:
    """From each corner: every cell's differences from the earlier ones, and its pattern plus 1."""
    size, margin = len(_EARLIER), np.abs(_EARLIER).max()
    padded = np.pad(residual, margin, constant_values=np.nan)
    around = sliding_window_view(padded, (2 * margin + 1,) * 2)
    for flip in product((1, -1), repeat=2):
        apart = (around[..., *(margin + _EARLIER * flip).T] - residual[..., None]).reshape(-1, size)
        known = np.isfinite(apart)
        yield np.where(known, apart, 0), known @ (1 << np.arange(size))


def _contrasts(residual: Floats) -> tuple[Floats, Floats]:
    """By pattern: the count of cells, and sums of products of their differences from earlier ones.

    Both are means over the four corners to start from, so the axes' directions change nothing.
    """
    size = len(_EARLIER)
    counts, products = np.zeros(2**size), np.zeros((2**size, size, size))
    for apart, codes in _from_earlier(residual):
        for code in np.unique(codes):
            alike = apart[codes == code]
            counts[code] += len(alike) / 4
            products[code] += alike.T @ alike / 4
    return counts[1:], products[1:]


@lru_cache(maxsize=16)
def _candidates(cell: CellShape) -> tuple[Floats, Floats, Floats]:
    """The variances by `BASIS`, a row for each candidate; the prior; the kriging variances."""
    by_lag = _covariances_by_lag(cell, BASIS)
    adjacent = by_lag[:, 0, 0] - by_lag[:, 1, 0]
    # Well below the nodes' spacing, all ranges are the same white noise.
    distinct = RANGES * max(cell.down, cell.across) >= 0.5
    single = np.diag(1 / adjacent[: len(RANGES)])[distinct]
    double = [s * a + (1 - s) * b for a, b in combinations(single, 2) for s in _SHARES]
    every = [distinct * (top >= RANGES) * RANGES**p for top in (1, 4, 32) for p in _POWERS]
    # A Matern covariance is a mixture of Gaussian ones, whose squared ranges follow a gamma law.
    squared = (RANGES / RANGES[2:-2, None] / 2) ** 2
    smooth = np.vstack([squared**nu * np.exp(-squared) for nu in _SMOOTHNESSES])
    rough, more = np.vstack([single, double, every]), len(RANGES)
    candidates = np.vstack(
        [np.pad(rough, [(0, 0), (0, more)]), np.pad(smooth, [(0, 0), (more, 0)])]
    )
    candidates /= (candidates @ adjacent)[:, None]
    counts = [len(single), len(double), len(every), len(smooth)]
    errors = np.array([_error_variance(cell, candidate) for candidate in candidates])
    return candidates, np.repeat(np.divide(_PRIOR, counts), counts), errors


@lru_cache(maxsize=16)
def _conditionals(cell: CellShape) -> tuple[Floats, Floats]:
    return _kriged_from_earlier(cell, _candidates(cell)[0])


def _kriged_from_earlier(cell: CellShape, candidates: Floats) -> tuple[Floats, Floats]:
    """By pattern and candidate: the earlier cells' weights, which sum to 1, and the variance."""
    table = _between_cells(cell, BASIS, np.vstack([(0, 0), _EARLIER]))
    of_differences = table[:, 1:, 1:] - table[:, :1, 1:] - table[:, 1:, :1] + table[:, :1, :1]
    covariance, known = np.tensordot(candidates, of_differences, 1), _patterns()[:, None]
    matrices = np.where(known[..., None] & known[..., None, :], covariance, np.eye(len(_EARLIER)))
    weights = np.linalg.solve(matrices, known[..., None] * 1.0)[..., 0]
    variances = 1 / weights.sum(axis=-1)
    return weights * variances[..., None], variances
