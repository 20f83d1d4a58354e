import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from scalefuse.errors import InputError
from scalefuse.transfer import block_mean, ensemble_moments, fit_metamodel
from scalefuse.transfer.metamodel import aic


def test_a_linear_model_has_its_analytical_moments():
    slopes = xr.DataArray([1.0, -3], {"well": ["a", "b"]})
    found = ensemble_moments(
        lambda k: 1e9 + slopes * k, lambda r: {"k": r.normal(2, 0.5)}, draws=2000
    )
    assert (abs(found.estimate - 1e9 - 2 * slopes) < 3 * found.estimate_se).all()
    assert (abs(found.variance - slopes**2 / 4) < 3 * found.variance_se).all()
    assert_allclose(found.variance_se, slopes**2 / 4 * np.sqrt(2 / 2000), 0.1)


def test_the_mean_gradient_is_not_the_books():
    found = ensemble_moments(lambda k: -1 / k, lambda r: {"k": r.lognormal()}, draws=4000)
    assert abs(found.estimate + 1.649) < 3 * found.estimate_se < 0.2


def test_the_books_head_variance_is_that_of_the_linearised_flow():
    # The head is J times the integral of ln K. Far from the start, its variance about the local
    # trend is half that of its increments: J^2 var I^2 = 36.78, and not the printed 100.
    x = np.arange(0, 100, 0.5)
    lag = np.abs(x[:, None] - x) / 10
    root = np.linalg.cholesky((1 - lag) * np.exp(-lag))
    found = ensemble_moments(
        lambda log_k: np.exp(-0.5) * log_k.sum() * 0.5,
        lambda rng: {"log_k": root @ rng.standard_normal(len(x))},
        draws=4000,
    )
    assert abs(found.variance - 2 * 36.78) < 3 * found.variance_se < 6


def test_a_failing_draw_is_named():
    with pytest.raises(InputError, match=r"returned inf for draw \d"):
        ensemble_moments(lambda k: np.inf if k > 1 else k, lambda r: {"k": r.normal()})


def test_aic_is_the_gaussian_one():
    residuals = np.random.default_rng(0).normal(size=40)
    likelihood = stats.norm(0, np.sqrt(np.mean(residuals**2))).logpdf(residuals).sum()
    assert_allclose(aic(residuals @ residuals, 40, 3), 2 * 4 - 2 * likelihood)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (lambda a, b: 0 * a, "linear"),
        (lambda a, b: 1 + 2 * a - b, "linear"),
        (lambda a, b: a * b - b**2, "quadratic"),
        (lambda a, b: a**3 - b, "additive"),
        (lambda a, b: np.tanh(a - 2 * b), "network"),
    ],
)
def test_a_model_inside_a_family_is_recovered(fine, model, name):
    inputs = xr.Dataset({"a": np.log(fine), "b": np.sin(fine.x + fine.y)})
    cheap, others = fit_metamodel(model, inputs), inputs * 0.9
    assert cheap.name == name and np.isfinite(cheap.scores.aic).all()
    assert abs(cheap.predict(others).estimate - model(others.a, others.b)).max() < 1e-3


def test_a_reservoir_is_a_transfer_function():
    def outflow(rain):
        return lfilter([0.2], [1, -0.8], rain, axis=-1)

    rain = xr.DataArray(np.random.default_rng(0).random((40, 3)), dims=("time", "site"))
    cheap = fit_metamodel(outflow, rain, along="time", candidates=["linear", "transfer"])
    assert cheap.name == "transfer"
    assert_allclose(cheap.predict(2 * rain).estimate, outflow(2 * rain.values.T).T, atol=1e-7)


def test_only_modes_that_see_fine_inputs_get_a_square_exactly(fine):
    fine, options = fine.where(fine < 5), {"candidates": ["linear", "quadratic"]}
    truth = block_mean(fine**2, 3).estimate
    assert_allclose(fit_metamodel(np.square, fine, **options).predict(fine, 3).estimate, truth)
    mixed = fit_metamodel(np.square, fine, 3, mode="fine-to-coarse", **options)
    assert_allclose(mixed.predict(fine, 3).estimate, truth)
    lumped = fit_metamodel(np.square, fine, 3, mode="coarse-to-coarse", **options)
    error = lumped.predict(fine, 3).estimate - truth
    assert_allclose([error.mean(), (error**2).sum()], [0, lumped.scores.ssd.iloc[0]], atol=1e-9)
    assert abs(error).max() > 0.1
