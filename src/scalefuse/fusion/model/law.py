"""The distribution of each target in the user's units: a Gaussian, transformed back and cut off."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model.transforms import Transform

_MOST_STEPS, _TOLERANCE, _NUDGE = 60, 1e-7, 1e-4
_QUANTILE_NODES = np.linspace(-6, 6, 241)


@dataclass(frozen=True)
class Law:
    """Intervals, quantiles, probabilities and draws all come from it."""

    transform: Transform
    centre: Floats
    width: Floats
    """The Gaussian's sd."""
    factor: Floats | float = 1.0
    """For a total, its number of time steps."""

    @classmethod
    def matching(cls, transform: Transform, estimate: Floats, sd: Floats) -> Self:
        """The one with these moments in the user's units, by Newton's method."""
        centre = transform.to_latent(estimate)
        nudged = (transform.to_latent(estimate + sign * _NUDGE * sd) for sign in (-1, 1))
        with np.errstate(all="ignore"):
            width = np.fmin(*(np.abs(each - centre) for each in nudged)) / _NUDGE
            wanted = _evenly(transform, estimate, sd)
        left = np.flatnonzero(np.isfinite(wanted).all(axis=0) & (width > 0))
        width = np.where(np.isnan(estimate), np.nan, np.nan_to_num(width))
        for _ in range(_MOST_STEPS):
            along, wider = _newton_step(transform, centre[left], width[left], wanted[:, left])
            centre[left] += along * width[left]
            width[left] *= np.exp(wider)
            if not len(left := left[np.hypot(along, wider) > _TOLERANCE]):
                break
        return cls(transform, centre, width)

    def at(self, z: Floats | float) -> Floats:
        """The value with as much probability below it as a standard normal has below `z`."""
        return self.factor * self.transform.from_latent(self.centre + z * self.width)

    def above(self, threshold: Floats | float) -> Floats:
        """The probability of a greater value."""
        from scipy import special

        value = np.divide(threshold, self.factor)
        latent, (low, high) = self.transform.to_latent(value), self.transform.extremes
        with np.errstate(all="ignore"):
            apart = self.centre - latent
            above = np.where(self.width == 0, apart > 0, special.ndtr(apart / self.width))
        is_certain = ((value < low) | (value >= high)) & ~np.isnan(self.centre)
        return np.where(is_certain, value < low, above)


def crps_of(law: Law, value: Floats) -> Floats:
    """Twice the mean quantile loss, in the user's units."""
    from scipy import special

    weights, total = np.exp(-(_QUANTILE_NODES**2) / 2), np.zeros(len(value))
    for z, weight in zip(_QUANTILE_NODES, weights / weights.sum(), strict=True):
        miss = law.at(z) - value
        total += 2 * weight * miss * ((miss > 0) - special.ndtr(z))
    return total


def _evenly(transform: Transform, estimate: Floats, sd: Floats) -> Floats:
    """The moments on scales that have no edge, where they follow the Gaussian's nearly linearly."""
    low, high = transform.extremes
    level = np.log(estimate - low) if np.isfinite(low) else np.zeros_like(estimate)
    level -= np.log(high - estimate) if np.isfinite(high) else 0
    return np.array([estimate if transform.is_linear else level, np.log(sd)])


def _newton_step(
    transform: Transform, centre: Floats, width: Floats, wanted: Floats
) -> tuple[Floats, Floats]:
    """For the centre, in widths, and for the width's logarithm; no longer than 1."""
    with np.errstate(all="ignore"):
        here, moved, widened = (
            _evenly(transform, *transform.moments_about(centre + a * width, width * np.exp(b)))
            for a, b in ((0, 0), (_NUDGE, 0), (0, _NUDGE))
        )
        (a, c), (b, d), (level, spread) = moved - here, widened - here, wanted - here
        step = _NUDGE * np.array([d * level - b * spread, a * spread - c * level]) / (a * d - b * c)
        step /= np.maximum(np.hypot(*step), 1)
    # Moments overflow, or stop changing, only where the Gaussian is far too wide.
    is_lost = ~np.isfinite(step).all(axis=0)
    return np.where(is_lost, 0, step[0]), np.where(is_lost, -1, step[1])
