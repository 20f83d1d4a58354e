"""Infer the covariance between fine cells from the coarse cells' residuals.

Coarse means cannot tell a little broad variation from much fine variation, so one best fit would
be arbitrary. Candidates are weighed by their posterior probability, whose spread is kept too.
Coarse cells are taken to be alike, and lengths here are heights of one.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.geostat import Variogram, mean_covariance
from scalefuse.geostat.system import bordered

RANGES = 2.0 ** np.arange(-5, 6)
BASIS = tuple(
    Variogram(kind, variance=1, range=reach)
    for kind in ("exponential", "gaussian")
    for reach in RANGES
)
"""Sums of the first are rough, and sums of the second smooth."""
Basis = tuple[Variogram, ...]
REACH = 2
"""Each coarse cell is kriged from those up to this many rows and columns away."""
SIDE = 2 * REACH + 1
_WHITE = 1e-6
"""A range that makes a nugget which, unlike a `Variogram`'s own, counts in a cell's mean."""
_EARLIER = np.array([(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)])
"""The cells that a cell's innovation is taken from."""
_PATCH = 16
"""Cells along a side. Smoothness shows only in many cells together, not between neighbours."""
_MOST_PATCHES = 8
"""No candidate is the truth, so a large map must not make one of them certain."""
_SMOOTHNESSES = np.geomspace(0.1, 2, 14)
_REACHES = 2.0 ** np.arange(-4, 3.1, 0.5)
_SHARES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.75)
"""Of the shorter of two components, in the semivariance between adjacent cells."""
_PRIOR = (0.75, 0.25)
"""Of one Matern component, and of one with a second that is shorter than a coarse cell."""
_MISFIT = 0.15
"""The sd of the log variance that no number of cells removes, for each halving of their size."""
_FEWEST_CONTRASTS = 3
_FEWEST_TO_REFUTE, _REFUTING_RATIO = 20, 2.0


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
    """For each of `basis`, by rows and columns apart. Node pairs are counted by their offset."""
    lags, shares = [], []
    for nodes in (cell.down, cell.across):
        offsets = np.arange(1 - nodes, nodes)
        lags.append(np.arange(_PATCH + 1)[:, None] + offsets / nodes)
        shares.append((nodes - np.abs(offsets)) / nodes**2)
    distance = np.hypot(lags[0][:, None, :, None], cell.width * lags[1][:, None])
    return np.array([part.covariance(distance) @ shares[1] @ shares[0] for part in basis])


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
    inverse = np.linalg.inv(bordered(between))
    toward = np.column_stack([toward, np.ones(len(toward))])
    solved = toward @ inverse
    return solved[:, :-1], 1 - (solved * toward).sum(axis=1), inverse[:-1, :-1]


def _error_variance(cell: CellShape, variances: Floats) -> float:
    return float(variances.sum() * stencil(cell, ResidualModel(variances))[1].mean())


def fit_residual(residual: Floats, cell: CellShape) -> ResidualModel:
    """An isotropic model, scaled to the error that its field has.

    A field drawn out along an axis would pass for a smooth one. So it is judged on cells that are
    stretched until it varies alike along rows and columns.
    """
    stretched, model = cell, _fit_isotropic(residual, cell)
    for _ in range(2):
        if not model.variance > 0 or (stretch := _stretch(residual, stretched, model)) == 1:
            break
        stretched = replace(cell, width=round(stretched.width * stretch, 3))
        model = _fit_isotropic(residual, stretched)
    if stretched == cell:
        return model
    weights, own, _ = stencil(cell, model)
    tables = _stencil_covariances(stretched, BASIS)
    between, toward = (np.tensordot(model.shares, table, 1) for table in tables)
    real = 1 + ((weights @ between - 2 * toward) * weights).sum(axis=1)
    return replace(model, variances=model.variances * real.mean() / own.mean())


def _stretch(residual: Floats, cell: CellShape, model: ResidualModel) -> float:
    """How much more a row varies than a column, beside the model: 1 unless that is clear."""
    steps = [np.diff(residual, axis=axis).ravel() for axis in (1, 0)]
    across, down = (part[np.isfinite(part)] ** 2 for part in steps)
    if not (across.any() and down.any()):
        return 1.0
    by_lag = np.tensordot(model.variances, _covariances_by_lag(cell, BASIS), 1)
    expected = (by_lag[0, 0] - by_lag[0, 1]) / (by_lag[0, 0] - by_lag[1, 0])
    excess = np.log(across.mean() / down.mean() / expected)
    if abs(excess) < 2.5 * np.sqrt(2 / len(across) + 2 / len(down)):
        return 1.0
    # In half doublings, so that many times share a few tables.
    return float(2 ** (np.clip(np.rint(2 * excess / np.log(2)), -2, 2) / 2))


def _fit_isotropic(residual: Floats, cell: CellShape) -> ResidualModel:
    """The candidates' mean shape, scaled to the median of their kriging variances.

    The few roughest candidates would rule a mean of those.
    """
    patches = _patches(residual)
    contrasts = [_contrasts(residual.ravel()[patch], patch >= 0, cell) for patch in patches]
    count = sum(len(squares) for squares, _ in contrasts)
    if count < _FEWEST_CONTRASTS:
        known = residual[np.isfinite(residual)]
        level = len(known) > _FEWEST_CONTRASTS and not np.ptp(known)
        return ResidualModel(np.full(len(BASIS), 0 if level else np.nan))
    candidates, prior, errors = _candidates(cell)
    loss, total = np.zeros((2, len(prior)))
    for squares, by_basis in contrasts:  # each patch has a variance of its own
        variances = candidates @ by_basis
        own = (squares / variances).sum(axis=1)
        loss += len(squares) * np.log(own) + np.log(variances).sum(axis=1)
        total += own
    logs = np.log(total / (count - 2) * errors)
    # A nugget barely shows in coarse means, so any misfit can feign a huge one. It widens the
    # doubt, but does not set the sd.
    plain = candidates[:, 0] == 0
    chance = _posterior(prior[plain], loss[plain])
    mixed = chance @ candidates[plain]
    typical = _quantile(logs[plain], chance, 0.5)
    most = _quantile(logs, _posterior(prior, loss), 0.95)
    # A fine value that is a pixel's mean, and not a point's, lacks what varies inside the pixel.
    inside = candidates @ np.tile(RANGES * max(cell.down, cell.across) < 0.4, 2)
    least = _quantile((logs + np.log(np.maximum(1 - inside / errors, 0.1)))[plain], chance, 0.05)
    # Beside the choice of a candidate, its scale is uncertain, and none of them is the truth.
    unknown = np.hypot(np.sqrt(2 / count), _MISFIT * np.log2(max(cell.down, cell.across)))
    ends = np.hypot([typical - least, most - typical], 1.645 * unknown)
    low, high = np.exp(ends * [-0.5, 0.5])
    model = ResidualModel(mixed * np.exp(typical) / _error_variance(cell, mixed), doubt=(low, high))
    return _for_whole_map(model, residual, np.concatenate([p[p >= 0] for p in patches]), cell)


def _posterior(prior: Floats, loss: Floats) -> Floats:
    chance = prior * np.exp((loss.min() - loss) / 2)
    return chance / chance.sum()


def _quantile(values: Floats, chance: Floats, level: float) -> float:
    order = np.argsort(values)
    return float(np.interp(level, np.cumsum(chance[order]) - chance[order] / 2, values[order]))


def _patches(residual: Floats) -> list[Ints]:
    """Evenly spread squares in which the values vary: each cell's flat index, or -1 in a gap."""
    known = np.isfinite(residual)
    if not known.any():
        return []
    index, centred = np.arange(residual.size).reshape(residual.shape), residual - residual[known][0]
    index, runs = np.where(known, index, -1), []
    for axis in (0, 1):
        filled = np.flatnonzero(known.any(axis=1 - axis))
        run = np.arange(filled[0], filled[-1] + 1)
        # The values set the end to start from, so that an axis's direction changes nothing.
        profile = np.nansum(centred - centred[known].mean(), axis=1 - axis)[run]
        runs.append(np.array_split(run[:: 1 if profile @ run >= 0 else -1], -(-len(run) // _PATCH)))
    patches = [index[np.ix_(*both)] for both in product(*runs)]
    patches = [p for p in patches if p.max() >= 0 and np.ptp(residual.ravel()[p[p >= 0]]) > 0]
    if len(patches) <= _MOST_PATCHES:
        return patches
    counts = np.array([(patch >= 0).sum() for patch in patches])
    full = np.flatnonzero(counts >= min(counts.max() / 2, np.sort(counts)[-_MOST_PATCHES]))
    return [patches[part[len(part) // 2]] for part in np.array_split(full, _MOST_PATCHES)]


def _contrasts(values: Floats, known: Bools, cell: CellShape) -> tuple[Floats, Floats]:
    """A patch's squared contrasts, and their variances under each of `BASIS`."""
    modes, variances = _modes(known.tobytes(), known.shape, cell)
    return ((values[known] - values[known].mean()) @ modes) ** 2, variances


@lru_cache(maxsize=2 * _MOST_PATCHES)
def _modes(gaps: bytes, shape: tuple[int, int], cell: CellShape) -> tuple[Floats, Floats]:
    """Contrasts that are independent under a middling covariance, and nearly so under any other.

    So one decomposition for each pattern of gaps gives every candidate's likelihood.
    """
    rows, columns = np.nonzero(np.frombuffer(gaps, bool).reshape(shape))
    by_lag = _covariances_by_lag(cell, BASIS)
    middling = by_lag[BASIS.index(Variogram(variance=1, range=1))]
    matrix = middling[np.abs(rows[:, None] - rows), np.abs(columns[:, None] - columns)]
    matrix -= matrix.mean(axis=0)
    modes = np.linalg.eigh(matrix - matrix.mean(axis=1, keepdims=True))[1][:, 1:]
    # A contrast's variance is its power spectrum, weighted by the covariance's.
    maps = np.zeros((modes.shape[1], 2 * _PATCH, 2 * _PATCH))
    maps[:, rows, columns] = modes.T
    wrapped = _PATCH - np.abs(np.arange(2 * _PATCH) - _PATCH)
    spectra = fft.fft2(by_lag[:, wrapped[:, None], wrapped]).real
    power = np.abs(fft.fft2(maps, norm="ortho")) ** 2
    return modes, np.maximum(np.tensordot(spectra, power, ((1, 2), (1, 2))), 0)


def _for_whole_map(
    model: ResidualModel, residual: Floats, seen: Ints, cell: CellShape
) -> ResidualModel:
    """The cells outside the patches may vary more, or less."""
    if len(seen) == np.isfinite(residual).sum():
        return model
    squares = innovations(residual, cell, model).reshape(-1, residual.size)
    if not np.nansum(squares[:, seen]) > 0:
        return model
    factor = np.nanmean(squares) / np.nanmean(squares[:, seen])
    return replace(model, variances=model.variances * factor)


def checked_against(model: ResidualModel, residual: Floats, cell: CellShape) -> ResidualModel:
    """A given model, which is in doubt only if the coarse cells clearly contradict it."""
    squares = innovations(residual, cell, model) if model.variance > 0 else np.empty((1, 0))
    if np.isfinite(squares[0]).sum() < _FEWEST_TO_REFUTE:
        return model
    ratio = float(np.sqrt(np.nanmean(squares)))
    if 1 / _REFUTING_RATIO < ratio < _REFUTING_RATIO:
        return model
    return replace(model, doubt=(min(ratio, 1.0), max(ratio, 1.0)))


def innovations(residual: Floats, cell: CellShape, model: ResidualModel) -> Floats:
    """Each cell's squared error when kriged from earlier ones, over its expected value.

    One map for each corner to start from. Within a map they are nearly independent.
    """
    weights, variances = _kriged_from_earlier(cell, model)
    size, margin = len(_EARLIER), np.abs(_EARLIER).max()
    padded = np.pad(residual, margin, constant_values=np.nan)
    around, maps = sliding_window_view(padded, (2 * margin + 1,) * 2), []
    for flip in product((1, -1), repeat=2):
        apart = around[..., *(margin + _EARLIER * flip).T] - residual[..., None]
        pattern = np.isfinite(apart) @ (1 << np.arange(size)) - 1
        squares = np.nansum(apart * weights[pattern], axis=-1) ** 2 / variances[pattern]
        maps.append(np.where(pattern >= 0, squares, np.nan))
    return np.array(maps)


def _kriged_from_earlier(cell: CellShape, model: ResidualModel) -> tuple[Floats, Floats]:
    """The earlier cells' weights and the variance. Row i is for those in the bits of i + 1."""
    size, places = len(_EARLIER), np.vstack([(0, 0), _EARLIER])
    table = np.tensordot(model.variances, _between_cells(cell, model.basis, places), 1)
    of_differences = table[1:, 1:] - table[:1, 1:] - table[1:, :1] + table[0, 0]
    known = np.arange(1, 2**size)[:, None] >> np.arange(size) & 1 == 1
    matrices = np.where(known[:, None] & known[..., None], of_differences, np.eye(size))
    weights = np.linalg.solve(matrices, known[..., None] * 1.0)[..., 0]
    precision = weights.sum(axis=1)
    return weights / precision[:, None], 1 / precision


def _matern(smoothness: float, reach: float) -> Floats:
    """By `BASIS`: a mixture of Gaussian covariances, whose squared ranges follow a gamma law.

    `reach` is scaled so that a covariance has the same integral at every smoothness.
    """
    squared = smoothness / 2 * (RANGES / reach) ** 2
    shares = squared**smoothness * np.exp(-squared) * np.log(4) / special.gamma(smoothness)
    shares[0] /= 1 - 4.0**-smoothness  # the shortest stands for all shorter ones too
    return np.append(np.zeros(len(RANGES)), shares)


@lru_cache(maxsize=16)
def _candidates(cell: CellShape) -> tuple[Floats, Floats, Floats]:
    """The variances by `BASIS`, a row for each candidate; the prior; the kriging variances."""
    by_lag = _covariances_by_lag(cell, BASIS)
    adjacent = by_lag[:, 0, 0] - by_lag[:, 1, 0]

    def unit(variances: Floats) -> Floats:
        return variances / (variances @ adjacent)

    # Below the nodes' spacing, all ranges are the same white noise.
    shortest = max(0.75 / max(cell.down, cell.across), _REACHES[0])
    single = [unit(_matern(nu, a)) for nu in _SMOOTHNESSES for a in _REACHES if a >= shortest]
    double = [
        (1 - share) * unit(_matern(nu, broad)) + share * unit(exponential)
        for nu, broad, share in product((0.5, 1, 1.5), (0.5, 1, 2, 4, 8), _SHARES)
        for short, exponential in zip(RANGES, np.eye(len(BASIS)), strict=False)
        if short == RANGES[0] or shortest <= short < min(broad / 2, 1)  # the first is a nugget
    ]
    candidates, counts = np.array(single + double), [len(single), len(double)]
    errors = np.array([_error_variance(cell, candidate) for candidate in candidates])
    return candidates, np.repeat(np.divide(_PRIOR, counts), counts), errors
