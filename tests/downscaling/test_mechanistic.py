import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from scalefuse.downscaling import draw_coarse, mechanistic_downscale, mechanistic_ensemble
from scalefuse.errors import InputError

APRIL = {"day": np.arange(90, 121)}
TURN = 2 * np.pi / 365
DAMPING = np.sqrt(2 * 3 / TURN)


def soil(amplitude, mean=10, days=APRIL["day"]):
    return mean + amplitude * np.exp(-10 / DAMPING) * np.sin(TURN * (days - 120) - 10 / DAMPING)


def sampler(rng):
    return {"amplitude": rng.normal(10, 3)}


def test_the_books_april_needs_twice_its_printed_amplitude():
    assert round(DAMPING, 1) == 18.7
    found = mechanistic_downscale(soil, xr.DataArray([7.94, 5.87]), APRIL, bracket=(0, 30))
    assert_allclose(found.parameter, [5, 10], atol=0.02)
    assert_allclose(found.estimate.mean("day"), [7.94, 5.87], 1e-12)


def test_cells_have_their_own_inputs_and_weights_lazily():
    coarse = xr.DataArray([7.0, np.nan, 8], {"plot": list("abc")})
    inputs, weights = xr.Dataset({"mean": (coarse + 2)[::-1]}), np.arange(31)
    found = mechanistic_downscale(
        soil, coarse.chunk(2), APRIL, bracket=(0, 30), inputs=inputs, weights=weights
    )
    assert found.estimate.chunks
    assert_allclose(found.estimate.values @ weights / weights.sum(), coarse)
    assert_allclose(found.parameter[0], found.parameter[2])


def test_failures_name_the_cell():
    coarse = xr.DataArray([7.0, 12], {"plot": ["a", "b"]})
    with pytest.raises(InputError, match="root for cell plot=b is not bracketed"):
        mechanistic_downscale(soil, coarse, APRIL, bracket=(0, 30))
    with pytest.raises(InputError, match=r"ZeroDivisionError.*cell plot=a with parameter 0"):
        mechanistic_downscale(lambda p: soil(1 / p), coarse, APRIL, bracket=(0, 30))
    with pytest.raises(InputError, match="jumps past 7"):
        mechanistic_downscale(lambda p: soil(np.floor(p)), coarse, APRIL, bracket=(-30, 30))
    with pytest.raises(InputError, match="returned nan for cell draw=0, plot=a"):
        mechanistic_ensemble(lambda amplitude: soil(np.nan), coarse, APRIL, sampler=sampler)
    with pytest.raises(InputError, match="12 of cell draw=0, plot=b lies outside"):
        mechanistic_ensemble(soil, coarse, APRIL, sampler=sampler, limits=(0, 10))


@pytest.mark.parametrize("correction", ["shift", "scale"])
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (5.8, 6.9)])
def test_each_draw_keeps_the_mean(correction, limits):
    found = mechanistic_ensemble(
        soil, 6.0, APRIL, sampler=sampler, correction=correction, limits=limits
    )
    assert_allclose(found.estimate.mean("day"), 6, 1e-13)
    assert limits[0] <= found.estimate.min() < found.estimate.max() <= limits[1]
    assert found.estimate.std("draw").max() > 0.05


def test_unconditional_means_follow_their_distribution():
    means = draw_coarse(xr.DataArray(6.0), 0.5, limits=(5.5, None), draws=400)
    found = mechanistic_ensemble(soil, means, APRIL, sampler=sampler).estimate.mean("day")
    assert_allclose(found, means)
    assert stats.kstest(found, stats.truncnorm(-1, np.inf, 6, 0.5).cdf).pvalue > 0.01
    free = mechanistic_ensemble(soil, 6.0, APRIL, sampler=sampler, correction="none", draws=400)
    assert_allclose(free.estimate.mean("day").std(), 3 * (10 - 5.87) / 10, 0.1)
