"""Estimates of anisotropy, smoothness and mixing, from exact draws of a known model."""

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
from scipy import special

import scalefuse as sf

NOISE = 0.002
PLACES = np.random.default_rng(0).uniform(0, 1000, (1000, 2))
DISTANCE = dense.cdist(PLACES, PLACES)


def fit(covariance, model, **columns):
    """The last component's estimates and standard errors."""
    factor = np.linalg.cholesky(covariance + NOISE * np.eye(len(PLACES)))
    values = factor @ np.random.default_rng(1).normal(size=len(PLACES))
    table = pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "value": values, **columns})
    source = sf.Source(path=table, value="value", crs="local", error_variance=NOISE)
    fitted = sf.fit({"probes": source}, model=model)
    assert fitted.converged
    return (part["model"]["covariance"][-1] for part in (fitted.values, fitted.standard_errors))


def assert_recovers(truth, value, error, *, within):
    """Inside three standard errors, which must be small enough for that to mean something."""
    assert abs(value - truth) < 3 * error < within


@pytest.mark.parametrize(("ratio", "azimuth"), [(3, 30), (2, 115)])
def test_anisotropy(ratio, azimuth):
    east, north = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    along, across = PLACES @ [east, north], PLACES @ [north, -east]
    scaled = np.column_stack([along / ratio**0.5, across * ratio**0.5]) / 100
    model = sf.Model(covariance=[sf.Covariance(anisotropy="estimate")])
    found, error = (p["anisotropy"] for p in fit(np.exp(-dense.cdist(scaled, scaled)), model))
    assert_recovers(ratio, found["ratio"], error["ratio"], within=0.35 * ratio)
    assert_recovers(azimuth, found["azimuth"] % 180, error["azimuth"], within=15)


@pytest.mark.parametrize("smoothness", [0.3, 1.5])
def test_smoothness(smoothness):
    model = sf.Model(covariance=[sf.Covariance(kind="matern")])
    found, error = fit(dense.matern(DISTANCE / 50, smoothness), model)
    assert_recovers(smoothness, found["smoothness"], error["smoothness"], within=0.45 * smoothness)


@pytest.mark.parametrize("slope", [2.0, -2.0])
def test_mixing(slope):
    clay = np.sin(PLACES[:, 0] / 130) + np.cos(PLACES[:, 1] / 170)
    smooth = special.expit(0.5 + slope * clay)
    covariance = np.outer(1 - smooth, 1 - smooth) * np.exp(-DISTANCE / 15)
    covariance += np.outer(smooth, smooth) * np.exp(-DISTANCE / 400)
    # The ranges are given, or the two components could swap.
    components = [sf.Covariance(range="15 m"), sf.Covariance(range="400 m")]
    model = sf.Model(mixing=["clay"], covariance=components)
    found, error = (p["mixing_coefficients"] for p in fit(covariance, model, clay=clay))
    assert_recovers(0.5, found[0], error[0], within=1)
    assert_recovers(slope, found[1], error[1], within=1)
