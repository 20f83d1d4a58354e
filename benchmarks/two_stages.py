"""A plain rival for stations under a whole grid. It shares no code with the product.

First the stations' means are kriged, with the grid's smoothed mean as a drift, averaging over
ranges and nuggets by restricted likelihood. Then each day's anomalies are, with the grid's.
"""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

_RANGES_KM, _NUGGETS = np.geomspace(30, 3000, 5), np.linspace(0.1, 0.9, 5)
_SMOOTHING_KM, _DAILY_RANGE_KM = 40, 250


def _kilometres(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def _kriged(
    apart: np.ndarray, values: np.ndarray, drift: np.ndarray, reach: float, nugget: float
) -> tuple[np.ndarray, float]:
    """At all sites, from those with a value; and the restricted log-likelihood."""
    known, design = np.isfinite(values), np.column_stack([np.ones(len(drift)), drift])
    across = (1 - nugget) * np.exp(-apart[:, known] / reach)
    covariance = across[known] + nugget * np.eye(known.sum())
    precision, own = np.linalg.inv(covariance), design[known]
    information = own.T @ precision @ own + 1e-12 * np.eye(2)
    slopes = np.linalg.solve(information, own.T @ precision @ values[known])
    rest = values[known] - own @ slopes
    deviance = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    deviance += (known.sum() - 2) * np.log(rest @ precision @ rest)
    return design @ slopes + across @ precision @ rest, -deviance / 2


def two_stages(training: pd.DataFrame, held_out: pd.DataFrame, grid: xr.DataArray) -> np.ndarray:
    sites = pd.concat([training, held_out]).groupby("site")[["lon", "lat"]].first()
    table = training.pivot(index="time", columns="site", values="value")
    table = table.reindex(columns=sites.index)
    cells = grid.reindex(time=table.index.to_numpy()).stack(cell=("lat", "lon"))
    cells = cells.dropna("cell", how="all")
    at = _kilometres(sites["lon"].to_numpy(), sites["lat"].to_numpy())
    away = cdist(at, _kilometres(cells["lon"].to_numpy(), cells["lat"].to_numpy())) ** 2
    weights = np.exp(-(away - away.min(axis=1, keepdims=True)) / (2 * _SMOOTHING_KM**2))
    weights /= weights.sum(axis=1, keepdims=True)
    level, apart = cells.mean("time").to_numpy(), cdist(at, at)
    fits = [
        _kriged(apart, table.mean().to_numpy(), weights @ level, *pair)
        for pair in product(_RANGES_KM, _NUGGETS)
    ]
    means, likelihoods = map(np.array, zip(*fits, strict=True))
    mean = np.average(means, axis=0, weights=np.exp(likelihoods - likelihoods.max()))
    drifts = np.nan_to_num(cells.to_numpy() - level) @ weights.T
    days = [
        mean + _kriged(apart, anomalies, drift, _DAILY_RANGE_KM, 0.5)[0]
        for anomalies, drift in zip((table - table.mean()).to_numpy(), drifts, strict=True)
    ]
    rows = table.index.get_indexer(held_out["time"]), sites.index.get_indexer(held_out["site"])
    return np.array(days)[rows]
