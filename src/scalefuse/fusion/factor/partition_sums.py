"""One partition's sums: prepares the arrays for the kernels, and calls them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.covariance.by_place import ByPlace, Entries, is_separable
from scalefuse.fusion.covariance.covariances import SINGLE_PRECISION_PIVOT, Covariances, Pairs
from scalefuse.fusion.covariance.workspace import round_up, scratch
from scalefuse.fusion.factor.conditionals import (
    CERTAIN,
    Uncertain,
    conditionals,
    factor_room,
    finished,
)
from scalefuse.fusion.factor.factor import Factor, in_panels
from scalefuse.fusion.factor.sums import PlaceSums, Solution, Sums, SumsRequest
from scalefuse.fusion.model.parameters import GAIN, MIXING, SITE_VARIANCE
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.kernels.covariance.correlation import RUN_ROWS
from scalefuse.kernels.layout import AMPLITUDE, FIRST_PAIR, SITE
from scalefuse.kernels.vecchia.point_conditionals import (
    DATA,
    NOISE,
    SHARED,
    SOURCE,
    sum_point_conditionals,
)
from scalefuse.kernels.vecchia.set_factors import LANES
from scalefuse.kernels.vecchia.sparse import products_by_place

_MOST_POINT_COLUMNS = 24
_ENTRIES_IN_CACHE = 30_000
_SAMPLED_IN_ALL, _FEWEST_SAMPLED, _MOST_SAMPLED = 2400, 100, 600
"""Terms for the information. The last two are for each partition."""
_factors = Cache(waits=False, megabytes=96)
_noiseless = Cache(waits=False, megabytes=160)


def sum_partition(partition: Partition, request: SumsRequest) -> Sums:
    if partition.is_of_points and _suits_point_kernel(request):
        return _sum_points(partition, request)
    return _sum_terms(partition, request, request.columns(partition.rows))


def sum_plainly(partition: Partition, request: SumsRequest) -> Sums:
    """A first pass, without the derivatives that a second will take."""
    data, plain = request.columns(partition.rows), replace(request, unknowns=None)
    return _sum_terms(partition, plain, data, next_wanted=request.unknowns)


class Factorised(NamedTuple):
    sums: Sums
    factor: Factor

    @property
    def nbytes(self) -> int:
        return self.factor.nbytes


def factorise(partition: Partition, request: SumsRequest) -> Factorised:
    """The sums of the variances alone, and the factor, with a column for each of the rows."""
    (terms, size), count = partition.members.shape, len(partition.rows)
    weights, plain = np.empty((terms, 1, size)), replace(request, unknowns=None)
    sums = _sum_terms(
        partition, plain, np.empty((count, 0)), weights=weights, next_wanted=request.unknowns
    )
    columns = np.maximum(partition.members, 0).ravel()  # padding has no weight
    return Factorised(sums, Factor(np.arange(terms + 1) * size, columns, weights.ravel(), count))


def sum_places(partition: Partition, request: SumsRequest, places: PlaceIndex) -> PlaceSums:
    """The first of two passes: what the terms say of the effects at these places."""
    from scipy import sparse

    if request.unknowns:
        sums, factor = factorise(partition, request)
    else:  # a fit's last passes and a prediction's first differ only in the trend
        key = request.parameters.identity, request.single_precision, request.jitter
        sums, factor = _factors.latest(
            partition.identity, key, partial(factorise, partition, request)
        )
    data, members = request.columns(partition.rows), partition.members
    (used, place), whitened = _local_places(places, partition), factor.times(in_panels(data))
    at_used, starts = np.zeros((len(used), whitened.shape[1])), np.empty(len(used) + 1, np.int32)
    most = min(len(used) ** 2, members.size * members.shape[1])
    columns, values = scratch("columns", most, np.int32), scratch("between", most)
    weights = factor.weights.reshape(members.shape)
    products_by_place(members, weights, place, whitened, at_used, starts, columns, values)
    entries = values[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts
    whitened, linear = whitened[:, : data.shape[1]], 1 + len(request.trend)
    sums = replace(sums, products=whitened.T @ whitened, by_products=np.empty((linear, linear, 0)))
    between = sparse.csr_array(entries, (len(used),) * 2)
    return PlaceSums(sums, len(places), used, between, at_used[:, : data.shape[1]].copy())


def sum_derivatives(partition: Partition, request: SumsRequest, solution: Solution) -> Sums:
    """The second pass. Only its derivatives and information count."""
    data, (used, place) = request.columns(partition.rows), _local_places(solution.places, partition)
    effects = Uncertain(place, in_panels(solution.root[used]))
    means, tables = np.pad(solution.means[used], ((0, 1), (0, 0))), _by_place(partition, request)
    if tables is None:
        return _sum_terms(partition, request, data - means[place], effects=effects)
    linear, (terms, size) = len(solution.residual), partition.members.shape
    best = solution.residual[:, None]
    residual = data[:, :linear] @ best - (means[:, :linear] @ best)[place]
    vectors = scratch("vectors", (terms, 2, size))
    conditionals(partition.members, tables.entries, residual, effects=effects, vectors=vectors)
    gradient = tables.gradient(partition.members, vectors)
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


def _by_place(
    partition: Partition, request: SumsRequest, next_wanted: Unknowns | None = None
) -> ByPlace | None:
    if not is_separable(request.parameters) or not (record := partition.record):
        return None
    if not record.suits(request.parameters):
        return None
    origin, unknowns, jitter = record.rows.centre[0], request.unknowns, request.jitter
    covariances = Covariances(request.parameters, origin, unknowns=unknowns, jitter=jitter)
    return ByPlace(record, covariances, next_wanted, request.single_precision)


def _in_cache(by_term: Array, size: int) -> list[Array]:
    """In runs of terms whose sets, of this size, stay in the cache."""
    at_once = round_up(max(_ENTRIES_IN_CACHE // size**2, 1), LANES)
    return [by_term[first : first + at_once] for first in range(0, len(by_term), at_once)]


def _sum_terms(
    partition: Partition,
    request: SumsRequest,
    data: Floats,
    *,
    effects: Uncertain = CERTAIN,
    weights: Floats | None = None,
    next_wanted: Unknowns | None = None,
) -> Sums:
    """Any `weights` receive each term's."""
    rows, count, linear = partition.rows, len(request.unknowns or ()), 1 + len(request.trend)
    members = partition.members
    if not count and (tables := _by_place(partition, request, next_wanted)):
        sums = conditionals(members, tables.entries, data, linear=linear, vectors=weights)
        if (safer := request.precise_enough(sums)) is request:
            return sums
        return _sum_terms(partition, safer, data, weights=weights, next_wanted=next_wanted)
    for covariances in Covariances.attempts(
        request.parameters,
        rows,
        request.single_precision,
        unknowns=request.unknowns,
        jitter=request.jitter,
    ):
        pairs, entries = partition.pairs()
        if count or partition.origin is None:
            values, jacobian = covariances.of_pairs(rows, covariances.records(rows), pairs)
        else:
            values, jacobian = _in_a_round(partition, pairs, covariances), None
        sums = conditionals(
            members, Entries(entries, values), data,
            effects=effects, jacobian=jacobian, count=count, linear=linear, vectors=weights,
        )  # fmt: skip
        if sums.least_pivot > SINGLE_PRECISION_PIVOT:
            break
    return sums


def _in_a_round(partition: Partition, pairs: Pairs, covariances: Covariances) -> Floats:
    """The pairs' covariances. Rounds change only the noise, so the rest is kept."""
    rows = partition.rows

    def without_noise() -> Floats:
        found = covariances.of_pairs(rows, covariances.records(rows), pairs, np.zeros(len(rows)))
        return found[0].astype(covariances.dtype)

    key = covariances.parameters.identity, np.dtype(covariances.dtype).str
    values = scratch("values", len(pairs.left))
    values[:] = _noiseless.latest(partition.origin, key, without_noise)
    own = FIRST_PAIR + np.flatnonzero(pairs.left[FIRST_PAIR:] == pairs.right[FIRST_PAIR:])
    values[own] += covariances.noise(rows)[pairs.left[own]]
    return values


def _suits_point_kernel(request: SumsRequest) -> bool:
    """It has no mixing or gain derivatives, and gains nothing from zeros or repeated places."""
    free = request.unknowns
    lacking = free is not None and (
        free.of_components[:, MIXING:].any() or free.of_sources[:, GAIN:].any()
    )
    return (
        not lacking
        and not is_separable(request.parameters)
        and len(request.trend) <= _MOST_POINT_COLUMNS
    )


def _sum_points(partition: Partition, request: SumsRequest) -> Sums:
    rows, (terms, size) = partition.rows, partition.members.shape
    covariances = Covariances(
        request.parameters, rows.centre[0], unknowns=request.unknowns, jitter=request.jitter
    )
    data, components = request.trend.columns(rows, request.parameters), len(covariances.components)
    count, columns, first_own = len(request.unknowns or ()), data.shape[1], AMPLITUDE + components
    table = scratch("points", (len(rows) + 1, round_up(first_own + DATA + columns, LANES)))
    table[:, :first_own] = covariances.records(rows)[:, :first_own]
    own, site_variance = table[:, first_own:], covariances.sources[rows.source, SITE_VARIANCE]
    has_sites = site_variance.any() or (
        request.unknowns is not None and request.unknowns.of_sources[:, SITE_VARIANCE].any()
    )
    own[:-1, NOISE] = covariances.noise(rows)
    own[:-1, SOURCE] = rows.source
    own[:-1, SHARED] = site_variance
    if has_sites:
        table[:-1, SITE] = np.unique(rows.site, return_inverse=True)[1]
    own[:-1, DATA : DATA + columns] = data
    own[-1], own[-1, [NOISE, SOURCE]], table[-1, SITE] = 0, (1, -1), -1

    products, by_log_variances = np.zeros((columns, columns, LANES)), np.zeros((count, LANES))
    by_products = np.zeros((columns, columns, count, LANES))
    information = np.zeros((count, count, LANES))
    run_length = (size * (size - 1) // 2 | 1) * LANES
    log_variances, least_pivot = sum_point_conditionals(
        partition.members, table, has_sites, covariances.components, covariances.tables,
        *covariances.columns,
        products, by_log_variances, by_products, information,
        scratch("packs", size * table.shape[1] * LANES),
        scratch("run", (components, RUN_ROWS + 1, run_length)),
        factor_room(size, columns), scratch("conditionals", (count + 2, size * LANES)),
    )  # fmt: skip
    sums = (lanes.sum(axis=-1) for lanes in (products, by_log_variances, by_products, information))
    return finished(terms, count, log_variances, *sums, least_pivot)
