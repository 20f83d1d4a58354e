"""A Vecchia factor as a sparse matrix, which can be applied to vectors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.workspace import aligned, round_up, widened
from scalefuse.geometry.supports import offsets_of
from scalefuse.kernels.vecchia.sparse import PANEL, multiply, products_at_entries, solve_factor


@dataclass(frozen=True)
class Factor:
    """B, for the precision `Q = B'B`: a row for each term, which ends on the term's own weight."""

    starts: Ints
    columns: Ints
    weights: Floats
    width: int

    @classmethod
    def of(cls, columns: Ints, weights: Floats, width: int) -> Self:
        """From a row of each for every term. Columns of -1 are left out."""
        used = columns >= 0
        return cls(
            offsets_of(used.sum(axis=1)), columns[used].astype(np.int32), weights[used], width
        )

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.weights.nbytes

    @property
    def matrix(self) -> Any:
        from scipy import sparse

        shape = len(self.starts) - 1, self.width
        return sparse.csr_array((self.weights, self.columns, self.starts.astype(np.int32)), shape)

    def times(self, dense: Floats) -> Floats:
        return sparse_times(self.starts, self.columns, self.weights, dense)

    def slopes_of_trace(self, left: Floats, right: Floats) -> Floats:
        """Of the sum of `left * times(right)`, by each weight."""
        slopes = np.empty(len(self.weights))
        products_at_entries(self.starts, self.columns, in_panels(left), in_panels(right), slopes)
        return slopes

    def solve(self, order: Ints, dense: Floats, *, transposed: bool = False) -> Floats:
        """For a square factor, whose terms were conditioned in this `order`."""
        solved = aligned(len(dense), round_up(dense.shape[1], PANEL))
        solved[:, : dense.shape[1]], solved[:, dense.shape[1] :] = dense, 0
        solve_factor(order, self.starts, self.columns, self.weights, transposed, solved)
        return solved[:, : dense.shape[1]]


def sparse_times(starts: Ints, columns: Ints, values: Floats, dense: Floats) -> Floats:
    """Several times as fast as SciPy, for the many columns that the solver takes at once."""
    padded = in_panels(dense)
    product = aligned(len(starts) - 1, padded.shape[1])
    starts, columns = np.asarray(starts, np.int64), np.asarray(columns, np.int32)
    multiply(starts, columns, np.ascontiguousarray(values), padded, product)
    return product[:, : dense.shape[1]]


def in_panels(dense: Floats) -> Floats:
    return widened(dense, PANEL)
