"""Stations whose coordinates are a placeholder or a slip, as the rest of their network shows."""

import numpy as np
import pandas as pd

from scalefuse.arrays import Bools, Floats
from scalefuse.geometry.crs import LOCAL, is_geographic, wrap_longitude

AT_ZERO = "a coordinate of 0, which marks an unknown place"
MIRRORED = "far from the other sites, by a lost sign or swapped coordinates"
_FEWEST_PLACES = 5
_FAR, _FAR_IN_PLAIN_METRES, _NEAR = 3.0, 20.0, 2.0
"""From the network's centre, in distances that hold three quarters of its places."""


def strays(x: Floats, y: Floats, crs: str) -> dict[str, Bools]:
    """By cause. A place that is only remote is none."""
    rows, distinct = pd.factorize(x + 1j * y, use_na_sentinel=False)
    x, y, places = distinct.real, distinct.imag, distinct[np.isfinite(distinct)]
    if len(places) < _FEWEST_PLACES:
        return {}
    centre, in_degrees = (np.median(places.real), np.median(places.imag)), is_geographic(crs)

    def distance(x: Floats, y: Floats) -> Floats:
        across = x - centre[0]
        return np.hypot(wrap_longitude(across) if in_degrees else across, y - centre[1])

    radius = np.quantile(distance(places.real, places.imag), 0.75, method="lower")
    is_far = distance(x, y) > radius * (_FAR_IN_PLAIN_METRES if crs == LOCAL else _FAR)
    at_zero = is_far & ((x == 0) | (y == 0)) & (np.mean(places.real * places.imag == 0) < 0.25)
    # A worldwide network has no far place. Buoys and grids can be at 0, 0, but on round numbers.
    if in_degrees and np.isclose(8 * places.real, np.rint(8 * places.real)).mean() < 0.5:
        is_a_lattice = len(np.unique(places.real)) < len(places) / 2
        at_zero |= (x == 0) & (y == 0) & (not is_a_lattice)
    mirrored = np.zeros(len(x), bool)
    for pair in ((-1, 1), (1, -1), (-1, -1), None):
        far = x[is_far], y[is_far]
        mended = (pair[0] * far[0], pair[1] * far[1]) if pair else far[::-1]
        mirrored[is_far] |= distance(*mended) <= _NEAR * radius
    return {AT_ZERO: at_zero[rows], MIRRORED: mirrored[rows]}
