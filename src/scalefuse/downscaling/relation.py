"""Fit a linear relation between coarse values and the coarse means of the covariates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Floats

_LEAST_VARIATION = 1e-6
"""Block means that differ by less, beside the covariate's size, differ by rounding."""


@dataclass(frozen=True)
class Slopes:
    values: Floats
    covariance: Floats
    determined: bool = True

    @classmethod
    def given(cls, values: Floats) -> Self:
        return cls(values, np.zeros((len(values),) * 2))

    def draw(self, rng: np.random.Generator) -> Floats:
        if not len(self.values):
            return self.values
        return rng.multivariate_normal(self.values, self.covariance, check_valid="ignore")


@dataclass(frozen=True)
class Products:
    """Sums of products of the covariates and, last, the value. They add up over times."""

    matrix: Floats
    contrasts: int

    @classmethod
    def of(cls, table: Floats, magnitude: Floats, *, correlated: bool) -> Self:
        """`table` has a row for each variable, over the blocks; NaN for those left out.

        As `correlated` residuals of neighbouring cells grow alike, the fit moves from the values
        to their differences, so that a regional trend is not credited to a covariate.
        """
        used = np.isfinite(table).all(axis=0)
        centred, count = table[:, used], int(used.sum())
        if count < 2:
            return cls(np.zeros((len(table),) * 2), 0)
        centred = centred - centred.mean(axis=1, keepdims=True)
        levels = centred @ centred.T
        products = cls(levels, count - 1)
        if not correlated:
            return products
        steps = np.hstack(neighbour_steps(table))
        for _ in range(3 if steps.shape[1] > len(table) else 0):
            to_residual = np.append(-products.solve(magnitude).values, 1)
            spread, rough = (np.mean((to_residual @ a) ** 2) for a in (centred, steps))
            alike = np.clip(1 - rough / (2 * spread), 0, 0.99) if spread else 0
            products = cls((1 - alike) ** 2 * levels + alike / 2 * steps @ steps.T, count - 1)
        return products

    def __add__(self, other: Self) -> Self:
        return type(self)(self.matrix + other.matrix, self.contrasts + other.contrasts)

    @property
    def freedom(self) -> int:
        return self.contrasts - (len(self.matrix) - 1)

    def solve(self, magnitude: Floats) -> Slopes:
        """A direction in which the coarse covariates do not vary gets no slope."""
        scale = np.where(magnitude > 0, magnitude, 1)
        strength, directions = np.linalg.eigh(self.matrix[:-1, :-1] / np.outer(scale, scale))
        seen = strength > max(self.contrasts, 1) * _LEAST_VARIATION**2
        directions = directions[:, seen] / scale[:, None]
        inverse = directions / strength[seen] @ directions.T
        slopes = inverse @ self.matrix[:-1, -1]
        unexplained = max(self.matrix[-1, -1] - slopes @ self.matrix[:-1, -1], 0)
        return Slopes(slopes, inverse * unexplained / max(self.freedom, 1), bool(seen.all()))


def neighbour_steps(table: Floats) -> list[Floats]:
    """The differences along rows and along columns, where both cells have every variable."""
    steps = (np.diff(table, axis=axis).reshape(len(table), -1) for axis in (2, 1))
    return [part[:, np.isfinite(part).all(axis=0)] for part in steps]
