"""Powers of a positive definite operator, applied to columns by Lanczos's method.

The power -1 is conjugate gradients. SciPy has only that, and for one column at a time.
"""

from collections.abc import Callable

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.kernels.vecchia.sparse import PANEL

_MOST_STEPS = 1500
_ENTRIES_AT_ONCE = 40_000
"""Columns go through in groups that stay in the cache, and keep the basis small."""
_EXHAUSTED = 1e-13

Operator = Callable[[Floats], Floats]


class UnsolvedError(InputError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "the covariance is too close to singular to find what lasts at each place. Give the "
            "sources an error_variance above 0, or the components a lower smoothness."
        )


def powers(
    operator: Operator, columns: Floats, exponents: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """`A^e b` for each column b and its exponent e; and each `b' log(A) b`."""
    width = PANEL * max(_ENTRIES_AT_ONCE // (PANEL * len(columns)), 1)
    found, logarithms = np.empty(columns.shape), np.empty(columns.shape[1])
    for first in range(0, columns.shape[1], width):
        own = slice(first, first + width)
        found[:, own], logarithms[own] = _of_group(
            operator, columns[:, own], exponents[own], tolerance
        )
    return found, logarithms


def _of_group(
    operator: Operator, columns: Floats, exponents: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    from scipy.linalg import eigh_tridiagonal

    lengths = np.linalg.norm(columns, axis=0)
    basis, diagonal, beside = _tridiagonal(operator, _over(columns, lengths), tolerance)
    weights, logarithms = np.empty(diagonal.shape), np.empty(len(lengths))
    for k, exponent in enumerate(exponents):
        values, vectors = eigh_tridiagonal(diagonal[:, k], beside[:-1, k])
        if values[0] <= 0:
            raise UnsolvedError
        weights[:, k] = vectors @ (values**exponent * vectors[0]) * lengths[k]
        logarithms[k] = np.log(values) @ vectors[0] ** 2
    found = np.zeros(columns.shape)
    for vector, weight in zip(basis, weights, strict=True):
        found += vector * weight
    return found, logarithms * lengths**2


def _tridiagonal(
    operator: Operator, first: Floats, tolerance: float
) -> tuple[list[Floats], Floats, Floats]:
    """Until every column's relative residual, as of conjugate gradients, is within tolerance."""
    basis, diagonal, beside = [first], [], [np.zeros(first.shape[1])]
    residual, pivot = np.ones((2, first.shape[1]))
    for _ in range(_MOST_STEPS):
        image = operator(basis[-1])
        if len(basis) > 1:
            image -= basis[-2] * beside[-1]
        along = np.einsum("ij,ij->j", image, basis[-1])
        image -= basis[-1] * along
        length = np.sqrt(np.einsum("ij,ij->j", image, image))
        if not np.isfinite(length).all():
            break
        diagonal.append(np.where(along == 0, 1, along))  # that column has ended
        pivot = diagonal[-1] - beside[-1] ** 2 / pivot
        beside.append(np.where(length > _EXHAUSTED * along, length, 0))
        residual *= beside[-1] / np.abs(pivot)
        if residual.max() < tolerance:
            return basis, np.array(diagonal), np.array(beside[1:])
        basis.append(_over(image, beside[-1]))
    raise UnsolvedError


def _over(columns: Floats, lengths: Floats) -> Floats:
    return columns * np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
