"""One partition's sums: prepares the arrays for the kernels, and calls them."""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.covariance.covariances import SINGLE_PRECISION_PIVOT, Covariances
from scalefuse.fusion.covariance.workspace import round_up, scratch
from scalefuse.fusion.likelihood.sums import Sums, SumsRequest
from scalefuse.fusion.model.parameters import GAIN, MIXING, SITE_VARIANCE
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.kernels.covariance.correlation import RUN_ROWS
from scalefuse.kernels.layout import AMPLITUDE, SITE
from scalefuse.kernels.vecchia.conditionals import sum_conditionals
from scalefuse.kernels.vecchia.point_conditionals import (
    DATA,
    NOISE,
    SHARED,
    SOURCE,
    sum_point_conditionals,
)
from scalefuse.kernels.vecchia.set_factors import LANES

_MOST_POINT_COLUMNS = 24


def sum_partition(partition: Partition, request: SumsRequest) -> Sums:
    if partition.is_of_points and _suits_point_kernel(request):
        return _sum_points(partition, request)
    for covariances in Covariances.attempts(
        request.parameters,
        partition.rows,
        request.single_precision,
        unknowns=request.unknowns,
        jitter=request.jitter,
    ):
        sums = _sum_terms(partition, request, covariances)
        if sums.least_pivot > SINGLE_PRECISION_PIVOT:
            break
    return sums


def _sum_terms(partition: Partition, request: SumsRequest, covariances: Covariances) -> Sums:
    rows, (terms, size) = partition.rows, partition.members.shape
    pairs, entries = partition.pairs()
    values, jacobian = covariances.of_pairs(rows, covariances.records(rows), pairs)
    data = request.trend.columns(rows, request.parameters, with_gains=request.unknowns is not None)
    count, linear, columns = len(request.unknowns or ()), 1 + len(request.trend), data.shape[1]
    width = round_up(count, LANES)
    products, by_log_variances = np.zeros((columns, columns)), np.zeros(width)
    by_products = np.zeros((linear, linear, width))
    information = np.zeros((round_up(count, 4), width))
    log_variances, least_pivot = sum_conditionals(
        partition.members, entries, values, jacobian, data,
        products, by_log_variances, by_products, information,
        _factor_room(size, columns), scratch("conditionals", size * (LANES + width)),
    )  # fmt: skip
    return _finished(
        terms,
        count,
        log_variances,
        products,
        by_log_variances,
        by_products,
        information,
        least_pivot,
    )


def _suits_point_kernel(request: SumsRequest) -> bool:
    """It has no mixing or gain derivatives, and cannot skip the zeros of a wide design."""
    free = request.unknowns
    lacking = free is not None and (
        free.of_components[:, MIXING:].any() or free.of_sources[:, GAIN].any()
    )
    return not lacking and len(request.trend) <= _MOST_POINT_COLUMNS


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
        _factor_room(size, columns), scratch("conditionals", (count + 2, size * LANES)),
    )  # fmt: skip
    sums = (lanes.sum(axis=-1) for lanes in (products, by_log_variances, by_products, information))
    return _finished(terms, count, log_variances, *sums, least_pivot)


def _factor_room(size: int, columns: int) -> Floats:
    factor = scratch("factor", (size + columns + 3) * size * LANES)
    factor[:] = 0  # the kernels run over some unused cells, which must not be subnormal
    return factor


def _finished(terms: int, count: int, log_variances: float, *sums: Any) -> Sums:
    """The kernels fill one triangle of the information, and one half of a symmetric sum."""
    products, by_log_variances, by_products, information, least_pivot = sums
    upper = np.triu(information[:count, :count])
    return Sums(
        terms,
        log_variances,
        products,
        by_log_variances[:count],
        (by_products + by_products.transpose(1, 0, 2))[..., :count],
        upper + np.triu(upper, 1).T,
        least_pivot,
    )
