import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline

from scalefuse.downscaling import Pulses, equal_area_spline, pulse_downscale, wavelet_cascade
from scalefuse.errors import InputError

LAYERS = xr.DataArray([0.30, 0.20, 0.25], dims="depth")
EDGES = [0, 10, 30, 60]
DENVER = Pulses(0.0139, 1.068, 6)


def series(values, freq="D"):
    return xr.DataArray(values, {"time": pd.date_range("2024", periods=len(values), freq=freq)})


def test_the_splines_edge_values():
    thin = equal_area_spline(
        LAYERS, [0, 1e-5, 10, 10 + 1e-5, 30, 30 + 1e-5, 60 - 1e-5, 60], edges=EDGES
    )
    assert_allclose(thin.estimate[::2], [0.319643, 0.260714, 0.196429, 0.276786], atol=1e-6)


@settings(max_examples=30, deadline=None)
@given(
    st.lists(st.tuples(st.floats(0.1, 30), st.floats(-5, 5)), min_size=1, max_size=8),
    st.floats(-1, 1),
)
def test_the_spline_is_the_slope_of_a_cubic_through_the_sums(layers, slope):
    thickness, means = np.transpose(layers)
    edges = np.append(0, thickness.cumsum())
    coarse = xr.DataArray(means, dims="z")
    fine = equal_area_spline(coarse, 4, edges=edges, end_slopes=(slope, 0)).estimate
    assert_allclose(fine.coarsen(z=4).mean(), means, atol=1e-10)
    cubic = CubicSpline(
        edges, np.append(0, (thickness * means).cumsum()), bc_type=((2, slope), (2, 0))
    )
    cuts = np.append(0, np.repeat(thickness / 4, 4).cumsum())
    assert_allclose(fine, np.diff(cubic(cuts)) / np.diff(cuts), atol=1e-8)
    upwards = equal_area_spline(coarse, 4, edges=-edges, end_slopes=(-slope, 0)).estimate
    assert_allclose(upwards, fine, atol=1e-10)


def test_the_rough_spline_minimises_its_penalty():
    step, count = 0.1, 600
    average = np.array(
        [(np.digitize((np.arange(count) + 0.5) * step, EDGES) == k) for k in (1, 2, 3)]
    )
    average, slope = average / average.sum(1, keepdims=True), np.diff(np.eye(count), axis=0)
    best = np.linalg.solve(
        average.T @ average / 3 + 2 * slope.T @ slope / step, average.T @ LAYERS.values / 3
    )
    found = equal_area_spline(LAYERS, np.arange(count + 1) * step, edges=EDGES, roughness=2)
    assert_allclose(found.estimate, best, atol=1e-5)


def test_months_to_days_with_a_gap_bounds_and_chunks():
    monthly = series([0, 9, 0.1, np.nan, 4, 5], "MS") * xr.DataArray([1, 2], dims="site")
    daily = equal_area_spline(monthly.chunk(site=1, time=2), "1D", limits=(0, None)).estimate
    assert daily.chunks and daily.sizes["time"] == 182 and daily.min() == 0
    xr.testing.assert_allclose(daily.resample(time="MS").mean(skipna=False), monthly)
    with pytest.raises(InputError, match="18 of cell site=1, time=2024-02-01 lies outside"):
        equal_area_spline(monthly, 2, limits=(0, 10))


def test_the_spline_neither_guesses_edges_nor_extrapolates():
    with pytest.raises(InputError, match="Give their edges"):
        equal_area_spline(LAYERS.assign_coords(depth=[5, 20, 45]), 2)
    assert equal_area_spline(
        LAYERS, [0, 50, 70], edges=EDGES
    ).estimate.isnull().values.tolist() == [0, 1]


@pytest.mark.parametrize("proportional", [False, True])
def test_cascade_pairs_keep_their_parent_and_reach_the_variance(proportional):
    coarse = series(np.random.default_rng(0).uniform(20, 60, 500))
    options = {"detail_variance": [4, 1], "proportional": proportional, "draws": 10}
    fine = wavelet_cascade(coarse, 2, **options).estimate
    assert fine.time[1] == np.datetime64("2024-01-01T06")
    assert_allclose(fine.coarsen(time=4).mean(), [coarse] * 10)
    for values, variance in ((fine.values, 1), (fine.coarsen(time=2).mean().values, 4)):
        assert_allclose(np.mean((values[:, ::2] - values[:, 1::2]) ** 2) / 4, variance, 0.06)


def test_the_cascade_finds_the_details_of_a_random_walk():
    walk = series(np.random.default_rng(0).normal(size=2**16).cumsum(), "h").coarsen(time=8).mean()
    fine = wavelet_cascade(walk.coarsen(time=4).mean(), 2, draws=1).estimate.values[0]
    assert_allclose(np.var(np.diff(fine)[::2]), np.var(np.diff(walk)[::2]), 0.15)


def test_cascades_are_seeded_bounded_and_blind_to_chunks():
    flow = xr.DataArray(np.random.default_rng(0).lognormal(0, 2, (3, 32)), dims=("site", "time"))
    flow[1, 4] = np.nan
    fine = wavelet_cascade(flow, 3, proportional=True, draws=2).estimate
    lazy = wavelet_cascade(flow.chunk(site=2, time=9), 3, proportional=True, draws=2).estimate
    assert lazy.chunks and fine.min() >= 0 and fine.isnull().sum() == 16
    xr.testing.assert_equal(fine, lazy.compute())
    assert not fine.equals(wavelet_cascade(flow, 3, proportional=True, draws=2, seed=1).estimate)


def test_denver():
    assert_allclose([DENVER.mean, DENVER.dry_probability(1)], [0.089, 0.91], 5e-3)
    assert round(DENVER.variance(1), 2) == 0.18
    # The book prints 0.85 at lag 1, from a formula that lacks a square.
    assert [round(DENVER.correlation(1, lag), 2) for lag in (1, 2, 3)] == [0.90, 0.76, 0.64]
    rain = DENVER.simulate(1, 3_000_000, seed=0)
    assert_allclose([rain.mean(), rain.var()], [DENVER.mean, DENVER.variance(1)], 0.04)
    assert_allclose(np.corrcoef(rain[1:], rain[:-1])[0, 1], DENVER.correlation(1, 1), 0.005)
    assert_allclose(np.mean(rain == 0), DENVER.dry_probability(1), 0.003)
    assert 6.5 < stats.skew(rain) < 7.5


@settings(deadline=None)
@given(st.floats(1e-3, 1), st.floats(0.1, 10), st.floats(0.05, 200))
def test_moments_give_back_the_pulses(rate, intensity, duration):
    true = Pulses(rate, intensity, duration)
    found = Pulses.from_moments(true.mean, true.variance(24), true.correlation(24, 1), step=24)
    assert_allclose(
        [found.rate, found.intensity, found.duration], [rate, intensity, duration], 1e-6
    )


def test_pulses_keep_the_coarse_moments_but_not_the_values():
    coarse = series(DENVER.simulate(6, 40_000, seed=1), "6h")
    result = pulse_downscale(coarse, 6, draws=8)
    again = result.estimate.coarsen(time=6).mean().values
    assert_allclose([again.mean(), again.var()], [coarse.mean(), coarse.var()], 0.06)
    assert_allclose(result.duration, 6, 0.15)
    assert abs(np.corrcoef(again[0], coarse)[0, 1]) < 0.05
    with pytest.raises(InputError, match=r"cell draw=0.*lag-1"):
        pulse_downscale(series([0, 1.0] * 9), 2)
