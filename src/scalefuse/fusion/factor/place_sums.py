"""A partition's two passes: what its terms say of the lasting effects, and then the derivatives."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.covariance.workspace import round_up, scratch
from scalefuse.fusion.factor.conditionals import (
    Uncertain,
    conditionals,
    factor_room,
)
from scalefuse.fusion.factor.factor import Factor, in_panels, sparse_times
from scalefuse.fusion.factor.partition_sums import sum_terms, tables_by_place
from scalefuse.fusion.factor.sums import PlaceSums, Solution, Sums, SumsRequest
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.kernels.vecchia.adjoints import adjoint_vectors
from scalefuse.kernels.vecchia.set_factors import LANES
from scalefuse.kernels.vecchia.sparse import products_by_place

_ENTRIES_IN_CACHE = 30_000
_SAMPLED_IN_ALL, _FEWEST_SAMPLED, _MOST_SAMPLED = 2400, 100, 600
"""Terms for the information. The last two are for each partition."""
_factors = Cache(waits=False, megabytes=96)


def factor_of_terms(partition: Partition, request: SumsRequest) -> Factor:
    distinct, repeats = partition.without_repeats(request.parameters)
    return _factor(partition, _factorise(distinct, request).weights[repeats.pattern])


class _Factorised(NamedTuple):
    sums: Sums
    """Of the variances alone."""
    weights: Floats

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes


def _factorise(partition: Partition, request: SumsRequest) -> _Factorised:
    weights, plain = np.empty(partition.members.shape), replace(request, unknowns=None)
    no_data = np.empty((len(partition.rows), 0))
    sums = sum_terms(partition, plain, no_data, weights=weights, next_wanted=request.unknowns)
    return _Factorised(sums, weights)


def _factor(partition: Partition, weights: Floats) -> Factor:
    """With a column for each of the rows."""
    columns = np.maximum(partition.members, 0).ravel()  # padding has no weight
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return Factor(starts, columns, weights.ravel(), len(partition.rows))


def sum_places(partition: Partition, request: SumsRequest, places: PlaceIndex) -> PlaceSums:
    """The first of two passes: what the terms say of the effects at these places."""
    distinct, repeats = partition.without_repeats(request.parameters)
    factorise = partial(_factorise, distinct, request)
    if request.unknowns:
        sums, weights = factorise()
    else:  # a fit's last passes and a prediction's first differ only in the trend
        key = request.parameters.identity, request.single_precision, request.jitter
        sums, weights = _factors.latest(distinct.identity, key, factorise)
    data, (used, place) = request.columns(partition.rows), _local_places(places, partition)
    whitened = _factor(partition, weights[repeats.pattern]).times(in_panels(data))
    # A pattern's terms say as much as one, with their sum over the root of their number.
    counts, roots = repeats.counts, np.sqrt(repeats.counts)
    pooled = sparse_times(repeats.starts, repeats.order, (1 / roots).repeat(counts), whitened)
    between, at_used = _at_places(distinct.members, weights * roots[:, None], place, pooled)
    whitened, linear = whitened[:, : data.shape[1]], 1 + len(request.trend)
    sums = replace(
        sums,
        terms=len(whitened),
        log_variances=-2 * float(np.log(weights[:, -1]) @ counts),
        products=whitened.T @ whitened,
        by_products=np.empty((linear, linear, 0)),
    )
    return PlaceSums(sums, len(places), used, between, at_used[:, : data.shape[1]].copy())


def _at_places(members: Ints, weights: Floats, place: Ints, whitened: Floats) -> tuple[Any, Floats]:
    from scipy import sparse

    count = int(place.max()) + 1
    found, starts = np.zeros((count, whitened.shape[1])), np.empty(count + 1, np.int32)
    most = min(count**2, members.size * members.shape[1])
    columns, values = scratch("columns", most, np.int32), scratch("between", most)
    products_by_place(members, weights, place, whitened, found, starts, columns, values)
    entries = values[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts
    return sparse.csr_array(entries, (count, count)), found


def sum_derivatives(partition: Partition, request: SumsRequest, solution: Solution) -> Sums:
    """The second pass. Only its derivatives and information count."""
    data, (used, place) = request.columns(partition.rows), _local_places(solution.places, partition)
    effects = Uncertain(place, in_panels(solution.root[used]))
    distinct, repeats = partition.without_repeats(request.parameters)
    means, tables = (
        np.pad(solution.means[used], ((0, 1), (0, 0))),
        tables_by_place(distinct, request),
    )
    if tables is None:
        return sum_terms(partition, request, data - means[place], effects=effects)
    linear, (terms, size) = len(solution.residual), partition.members.shape
    best = solution.residual[:, None]
    residual = data[:, :linear] @ best - (means[:, :linear] @ best)[place]
    vectors = scratch("vectors", (len(distinct.members), 2, size))
    adjoint_vectors(
        distinct.members, repeats.starts, np.append(residual, 0)[partition.members[repeats.order]],
        tables.entries.lookup, *effects, factor_room(size, 0), vectors,
    )  # fmt: skip
    gradient = tables.gradient(distinct.members, vectors)
    # The information costs several times the gradient, and a sample of the terms gives it well.
    wanted = np.clip(_SAMPLED_IN_ALL * terms // solution.terms, _FEWEST_SAMPLED, _MOST_SAMPLED)
    sample = np.ascontiguousarray(partition.members[:: max(terms // wanted, 1)])
    count, information = len(tables.to_unknowns), np.zeros((len(gradient), len(gradient)))
    for members in _in_cache(sample, size):
        entries, jacobian = tables.jacobian(members)
        found = conditionals(members, entries, residual, jacobian=jacobian, count=count)
        information += tables.to_unknowns.T @ found.information @ tables.to_unknowns
    unused = np.zeros((data.shape[1],) * 2), np.zeros((linear, linear, len(gradient)))
    return Sums(terms, 0.0, unused[0], gradient, unused[1], information * terms / len(sample), 1.0)


def _local_places(places: PlaceIndex, partition: Partition) -> tuple[Ints, Ints]:
    """Which of the places the rows have, ascending; and each row's number among those, or -1."""
    own_keys, own = partition.places
    used, local = np.unique(np.append(places.find(own_keys), -1), return_inverse=True)
    return used[1:], local[own] - 1


def _in_cache(by_term: Array, size: int) -> list[Array]:
    """In runs of terms whose sets, of this size, stay in the cache."""
    at_once = round_up(max(_ENTRIES_IN_CACHE // size**2, 1), LANES)
    return [by_term[first : first + at_once] for first in range(0, len(by_term), at_once)]
