"""The arithmetic mean, and the mean weighted by precision."""

from functools import partial

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, listing
from scalefuse.geostat.network import Network, levels_and_offsets, mean_without_gaps
from scalefuse.geostat.pooled import spatial_variance
from scalefuse.upscaling.estimator import ERROR_VARIANCE, Estimator, Setting

_FROM_SCATTER = "scatter between sensors taken as independent"
_TIMES_OF_PRIOR = 5
"""A short series says little of its noise, and borrows the network's with this weight."""
_LEAST_FIELD_SHARE = 0.01


def arithmetic_mean(setting: Setting) -> Estimator:
    return Estimator(_mean, setting.network, _FROM_SCATTER)


def least_squares(setting: Setting) -> Estimator:
    return weighted_mean(*weighable_sensors(setting))


def weighted_mean(setting: Setting, own_variance: Floats, warning: str = "") -> Estimator:
    estimate = partial(_weighted_mean, own_variance)
    return Estimator(estimate, setting.network, _FROM_SCATTER, warning=warning)


def weighable_sensors(setting: Setting) -> tuple[Setting, Floats, str]:
    """The sensors that have a sigma, its square where none is stated, and a word on the others."""
    network = setting.network
    if ERROR_VARIANCE in network.columns:
        return setting, sigma_squared(np.ones(1), network)[0], ""
    varies = spatial_variance(network.values.T) > 0
    if not varies.any():
        raise InputError(
            "every sensor's series is constant or has one value, so it gives no weight. "
            "Give the sensors' error_sd, or use the method mean."
        )
    warning = f"left out, as a constant series gives no weight: {listing(network.names[~varies])}"
    usable = setting.only(np.flatnonzero(varies))
    return usable, misses(usable.network.values), warning * (not varies.all())


def misses(values: Floats) -> Floats:
    """The variance by which each sensor misses the footprint's mean: its noise, and the field's.

    Noise is what a line through the other sensors' level leaves of a series, so a sensor that is
    wetter, or swings more, has no more of it. The field's share is the same for all.
    """
    count = np.isfinite(values).sum(axis=1)
    values, others = values[count > 1], count[count > 1, None] - 1
    spread = float(spatial_variance(values).mean()) if len(values) else 0.0
    own = values - levels_and_offsets(values)[1]
    level = (np.nansum(own, axis=1, keepdims=True) - own) / others
    own, level = (a - mean_without_gaps(a, axis=0) for a in (own, level))
    swing = np.nansum(level**2, axis=0)
    gain = np.nansum(own * level, axis=0) / np.where(swing > 0, swing, np.inf)
    squares = np.nansum((own - gain * level) ** 2, axis=0)
    freedom = np.maximum(np.isfinite(own).sum(axis=0) - 2, 0)
    if not (spread > 0 and freedom.any()):
        return np.full(values.shape[1], spread or 1.0)
    typical = squares.sum() / freedom.sum()
    noise = (squares + _TIMES_OF_PRIOR * typical) / (freedom + _TIMES_OF_PRIOR)
    return noise + max(spread - typical, _LEAST_FIELD_SHARE * spread)


def sigma_squared(own_variance: Floats, network: Network) -> Floats:
    """For each reading: the stated error variance, else the sensor's estimated one."""
    variance = network.columns.get(ERROR_VARIANCE, own_variance)
    if (variance == 0).any():
        raise InputError("a sensor with an error of 0 has no finite weight. Give one above 0.")
    return np.broadcast_to(variance, network.values.shape)


def _mean(network: Network) -> tuple[Floats, Floats]:
    count = np.isfinite(network.values).sum(axis=1)
    return np.nanmean(network.values, axis=1), np.sqrt(spatial_variance(network.values) / count)


def _weighted_mean(own_variance: Floats, network: Network) -> tuple[Floats, Floats]:
    """`1 / sqrt(sum of weights)` would leave out that the field differs from sensor to sensor."""
    values, spread = network.values, spatial_variance(network.values)[:, None]
    own = np.where(np.isfinite(values), sigma_squared(own_variance, network), np.nan)
    weights, typical = 1 / own, mean_without_gaps(own, axis=1)[:, None]
    weights /= np.nansum(weights, axis=1, keepdims=True)
    stated = ERROR_VARIANCE in network.columns
    miss = own + np.maximum(spread - typical, 0) if stated else spread
    variance = np.where(np.isfinite(values), weights**2 * miss, 0).sum(axis=1)
    return np.nansum(weights * values, axis=1), np.sqrt(variance)
