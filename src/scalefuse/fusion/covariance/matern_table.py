"""The Matern correlation of any smoothness as piecewise cubics, which kernels can evaluate."""

from functools import lru_cache

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.geostat.covariance import bessel_term, matern
from scalefuse.kernels.layout import DOUBLINGS, LOWEST_DOUBLING, PART_BITS

PARTS = DOUBLINGS << PART_BITS
_STEP = 1e-4


@lru_cache(maxsize=8)
def matern_table(smoothness: float) -> Floats:
    """Per part, cubics for the correlation, minus its slope over distance, and its change with
    log smoothness. Each interpolates four points, with the ends shared between parts."""
    doubling, part = np.divmod(np.arange(3 * PARTS + 1), 3 << PART_BITS)
    distance = np.ldexp(1 + part / (3 << PART_BITS), doubling + LOWEST_DOUBLING)
    rougher, smoother = (matern(distance, smoothness * np.exp(step)) for step in (-_STEP, _STEP))
    curves = [
        matern(distance, smoothness),
        _slope(distance, smoothness),
        (smoother - rougher) / (2 * _STEP),
    ]
    to_cubic = np.linalg.inv(np.vander(np.arange(4) / 3, increasing=True))
    points = 3 * np.arange(PARTS)[:, None] + np.arange(4)
    table = np.hstack([curve[points] @ to_cubic.T for curve in curves])
    table[distance[points[:, 0]] > 40 + 4 * smoothness] = 0  # below 1e-16; avoids subnormals
    return table


def _slope(distance: Floats, smoothness: float) -> Floats:
    if smoothness > 1.05:  # the same, but safe where the Bessel function overflows
        return matern(distance, smoothness - 1) / (2 * (smoothness - 1))
    return bessel_term(distance, smoothness, smoothness - 1)
