"""Nested and anisotropic models, robust samples, degrees, indicators and co-kriging."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from scalefuse import geostat
from scalefuse.errors import InputError
from scalefuse.geometry.crs import METRES_PER_DEGREE
from scalefuse.geostat import Coregionalization, SampleVariogram, Variogram

RANDOM = np.random.default_rng(0)
POINTS, VALUES = RANDOM.uniform(0, 1000, (40, 2)), RANDOM.normal(size=40)
BLOCKS = RANDOM.uniform(200, 800, (3, 1, 2)) + RANDOM.uniform(-80, 80, (3, 9, 2))
SHORT = Variogram("spherical", variance=0.5, range=150, nugget=0.1)
LONG = Variogram(variance=1, range=600, direction=30, ratio=0.25)


def by_hand(first, second):
    """SHORT + LONG without the nugget. 30 degrees from north is 60 from the x axis."""
    lag, turn = first[:, None] - second, np.radians(60)
    along, across = lag @ [np.cos(turn), np.sin(turn)], lag @ [-np.sin(turn), np.cos(turn)]
    d = np.minimum(cdist(first, second) / 150, 1)
    return 0.5 * (1 - 1.5 * d + 0.5 * d**3) + np.exp(-np.hypot(along / 600, across / 150))


@pytest.mark.parametrize("neighbors", [None, 12])
def test_block_kriging_with_a_nested_anisotropic_model(neighbors):
    found = geostat.krige(POINTS, VALUES, BLOCKS, SHORT + LONG, neighbors=neighbors)
    for block, estimate, variance in zip(BLOCKS, found.estimate, found.variance, strict=True):
        near = np.argsort(cdist([block.mean(0)], POINTS)[0])[:neighbors]
        points = POINTS[near]
        system = np.pad(
            by_hand(points, points) + 0.1 * np.eye(len(near)), (0, 1), constant_values=1
        )
        system[-1, -1] = 0
        right = np.append(by_hand(points, block).mean(1), 1)
        weights = np.linalg.solve(system, right)
        expected = weights[:-1] @ VALUES[near], by_hand(block, block).mean() - weights @ right
        assert_allclose([estimate, variance], expected)


@pytest.mark.parametrize("model", [SHORT, SHORT + LONG])
def test_degrees_give_what_the_same_metres_give(model):
    def degrees(metres):
        return (179.995, -50) + (metres - 500) / METRES_PER_DEGREE / [np.cos(np.radians(50)), 1]

    flat = geostat.krige(POINTS, VALUES, BLOCKS, model)
    found = geostat.krige(degrees(POINTS), VALUES, degrees(BLOCKS), model, crs="EPSG:4326")
    assert_allclose([found.estimate, found.sd], [flat.estimate, flat.sd], atol=1e-3)
    with pytest.raises(InputError, match="longitudes and latitudes"):
        geostat.krige(degrees(POINTS)[:, ::-1], VALUES, degrees(BLOCKS), model, crs="EPSG:4326")


def test_a_polygon_is_a_block():
    nodes = 400 + (np.indices((8, 8)).reshape(2, -1).T + 0.5) * 25
    polygon = geostat.krige(POINTS, VALUES, [shapely.box(400, 400, 600, 600)], LONG)
    assert_allclose(polygon.estimate, geostat.krige(POINTS, VALUES, [nodes], LONG).estimate)


def test_a_nested_model_is_recovered_from_its_own_curve():
    model, lags = SHORT + replace(LONG, direction=0, ratio=1), np.linspace(20, 1500, 30)
    sample = SampleVariogram(lags - 9, lags + 9, np.full(30, 50), lags, model.semivariance(lags))
    found = geostat.fit_variogram(sample, ["spherical", "exponential"])
    numbers = [found.nugget, *(n for s in found.structures for n in (s.variance, s.range))]
    assert_allclose(numbers, [0.1, 0.5, 150, 1, 600], rtol=1e-3)


def test_anisotropy_is_recovered_from_a_simulated_field():
    field = geostat.simulate_grid((400, 400), 25, replace(LONG, range=300), seed=1)[0]
    rows, columns = np.divmod(RANDOM.choice(400**2, 6000, replace=False), 400)
    given = np.column_stack([columns, rows]) * 25.0, field[rows, columns]
    samples = [geostat.sample_variogram(*given, cutoff=600, direction=d) for d in (0, 45, 90, 135)]
    found = geostat.fit_variogram(samples)
    assert found.direction == pytest.approx(30, abs=5)
    assert_allclose([found.ratio, found.range, found.variance], [0.25, 300, 1], rtol=0.25)
    axes = geostat.plot_variogram({s.direction: s for s in samples}, found).axes[0]
    assert len(axes.lines) == 4 and f"ratio {found.ratio:.3g}" in axes.lines[0].get_label()
    with pytest.raises(InputError, match="3 directions"):
        geostat.fit_variogram(samples[:2])


def test_cressie_hawkins_is_its_formula_and_resists_outliers():
    found = geostat.sample_variogram(POINTS, VALUES, bins=[0, 300], estimator="cressie-hawkins")
    apart = pdist(VALUES[:, None])[pdist(POINTS) <= 300]
    assert_allclose(found.semivariance, np.sqrt(apart).mean() ** 4 / (0.914 + 0.988 / len(apart)))
    points, noise = RANDOM.uniform(0, 1, (1000, 2)), RANDOM.normal(size=1000)
    noise[:5] = 40
    plain, robust = (
        geostat.sample_variogram(points, noise, bins=1, estimator=name).semivariance[0]
        for name in ("matheron", "cressie-hawkins")
    )
    assert plain > 5 and robust == pytest.approx(1, abs=0.3)


def test_indicator_kriging_is_near_the_exact_chances_of_a_gaussian_field():
    model, points = Variogram(variance=1, range=200), RANDOM.uniform(0, 1000, (700, 2))
    values, levels = geostat.simulate_field(points, model, seed=2)[0], [-9, -0.7, 0, 0.7, 9]
    found = geostat.indicator_krige(
        points[:400], np.exp(values[:400]), points[400:], np.exp(levels)
    )
    exact = geostat.krige(points[:400], values[:400], points[400:], model, mean=0)
    chances = stats.norm.cdf(levels, exact.estimate[:, None], exact.sd[:, None])
    assert np.abs(found - chances).mean() < 0.05
    assert (np.diff(found) >= 0).all() and found.min() >= 0 and found.max() <= 1
    with pytest.raises(InputError, match="rising"):
        geostat.indicator_krige(POINTS, VALUES, POINTS, [1, 0])


def test_block_cokriging_equals_the_limit_of_vague_means():
    sills, nuggets = np.array([[1, 80], [80, 1e4]]), np.array([[0.1, 2], [2, 500]])
    model = Coregionalization(Variogram(variance=1, range=300), sills, nuggets)
    table = np.column_stack([VALUES, 100 * RANDOM.normal(size=40)])
    table[15:, 0] = table[:5, 1] = np.nan
    found = geostat.cokrige(POINTS, table, BLOCKS[:1], model)
    every = np.r_[POINTS, BLOCKS[0]]
    joint = np.kron(np.exp(-cdist(every, every) / 300), sills)
    joint += np.kron(np.diag(np.arange(49) < 40), nuggets)
    joint += np.kron(np.ones((49, 49)), 1e6 * np.diag(np.diag(sills)))
    seen, block = np.flatnonzero(np.isfinite(table.ravel())), np.arange(80, 98, 2)
    toward = joint[np.ix_(seen, block)].mean(1)
    weights = np.linalg.solve(joint[np.ix_(seen, seen)], toward)
    expected = weights @ table.ravel()[seen], joint[np.ix_(block, block)].mean() - weights @ toward
    assert_allclose([*found.estimate, *found.variance], expected, atol=1e-5)
    assert_allclose(
        geostat.cokrige(POINTS, table, POINTS[:9], model).estimate, VALUES[:9], atol=1e-6
    )
    with pytest.raises(InputError, match="correlation beyond 1"):
        Coregionalization(model.shape, [[1, 2], [2, 1]], nuggets)


def test_a_fitted_coregionalization_beats_kriging_alone():
    shape, points = Variogram(variance=1, range=100), RANDOM.uniform(0, 1000, (900, 2))
    one, other = geostat.simulate_field(points, shape, draws=2, seed=3)
    table = np.column_stack([one, 50 * (0.9 * one + 0.436 * other)])
    table[150:, 0] = np.nan
    model = geostat.fit_coregionalization(points, table)
    sills = model.sills + model.nuggets
    assert sills[0, 1] / np.sqrt(sills[0, 0] * sills[1, 1]) == pytest.approx(0.9, abs=0.08)
    both = geostat.cokrige(points, table, points[150:])
    alone = geostat.krige(points[:150], one[:150], points[150:], shape)
    assert (both.estimate - one[150:]).std() < 0.65 * (alone.estimate - one[150:]).std()
    assert 0.7 < ((both.estimate - one[150:]) / both.sd).std() < 1.4
