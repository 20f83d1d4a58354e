"""Where the residual is rougher or calmer than on the whole map."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage, special

from scalefuse.arrays import Floats
from scalefuse.downscaling.subgrid import CellShape, ResidualModel, innovations
from scalefuse.geostat.network import mean_without_gaps

_FEWEST_CELLS = 30
_WIDTHS = (1.0, 2.0, 4.0)
"""Of the window, in cells."""
_PRIOR_WEIGHTS = (0.25, 2.0, 8.0, 32.0)
"""Of the whole map's roughness beside the window's, in cells."""
_POWERS = np.linspace(-1.5, 1.5, 31)
_LEAST_GAIN = 3.0
"""In log-likelihood. On a map that is alike everywhere, chance seldom gives as much."""


def with_roughness(
    model: ResidualModel, residual: Floats, levels: Floats, cell: CellShape
) -> ResidualModel:
    """Roughness follows the coarse `levels`, as in skewed fields, and then the cells around.

    Each of the two is used only as far as it predicts the cells' errors.
    """
    if not model.variance > 0 or np.isfinite(residual).sum() < _FEWEST_CELLS:
        return model
    squares = innovations(residual, cell, model)
    if not np.nansum(squares) > 0:
        return model
    squares /= np.nanmean(squares)
    by_level = _by_level(mean_without_gaps(squares, axis=0), levels)
    roughness = by_level * _by_place(squares / by_level)
    if (roughness == 1).all():
        return model
    return replace(model, roughness=roughness / roughness[np.isfinite(residual)].mean())


def _by_level(squares: Floats, levels: Floats) -> Floats:
    """An exponential of the level's normal score, which no unit or outlier changes."""
    known = np.isfinite(squares)
    around = _summed(np.where(known, levels, 0), 0.7)[known] / _summed(known * 1.0, 0.7)[known]
    ordered, score = np.sort(around), np.zeros(squares.shape)
    rank = ordered.searchsorted(around) + ordered.searchsorted(around, "right")
    score[known] = special.ndtri(rank / 2 / len(around))
    score[known] = np.clip(score[known] - score[known].mean(), -2.5, 2.5)
    scales = np.array([np.mean(squares[known] * np.exp(-p * score[known])) for p in _POWERS])
    best = scales.argmin()
    if len(around) / 2 * np.log(squares[known].mean() / scales[best]) < _LEAST_GAIN:
        return np.ones(squares.shape)
    return scales[best] * np.exp(_POWERS[best] * score)


def _by_place(squares: Floats) -> Floats:
    """A window's mean, shrunk towards 1. Each cell is scored by the window without itself."""
    known, squares = np.isfinite(squares), np.nan_to_num(squares)
    sums = {width: (_summed(squares, width), _summed(known * 1.0, width)) for width in _WIDTHS}
    best, found = _LEAST_GAIN, np.ones(squares.shape[1:])
    for (total, count), prior in product(sums.values(), _PRIOR_WEIGHTS):
        local = ((total - squares + prior) / (count - known + prior))[known]
        gain = (squares[known] * (1 - 1 / local) - np.log(local)).sum() / 2 / len(squares)
        if gain > best:
            best, found = gain, (total.mean(axis=0) + prior) / (count.mean(axis=0) + prior)
    return found


def _summed(values: Floats, width: float) -> Floats:
    """Over a Gaussian window whose middle has weight 1."""
    weights = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / width) ** 2)
    for axis in (-2, -1):
        values = ndimage.correlate1d(values, weights, axis, mode="constant")
    return values
