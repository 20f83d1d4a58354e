"""Between the user's units and the scale on which the process is Gaussian."""

from typing import Literal

import numpy as np

from scalefuse.arrays import Bools, Floats

Transform = Literal["identity", "log", "logit"]
Z_95 = 1.959963984540054


def to_latent(values: Floats, transform: Transform) -> Floats:
    """Not finite where the transform cannot take the value."""
    with np.errstate(all="ignore"):
        if transform == "logit":
            return np.log(values) - np.log1p(-values)
        return np.log(values) if transform == "log" else values


def from_latent(latent: Floats, transform: Transform) -> Floats:
    with np.errstate(over="ignore"):
        if transform == "logit":
            return 1 / (1 + np.exp(-latent))
        return np.exp(latent) if transform == "log" else latent


def is_possible(values: Floats, transform: Transform) -> Bools:
    """Within the transform's range or on its edge: such values can take part in an average."""
    lowest, highest = from_latent(np.array([-np.inf, np.inf]), transform)
    return (values >= lowest) & (values <= highest)


def summarise(mean: Floats, sd: Floats, transform: Transform) -> dict[str, Floats]:
    """The output variables, from a Gaussian on the latent scale."""
    estimate, spread = _moments(mean, sd, transform)
    lower, upper = (from_latent(mean + z * sd, transform) for z in (-Z_95, Z_95))
    in_units = {"estimate": estimate, "sd": spread, "lower": lower, "upper": upper}
    return in_units | {"latent_mean": mean, "latent_sd": sd}


def _moments(mean: Floats, sd: Floats, transform: Transform) -> tuple[Floats, Floats]:
    if transform == "identity":
        return mean, sd
    if transform == "log":
        with np.errstate(over="ignore"):
            estimate = np.exp(mean + sd**2 / 2)
            return estimate, estimate * np.sqrt(np.expm1(sd**2))
    estimate, spread = np.full_like(mean, np.nan), np.full_like(mean, np.nan)
    with np.errstate(all="ignore"):
        doublings = np.clip(np.ceil(np.log2(sd / 0.5)), 0, 8)
    for doubling in np.unique(doublings[np.isfinite(doublings)]):
        rows = doublings == doubling
        estimate[rows], spread[rows] = _logistic_moments(mean[rows], sd[rows], int(doubling))
    return estimate, spread


def _logistic_moments(mean: Floats, sd: Floats, doubling: int) -> tuple[Floats, Floats]:
    """For sd up to `0.5 * 2**doubling`. Wide Gaussians need the trapezoid rule's even nodes."""
    if doubling == 0:
        nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    else:
        nodes = np.linspace(-8, 8, 16 * 2**doubling + 1)
        weights = np.exp(-(nodes**2) / 2)
    median = from_latent(mean, "logit")
    first, second = np.zeros_like(mean), np.zeros_like(mean)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        shift = from_latent(mean + node * sd, "logit") - median
        first += weight * shift
        second += weight * shift**2
    return median + first, np.sqrt(np.maximum(second - first**2, 0))
