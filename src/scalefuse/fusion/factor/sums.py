"""What one partition, or the exact model, adds to the likelihood and its derivatives."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.covariances import SINGLE_PRECISION_PIVOT
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.trend import Trend, invert_information
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.store.rows import Rows


@dataclass(frozen=True)
class SumsRequest:
    """What goes to every partition in a round."""

    parameters: Parameters
    trend: Trend
    unknowns: Unknowns | None
    """The derivatives wanted."""
    single_precision: bool = False
    jitter: float = 0.0
    restricted: bool = False
    """Whether the linear parameters are integrated out, rather than set to their best."""

    def columns(self, rows: Rows) -> Floats:
        return self.trend.columns(rows, self.parameters, with_gains=self.unknowns is not None)

    def precise_enough(self, found: "Sums") -> Self:
        """This very request, unless what it `found` calls for double precision."""
        is_close = self.single_precision and not found.least_pivot > SINGLE_PRECISION_PIVOT
        return replace(self, single_precision=False) if is_close else self


class Derivatives(NamedTuple):
    """Those of `Sums`."""

    by_log_variances: Floats
    by_products: Floats
    information: Floats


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

    @property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.by_log_variances, self.by_products, self.information)

    def with_priors(self, request: SumsRequest) -> Self:
        """Those of the trend's effects; once, for the total."""
        if not request.trend.effects:
            return self
        added = request.trend.prior_products(request.parameters, len(self.products))
        return replace(self, products=self.products + added)

    def residual(self, linear: int) -> tuple[Floats, Floats]:
        """The combination of the first columns that is the best residual; the design's inverse."""
        design = slice(1, 1 + linear)
        inverse = invert_information(np.nan_to_num(self.products[design, design]))[0]
        return np.concatenate([[1.0], -(inverse @ self.products[design, 0])]), inverse

    def __add__(self, other: Self) -> Self:
        summed = {name: value + getattr(other, name) for name, value in vars(self).items()}
        summed["least_pivot"] = min(self.least_pivot, other.least_pivot)
        return type(self)(**summed)


@dataclass(frozen=True)
class PlaceSums:
    """Sums without derivatives, and what the terms say of the effects Z that last at places.

    Only the places that the terms touch have rows, or each partition would cost as much as all.
    """

    sums: Sums
    places: int
    used: Ints
    """Ascending."""
    between_used: Any
    """Compressed rows, with ascending columns."""
    at_used: Floats

    @property
    def between_places(self) -> Any:
        """`Z' Q Z`, sparse."""
        return self._between(self.used, self.places)

    @property
    def at_places(self) -> Floats:
        """`Z' Q Y`."""
        return self._at(self.used, self.places)

    def __add__(self, other: Self) -> Self:
        used = np.union1d(self.used, other.used)
        mine, theirs = ((np.searchsorted(used, part.used), len(used)) for part in (self, other))
        between = self._between(*mine) + other._between(*theirs)
        at = self._at(*mine) + other._at(*theirs)
        return type(self)(self.sums + other.sums, self.places, used, between, at)

    def __sizeof__(self) -> int:
        """Tells Dask what moving or spilling it costs."""
        matrix = self.between_used
        return matrix.data.nbytes + matrix.indices.nbytes + self.at_used.nbytes

    def _between(self, numbers: Ints, count: int) -> Any:
        """Among `count` places, of which the used ones have these numbers."""
        matrix = self.between_used
        if count == len(numbers):
            return matrix
        starts = np.zeros(count + 1, matrix.indptr.dtype)
        starts[numbers + 1] = matrix.indptr[1:]
        columns = numbers.astype(np.int32)[matrix.indices]
        return type(matrix)((matrix.data, columns, np.maximum.accumulate(starts)), (count, count))

    def _at(self, numbers: Ints, count: int) -> Floats:
        if count == len(numbers):
            return self.at_used
        spread = np.zeros((count, self.at_used.shape[1]))
        spread[numbers] = self.at_used
        return spread


@dataclass(frozen=True)
class Solution:
    """What a first pass over the terms found, for a second that takes the derivatives."""

    residual: Floats
    """The combination of the trend's columns that the best linear parameters leave."""
    places: PlaceIndex
    """Those that have effects."""
    means: Floats
    """Of the effects' posterior, for each of the trend's columns."""
    root: Floats
    """Of its covariance."""
    terms: int
    """In all partitions."""
