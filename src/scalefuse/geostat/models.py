"""Variogram models."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, unknown_name
from scalefuse.geometry.units import format_length
from scalefuse.geostat.covariance import matern

KINDS = ("exponential", "matern", "spherical", "gaussian", "power")


@dataclass(frozen=True)
class Variogram:
    """`nugget + variance * f(h / range)` for h > 0, with h and `range` in metres.

    f(d) is `1 - exp(-d)`, `1 - matern(d, smoothness)`, `1.5 d - 0.5 d^3` up to d = 1,
    `1 - exp(-d^2)` or `d^exponent`, as in gstat. `variance` is the partial sill.
    """

    kind: str = "exponential"
    _: KW_ONLY
    variance: float
    range: float
    nugget: float = 0.0
    smoothness: float = 1.5
    exponent: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(unknown_name("variogram kind", self.kind, KINDS))
        for name in ("variance", "nugget"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"a variogram's {name} must be 0 or more: {getattr(self, name)}.")
        for name in ("range", "smoothness"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"a variogram's {name} must be positive: {getattr(self, name)}.")
        if not 0 < self.exponent < 2:
            raise InputError(f"a variogram's exponent must lie in (0, 2): {self.exponent}.")

    def __str__(self) -> str:
        shape = {
            "matern": f", smoothness {self.smoothness:.3g}",
            "power": f", exponent {self.exponent:.3g}",
        }
        return (
            f"{self.kind}, variance {self.variance:.3g}, range {format_length(self.range, 3)}, "
            f"nugget {self.nugget:.3g}{shape.get(self.kind, '')}"
        )

    def semivariance(self, distance: ArrayLike) -> Floats:
        """With the nugget, except at distance 0."""
        distance = np.asarray(distance, float)
        return self.covariance(0.0) - self.covariance(distance) + self.nugget * (distance > 0)

    def covariance(self, distance: ArrayLike) -> Floats:
        """Without the nugget.

        The power model has no sill. It gives minus its semivariance, which serves as a covariance
        wherever the mean is estimated.
        """
        d = np.asarray(distance, float) / self.range
        if self.kind == "power":
            return -self.variance * d**self.exponent
        if self.kind == "gaussian":
            return self.variance * np.exp(-d * d)
        if self.kind == "spherical":
            d = np.minimum(d, 1)
            return self.variance * (1 - d * (1.5 - 0.5 * d * d))
        return self.variance * matern(d, self.smoothness if self.kind == "matern" else 0.5)

    def require_sill(self, purpose: str) -> None:
        if self.kind == "power":
            raise InputError(f"{purpose} needs a variogram with a sill. Choose another than power.")
