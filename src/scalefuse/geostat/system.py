"""The kriging equations: `[[K, F], [F', 0]] [weights, multipliers] = [k, f]`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from scalefuse.arrays import Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geostat.averages import average_between, average_paired, average_within
from scalefuse.geostat.models import Variogram, require_sill
from scalefuse.geostat.places import Places, per_place

_WORST_CONDITION = 1e13
_SAME_PLACE = 1e-6  # metres


@dataclass(frozen=True)
class System:
    """The data's side of the equations."""

    variogram: Variogram
    data: Places
    noise: Floats
    """Nugget and error variance, on the diagonal."""
    trend: Floats
    """F: no columns for simple kriging; else ones, then any drift."""

    @classmethod
    def of(
        cls, variogram: Variogram, data: Places, error_variance: ArrayLike, trend: Floats
    ) -> "System":
        error = per_place(error_variance, len(data), "error_variance")
        if not (np.isfinite(error) & (error >= 0)).all():
            raise InputError("every error_variance must be a number, 0 or more.")
        if len(data) < max(trend.shape[1], 1):
            raise InputError(f"{len(data)} observations are too few for this kriging. Give more.")
        if not trend.shape[1]:
            require_sill(variogram, "simple kriging")
        return cls(variogram, data, error + variogram.nugget * data.is_point, trend)

    @property
    def scale(self) -> float:
        across = np.linalg.norm(np.ptp(self.data.nodes, axis=0))
        spread = np.abs(self.variogram.covariance([0.0, float(across)])).max()
        return float(spread + np.median(self.noise)) or 1.0

    def inverse(self) -> Floats:
        """Of the whole system."""
        covariance = average_between(self.variogram, self.data, self.data)
        return self._invert(covariance, np.arange(len(self.data)))

    def local_inverses(self, sets: Ints) -> Floats:
        """One for each row of observations' numbers."""
        used, where = np.unique(sets, return_inverse=True)
        if len(used) ** 2 <= 2 * sets.size * sets.shape[1] and self.data.is_point.all():
            near = self.data.take(used)
            table = average_between(self.variogram, near, near)
            return self._invert(table[where[:, :, None], where[:, None, :]], sets)
        one, other = sets[:, :, None], sets[:, None, :]
        codes = np.minimum(one, other) * len(self.data) + np.maximum(one, other)
        pairs, where = np.unique(codes, return_inverse=True)
        rows = np.divmod(pairs, len(self.data))
        table = average_paired(self.variogram, self.data, self.data, *rows)
        return self._invert(table[where], sets)

    def toward(
        self, targets: Places, sets: Ints | None, with_nugget: bool
    ) -> tuple[Floats, Floats]:
        """Each target's covariances with the data (or with its own set), and its variance."""
        if sets is None:
            cross = average_between(self.variogram, targets, self.data)
        else:
            owner = np.repeat(np.arange(len(targets)), sets.shape[1])
            cross = average_paired(self.variogram, targets, self.data, owner, sets.ravel())
            cross = cross.reshape(sets.shape)
        own = average_within(self.variogram, targets)
        if with_nugget and self.variogram.nugget:
            share = self._nugget_shares(targets, sets)
            cross = cross + self.variogram.nugget * share
            alone = np.where(share.any(axis=1), share.max(axis=1), targets.is_point)
            own = own + self.variogram.nugget * alone
        return cross, own

    def _nugget_shares(self, targets: Places, sets: Ints | None) -> Floats:
        """A point on observed points has the mean of their nuggets as its own."""
        centres = self.data.centres
        if sets is None:
            near = KDTree(targets.centres).sparse_distance_matrix(
                KDTree(centres), _SAME_PLACE, output_type="ndarray"
            )
            same = np.zeros((len(targets), len(centres)), bool)
            same[near["i"], near["j"]] = True
            same &= self.data.is_point
        else:
            apart = np.linalg.norm(centres[sets] - targets.centres[:, None], axis=-1)
            same = (apart <= _SAME_PLACE) & self.data.is_point[sets]
        same &= targets.is_point[:, None]
        return same / np.maximum(same.sum(axis=1, keepdims=True), 1)

    def _invert(self, covariance: Floats, rows: Ints) -> Floats:
        size, terms, scale = rows.shape[-1], self.trend.shape[1], self.scale
        matrix = bordered(covariance, self.trend[rows] * scale)
        matrix[..., range(size), range(size)] += self.noise[rows]
        # A huge error variance only switches its observation off; it is no sign of trouble.
        spread = np.sqrt(np.maximum(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)), scale))
        outer = spread[..., :, None] * spread[..., None, :]
        matrix /= outer
        try:
            inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise _singular(terms) from None
        norms = [np.abs(m).sum(axis=-1).max(axis=-1) for m in (matrix, inverse)]
        if not (norms[0] * norms[1] < _WORST_CONDITION).all():
            raise _singular(terms)
        units = np.where(np.arange(size + terms) < size, 1.0, scale)
        return inverse / outer * units * units[:, None]


def bordered(covariance: Floats, trend: Floats | None = None) -> Floats:
    """`[[K, F], [F', 0]]`, over any leading axes. By default F is ordinary kriging's ones."""
    size = covariance.shape[-1]
    trend = np.ones((size, 1)) if trend is None else trend
    matrix = np.zeros((*covariance.shape[:-2], *[size + trend.shape[-1]] * 2))
    matrix[..., :size, :size] = covariance
    matrix[..., :size, size:], matrix[..., size:, :size] = trend, trend.mT
    return matrix


def _singular(terms: int) -> InputError:
    drift = ", or a drift is constant or repeats another among the neighbours" * (terms > 1)
    return InputError(
        "the kriging equations are singular: observations share a place or the variogram is too "
        f"smooth{drift}. Give a nugget or an error_variance, or average the repeats."
    )
