"""One partition's sums: prepares the arrays for the kernels, and calls them."""

from dataclasses import replace

import numpy as np

from scalefuse.arrays import Floats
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
from scalefuse.fusion.factor.sums import Sums, SumsRequest
from scalefuse.fusion.model.parameters import GAIN, MIXING, SITE_VARIANCE
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.neighbors.partition import Partition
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

_MOST_POINT_COLUMNS = 24
_noiseless = Cache(waits=False, megabytes=160)


def sum_partition(partition: Partition, request: SumsRequest) -> Sums:
    if partition.is_of_points and _suits_point_kernel(request):
        return _sum_points(partition, request)
    return sum_terms(partition, request, request.columns(partition.rows))


def sum_plainly(partition: Partition, request: SumsRequest) -> Sums:
    """A first pass, without the derivatives that a second will take."""
    data, plain = request.columns(partition.rows), replace(request, unknowns=None)
    return sum_terms(partition, plain, data, next_wanted=request.unknowns)


def tables_by_place(
    partition: Partition, request: SumsRequest, next_wanted: Unknowns | None = None
) -> ByPlace | None:
    if not is_separable(request.parameters) or not (record := partition.record):
        return None
    if not record.suits(request.parameters):
        return None
    origin, unknowns, jitter = record.rows.centre[0], request.unknowns, request.jitter
    covariances = Covariances(request.parameters, origin, unknowns=unknowns, jitter=jitter)
    return ByPlace(record, covariances, next_wanted, request.single_precision)


def sum_terms(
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
    if not count and (tables := tables_by_place(partition, request, next_wanted)):
        sums = conditionals(members, tables.entries, data, linear=linear, weights=weights)
        if (safer := request.precise_enough(sums)) is request:
            return sums
        return sum_terms(partition, safer, data, weights=weights, next_wanted=next_wanted)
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
            effects=effects, jacobian=jacobian, count=count, linear=linear, weights=weights,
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
