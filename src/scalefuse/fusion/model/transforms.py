"""Between the user's units and the scale on which the process is Gaussian.

A transform is one record in `TRANSFORMS`; the job key, its checks and every output follow from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Bools, Floats
from scalefuse.errors import InputError, unknown_name
from scalefuse.fusion.model import censoring

Z_95 = 1.959963984540054
FAR_OUTSIDE = "lie far outside variable.limits and were moved to them: check the limits' units"
_FAR_IN_SDS = 4.0


@dataclass(frozen=True)
class Transform:
    """An increasing map from the user's units to the latent scale, and the variable's limits."""

    name: str
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    domain: tuple[float, float]
    """The least and the greatest value, edges included."""
    domain_text: str
    """Follows "not", for values that `forward` cannot take."""
    exact_moments: Callable[[Floats, Floats], tuple[Floats, Floats]] | None = None
    """The mean and sd of `inverse` of a Gaussian far from any limit; by default by quadrature."""
    tail_shift: float = 0.0
    """By how many latent variances the bulk of the second moment lies above the mean."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    shifts: bool = False
    """Whether readings at a limit were fitted as ordinary ones, as in a model stored by 0.2.0."""

    def within(self, limits: tuple[float, float] | None) -> Self:
        return self if limits is None else replace(self, limits=limits)

    @property
    def refusal(self) -> str:
        """Why a value is dropped."""
        return f"not {self.domain_text}, as the {self.name} transform needs"

    @property
    def latent_limits(self) -> tuple[float, float]:
        """A latent value beyond one of these means the limit itself."""
        low, high = self.to_latent(np.clip(self.limits, *self.domain)).tolist()
        return low, high

    @property
    def is_censored(self) -> bool:
        return bool(np.isfinite(self.latent_limits).any())

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value, in the user's units."""
        return max(self.limits[0], self.domain[0]), min(self.limits[1], self.domain[1])

    @property
    def is_linear(self) -> bool:
        return self.forward is _same and not self.is_censored

    def is_possible(self, values: Floats) -> Bools:
        """Within the domain or on its edge: such values can take part in an average."""
        return (values >= self.domain[0]) & (values <= self.domain[1])

    def to_latent(self, values: Floats) -> Floats:
        """Not finite where the transform cannot take the value."""
        with np.errstate(all="ignore"):
            return self.forward(values)

    def from_latent(self, latent: Floats) -> Floats:
        """In the user's units, and within the limits."""
        with np.errstate(over="ignore"):
            values = self.inverse(latent)
        return np.clip(values, *self.limits) if np.isfinite(self.limits).any() else values

    def centre(self, mean: Floats, sd: Floats) -> Floats:
        """Of the Gaussian that is cut off at the limits. Away from them it is the kriged `mean`."""
        return (
            censoring.centre(mean, sd, *self.latent_limits)
            if self.is_censored and self.shifts
            else mean
        )

    def is_far_outside(self, mean: Floats, sd: Floats) -> Bools:
        """Where the observations contradict the limits."""
        low, high = self.latent_limits
        margin = _FAR_IN_SDS * sd + 1e-9 * np.abs(mean)
        return (mean < low - margin) | (mean > high + margin)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and sd in the user's units, from those that kriging gives."""
        return self.moments_about(self.centre(mean, sd), sd)

    def moments_about(self, centre: Floats, sd: Floats) -> tuple[Floats, Floats]:
        low, high = self.latent_limits
        if self.exact_moments is None:
            return censoring.moments(self.from_latent, centre, sd, low, high, self.tail_shift)
        estimate, spread = self.exact_moments(centre, sd)
        if not self.is_censored:
            return estimate, spread
        near = censoring.is_near(centre, sd, low, high, self.tail_shift)
        estimate, spread = np.array(estimate), np.array(spread)
        estimate[near], spread[near] = censoring.moments(
            self.from_latent, centre[near], sd[near], low, high, self.tail_shift
        )
        return np.clip(estimate, *self.limits), spread


def summarise(mean: Floats, sd: Floats, transform: Transform) -> dict[str, Floats]:
    """The output variables, from a Gaussian on the latent scale."""
    centre = transform.centre(mean, sd)
    estimate, spread = transform.moments_about(centre, sd)
    lower, upper = (transform.from_latent(centre + z * sd) for z in (-Z_95, Z_95))
    in_units = {"estimate": estimate, "sd": spread, "lower": lower, "upper": upper}
    return in_units | {"latent_mean": mean, "latent_sd": sd}


def _same(values: Floats) -> Floats:
    return values


def _normal_moments(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    return mean, sd


def _lognormal_moments(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    with np.errstate(over="ignore"):
        estimate = np.exp(mean + sd**2 / 2)
        return estimate, estimate * np.sqrt(np.expm1(sd**2))


def _square(latent: Floats) -> Floats:
    return np.maximum(latent, 0) ** 2


def _squared_normal_moments(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    return mean**2 + sd**2, sd * np.sqrt(4 * mean**2 + 2 * sd**2)


def _logit(values: Floats) -> Floats:
    return np.log(values) - np.log1p(-values)


def _logistic(latent: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-latent))


def _logistic_moments(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    estimate, spread = np.full_like(mean, np.nan), np.full_like(mean, np.nan)
    with np.errstate(all="ignore"):
        doublings = np.clip(np.ceil(np.log2(sd / 0.5)), 0, 8)
    for doubling in np.unique(doublings[np.isfinite(doublings)]):
        rows = doublings == doubling
        estimate[rows], spread[rows] = _logistic_quadrature(mean[rows], sd[rows], int(doubling))
    return estimate, spread


def _logistic_quadrature(mean: Floats, sd: Floats, doubling: int) -> tuple[Floats, Floats]:
    """For sd up to `0.5 * 2**doubling`. Wide Gaussians need the trapezoid rule's even nodes."""
    if doubling == 0:
        nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    else:
        nodes = np.linspace(-8, 8, 16 * 2**doubling + 1)
        weights = np.exp(-(nodes**2) / 2)
    median = _logistic(mean)
    first, second = np.zeros_like(mean), np.zeros_like(mean)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        shift = _logistic(mean + node * sd) - median
        first += weight * shift
        second += weight * shift**2
    return median + first, np.sqrt(np.maximum(second - first**2, 0))


TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform("identity", _same, _same, (-np.inf, np.inf), "finite", _normal_moments),
        Transform("log", np.log, np.exp, (0, np.inf), "positive", _lognormal_moments, tail_shift=2),
        Transform("logit", _logit, _logistic, (0, 1), "between 0 and 1", _logistic_moments),
        Transform("sqrt", np.sqrt, _square, (0, np.inf), "0 or more", _squared_normal_moments),
    )
}


def transform_named(name: str, limits: tuple[float, float] | None = None) -> Transform:
    if name not in TRANSFORMS:
        raise InputError(unknown_name("transform", name, TRANSFORMS))
    return TRANSFORMS[name].within(limits)
