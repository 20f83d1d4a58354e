"""What one partition, or the exact model, adds to the likelihood and its derivatives."""

from dataclasses import dataclass
from typing import Self

from scalefuse.arrays import Floats
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.trend import Trend
from scalefuse.fusion.model.unknowns import Unknowns


@dataclass(frozen=True)
class SumsRequest:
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
        summed["least_pivot"] = min(self.least_pivot, other.least_pivot)
        return type(self)(**summed)
