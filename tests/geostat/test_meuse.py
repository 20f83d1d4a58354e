"""gstat's values for the Meuse flood plain."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from scalefuse.geostat import Variogram, fit_variogram, krige, leave_one_out, sample_variogram

MODEL = Variogram(variance=0.65, range=450, nugget=0.05)


@pytest.fixture
def read(shared):
    return lambda name: pd.read_csv(shared / "data" / "meuse" / f"gstat_{name}.csv")


@pytest.fixture
def sample(read):
    data = read("observations")
    return sample_variogram(data[["x", "y"]], data.z, cutoff=1500)


def test_sample_variogram(read, sample):
    expected = read("variogram")
    assert list(sample.pairs) == list(expected["np"])
    assert_allclose(sample.distance, expected.dist, rtol=1e-12)
    assert_allclose(sample.semivariance, expected.gamma, rtol=1e-12)


@pytest.mark.parametrize(
    ("number", "weights"), [(0, "pairs/distance^2"), (1, "pairs"), (2, "equal")]
)
def test_fits(shared, sample, number, weights):
    fits = json.loads((shared / "data/meuse/gstat_model.json").read_text())["variogram_fits"]
    expected, model = fits[number], fit_variogram(sample, weights=weights)
    weight = [sample.pairs / sample.distance**2, sample.pairs, 1][number]
    loss = np.sum(weight * (model.semivariance(sample.distance) - sample.semivariance) ** 2)
    assert loss <= expected["weighted_sse"]
    found = [model.nugget, model.variance, model.range]
    assert_allclose(found, [expected[k] for k in ("nugget", "partial_sill", "range")], rtol=1e-3)


@pytest.mark.parametrize(
    "case",
    [
        *("ok_point", "ok_point_filtered", "ok_square", "ok_ellipse"),
        *("me_point", "me_square", "me_ellipse", "sk_point", "sk_square"),
    ],
)
def test_kriging(read, case):
    data, expected, blocks = read("observations"), read("kriging"), read("block_points")
    method, shape, *filtered = case.split("_")
    targets = expected[["x", "y"]].to_numpy(float)
    if shape != "point":
        targets = targets[:, None] + blocks[blocks.block == shape][["dx", "dy"]].to_numpy()
    found = krige(
        data[["x", "y"]],
        data.z,
        targets,
        Variogram(variance=0.65, range=450) if method == "me" else MODEL,
        mean=5.9 if method == "sk" else None,
        error_variance=data.error_var if method == "me" else 0,
        filter_nugget=bool(filtered),
    )
    tolerance = 1e-6 if shape == "ellipse" else 1e-11
    assert_allclose(found.estimate, expected[f"{case}_mean"], rtol=0, atol=tolerance)
    assert_allclose(found.variance, expected[f"{case}_var"], rtol=0, atol=tolerance)


def test_leave_one_out(read):
    data, expected = read("observations"), read("loo")
    found = leave_one_out(data[["x", "y"]], data.z, MODEL)
    assert_allclose(found.estimate, expected.loo_mean, rtol=1e-11)
    assert_allclose(found.variance, expected.loo_var, rtol=1e-11)
