"""Any correlation as piecewise cubics, which kernels can evaluate."""

from functools import lru_cache

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model.families import Family
from scalefuse.kernels.layout import DOUBLINGS, LOWEST_DOUBLING, PART_BITS

PARTS = DOUBLINGS << PART_BITS
_STEP = 1e-4


@lru_cache(maxsize=8)
def correlation_table(family: Family, smoothness: float) -> Floats:
    """Per part, cubics for the correlation, minus its slope over distance, and its change with
    log smoothness. Each interpolates four points, with the ends shared between parts."""
    doubling, part = np.divmod(np.arange(3 * PARTS + 1), 3 << PART_BITS)
    distance = np.ldexp(1 + part / (3 << PART_BITS), doubling + LOWEST_DOUBLING)
    rougher, smoother = (
        family.correlation(distance, smoothness * np.exp(step)) for step in (-_STEP, _STEP)
    )
    curves = [
        family.correlation(distance, smoothness),
        family.slope(distance, smoothness),
        (smoother - rougher) / (2 * _STEP),
    ]
    to_cubic = np.linalg.inv(np.vander(np.arange(4) / 3, increasing=True))
    points = 3 * np.arange(PARTS)[:, None] + np.arange(4)
    table = np.hstack([curve[points] @ to_cubic.T for curve in curves])
    table[np.abs(curves[0][points]).max(axis=1) < 1e-17] = 0  # avoids subnormals
    return table
