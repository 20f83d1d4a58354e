"""Variogram models."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, unknown_name
from scalefuse.geometry.units import format_length
from scalefuse.geostat.covariance import matern

KINDS = ("exponential", "matern", "spherical", "gaussian", "power", "truncated-power")


@dataclass(frozen=True)
class Variogram:
    """`nugget + variance * f(h / range)` for h > 0, with h and `range` in metres.

    f(d) is `1 - exp(-d)`, `1 - matern(d, smoothness)`, `1.5 d - 0.5 d^3` up to d = 1,
    `1 - exp(-d^2)` or `d^exponent`, as in gstat. `variance` is the partial sill. The truncated
    power model sums exponential ones with ranges up to `range`, and rises as `d^exponent` below it.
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
        most = exponent_limit(self.kind)
        if not 0 < self.exponent < most:
            raise InputError(f"a {self.kind} exponent must lie in (0, {most}): {self.exponent}.")

    def __str__(self) -> str:
        if not self.variance:
            return f"nugget {self.nugget:.3g} alone"
        shape = f", smoothness {self.smoothness:.3g}" * (self.kind == "matern")
        shape += f", exponent {self.exponent:.3g}" * self.kind.endswith("power")
        return (
            f"{self.kind}, variance {self.variance:.3g}, range {format_length(self.range, 3)}, "
            f"nugget {self.nugget:.3g}{shape}"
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
        if self.kind == "truncated-power":
            rest = 1 - self.exponent
            tail = d**self.exponent * special.gamma(rest) * special.gammaincc(rest, d)
            return self.variance * (np.exp(-d) - tail)
        if self.kind == "gaussian":
            return self.variance * np.exp(-d * d)
        if self.kind == "spherical":
            d = np.minimum(d, 1)
            return self.variance * (1 - d * (1.5 - 0.5 * d * d))
        return self.variance * matern(d, self.smoothness if self.kind == "matern" else 0.5)


def require_sill(variogram: Variogram, purpose: str) -> None:
    if variogram.kind == "power":
        raise InputError(f"{purpose} needs a variogram with a sill. Choose another than power.")


def exponent_limit(kind: str) -> int:
    return 1 if kind == "truncated-power" else 2
