"""The arithmetic mean, and the mean weighted by precision."""

from functools import partial

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, listing
from scalefuse.geostat.network import Network, mean_without_gaps
from scalefuse.geostat.pooled import spatial_variance
from scalefuse.upscaling.estimator import ERROR_VARIANCE, Estimator, Setting

_FROM_SCATTER = "scatter between sensors taken as independent"


def arithmetic_mean(setting: Setting) -> Estimator:
    return Estimator(_mean, setting.network, _FROM_SCATTER)


def least_squares(setting: Setting) -> Estimator:
    setting, series_variance, warning = weighable_sensors(setting)
    estimate = partial(_weighted_mean, series_variance)
    return Estimator(estimate, setting.network, _FROM_SCATTER, warning=warning)


def weighable_sensors(setting: Setting) -> tuple[Setting, Floats, str]:
    """The sensors that have a sigma, the variances of their series, and a word on the others."""
    network = setting.network
    variance = spatial_variance(network.values.T)
    if ERROR_VARIANCE in network.columns:
        if (network.columns[ERROR_VARIANCE] == 0).any():
            raise InputError("a sensor with an error of 0 has no finite weight. Give one above 0.")
        return setting, variance, ""
    varies = variance > 0
    if not varies.any():
        raise InputError(
            "every sensor's series is constant or has one value, so it gives no weight. "
            "Give the sensors' error_sd, or use the method mean."
        )
    warning = f"left out, as a constant series gives no weight: {listing(network.names[~varies])}"
    return setting.only(np.flatnonzero(varies)), variance[varies], warning * (not varies.all())


def sigma_squared(series_variance: Floats, network: Network) -> Floats:
    """For each reading: the stated error variance, else the variance of the sensor's series."""
    return np.broadcast_to(
        network.columns.get(ERROR_VARIANCE, series_variance), network.values.shape
    )


def _mean(network: Network) -> tuple[Floats, Floats]:
    count = np.isfinite(network.values).sum(axis=1)
    return np.nanmean(network.values, axis=1), np.sqrt(spatial_variance(network.values) / count)


def _weighted_mean(series_variance: Floats, network: Network) -> tuple[Floats, Floats]:
    """`1 / sqrt(sum of weights)` would leave out that the field differs from sensor to sensor."""
    values = network.values
    weights = np.where(np.isfinite(values), 1 / sigma_squared(series_variance, network), 0)
    weights /= weights.sum(axis=1, keepdims=True)
    error = network.columns.get(ERROR_VARIANCE, np.zeros(values.shape))
    field = np.maximum(spatial_variance(values) - mean_without_gaps(error, axis=1), 0)
    variance = (weights**2 * (field[:, None] + np.nan_to_num(error))).sum(axis=1)
    return np.nansum(weights * values, axis=1), np.sqrt(variance)
