"""Gaussian fields with Matern covariance as sums of random plane waves.

A Matern's spectrum is a multivariate t. Bands of equal width in log frequency get one wave each,
with the band's share of the variance, so that basins and fine detail both rest on many waves.
Over the random choice of waves the covariance is exact.
"""

import numpy as np

from scalefuse.arrays import Floats

_HIGHEST_FREQUENCY = 1e8


def random_waves(
    random: np.random.Generator, count: int, smoothness: float, band: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """Frequencies (count, 4), phases and amplitudes of a field of unit variance and range.

    The field is the sum of `amplitude * cos(frequency @ position + phase)`. The bands divide
    `band` by the frequency in the first two axes; two more waves carry the rest.
    """
    edges = np.concatenate([[0], np.geomspace(*band, count - 1), [np.inf]])
    above = (1 + edges**2) ** -smoothness
    share = -np.diff(above)
    with np.errstate(over="ignore", divide="ignore"):
        squared = (above[:-1] - share * random.random(count)) ** (-1 / smoothness) - 1
    radius = np.sqrt(np.clip(squared, 0, _HIGHEST_FREQUENCY**2))
    direction, phase = random.uniform(0, 2 * np.pi, (2, count))
    spread = np.sqrt((1 + radius**2) / random.chisquare(2 * smoothness + 2, count))
    others = spread * random.standard_normal((2, count))
    frequency = np.column_stack([radius * np.cos(direction), radius * np.sin(direction), *others])
    return frequency, phase, np.sqrt(share * random.chisquare(2, count))
