"""95 % limits that allow for a variance that few sensors gave, and for a skewed field."""

import numpy as np
from scipy import special

from scalefuse.arrays import Floats
from scalefuse.geostat.network import Network, mean_without_gaps
from scalefuse.upscaling.estimator import Estimator

_NORMAL_QUANTILE = float(special.ndtri(0.975))


def limits(
    estimator: Estimator, network: Network, estimate: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    """Lower and upper.

    A robust method discounts a wet spot as it does a faulty reading, and nothing in the readings
    tells the two apart. So its limits also take in those of its linear counterpart.
    """
    if (linear := estimator.linear) is None:
        return _limits(estimate, sd, network.values, known=estimator.known_variance)
    mean, its_sd = linear.estimate(network)
    own = _limits(estimate, np.minimum(sd, its_sd), network.values, known=linear.known_variance)
    lower, upper = limits(linear, network, mean, its_sd)
    return np.minimum(own[0], lower), np.maximum(own[1], upper)


def _limits(estimate: Floats, sd: Floats, values: Floats, *, known: bool) -> tuple[Floats, Floats]:
    """The sd comes from the scatter of `values`, unless the variance is `known`.

    A sample that misses a field's long tail has both too low a mean and too small an sd. So
    Student's limit on that side is moved out by the first term of the Cornish-Fisher expansion.
    """
    if known:
        return estimate - _NORMAL_QUANTILE * sd, estimate + _NORMAL_QUANTILE * sd
    count = np.maximum(np.isfinite(values).sum(axis=1), 2)
    quantile = special.stdtrit(np.arange(count.max(initial=2)), 0.975)[count - 1]
    centred = values - mean_without_gaps(values, axis=1)[:, None]
    squares = centred * centred
    second, third = (mean_without_gaps(a, axis=1) for a in (squares, squares * centred))
    skewness = third / np.where(second > 0, second**1.5, np.inf)
    skewness *= np.sqrt(count * (count - 1)) / np.maximum(count - 2, 1)
    shift = skewness * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    below, above = quantile - np.minimum(shift, 0), quantile + np.maximum(shift, 0)
    return estimate - below * sd, estimate + above * sd
