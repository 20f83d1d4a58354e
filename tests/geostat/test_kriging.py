import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from scalefuse.errors import InputError
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.nodes import make_supports
from scalefuse.geostat import (
    Variogram,
    krige,
    kriging_weights,
    leave_one_out,
    mean_covariance,
    mean_semivariance,
    simulate_field,
    simulate_grid,
)

MODEL = Variogram(variance=2, range=30, nugget=0.3)
RANDOM = np.random.default_rng(0)
POINTS, TARGETS = RANDOM.uniform(0, 100, (40, 2)), RANDOM.uniform(0, 100, (9, 2))
VALUES = RANDOM.normal(size=40)


def test_external_drift_equals_generalised_least_squares():
    here, there = 1e4 + POINTS[:, 0] ** 2, 1e4 + TARGETS[:, 0] ** 2
    found = krige(POINTS, VALUES, TARGETS, MODEL, drift=here, target_drift=there)
    precision = np.linalg.inv(2 * np.exp(-cdist(POINTS, POINTS) / 30) + 0.3 * np.eye(40))
    cross = 2 * np.exp(-cdist(TARGETS, POINTS) / 30)
    f, f0 = np.c_[np.ones(40), here], np.c_[np.ones(9), there]
    spread = np.linalg.inv(f.T @ precision @ f)
    beta = spread @ f.T @ precision @ VALUES
    rest = f0 - cross @ precision @ f
    assert_allclose(found.estimate, f0 @ beta + cross @ precision @ (VALUES - f @ beta))
    assert_allclose(
        found.variance, 2.3 - np.diag(cross @ precision @ cross.T - rest @ spread @ rest.T)
    )


def test_power_model_equals_the_semivariance_equations():
    model = Variogram("power", variance=2, range=10, exponent=1.4, nugget=0.1)
    matrix = np.ones((41, 41))
    matrix[:40, :40] = 2 * (cdist(POINTS, POINTS) / 10) ** 1.4 + 0.1 * (1 - np.eye(40))
    matrix[40, 40] = 0
    right = np.r_[2 * (cdist(POINTS, TARGETS) / 10) ** 1.4 + 0.1, np.ones((1, 9))]
    solution = np.linalg.solve(matrix, right)
    weights, variance = kriging_weights(POINTS, TARGETS, model)
    assert_allclose(weights, solution[:40].T, atol=1e-10)
    assert_allclose(variance, (solution * right).sum(axis=0))


@pytest.mark.parametrize("blocks", [False, True])
def test_neighbourhood_equals_kriging_from_the_nearest(blocks):
    data = POINTS[:, None] + [[1, 0], [-1, 0]] if blocks else POINTS
    targets = np.r_[TARGETS, POINTS[:1]]
    found = krige(data, VALUES, targets, MODEL, neighbors=6)
    for row, target in enumerate(targets):
        near = np.argsort(cdist([target], POINTS)[0])[:6]
        alone = krige(data[near], VALUES[near], [target], MODEL)
        assert_allclose(found.estimate[row], alone.estimate[0])
        assert_allclose(found.variance[row], alone.variance[0], atol=1e-12)


def test_area_to_point_kriging_keeps_the_block_means():
    lon, lat = np.meshgrid([179.5, 179.9, -179.7], [10.0, 10.4])
    pixels = make_supports(Footprints.of("pixel", lon, lat, "EPSG:4326", 0.4), 15_000)
    nodes = Footprints.of("point", pixels.x, pixels.y, pixels.crs)
    found = krige(pixels, VALUES[:6], nodes, Variogram(variance=1, range=50_000))
    assert_allclose(pixels.average(found.estimate), VALUES[:6])


def test_leave_one_out_with_drift_equals_leaving_each_out():
    drift = POINTS[:, 1]
    found = leave_one_out(POINTS, VALUES, MODEL, drift=drift)
    alone = krige(
        POINTS[1:], VALUES[1:], POINTS[:1], MODEL, drift=drift[1:], target_drift=drift[:1]
    )
    assert_allclose([found.estimate[0], found.variance[0]], [*alone.estimate, *alone.variance])


def test_mean_semivariance_of_a_segment():
    segment = ((np.arange(500) + 0.5) / 500 * 60).reshape(1, -1, 1)
    covariance = 2 * 2 * (2 - 1 + np.exp(-2)) / 2**2
    assert_allclose(mean_covariance(MODEL, segment), covariance, rtol=1e-4)
    assert_allclose(mean_semivariance(MODEL, segment), 2.3 - covariance, rtol=1e-4)
    assert_allclose(
        mean_semivariance(MODEL, POINTS, POINTS), MODEL.semivariance(cdist(POINTS, POINTS))
    )


def test_repeated_points_need_noise():
    twice, values = np.r_[POINTS, POINTS[:1]], np.r_[VALUES, 5.0]
    assert_allclose(krige(twice, values, POINTS[:1], MODEL).estimate, (VALUES[0] + 5) / 2)
    with pytest.raises(InputError, match="share a place"):
        krige(twice, values, TARGETS, Variogram(variance=1, range=30))


def test_a_huge_error_variance_switches_an_observation_off():
    found = krige(POINTS, VALUES, TARGETS, MODEL, error_variance=np.r_[1e20, np.zeros(39)])
    assert_allclose(found.estimate, krige(POINTS[1:], VALUES[1:], TARGETS, MODEL).estimate)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": VALUES[:5]}, "5 rows for 40"),
        ({"values": np.r_[np.nan, VALUES[1:]]}, "row 0"),
        ({"drift": np.ones(40), "target_drift": np.ones(9)}, "same at all"),
        ({"variogram": Variogram("power", variance=1, range=1), "mean": 0}, "sill"),
        ({"targets": Footprints.of("point", 1, 2, "EPSG:4326")}, "longitudes"),
    ],
)
def test_bad_input(change, message):
    given = {"data": POINTS, "values": VALUES, "targets": TARGETS, "variogram": MODEL}
    with pytest.raises(InputError, match=message):
        krige(**given | change)


@pytest.mark.parametrize("model", [MODEL, Variogram("power", variance=1, range=20)])
def test_conditional_draws_have_krigings_moments(model):
    targets = np.r_[TARGETS, POINTS[:1]]
    draws = simulate_field(targets, model, draws=8000, data=POINTS, values=VALUES, seed=1)
    kriged = krige(POINTS, VALUES, targets, model)
    assert_allclose(draws.mean(axis=0), kriged.estimate, atol=0.05)
    assert_allclose(draws.var(axis=0), kriged.variance, rtol=0.06, atol=1e-9)


def test_grid_draws_have_the_models_covariance():
    draws = simulate_grid((3, 4), (10, 25), MODEL, draws=6000, seed=2).reshape(-1, 12)
    points = np.indices((3, 4)).reshape(2, -1).T * [10, 25]
    expected = 2 * np.exp(-cdist(points, points) / 30) + 0.3 * np.eye(12)
    assert_allclose(np.cov(draws.T), expected, atol=0.13)
