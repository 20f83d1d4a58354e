from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from scalefuse.errors import InputError
from scalefuse.geostat import Variogram, krige
from scalefuse.transfer import assisted_mean, block_krige, block_mean, design_mean, interpolate_mean

POPULATION = np.array([1.0, 4, 2, 9, 7, 3])
MODEL = Variogram(variance=1, range=60)
BLOCK = shapely.box(20, 20, 100, 100)


def sites(values, x, y, names="xy"):
    return xr.DataArray(values, {names[0]: ("site", x), names[1]: ("site", y)}, "site")


def sampled(field, count, seed=0):
    cells = field.stack(site=["y", "x"]).reset_index("site")
    return cells[np.random.default_rng(seed).permutation(field.size)[:count]]


def assert_unbiased(results):
    estimates = [float(result.estimate) for result in results]
    assert_allclose(np.mean(estimates), POPULATION.mean())
    assert_allclose(np.mean([result.sd**2 for result in results]), np.var(estimates))


def test_simple_random_sampling_over_all_samples():
    assert_unbiased([design_mean(s, population=6) for s in combinations(POPULATION, 3)])


def test_stratified_sampling_over_all_samples():
    design = {"strata": list("aabb"), "stratum_sizes": {"a": 20, "b": 40}, "population": 6}
    draws = combinations(POPULATION[2:], 2)
    assert_unbiased([design_mean([*POPULATION[:2], *b], **design) for b in draws])


def test_two_stage_sampling_over_all_samples():
    pairs = [pair for unit in POPULATION.reshape(2, 3) for pair in combinations(unit, 2)]
    draws = product(pairs, repeat=2)
    assert_unbiased([design_mean([*a, *b], primary_units=[0, 0, 1, 1]) for a, b in draws])


def test_unequal_probabilities_over_all_samples():
    pairs = np.array(list(combinations(range(6), 2)))
    chance = np.random.default_rng(0).dirichlet(np.ones(len(pairs)))
    inclusion = np.bincount(pairs.ravel(), np.repeat(chance, 2))
    means = [
        design_mean(POPULATION[p], inclusion=inclusion[p], population=6).estimate for p in pairs
    ]
    assert_allclose(chance @ means, POPULATION.mean())
    equal = design_mean(POPULATION, inclusion=0.1, population=60)
    xr.testing.assert_allclose(equal, design_mean(POPULATION, population=60))


def test_a_stratum_without_samples_is_named():
    with pytest.raises(InputError, match="stratum 'b'"):
        design_mean([1, 2], strata=["a", "a"], stratum_sizes={"a": 1, "b": 1})


def test_block_kriging_is_the_mean_of_point_kriging(fine):
    samples = sampled(fine, 30)
    block = block_krige(samples, BLOCK, variogram=MODEL)
    nodes = np.indices((8, 8)).reshape(2, -1).T * 10 + 25
    points = krige(np.c_[samples.x, samples.y], samples.values, nodes, MODEL)
    assert_allclose(block.estimate, points.estimate.mean())
    assert 0 < block.sd < points.sd.mean()
    assert_allclose(block_krige(samples * 0 + 5, block_mean(fine, 6)).estimate, np.full((2, 3), 5))


@pytest.mark.parametrize("method", ["thiessen", "inverse-distance"])
def test_weights_are_positive_and_sum_to_one(method):
    x, y = np.random.default_rng(0).uniform(0, 120, (2, 7))
    weights = [
        interpolate_mean(sites(one, x, y), BLOCK, method=method).estimate for one in np.eye(7)
    ]
    assert np.min(weights) >= 0
    assert_allclose(np.sum(weights), 1)


def test_thiessen_areas_are_exact_and_ignore_a_duplicate():
    for x in ([10.0, 70], [10.0, 70, 70]):
        samples = sites([8.0, 0, 0][: len(x)], x, [60.0] * len(x))
        assert_allclose(interpolate_mean(samples, BLOCK).estimate, 2)
    across = sites([8.0, 0], [179.9, -179.9], [0.0, 0], ("lon", "lat"))
    assert_allclose(interpolate_mean(across, shapely.box(179.9, 0, 180.3, 0.1)).estimate, 2, 1e-4)


@pytest.mark.parametrize("method", ["regression", "external-drift", "regression-kriging"])
def test_numeric_methods_are_exact_for_a_linear_relation(fine, method):
    covariates = xr.Dataset({"a": fine, "b": np.sin(fine)})
    truth = 2 + 3 * fine - np.sin(fine)
    result = assisted_mean(sampled(truth, 70), covariates, 6, method=method)
    assert_allclose(result.estimate, block_mean(truth, 6).estimate)


@pytest.mark.parametrize("method", ["stratified", "stratified-kriging", "zones"])
def test_class_methods_are_exact_for_uniform_classes(fine, method):
    classes, truth = xr.where(fine > 1, "clay", "sand"), xr.where(fine > 1, 0.4, 0.1)
    result = assisted_mean(sampled(truth, 100), classes, 6, method=method)
    assert_allclose(result.estimate, block_mean(truth, 6).estimate)


def test_the_regression_estimator_has_an_honest_sd(fine):
    truth = 2 * fine + np.random.default_rng(5).normal(size=fine.shape)
    runs = [assisted_mean(sampled(truth, 25, s), fine, 18, method="regression") for s in range(80)]
    errors = [float((run.estimate - truth.mean()).item() / run.sd.item()) for run in runs]
    assert 0.75 < np.std(errors) < 1.25


def test_regression_kriging_bridges_gaps_in_the_covariate(fine):
    truth = (fine.x / 50 + np.sin(fine.y / 30)).T
    result = assisted_mean(
        sampled(truth, 90), truth.where(truth.x < 90), 6, method="regression-kriging"
    )
    assert_allclose(result.estimate, block_mean(truth, 6).estimate, atol=0.15)


def test_block_kriging_of_meuse_is_near_gstat(shared):
    data = pd.read_csv(shared / "data/meuse/gstat_observations.csv")
    expected = pd.read_csv(shared / "data/meuse/gstat_kriging.csv")
    squares = shapely.box(expected.x - 100, expected.y - 100, expected.x + 100, expected.y + 100)
    model = Variogram(variance=0.65, range=450, nugget=0.05)
    result = block_krige(
        sites(data.z.values, data.x.values, data.y.values), squares, variogram=model
    )
    # gstat's squares have 4 x 4 nodes, and ours 8 x 8.
    assert_allclose(result.estimate, expected.filter(like="ok_square").iloc[:, 0], atol=0.01)
