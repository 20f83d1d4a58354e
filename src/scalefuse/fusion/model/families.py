"""The correlation families. A new one is an entry of `FAMILIES`; no kernel changes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.kernels import layout as at

Curve = Callable[[Floats, float], Floats]


@dataclass(frozen=True, eq=False)
class Family:
    """Curves take the distance over the range, and the smoothness."""

    correlation: Curve
    slope: Curve
    """Minus the correlation's derivative, over the distance."""
    smoothness: float | None
    """None where the job gives it, or the fit estimates it."""
    closed_forms: Mapping[float, int] = field(default_factory=dict)
    """By smoothness, the kernels' own formulas. Anything else is tabulated."""
    is_matern: bool = False
    """Simulation knows the spectrum of these alone."""


def _matern(distance: Floats, smoothness: float) -> Floats:
    from scalefuse.geostat.covariance import matern  # SciPy is slow to import

    return matern(distance, smoothness)


def _matern_slope(distance: Floats, smoothness: float) -> Floats:
    from scalefuse.geostat.covariance import bessel_term

    if smoothness > 1.05:  # the same, but safe where the Bessel function overflows
        return _matern(distance, smoothness - 1) / (2 * (smoothness - 1))
    return bessel_term(distance, smoothness, smoothness - 1)


FAMILIES = {
    "exponential": Family(
        lambda distance, _: np.exp(-distance),
        lambda distance, _: np.exp(-distance) / distance,
        smoothness=0.5,
        closed_forms={0.5: at.EXPONENTIAL},
        is_matern=True,
    ),
    "matern": Family(
        _matern,
        _matern_slope,
        smoothness=None,
        closed_forms={0.5: at.EXPONENTIAL, 1.5: at.MATERN_3_2, 2.5: at.MATERN_5_2},
        is_matern=True,
    ),
}
