import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from scalefuse.eof.decomposition import bartlett, decompose, johnson_wichern
from scalefuse.eof.interpolators import stepwise
from scalefuse.eof.terrain import terrain_attributes
from scalefuse.geometry.crs import METRES_PER_DEGREE
from scalefuse.geometry.grid import Grid


def three_patterns(times, sites, noise, seed=0):
    random = np.random.default_rng(seed)
    series = np.linalg.qr(random.normal(size=(times, 3)))[0] * np.sqrt(times) * [9, 3, 1]
    clean = random.normal(20, 5, (times, 1)) + series @ random.normal(size=(3, sites))
    return clean, clean + noise * random.normal(size=clean.shape)


@pytest.mark.parametrize(("times", "sites"), [(13, 200), (2000, 40)])
def test_both_tests_find_the_patterns_that_were_put_in(times, sites):
    split = decompose(three_patterns(times, sites, 0.1)[1])
    assert (split.bartlett, split.johnson_wichern, split.modes) == (3, 3, 3)
    assert len(split.eigenvalues) == min(times, sites - 1)


def test_decomposition_equals_the_eigenvectors_of_the_temporal_covariance():
    values = three_patterns(13, 52, 0.5)[1]
    z = (values - values.mean(axis=1, keepdims=True)).T
    eigenvalues, vectors = np.linalg.eigh(z.T @ z / 52)
    split = decompose(values, modes="all")
    assert_allclose(split.eigenvalues, eigenvalues[::-1])
    assert_allclose(np.abs(split.patterns), np.abs(z @ vectors[:, ::-1]), atol=1e-9)
    assert_allclose(split.mean[:, None] + split.coefficients @ split.patterns.T, values)


def test_the_tests_turn_at_their_critical_values():
    # For two eigenvalues Bartlett's statistic is (m - 1) ln((1 + r)^2 / 4r), on 2 degrees.
    c = 2 * np.exp(stats.chi2.ppf(0.95, 2) / 51) - 1
    ratio = c + np.sqrt(c * c - 1)
    assert [bartlett(np.array([ratio * f, 1]), 52, 0.95) for f in (0.999, 1.001)] == [0, 1]
    margin = 1.959964 * np.sqrt(2 / 52)
    ratio = (1 + margin) / (1 - margin)
    assert [johnson_wichern(np.array([ratio * f, 1, 1]), 52, 0.95) for f in (0.999, 1.001)] == [
        0,
        1,
    ]


@pytest.mark.parametrize(("times", "sites"), [(20, 60), (400, 25)])
@pytest.mark.parametrize(("noise", "modes"), [(0, 3), (0.1, None)])
def test_gaps_are_filled_from_the_patterns(times, sites, noise, modes):
    clean, values = three_patterns(times, sites, noise)
    gaps = np.random.default_rng(1).random(clean.shape) < 0.2
    split = decompose(np.where(gaps, np.nan, values), modes=modes)
    error = (split.mean[:, None] + split.coefficients @ split.patterns.T - clean)[gaps]
    assert split.modes == 3
    assert np.sqrt(np.mean(error**2)) < max(noise, 1e-3)


def test_stepwise_keeps_the_causes_and_drops_their_proxy():
    random = np.random.default_rng(2)
    covariates = random.normal(size=(80, 5))
    covariates[:, 2] = covariates[:, 0] + covariates[:, 1] + 0.5 * random.normal(size=80)
    covariates[:, 3] = 0
    values = covariates[:, 0] + covariates[:, 1] + 0.1 * random.normal(size=80)
    centred = covariates - covariates.mean(axis=0), values - values.mean()
    assert sorted(stepwise(*centred, 0.95)) == [0, 1]


def test_stepwise_enters_at_the_t_tests_level():
    x, y = np.random.default_rng(5).normal(size=(2, 20))
    x, y = x - x.mean(), 0.3 * (x - x.mean()) + y - y.mean()
    level = stats.linregress(x, y).pvalue
    assert [stepwise(x[:, None], y, 1 - level * f) for f in (0.99, 1.01)] == [[], [0]]


@pytest.mark.parametrize("north_first", [False, True])
@pytest.mark.parametrize("crs", ["local", "EPSG:4326"])
def test_terrain_of_a_plane_that_faces_south(north_first, crs):
    edges = np.arange(22) * 10.0
    unit = 1 if crs == "local" else METRES_PER_DEGREE
    grid = Grid(crs, edges / unit, edges[:: -1 if north_first else 1] / unit)
    heights = np.tile(0.2 * grid.y[:, None] * unit, 21)
    found = {k: v[10, 10] for k, v in terrain_attributes(heights, grid, latitude=70).items()}
    assert_allclose([found["slope"], found["inverse_slope"]], [0.2, 5])
    assert_allclose(
        [found["plan_curvature"], found["profile_curvature"], found["lowness"]], 0, atol=1e-8
    )
    assert found["drainage_area"] == pytest.approx(110)  # its own cell and the ten above
    assert_allclose(found["wetness_index"], np.log(found["drainage_area"] / 0.2))
    # At the equinox a slope has the sun of the flat at a latitude lower by its angle.
    phi = np.radians(70)
    assert_allclose(found["radiation_index"], np.cos(phi - np.arctan(0.2)) / np.cos(phi))


def test_terrain_of_a_bowl_with_a_hole():
    grid = Grid("local", np.arange(42) - 20.5, np.arange(42) - 20.5)
    heights = 0.01 * (grid.x**2 + grid.y[:, None] ** 2)
    heights[0, 0] = np.nan
    found = terrain_attributes(heights, grid)
    assert_allclose(found["plan_curvature"][26, 28], -1 / 10)  # of a contour of radius 10
    assert_allclose(found["profile_curvature"][26, 28], -0.02 / (1 + 0.2**2) ** 1.5)
    assert found["lowness"][20, 20] > 0 and "radiation_index" not in found
    assert all((np.isnan(layer) == np.isnan(heights)).all() for layer in found.values())


@pytest.mark.parametrize("height", [10.0, 3.0, 40.0])
def test_water_takes_the_steepest_way_and_not_the_lowest(height):
    grid = Grid("local", np.arange(61) * 10.0, np.arange(41) * height)
    west = terrain_attributes(np.tile(3000 + 1e-6 * grid.x, (40, 1)), grid)["drainage_area"]
    assert_allclose(west, np.tile(np.arange(60, 0, -1) * np.sqrt(10 * height), (40, 1)))


def test_all_water_leaves_a_pitted_valley_by_its_mouth():
    grid = Grid("local", np.arange(32.0), np.arange(32.0))
    heights = 3 * np.abs(grid.x - 15.5) + 0.2 * grid.y[:, None]
    heights[5:25:4, 14:17] -= 4
    heights[0, 15] = -20
    heights[0, [*range(15), *range(16, 31)]] += 50
    assert terrain_attributes(heights, grid)["drainage_area"][0, 15] == 31 * 31
