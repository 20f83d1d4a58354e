"""The fusion model by dense algebra on explicit nodes, sharing no code with the package."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

START = pd.Timestamp("2020-03-01")


def matern(distance, smoothness):
    safe = np.where(distance > 0, distance, 1.0)
    value = safe**smoothness * special.kv(smoothness, safe)
    return np.where(distance > 0, value * 2 ** (1 - smoothness) / special.gamma(smoothness), 1.0)


def node_covariance(one, other, variance, space, time=np.inf, smoothness=0.5):
    """Nodes are rows of coordinates in metres, with the day last."""
    scale = np.r_[np.full(one.shape[1] - 1, space), time]
    return variance * matern(cdist(one / scale, other / scale), smoothness)


def square(x, y, day, size=0.0, k=1):
    offsets = ((np.arange(k) + 0.5) / k - 0.5) * size
    return np.array([[x + dx, y + dy, day] for dy in offsets for dx in offsets])


def on_sphere(nodes):
    lon, lat = np.radians(nodes[:, :2].T)
    unit = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.c_[6_371_008.8 * unit, nodes[:, 2]]


def support_covariance(supports, covariance):
    nodes = np.vstack(supports)
    owner = np.repeat(np.arange(len(supports)), [len(support) for support in supports])
    average = np.equal.outer(np.arange(len(supports)), owner) / np.bincount(owner)[:, None]
    return average @ covariance(nodes, nodes) @ average.T


def universal_kriging(covariance, design, values):
    """The first rows are observed. Returns the profiled log-likelihood, means and sds."""
    n = len(values)
    precision = np.linalg.inv(covariance[:n, :n])
    spread = np.linalg.inv(design[:n].T @ precision @ design[:n])
    coefficients = spread @ design[:n].T @ precision @ values
    residual = values - design[:n] @ coefficients
    log_determinant = np.linalg.slogdet(2 * np.pi * covariance[:n, :n])[1]
    weights = covariance[n:, :n] @ precision
    left = design[n:] - weights @ design[:n]
    variance = covariance[n:, n:] - weights @ covariance[:n, n:] + left @ spread @ left.T
    return (
        -(log_determinant + residual @ precision @ residual) / 2,
        design[n:] @ coefficients + weights @ residual,
        np.sqrt(np.maximum(variance.diagonal(), 0)),
    )


def central_differences(function, at, steps):
    return [
        (function(at + step) - function(at - step)) / (2 * step.sum()) for step in np.diag(steps)
    ]


def waves(seed, space=30e3, time=4.0):
    """A simulated field with about an exponential covariance, as a function of x, y and day."""
    rng = np.random.default_rng(seed)
    frequency = rng.normal(size=(300, 3)) / np.abs(rng.normal(size=(300, 1))) / [space, space, time]
    phase = rng.uniform(0, 2 * np.pi, 300)

    def field(x, y, day):
        points = np.stack(np.broadcast_arrays(x, y, day), axis=-1)
        return np.cos(points @ frequency.T + phase).sum(axis=-1) / np.sqrt(150)

    return field


def stations(count=10, days=4, extent=100e3, seed=0, noise=0.2):
    rng = np.random.default_rng(seed)
    x, y = np.tile(rng.uniform(0, extent, (2, count)), days)
    day = np.repeat(np.arange(days), count)
    return pd.DataFrame(
        {
            "station": np.tile([f"S{i}" for i in range(count)], days),
            "time": START + pd.to_timedelta(day, "D"),
            "x": x,
            "y": y,
            "value": waves(seed)(x, y, day) + rng.normal(0, noise, len(x)),
        }
    )


def raster(values, size, name="value"):
    """Cells from the origin of a local plane; a third axis in front is days."""
    coords = {
        axis: (axis, (np.arange(count) + 0.5) * size, {"units": "m"})
        for axis, count in zip("yx", values.shape[-2:], strict=True)
    }
    if values.ndim == 3:
        coords["time"] = pd.date_range(START, periods=len(values))
    return xr.DataArray(values, coords, ("time", "y", "x")[-values.ndim :], name=name)


def pixels(side=4, days=4, size=25e3, seed=0, gaps=0.3):
    rng = np.random.default_rng(seed + 100)
    day, row, column = np.indices((days, side, side))
    field = waves(seed)
    corners = [(dx, dy) for dx in (0.25, 0.75) for dy in (0.25, 0.75)]
    values = np.mean([field((column + dx) * size, (row + dy) * size, day) for dx, dy in corners], 0)
    values += rng.normal(0, 0.3, values.shape)
    return raster(np.where(rng.random(values.shape) < gaps, np.nan, values), size)


def supports_of(data, k=1):
    """Node sets and values of a table of stations or a raster of square pixels."""
    size = 0.0
    if isinstance(data, xr.DataArray):
        size, data = float(data.x[1] - data.x[0]), data.to_dataframe().dropna().reset_index()
    days = (data.time - START).dt.days if "time" in data else np.zeros(len(data))
    supports = [square(*place, size, k) for place in zip(data.x, data.y, days, strict=True)]
    return supports, data["value"].to_numpy() if "value" in data else None
