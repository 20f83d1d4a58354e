import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from scalefuse.errors import InputError
from scalefuse.geometry.crs import METRES_PER_DEGREE
from scalefuse.geometry.footprints import Footprints
from scalefuse.geostat import (
    SampleVariogram,
    Variogram,
    fit_variogram,
    plot_variogram,
    sample_variogram,
)
from scalefuse.geostat.pooled import PairBins

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(0, 100, (120, 2)) * [1, 2]
FIRST, SECOND = RANDOM.normal(size=(2, 120))


def test_directional_cross_variogram_equals_a_sum_over_all_pairs():
    edges = [0, 5, 30, 35, 90]
    found = sample_variogram(POINTS, FIRST, cross=SECOND, bins=edges, direction=60, tolerance=20)
    i, j = np.triu_indices(120, 1)
    dx, dy = (POINTS[i] - POINTS[j]).T
    along = np.abs(np.degrees(np.arctan2(dx, dy)) % 180 - 60) <= 20
    products = (FIRST[i] - FIRST[j]) * (SECOND[i] - SECOND[j])
    pairs = np.histogram(np.hypot(dx, dy)[along], edges)[0]
    sums = np.histogram(np.hypot(dx, dy)[along], edges, weights=products[along])[0]
    assert list(found.pairs) == list(pairs)
    assert_allclose(found.semivariance, sums / pairs / 2)


def test_directions_on_the_sphere_are_bearings():
    lon, lat = (POINTS / METRES_PER_DEGREE / [0.5, 1] + [-100, 60]).T
    options = {"cutoff": 80, "bins": 4, "direction": 30}
    round_earth = sample_variogram(Footprints.of("point", lon, lat, "EPSG:4326"), FIRST, **options)
    assert list(round_earth.pairs) == list(sample_variogram(POINTS, FIRST, **options).pairs)


def test_many_points_need_little_memory():
    points, values = RANDOM.uniform(0, 1, (20_000, 2)), RANDOM.normal(size=20_000)
    sample_variogram(points[:9], values[:9])
    tracemalloc.start()
    found = sample_variogram(points, values, cutoff=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.pairs.sum() == 20_000 * 19_999 // 2
    assert peak < 20e6


@pytest.mark.parametrize(
    ("model", "at_range"),
    [
        (Variogram("exponential", variance=2, range=30, nugget=0.5), 1 - np.exp(-1)),
        (Variogram("gaussian", variance=2, range=30, nugget=0.5), 1 - np.exp(-1)),
        (Variogram("spherical", variance=2, range=60, nugget=0.5), 1),
        (Variogram("matern", variance=2, range=12, nugget=0.5, smoothness=2.5), 1 - 7 / 3 / np.e),
        (Variogram("power", variance=2, range=100, nugget=0.5, exponent=0.7), 1),
    ],
)
def test_fit_recovers_each_kind(model, at_range):
    assert_allclose(model.semivariance([0, model.range]), [0, 0.5 + 2 * at_range])
    lags = np.linspace(5, 100, 20)
    sample = SampleVariogram(lags - 5, lags, np.full(20, 50), lags, model.semivariance(lags))
    assert_allclose(
        astuple(fit_variogram(sample, model.kind))[1:-1], astuple(model)[1:-1], rtol=1e-4
    )
    assert fit_variogram(sample, model.kind, nugget=0.1, smoothness=1).nugget == 0.1


def test_truncated_power_sums_exponential_modes():
    model = Variogram("truncated-power", variance=2, range=50, exponent=0.6)
    modes = quad(lambda r: 0.6 * r**-0.4 / 50**0.6 * -np.expm1(-20 / r), 0, 50)[0]
    assert_allclose(model.semivariance(20), 2 * modes)


def test_pooled_variogram_of_one_survey_is_its_sample_variogram():
    pooled = PairBins.of(POINTS).sample(np.array([FIRST, np.full(120, np.nan)]))
    plain = sample_variogram(POINTS, FIRST, bins=[0, *pooled.upper])
    assert list(pooled.pairs) == list(plain.pairs)
    assert_allclose(pooled.semivariance, plain.semivariance)


def test_what_cannot_be_fitted_says_why():
    with pytest.raises(InputError, match="same everywhere"):
        fit_variogram(sample_variogram(POINTS, np.ones(120)))
    with pytest.raises(InputError, match="to 2 bins"):
        fit_variogram(sample_variogram(POINTS, FIRST, bins=2))


def test_plot_shows_samples_and_models(tmp_path):
    sample = sample_variogram(POINTS, FIRST)
    figure = plot_variogram({r"$\bad{$": sample}, fit_variogram(sample))
    figure.savefig(tmp_path / "variogram.png")
    assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 1], sample.semivariance)
    assert len(figure.axes[0].lines) == 1
