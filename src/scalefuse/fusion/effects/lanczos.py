"""Powers of a positive definite operator, applied to columns by Lanczos's method.

The power -1 is conjugate gradients. SciPy has only that, and for one column at a time.
"""

from collections.abc import Callable, Iterator

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.kernels.vecchia.sparse import PANEL

_MOST_STEPS = 1500
_ENTRIES_AT_ONCE = 40_000
"""Columns go through in groups that stay in the cache, and keep the basis small."""
_MOST_KEPT_BYTES = 1 << 30
"""Of a group's basis. The vectors beyond are worked out a second time, to the same bits."""
_WORKING_VECTORS = 12
_EXHAUSTED = 1e-13

Operator = Callable[[Floats], Floats]


class UnsolvedError(InputError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "the covariance is too close to singular to find what lasts at each place. Give the "
            "sources an error_variance above 0, or the components a lower smoothness."
        )


def groups_of(rows: int, columns: int) -> list[slice]:
    """Of columns that go through together. No group depends on another."""
    width = PANEL * max(_ENTRIES_AT_ONCE // (PANEL * rows), 1)
    return [slice(first, min(first + width, columns)) for first in range(0, columns, width)]


def bytes_of_a_group(rows: int) -> int:
    """At most, for so many rows that it is one panel wide."""
    return _MOST_KEPT_BYTES + _WORKING_VECTORS * rows * PANEL * 8


def powers(
    operator: Operator, columns: Floats, exponents: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """`A^e b` for each column b and its exponent e; and each `b' log(A) b`."""
    found, logarithms = np.empty(columns.shape), np.empty(columns.shape[1])
    for own in groups_of(*columns.shape):
        found[:, own], logarithms[own] = _of_group(
            operator, columns[:, own], exponents[own], tolerance
        )
    return found, logarithms


def _of_group(
    operator: Operator, columns: Floats, exponents: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    from scipy.linalg import eigh_tridiagonal

    lengths = np.linalg.norm(columns, axis=0)
    kept, diagonal, beside = _tridiagonal(operator, _over(columns, lengths), tolerance)
    weights, logarithms = np.empty(diagonal.shape), np.empty(len(lengths))
    for k, exponent in enumerate(exponents):
        values, vectors = eigh_tridiagonal(diagonal[:, k], beside[:-1, k])
        if values[0] <= 0:
            raise UnsolvedError
        weights[:, k] = vectors @ (values**exponent * vectors[0]) * lengths[k]
        logarithms[k] = np.log(values) @ vectors[0] ** 2
    found = np.zeros(columns.shape)
    for vector, weight in zip(_basis(operator, kept, diagonal, beside), weights, strict=True):
        found += vector * weight
    return found, logarithms * lengths**2


def _tridiagonal(
    operator: Operator, first: Floats, tolerance: float
) -> tuple[list[Floats], Floats, Floats]:
    """Until every column's relative residual, as of conjugate gradients, is within tolerance.

    Only the first vectors of the basis are returned.
    """
    kept, diagonal, beside = [first], [], [np.zeros(first.shape[1])]
    residual, pivot = np.ones((2, first.shape[1]))
    latest = [first]
    for _ in range(_MOST_STEPS):
        image, along = _next_image(operator, latest, beside[-1])
        length = np.sqrt(np.einsum("ij,ij->j", image, image))
        if not np.isfinite(length).all():
            break
        diagonal.append(np.where(along == 0, 1, along))  # that column has ended
        pivot = diagonal[-1] - beside[-1] ** 2 / pivot
        beside.append(np.where(length > _EXHAUSTED * along, length, 0))
        residual *= beside[-1] / np.abs(pivot)
        if residual.max() < tolerance:
            return kept, np.array(diagonal), np.array(beside[1:])
        latest = [latest[-1], _over(image, beside[-1])]
        if len(kept) * first.nbytes < _MOST_KEPT_BYTES:
            kept.append(latest[-1])
    raise UnsolvedError


def _basis(
    operator: Operator, kept: list[Floats], diagonal: Floats, beside: Floats
) -> Iterator[Floats]:
    yield from kept
    latest = kept[-2:]
    for step in range(len(kept) - 1, len(diagonal) - 1):
        image, _ = _next_image(operator, latest, beside[step - 1])
        latest = [latest[-1], _over(image, beside[step])]
        yield latest[-1]


def _next_image(operator: Operator, latest: list[Floats], beside: Floats) -> tuple[Floats, Floats]:
    """The last vector's, less what lies along the `latest`; and how much lay along the last."""
    image = operator(latest[-1])
    if len(latest) > 1:
        image -= latest[-2] * beside
    along = np.einsum("ij,ij->j", image, latest[-1])
    image -= latest[-1] * along
    return image, along


def _over(columns: Floats, lengths: Floats) -> Floats:
    return columns * np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
