"""Block kriging of a series whose gaps change."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from scalefuse.arrays import Bools, Floats
from scalefuse.geostat.averages import average_between, average_within
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.network import Network, gap_patterns
from scalefuse.geostat.pooled import spatial_variance
from scalefuse.geostat.system import System, bordered
from scalefuse.upscaling.estimator import ERROR_VARIANCE, Estimator, Setting

_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class BlockSystem:
    """The covariances of all sensors and the block, from which each time takes its own."""

    between: Floats
    with_block: Floats
    within_block: float
    nugget: float
    aim: Floats
    """The right-hand side: `with_block`, or the covariances with the footprint's centre."""

    @classmethod
    def of(
        cls,
        setting: Setting,
        variogram: Variogram,
        *,
        at_centre: bool = False,
        error_variance: ArrayLike = 0.0,
    ) -> Self:
        sensors = setting.sensors
        # If all sensors together give regular equations, so does every subset.
        System.of(variogram, sensors, error_variance, np.ones((len(sensors), 1))).inverse()
        with_block = average_between(variogram, setting.block, sensors)[0]
        return cls(
            average_between(variogram, sensors, sensors),
            with_block,
            float(average_within(variogram, setting.block)[0]),
            variogram.nugget,
            average_between(variogram, setting.centre, sensors)[0] if at_centre else with_block,
        )

    def weights(self, present: Bools) -> Floats:
        """Solved once for each pattern of gaps."""
        patterns, which = gap_patterns(present)
        return self.solve(patterns, np.full(patterns.shape, self.nugget))[which]

    def solve(self, present: Bools, noise: Floats) -> Floats:
        """Ordinary kriging's weights for each row, with `noise` on the diagonal."""
        size = present.shape[1]
        unit = np.abs(self.between).max() + self.nugget or 1.0
        weights, step = np.empty(present.shape), max(_ENTRIES_AT_ONCE // size**2, 1)
        for start in range(0, len(present), step):
            rows = slice(start, start + step)
            here = present[rows]
            between = self.between / unit * (here[:, None] & here[:, :, None])
            matrix = bordered(between, here[..., None] * 1.0)
            matrix[:, range(size), range(size)] += np.where(here, noise[rows] / unit, 1)
            right = np.column_stack([self.aim / unit * here, np.ones(len(here))])
            weights[rows] = np.linalg.solve(matrix, right[..., None])[:, :size, 0]
        return weights

    def variance(self, weights: Floats, noise: Floats | float) -> Floats:
        """Of the error in the block's mean, for any weights that sum to 1."""
        terms = weights @ self.between + weights * noise - 2 * self.with_block
        return np.maximum(self.within_block + (weights * terms).sum(axis=1), 0)

    def scale(self, values: Floats) -> Floats:
        """Each time's variance between sensors over the model's; NaN where it shows none."""
        present = np.isfinite(values).astype(float)
        count = present.sum(axis=1)
        semivariance = self.between[0, 0] - self.between + self.nugget * (1 - np.eye(len(self.aim)))
        expected = ((present @ semivariance) * present).sum(axis=1)
        observed = spatial_variance(values) * count * (count - 1)
        return np.where(observed > 0, observed, np.nan) / np.where(expected > 0, expected, np.nan)


def block_kriging(setting: Setting) -> Estimator:
    return kriging_with(setting, setting.variogram())


def truncated_power_kriging(setting: Setting) -> Estimator:
    """With sensors of one support, Liu and Li's cokriging is ordinary kriging."""
    if setting.tuning.as_printed:
        return kriging_with(setting, setting.variogram("power"), at_centre=True)
    return kriging_with(setting, setting.variogram("truncated-power", setting.size))


def filtered_kriging(setting: Setting) -> Estimator:
    variogram, network = setting.variogram(), setting.network
    if ERROR_VARIANCE not in network.columns:
        warning = "no error_sd was given, so the nugget stands for it: this is block-kriging"
        return kriging_with(setting, variogram, warning=warning)
    least_error = np.nanmin(network.columns[ERROR_VARIANCE], axis=0)
    system = BlockSystem.of(setting, variogram, error_variance=least_error)
    fitted = variogram is not setting.tuning.variogram
    sd_method = f"{_sd_method(fitted)} and sensor errors"
    return Estimator(
        partial(_filter, system, fitted), network, sd_method, variogram, known_variance=not fitted
    )


def kriging_with(
    setting: Setting, variogram: Variogram, *, at_centre: bool = False, warning: str = ""
) -> Estimator:
    fitted = variogram is not setting.tuning.variogram
    estimate = partial(_krige, BlockSystem.of(setting, variogram, at_centre=at_centre), fitted)
    return Estimator(
        estimate,
        setting.network,
        _sd_method(fitted),
        variogram,
        warning=warning,
        known_variance=not fitted,
    )


def _sd_method(fitted: bool) -> str:
    return f"kriging variance with {'the fitted' if fitted else 'the given'} variogram"


def _krige(system: BlockSystem, fitted: bool, network: Network) -> tuple[Floats, Floats]:
    values = network.values
    weights = system.weights(np.isfinite(values))
    variance = system.variance(weights, system.nugget) * (system.scale(values) if fitted else 1)
    return np.nansum(weights * values, axis=1), np.sqrt(variance)


def _filter(system: BlockSystem, fitted: bool, network: Network) -> tuple[Floats, Floats]:
    values = network.values
    scale = system.scale(values) if fitted else np.ones(len(values))
    error = network.columns[ERROR_VARIANCE] / np.nan_to_num(scale, nan=1.0)[:, None]
    nugget = np.full(len(values), system.nugget)
    if fitted:  # the readings' own errors are in the fitted nugget already
        nugget = np.maximum(nugget - np.nanmean(error, axis=1), 1e-8 * nugget)
    noise = nugget[:, None] + np.nan_to_num(error)
    weights = system.solve(np.isfinite(values), noise)
    return np.nansum(weights * values, axis=1), np.sqrt(system.variance(weights, noise) * scale)
