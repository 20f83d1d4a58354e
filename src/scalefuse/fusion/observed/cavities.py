"""What the other observations say of a row's reading: its cavity.

With the precision Q and the residuals e, its mean is the reading less `(Qe)_i / Q_ii`, and its
variance is `1 / Q_ii`. Both are sums over the Vecchia terms, so partitions add up.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.covariances import Covariances
from scalefuse.fusion.factor.place_sums import factor_of_terms
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.lasting import Shares
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.store.rows import Rows


class Cavities(NamedTuple):
    rows: Ints
    """Their numbers in an index."""
    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Surprises:
    """Those of several partitions add up to one list."""

    rows: Ints
    sums: Floats
    """`Qe` and the diagonal of Q; then the share of each from the row's own term."""

    def __add__(self, other: Self) -> Self:
        return type(self)(np.append(self.rows, other.rows), np.hstack([self.sums, other.sums]))

    @property
    def from_all(self) -> tuple[Floats, Floats]:
        """The reading's excess over its prediction, and the variance of that."""
        return self.sums[0] / self.sums[1], 1 / self.sums[1]

    @property
    def from_earlier(self) -> tuple[Floats, Floats]:
        """The exact model has no order, and gives the same as `from_all`."""
        return self.sums[2] / self.sums[3], 1 / self.sums[3]


def surprises(
    likelihood: Likelihood, request: SumsRequest, effects: Floats | None, wanted: PlaceIndex
) -> Surprises:
    """Once for each of the `wanted` rows that the likelihood has; given the lasting `effects`."""
    request, places = replace(request, unknowns=None), None
    if likelihood.lasting:
        places = likelihood.lasting.places.index
        request = Shares(likelihood.lasting.places, request).changing
    found = likelihood.total(_of_part, request, places, effects, wanted)
    rows, number = np.unique(found.rows, return_inverse=True)
    return Surprises(rows, np.array([np.bincount(number, each) for each in found.sums], float))


def _of_part(
    held: Partition | Rows,
    request: SumsRequest,
    places: PlaceIndex | None,
    effects: Floats,
    wanted: PlaceIndex,
) -> Surprises:
    rows = held if isinstance(held, Rows) else held.rows
    number = wanted.find(rows.names) if isinstance(held, Rows) else held.numbers_in(wanted)
    sums = np.zeros((4, len(rows)))
    residual = rows.latent - request.trend.mean(rows, request.parameters)
    if isinstance(held, Rows):
        precision = _exact_precision(rows, request)
        sums[:2] = sums[2:] = precision @ residual, precision.diagonal()
    elif (number >= 0).any():
        if places is not None:
            keys, place = held.places
            residual -= np.append(effects, 0)[places.find(keys)][place]
        factor = factor_of_terms(held, request)
        whitened, own = factor.matrix @ residual, factor.weights[factor.starts[1:] - 1]
        sums[0] = factor.matrix.T @ whitened
        sums[1] = np.bincount(factor.columns, factor.weights**2, len(rows))
        sums[2:, held.members[:, -1]] = own * whitened, own**2
    return Surprises(number[number >= 0], sums[:, number >= 0])


def _exact_precision(rows: Rows, request: SumsRequest) -> Floats:
    from scipy import linalg

    from scalefuse.fusion.likelihood.exact import covariance_matrix

    covariances = Covariances(request.parameters, rows.centre.mean(axis=0), jitter=request.jitter)
    factor = linalg.cho_factor(covariance_matrix(rows, covariances), overwrite_a=True)
    return linalg.cho_solve(factor, np.eye(len(rows)))
