"""Tiles on the sphere, against one set of all observations. Simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import scalefuse as sf
from scalefuse.fusion.predict.batches import predict_batch
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.geometry.crs import wrap_longitude

PLACES = {
    "a face's middle": (0, 0),
    "an edge": (45, 10),
    "a corner": (-135, np.degrees(np.arctan(0.5**0.5))),
    "the date line": (180, -20),
    "a pole": (30, 90),
}


def around(lon, lat, east, north):
    """So many radians from a place, in its tangent plane."""
    lon, lat = np.radians([lon, lat])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    right = np.array([-np.sin(lon), np.cos(lon), 0])
    x, y, z = (up + np.outer(east, right) + np.outer(north, np.cross(up, right))).T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return pd.DataFrame({"lon": wrap_longitude(lon), "lat": lat})


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("width", [1e-5, 0.05, 1.0])
def test_tiles_are_close_to_exact_and_leave_no_seams(place, width):
    rng = np.random.default_rng(0)
    east, north = rng.uniform(-1, 1, (2, 700))
    table = around(*PLACES[place], width * east, width * north)
    table["value"] = np.sin(4 * east) * np.cos(3 * north) + rng.normal(0, 0.2, len(table))
    source = sf.Source(path=table, value="value", error_variance=0.04)
    covariance = sf.Covariance(variance=0.3, range=f"{3e6 * width} m")
    fitted = sf.fit({"s": source}, covariance=covariance, prediction_neighbors=128)
    line = width * np.linspace(-0.8, 0.8, 1500)
    target = sf.Target(path=around(*PLACES[place], line, 0.3 * line))
    tiled, batch = Predictor.of(fitted), resolve_target(target, fitted.setup, fitted.store).whole
    found, exact = (predict_batch(batch, p).values for p in (tiled, replace(tiled, tiler=None)))
    error = (found["estimate"] - exact["estimate"]) / exact["sd"]
    assert 0 < np.sqrt(np.mean(error**2)) < 0.03
    assert np.abs(found["sd"] / exact["sd"] - 1).max() < 0.005
    assert np.abs(np.diff(error)).max() < 0.005
    some = predict_batch(batch.take(np.arange(700, 800)), tiled).values["estimate"]
    np.testing.assert_allclose(some, found["estimate"][700:800], atol=1e-9)
