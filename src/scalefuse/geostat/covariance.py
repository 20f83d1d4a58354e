"""Correlation families, as functions of distance divided by range."""

import numpy as np
from scipy import special

from scalefuse.arrays import Floats


def matern(distance: Floats, smoothness: float) -> Floats:
    """`2^(1 - v) / Gamma(v) * d^v * K_v(d)`; smoothness 1/2 is `exp(-d)`.

    The distance carries no factor `sqrt(2 v)`, as in GpGp and gstat.
    """
    distance = np.asarray(distance, float)
    if smoothness == 0.5:
        return np.exp(-distance)
    with np.errstate(all="ignore"):
        value = bessel_term(distance, smoothness, smoothness)
    # The Bessel function overflows only where the correlation is 1 to rounding.
    return np.where(np.isfinite(value) | np.isnan(distance), np.minimum(value, 1), distance < 1)


def bessel_term(distance: Floats, smoothness: float, order: float) -> Floats:
    """`2^(1 - v) / Gamma(v) * d^order * K_order(d)`: the Matern family and its derivatives."""
    log_scale = (1 - smoothness) * np.log(2) - special.gammaln(smoothness)
    return np.exp(log_scale + order * np.log(distance) - distance) * special.kve(order, distance)
