import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from scalefuse.errors import InputError
from scalefuse.geostat import Variogram
from scalefuse.transfer import (
    block_mean,
    block_moments,
    calibrate,
    representative,
    representative_ensemble,
    representative_from_points,
)

BOOK = {"log_mean": 6.908, "log_variance": 1.326, "range": 750, "side": 1000}


@settings(max_examples=25, deadline=None)
@given(arrays(float, 12, elements=st.floats(1e-3, 1e3)))
def test_power_means_are_ordered_and_roots_agree_with_them(values):
    fine = xr.DataArray(values, dims="layer")
    means = [
        representative(fine, 4, rule=r).estimate for r in ("harmonic", "geometric", "arithmetic", 2)
    ]
    assert (np.diff(np.log(means), axis=0) > -1e-12).all()
    for mean, model in zip(means, (np.reciprocal, np.log, np.negative, np.square), strict=True):
        assert_allclose(representative(fine, 4, rule=model).estimate, mean, 1e-9)


def test_the_root_reproduces_the_mean_output_lazily(fine, no_compute):
    with no_compute():
        root = representative(fine.chunk(5), 6, rule=np.tanh).estimate
    assert_allclose(np.tanh(root), block_mean(np.tanh(fine), 6).estimate, 1e-12)


def test_layers_in_series_carry_the_flux_of_their_harmonic_mean():
    conductivity = xr.DataArray([1.0, 10, 4], dims="layer")
    mean_gradient = float((-2 / conductivity).mean())
    assert_allclose(representative(conductivity, 3, rule="harmonic").estimate, -2 / mean_gradient)


def test_roots_that_do_not_exist_name_the_block():
    fine = xr.DataArray([1.0, 1.2, 1.4, -1, 0, 1], {"x": np.arange(6.0)})
    with pytest.raises(InputError, match="root for cell x=4 is not bracketed"):
        representative(fine, 3, rule=np.square)
    with pytest.raises(InputError, match="cell x=4: the model jumps"):
        representative(fine, 3, rule=np.floor)
    with pytest.raises(InputError, match=r"cell x=3 is -1.*positive"):
        representative(fine, 3, rule="geometric")


@pytest.mark.parametrize("method", ["thiessen", "inverse-distance", "spline"])
def test_from_points_at_full_coverage(fine, method):
    samples = fine.stack(site=["y", "x"]).reset_index("site")
    filled = representative_from_points(samples, fine, 6, rule="geometric", method=method)
    assert_allclose(filled.estimate, representative(fine, 6, rule="geometric").estimate, 1e-7)


@pytest.mark.parametrize("with_drift", [False, True])
def test_draws_pass_through_the_samples(fine, with_drift):
    samples = fine.stack(site=["y", "x"]).reset_index("site")[::5]
    options = {"rule": "geometric", "log": True, "draws": 3, "model": np.sqrt}
    options["drift"] = np.cos(fine) if with_drift else None
    draws = representative_ensemble(samples, fine, 1, **options)
    assert_allclose(draws.estimate.values.reshape(3, -1)[:, ::5], [samples] * 3, 1e-8)
    assert draws.estimate.std("draw").values.ravel()[1::5].min() > 0
    assert_allclose(draws.output**2, draws.estimate)
    xr.testing.assert_identical(draws, representative_ensemble(samples, fine, 1, **options))


def test_the_books_transmissivities():
    exact, first = block_moments(**BOOK), block_moments(**BOOK, method="first-order")
    # The book's 660,348 is a misprint. Its mean 1398 uses g = 0.3, read off a graph.
    assert_allclose(first.variance / np.exp(2 * 6.908) / 1.326, 0.5262, 3e-3)
    assert_allclose(first.variance, 697_800, 3e-3)
    assert_allclose(block_moments(**BOOK, method="first-order", g=0.3).estimate, 1398, 1e-3)
    on_cells = block_moments(**BOOK, cells=10)
    assert_allclose([on_cells.estimate, on_cells.variance], [1419.5, 2.043e6], 1e-3)
    assert abs(on_cells.estimate - 1454) < 2 * 30 and abs(on_cells.variance - 2_077_170) < 0.16e6
    assert 2.8 < exact.variance / first.variance < 3


def test_large_blocks_tend_to_the_geometric_mean():
    huge = block_moments(**BOOK | {"side": 1e7})
    assert_allclose(huge.estimate, np.exp(6.908), 1e-6)
    assert_allclose(huge.variance / huge.estimate**2, 1.326 * 2 * np.pi * (750 / 1e7) ** 2, 1e-3)


def test_unconditional_draws_approach_the_exact_moments():
    axis = np.arange(400) * 100.0
    cells = xr.DataArray(np.zeros((400, 400)), {"y": axis, "x": axis})
    model = {"variogram": Variogram(variance=1.326, range=750), "mean": 6.908, "log": True}
    blocks = representative_ensemble(None, cells, 10, rule="geometric", draws=20, **model).estimate
    exact = block_moments(**BOOK, cells=10, lags=[1000])
    anomaly = (blocks - exact.estimate).values
    assert_allclose(blocks.mean(), exact.estimate, 0.04)
    assert_allclose(blocks.var(), exact.variance, 0.15)
    assert_allclose(np.mean(anomaly[..., 1:] * anomaly[..., :-1]), exact.covariance, 0.15)


def test_van_genuchten_parameters_are_recovered():
    def outflow(alpha, n, residual):
        saturation = (1 + (alpha * np.geomspace(5, 5000, 12)) ** n) ** (1 / n - 1)
        return (0.45 - residual) * (1 - saturation)

    start, limits = {"alpha": 0.05, "n": 1.3, "residual": 0.1}, {"alpha": (1e-4, 1), "n": (1.01, 5)}
    fit = calibrate(outflow, outflow(0.02, 1.8, 0.06), start, limits=limits)
    assert_allclose(fit.estimate, [0.02, 1.8, 0.06], 1e-7)
    assert fit.ssd < 1e-18 and fit.condition < 100 and fit.converged


def test_calibration_matches_weighted_regression_and_flags_twins():
    x, y, weights = np.arange(6.0), np.array([0.1, 1.2, 1.9, 3.3, np.nan, 4.8]), np.arange(1, 7)
    fit = calibrate(lambda a, b: a * x + b, y, {"a": 0, "b": 0}, weights=weights)
    known = np.isfinite(y)
    line, covariance = np.polyfit(x[known], y[known], 1, w=weights[known] ** 0.5, cov=True)
    assert_allclose([fit.estimate, fit.sd**2], [line, np.diag(covariance)], 1e-6)
    twins = calibrate(lambda a, b: a * b * x, y, {"a": 1, "b": 2})
    assert twins.condition > 1e6 and np.isinf(twins.sd).all()
    with pytest.raises(InputError, match="cell dim_0=3 for a=1"):
        calibrate(lambda a: np.where(x == 3, np.nan, a), y, {"a": 1})
