"""The call of the kernel that conditions each term on its set."""

from typing import Any, NamedTuple

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.by_place import Entries
from scalefuse.fusion.covariance.workspace import round_up, scratch
from scalefuse.fusion.factor.sums import Sums
from scalefuse.kernels.vecchia.conditionals import sum_conditionals
from scalefuse.kernels.vecchia.set_factors import LANES


class Uncertain(NamedTuple):
    """Each row's place or -1, and a root of the covariance of the places' effects."""

    place: Ints
    root: Floats


CERTAIN = Uncertain(np.empty(0, np.int64), np.empty((0, 0)))


def conditionals(
    members: Ints,
    covariances: Entries,
    data: Floats,
    *,
    effects: Uncertain = CERTAIN,
    jacobian: Floats | None = None,
    count: int = 0,
    linear: int = 1,
    weights: Floats | None = None,
    slopes: Floats | None = None,
) -> Sums:
    """`count` columns of the Jacobian are used, and `linear` of the data have derivatives."""
    (terms, size), columns, width = members.shape, data.shape[1], round_up(count, LANES)
    products, by_log_variances = np.zeros((columns, columns)), np.zeros(width)
    by_products = np.zeros((linear, linear, width))
    information = np.zeros((round_up(count, 4), width))
    unwanted, no_slopes = np.empty((0, 0)), np.empty((0, 0, 0))
    log_variances, least_pivot = sum_conditionals(
        members, *covariances, unwanted if jacobian is None else jacobian, data,
        *effects, unwanted if weights is None else weights, no_slopes if slopes is None else slopes,
        products, by_log_variances, by_products, information,
        factor_room(size, columns), scratch("conditionals", size * (2 * LANES + width)),
    )  # fmt: skip
    sums = products, by_log_variances, by_products, information, least_pivot
    return finished(terms, count, log_variances, *sums)


def factor_room(size: int, columns: int) -> Floats:
    factor = scratch("factor", (size + columns + 3) * size * LANES)
    factor[:] = 0  # the kernels run over some unused cells, which must not be subnormal
    return factor


def finished(terms: int, count: int, log_variances: float, *sums: Any) -> Sums:
    """The kernels fill one triangle of the information, and one half of a symmetric sum."""
    products, by_log_variances, by_products, information, least_pivot = sums
    upper = np.triu(information[:count, :count]) if count else np.empty((0, 0))
    return Sums(
        terms,
        log_variances,
        products,
        by_log_variances[:count],
        (by_products + by_products.transpose(1, 0, 2))[..., :count],
        upper + upper.T - np.diag(upper.diagonal()),
        least_pivot,
    )
