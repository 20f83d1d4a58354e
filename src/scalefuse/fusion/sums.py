"""What one partition, or the exact model, adds to the likelihood and its derivatives."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.covariances import SINGLE_PRECISION_PIVOT, Covariances
from scalefuse.fusion.parameters import Parameters
from scalefuse.fusion.partition import Partition
from scalefuse.fusion.trend import Trend
from scalefuse.fusion.unknowns import Unknowns
from scalefuse.fusion.workspace import round_up, scratch
from scalefuse.kernels.conditionals import LANES, sum_conditionals


@dataclass(frozen=True)
class Request:
    """What goes to every partition in a round."""

    parameters: Parameters
    trend: Trend
    unknowns: Unknowns | None
    """The derivatives wanted."""
    single_precision: bool = False
    jitter: float = 0.0


@dataclass(frozen=True)
class Sums:
    """Parameters run along the last axis of the derivatives."""

    terms: int
    log_variances: float
    products: Floats
    """`Y' Q Y`, for the trend's columns Y and the precision matrix Q."""
    by_log_variances: Floats
    by_products: Floats
    """For the residual and the design only."""
    information: Floats
    least_pivot: float

    def __add__(self, other: Self) -> Self:
        summed = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return type(self)(**summed | {"least_pivot": min(self.least_pivot, other.least_pivot)})


def sum_partition(partition: Partition, request: Request) -> Sums:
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


def _sum_terms(partition: Partition, request: Request, covariances: Covariances) -> Sums:
    rows, (terms, size) = partition.rows, partition.members.shape
    pairs, entries = partition.pairs()
    values, jacobian = covariances.of_pairs(rows, covariances.records(rows), pairs)
    data = request.trend.columns(rows, request.parameters, with_gains=request.unknowns is not None)
    count, linear, columns = len(request.unknowns or ()), 1 + len(request.trend), data.shape[1]
    width = round_up(count, LANES)
    products, by_log_variances = np.zeros((columns, columns)), np.zeros(width)
    by_products, information = (
        np.zeros((linear, linear, width)),
        np.zeros((round_up(count, 4), width)),
    )
    factor = scratch("factor", (size + columns + 3) * size * LANES)
    factor[:] = 0  # the kernel runs over some unused cells, which must not be subnormal
    log_variances, least_pivot = sum_conditionals(
        partition.members, entries, values, jacobian, data,
        products, by_log_variances, by_products, information,
        factor, scratch("conditionals", size * (LANES + width)),
    )  # fmt: skip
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
