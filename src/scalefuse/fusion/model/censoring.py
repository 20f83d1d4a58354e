"""A Gaussian whose tails are piled up on a floor and a ceiling.

A model stored by 0.2.0 took a dry day as an ordinary 0, so its kriged mean is already that of the
limited quantity. Cutting that Gaussian off would add 0.4 sd of rain to every dry day. It is first
moved outwards, until what is left after the cut has the kriged mean.
"""

from collections.abc import Callable

import numpy as np

from scalefuse.arrays import Bools, Floats

_REACH = 7.0
"""Standard deviations beyond which a limit is not felt."""
_FARTHEST = 2.3263478740408408
"""The move leaves 1 % inside the limits, as a mean on a limit does not make that limit certain."""
_NEWTON_STEPS, _NODES = 12, 40


def is_near(mean: Floats, sd: Floats, low: float, high: float, tail_shift: float = 0) -> Bools:
    return (mean - _REACH * sd <= low) | (mean + (_REACH + tail_shift * sd) * sd >= high)


def centre(mean: Floats, sd: Floats, low: float, high: float) -> Floats:
    """Where a Gaussian of this `sd` lies if it has this `mean` once cut off at the limits."""
    from scipy import special

    found, near = np.array(mean, float), is_near(mean, sd, low, high) & (sd > 0)
    wanted, sd = mean[near], sd[near]
    least = np.minimum(wanted, low - _FARTHEST * sd)
    most = np.maximum(wanted, high + _FARTHEST * sd)
    # The cut mean is convex below the middle and concave above, so Newton never overshoots.
    moved = wanted
    for _ in range(_NEWTON_STEPS):
        excess, inside = moved - wanted, np.ones_like(moved)
        for side, limit in ((1, low), (-1, high)):
            if np.isfinite(limit):
                z = side * (limit - moved) / sd
                beyond = special.ndtr(z)
                excess, inside = excess + side * sd * (z * beyond + _density(z)), inside - beyond
        moved = np.clip(moved - excess / np.maximum(inside, 1e-12), least, most)
    found[near] = moved
    return found


def moments(
    function: Callable[[Floats], Floats],
    mean: Floats,
    sd: Floats,
    low: float,
    high: float,
    tail_shift: float = 0,
) -> tuple[Floats, Floats]:
    """The mean and sd of `function` of the cut Gaussian: two piles, and Gauss-Legendre between."""
    from scipy import special

    scale = np.where(sd > 0, sd, 1)
    start, end = (
        np.clip((limit - mean) / scale, -_REACH, _REACH + tail_shift * sd) for limit in (low, high)
    )
    median = function(np.clip(mean, low, high))
    first, second = np.zeros_like(median), np.zeros_like(median)

    def add(z: Floats, weight: Floats) -> None:
        shift = function(np.clip(mean + z * sd, low, high)) - median
        first[...] += weight * shift
        second[...] += weight * shift**2

    add(start, special.ndtr(start))
    add(end, special.ndtr(-end))
    middle, half = (start + end) / 2, (end - start) / 2
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        z = middle + node * half
        add(z, weight * half * _density(z))
    return median + first, np.sqrt(np.maximum(second - first**2, 0))


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
