"""Every shortcut stays within its stated bound."""

from dataclasses import replace

import dense_reference as dense
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import scalefuse as sf
from scalefuse.fusion.covariance.correlation_table import correlation_table
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.families import FAMILIES
from scalefuse.fusion.model.transforms import TRANSFORMS, summarise
from scalefuse.fusion.predict.batches import predict_batch
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.kernels import layout
from scalefuse.kernels.covariance.correlation import RUN_ROWS, VALUE, correlate


@numba.njit
def _correlate(run, packs, components, tables):
    correlate(run, packs, components, tables, 0, False)


def correlations(distance, family, table, dtype):
    run, components = (
        np.zeros((RUN_ROWS, len(distance)), dtype),
        np.zeros((1, layout.MIXING_COEFFICIENTS)),
    )
    run[0], components[0, [layout.PER_SQUARE_METRE, layout.FAMILY]] = distance**2, (1, family)
    _correlate(run, run[0].nbytes // 64, components, table[None])
    return run[VALUE]


@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 1e-15), (np.float32, 3e-7)])
def test_the_exponential(dtype, bound):
    distance = np.r_[0, np.geomspace(1e-9, 1e6, 4095)]
    ours = correlations(distance, layout.EXPONENTIAL, np.zeros((1, 12)), dtype)
    assert ours[0] == 1
    np.testing.assert_allclose(ours, np.exp(-distance), rtol=0, atol=bound)


@pytest.mark.parametrize("smoothness", [0.05, 0.3, 1.0, 2.2, 8.0])
def test_the_tabulated_matern(smoothness):
    distance = np.r_[0, np.geomspace(1e-12, 1e4, 4095)]
    ours = correlations(
        distance, layout.TABULATED, correlation_table(FAMILIES["matern"], smoothness), np.float64
    )
    np.testing.assert_allclose(ours, dense.matern(distance, smoothness), rtol=0, atol=1e-9)


@pytest.mark.parametrize("transform", ["log", "logit"])
@pytest.mark.parametrize("sd", [0.01, 0.5, 0.51, 1.9, 3.0])
def test_back_transformed_moments(transform, sd):
    inverse = np.exp if transform == "log" else special.expit
    first, second = (
        integrate.quad(
            lambda z, k=k: inverse(-1 + sd * z) ** k * stats.norm.pdf(z), -15, 15, epsabs=1e-14
        )[0]
        for k in (1, 2)
    )
    ours = summarise(np.array([-1.0]), np.array([sd]), TRANSFORMS[transform])
    assert ours["estimate"] == pytest.approx(first, rel=1e-7)
    assert ours["sd"] == pytest.approx(np.sqrt(second - first**2), rel=1e-6)
    assert ours["upper"] == pytest.approx(inverse(stats.norm.ppf(0.975, -1, sd)))


@pytest.fixture(scope="module")
def region():
    """Simulated. The mixing covariate jumps from cell to cell, which is hard on merged targets."""
    covariance = [
        {
            "variance": 2,
            "range": "20 km",
            "time_range": "4 d",
            "anisotropy": {"ratio": 2, "azimuth": 20},
        },
        {"variance": 2, "range": "90 km", "time_range": "3 d", "mixing_coefficients": [-1, 2]},
    ]
    return sf.fit(
        {
            "s": sf.Source(
                path=dense.stations(20, 5, 240e3),
                value="value",
                error_variance=0.04,
                site_variance=0,
            ),
            "p": sf.Source(path=dense.pixels(16, 5, 15e3), site_variance=0),
        },
        domain=sf.Domain(crs="local", step="1 d", node_spacing="7.5 km"),
        covariates={"wet": dense.raster(np.random.default_rng(0).random((80, 80)), 3e3)},
        model=sf.Model(mixing=["wet"], covariance=covariance),
    )


def latent(predictor, fitted, **keys):
    target = resolve_target(
        sf.Target(start="2020-03-03", end="2020-03-03", **keys), fitted.setup, fitted.store
    )
    batch = target.batch(tuple(slice(0, size) for size in target.shape))
    values = predict_batch(batch, predictor).values
    return (values[name].reshape(target.shape[1:]) for name in ("latent_mean", "latent_sd"))


def test_single_precision_likelihood(region, runner):
    start = Start.of(region.setup, region.store, measure_scales(region.store))
    likelihood = Planner(runner, region.store, region.setup.model).likelihood(region.parameters)
    single, double = (
        likelihood.evaluate(SumsRequest(start.parameters, start.trend, start.unknowns, s))
        for s in (True, False)
    )
    assert 0 < abs(single.log_likelihood - double.log_likelihood) < 2e-6 * region.observations
    np.testing.assert_allclose(single.gradient, double.gradient, rtol=1e-4)


def test_single_precision_gives_way_where_the_covariance_is_ill_conditioned(ingested, runner):
    smooth = {
        "kind": "matern",
        "smoothness": 2.5,
        "variance": 1,
        "range": "300 km",
        "time_range": "9 d",
    }
    source = {"path": dense.pixels(), "error_variance": 1e-7, "site_variance": 0}
    setup, store = ingested(
        domain={"crs": "local"}, sources={"p": source}, model={"covariance": [smooth]}
    )
    start = Start.of(setup, store, measure_scales(store))
    likelihood = Planner(runner, store, setup.model).likelihood(start.parameters)
    single, double = (
        likelihood.evaluate(SumsRequest(start.parameters, start.trend, None, s))
        for s in (True, False)
    )
    assert single.log_likelihood == double.log_likelihood


@pytest.mark.parametrize("is_sound", [True, False])
def test_single_precision_in_a_record_with_lasting_effects(is_sound, ingested, runner):
    """Smooth fields without noise or offsets are ill-conditioned, and get double precision."""
    shape = {} if is_sound else {"kind": "matern", "smoothness": 2.5, "range": "900 km"}
    errors = {} if is_sound else {"error_variance": 1e-7, "site_variance": 0}
    setup, store = ingested(
        domain={"crs": "local", "step": "1 d"},
        sources={"p": {"path": dense.pixels(8, 12, 20e3), **errors}},
        model={"covariance": [{"form": "separable", **shape}, {"time_range": "inf", **shape}]},
    )
    start = Start.of(setup, store, measure_scales(store))
    likelihood = Planner(runner, store, setup.model).likelihood(start.parameters)
    single, double = (
        likelihood.evaluate(SumsRequest(start.parameters, start.trend, start.unknowns, s))
        for s in (True, False)
    )
    difference = abs(single.log_likelihood - double.log_likelihood)
    assert likelihood.lasting and difference < 2e-6 * len(store) and (difference > 0) == is_sound
    np.testing.assert_allclose(single.gradient, double.gradient, rtol=1e-4 * is_sound)
    np.testing.assert_allclose(single.information.diagonal(), double.information.diagonal(), 1e-3)


@pytest.mark.parametrize("resolution", ["2 km", "6 km"])
def test_single_precision_and_merged_targets(region, resolution):
    plain, keys = Predictor.of(region), {"resolution": resolution, "bounds": (6e4, 6e4, 18e4, 12e4)}
    mean, sd = latent(plain, region, **keys)
    fast_mean, fast_sd = latent(
        replace(plain, kriging=replace(plain.kriging, single_precision=True)), region, **keys
    )
    assert 0 < np.abs((fast_mean - mean) / sd).max() < 0.01
    assert np.abs(fast_sd / sd - 1).max() < 0.002


def test_tiles_are_close_to_exact_and_leave_no_seams():
    source = sf.Source(path=dense.pixels(16, 5, 15e3), site_variance=0)
    region = sf.fit({"p": source}, domain=sf.Domain(crs="local", step="1 d"))
    tiled, keys = Predictor.of(region), {"resolution": "1.5 km", "bounds": (0, 60e3, 240e3, 75e3)}
    (mean, sd), (exact_mean, exact_sd) = (
        latent(p, region, **keys) for p in (tiled, replace(tiled, tiler=None))
    )
    error = (mean - exact_mean) / exact_sd
    assert np.sqrt(np.mean(error**2)) < 0.1
    assert np.abs(sd / exact_sd - 1).max() < 0.02
    assert np.abs(np.diff(error)).max() < 0.01


def test_a_basin_wider_than_any_tile(region):
    tiled, keys = Predictor.of(region), {"resolution": "200 km", "bounds": (2e4, 2e4, 22e4, 22e4)}
    (mean, sd), (exact_mean, exact_sd) = (
        latent(p, region, **keys) for p in (tiled, replace(tiled, tiler=None))
    )
    assert abs(mean - exact_mean) < 0.15 * exact_sd
    assert sd == pytest.approx(exact_sd, rel=0.03)


def test_far_from_the_data_the_prediction_is_the_prior():
    source = sf.Source(
        path=dense.stations(100, 4), value="value", error_variance=0.1, site_variance=0
    )
    model = sf.Model(
        coefficients=[3], covariance=[{"variance": 4, "range": "30 km", "time_range": "4 d"}]
    )
    fitted = sf.fit({"s": source}, domain=sf.Domain(crs="local"), model=model)
    sites = pd.DataFrame(
        {"x": [1e9, 5e4, -1e12], "y": 5e4, "time": ["2020-03-01", "2120-01-01", "1900-01-01"]}
    )
    prediction = fitted.predict(sf.Target(path=sites))
    np.testing.assert_allclose([prediction.estimate, prediction.sd], [[3] * 3, [2] * 3])


def test_a_poor_approximation_gets_more_neighbours_unless_the_job_sets_them(monkeypatch):
    monkeypatch.setattr("scalefuse.thresholds.POOR_APPROXIMATION", 0.005)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 1e5, (600, 2)), columns=["x", "y"])
    table["value"] = np.sin(table.x / 1e4) * np.cos(table.y / 1e4) + rng.normal(0, 1e-3, 600)
    smooth = sf.Covariance("matern", smoothness=2.5, range="30 km")
    exact, usual, left_open = (
        sf.fit(table, crs="local", covariance=smooth, **keys).log_likelihood
        for keys in ({"neighbors": "all"}, {"neighbors": 30}, {})
    )
    assert abs(left_open - exact) < abs(usual - exact) / 2
