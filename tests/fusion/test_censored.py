"""Readings at or beyond a limit, against Gibbs sampling on dense matrices and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

import scalefuse as sf
from scalefuse.fusion.observed.censored import beyond

RANGE, DAYS, NOISE, OFFSETS, MEAN = 30e3, 1.5, 0.1, 0.05, -0.3
LOCAL = sf.Domain(crs="local", step="1 d")


def network(sites, days, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 60e3, (2, sites))
    rows = pd.DataFrame({"site": [f"S{n:02}" for n in range(sites)], "x": x, "y": y})
    return rows.merge(pd.DataFrame({"time": pd.date_range("2024-06-01", periods=days)}), "cross")


def covariance(one, other):
    days = [(rows.time - pd.Timestamp("2024-06-01")).dt.days.to_numpy() for rows in (one, other)]
    apart = cdist(one[["x", "y"]], other[["x", "y"]])
    return np.exp(-apart / RANGE - np.abs(days[0][:, None] - days[1]) / DAYS)


def of_readings(rows):
    site = rows.site.to_numpy(str)
    return covariance(rows, rows) + NOISE * np.eye(len(rows)) + OFFSETS * (site[:, None] == site)


def simulated(rows, seed):
    normal = np.random.default_rng(seed).standard_normal(len(rows))
    return MEAN + np.linalg.cholesky(of_readings(rows)) @ normal


def gibbs(rows, latent, side, targets, chains=400, sweeps=150):
    """The process's mean and sd at the targets. Where `side` is not 0, `latent` is a limit."""
    rng, precision = np.random.default_rng(0), np.linalg.inv(of_readings(rows))
    across = covariance(targets, rows)
    weights, state, means = across @ precision, np.tile(latent - MEAN, (chains, 1)).T.copy(), []
    for _ in range(sweeps):
        for i in np.flatnonzero(side):
            sd = precision[i, i] ** -0.5
            centre = state[i] - precision[i] @ state * sd**2
            room = special.log_ndtr(side[i] * (centre - latent[i] + MEAN) / sd)
            state[i] = centre - side[i] * sd * special.ndtri_exp(
                room - rng.exponential(size=chains)
            )
        means.append(MEAN + weights @ state)
    means = np.hstack(means[sweeps // 2 :])
    return means.mean(axis=1), np.sqrt(1 - (weights * across).sum(axis=1) + means.var(axis=1))


def fixed_fit(rows, neighbors, **variable):
    known = sf.Covariance(form="separable", variance=1, range="30 km", time_range="36 h")
    return sf.fit(
        {"gauges": sf.Source(rows, value="value", error_variance=NOISE, site_variance=OFFSETS)},
        variable=sf.Variable(over_time="mean", **variable),
        domain=LOCAL,
        model=sf.Model(covariance=known, coefficients=[MEAN], neighbors=neighbors),
    )


@pytest.mark.parametrize(("neighbors", "error"), [("all", 0.02), (30, 0.1)])
@pytest.mark.parametrize("kind", ["dry days", "two limits", "text", "zeros under log"])
def test_the_posterior_is_that_of_a_long_gibbs_run(kind, neighbors, error):
    rows, targets = network(20, 5, 1), network(8, 5, 2).drop(columns="site")
    latent = simulated(rows, 3)
    low, high = {"two limits": (-0.8, 0.4), "text": (-0.5, 0.75)}.get(kind, (0, np.inf))
    if kind == "zeros under log":
        low = latent[latent > 0].min()
    side, seen = 1 * (latent > high) - 1 * (latent < low), np.clip(latent, low, high)
    value, variable = {
        "dry days": (seen**2, {"transform": "sqrt", "name": "rain"}),
        "two limits": (seen, {"limits": (low, high)}),
        "text": ([f"{['', '>', '<'][s]}{v}" for s, v in zip(side, seen, strict=True)], {}),
        "zeros under log": (np.exp(seen) * (side == 0), {"transform": "log"}),
    }[kind]
    fitted = fixed_fit(rows.assign(value=value), neighbors, **variable)
    found, (mean, sd) = fitted.predict(targets).compute(), gibbs(rows, seen, side, targets)
    assert fitted.observations == len(rows)
    assert f"{np.count_nonzero(side)} are at or beyond a limit" in str(fitted)
    assert np.sqrt(np.mean(((found.latent_mean - mean) / sd) ** 2)) < error
    np.testing.assert_allclose(found.latent_sd, sd, rtol=0.04 + error)


def test_the_likelihood_is_the_density_of_the_wet_times_the_chance_of_the_dry():
    rows = network(6, 3, 4)
    latent = simulated(rows, 5)
    wet, matrix = latent > 0, of_readings(rows)
    assert 3 < wet.sum() < 15
    weights = np.linalg.solve(matrix[wet][:, wet], matrix[wet][:, ~wet]).T
    rest = matrix[~wet][:, ~wet] - weights @ matrix[wet][:, ~wet]
    dry = stats.multivariate_normal(MEAN + weights @ (latent[wet] - MEAN), rest, seed=0)
    density = stats.multivariate_normal(cov=matrix[wet][:, wet]).logpdf(latent[wet] - MEAN)
    fitted = fixed_fit(rows.assign(value=latent * wet), "all", limits=(0, np.inf))
    assert fitted.log_likelihood == pytest.approx(density + dry.logcdf(0 * latent[~wet]), abs=0.05)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-6, 6), st.floats(0.1, 10), st.sampled_from([-1.0, 1.0]))
def test_a_cut_law_has_scipys_moments(inside, sd, side):
    mean, limit = np.array([2.0]), 2 - side * inside * sd
    law = stats.truncnorm(*sorted([-side * inside, side * np.inf]), loc=2, scale=sd)
    _, found_mean, found_variance = beyond(mean, 0 * mean + sd**2, limit, side)
    np.testing.assert_allclose([found_mean[0], found_variance[0]], law.stats(), 2e-4, 1e-9)


@pytest.fixture(scope="module")
def rain():
    """Simulated. With nothing said but its name; and the gauges that were held out."""
    rows = network(60, 40, 6)
    rows["rain"] = 9 * np.maximum(simulated(rows, 9), 0) ** 2
    is_out = rows.site >= "S45"
    return sf.fit(rows[~is_out], domain=LOCAL), rows[is_out]


def test_a_fit_of_rain_finds_the_scale_and_the_law_behind_the_zeros(rain):
    fitted, _ = rain
    model = fitted.values["model"]
    assert (fitted.transform, fitted.converged, len(fitted.suspects)) == ("sqrt", True, 0)
    assert model["coefficients"][0] == pytest.approx(3 * MEAN, abs=1)
    assert sum(part["variance"] for part in model["covariance"]) == pytest.approx(9, rel=0.3)


def test_rain_is_never_negative_dry_where_all_is_dry_and_honest_where_wet(rain):
    fitted, held_out = rain
    keys = {"as_seen_by": "data", "thresholds": [0]}
    found = fitted.predict(held_out.drop(columns="rain"), **keys).to_dataframe()
    truth = held_out.rain
    assert found.lower.min() == 0
    assert truth.between(found.lower, found.upper)[found.estimate > 1].mean() > 0.9
    assert found.probability_above_0.mean() == pytest.approx((truth > 0).mean(), abs=0.04)
    # What the true model expects, were it shown the latent values of dry days too.
    rows = network(60, 40, 6)
    matrix, known = of_readings(rows), (rows.site < "S45").to_numpy()
    weights = np.linalg.solve(matrix[known][:, known], matrix[known][:, ~known]).T
    mean = MEAN + weights @ (simulated(rows, 9)[known] - MEAN)
    sd = np.sqrt(matrix[0, 0] - (weights * matrix[~known][:, known]).sum(axis=1))
    best = 9 * ((mean**2 + sd**2) * special.ndtr(mean / sd) + mean * sd * stats.norm.pdf(mean / sd))
    assert found.estimate.mean() == pytest.approx(best.mean(), rel=0.1)
    assert np.mean((found.estimate - truth) ** 2) < 1.1 * np.mean((best - truth) ** 2)
    assert found.estimate[best < 0.01].mean() < 0.1


def test_a_saved_model_keeps_its_choice_and_its_numbers(rain, tmp_path):
    fitted, held_out = rain
    fitted.save(tmp_path)
    loaded, some = sf.load(tmp_path), held_out[["x", "y", "time"]][:50]
    assert loaded.transform == "sqrt"
    np.testing.assert_allclose(loaded.predict(some).estimate, fitted.predict(some).estimate, 1e-6)


@pytest.mark.parametrize(
    ("expected", "name", "from_latent"),
    [
        ("identity", "ozone", lambda latent: 40 + 9 * latent),
        ("log", "concentration", lambda latent: np.exp(1.5 * latent)),
        ("identity", "anomaly", lambda latent: np.exp(1.5 * latent)),
    ],
)
def test_the_transform_is_chosen_only_where_it_helps_and_the_values_can_bear_it(
    expected, name, from_latent
):
    rows = network(40, 30, 8)
    rows["value"] = from_latent(simulated(rows, 9))
    assert sf.fit(rows, variable=sf.Variable(name), domain=LOCAL).transform == expected


def test_a_number_that_the_job_fixes_keeps_its_scale():
    rows = network(40, 10, 8)
    source = sf.Source(rows.assign(ozone=np.exp(1.5 * simulated(rows, 9))), error_variance=0.1)
    assert sf.fit({"monitors": source}, domain=LOCAL).transform == "identity"


def test_a_useless_satellite_leaves_the_gauges_map_and_still_tells_of_itself():
    gauges, pixels = network(15, 25, 10), network(12, 25, 11).drop(columns="site")
    for rows, seed in ((gauges, 12), (pixels, 13)):
        rows["rain"] = 9 * np.maximum(simulated(rows.assign(site=rows.x), seed) + 0.5, 0) ** 2
    biases = {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
    sources = {"gauges": gauges, "satellite": sf.Source(pixels, support="5 km", **biases)}
    fused, alone = sf.fit(sources, domain=LOCAL), sf.fit({"gauges": gauges}, domain=LOCAL)
    assert [check.used for check in fused.source_checks] == ["nothing"]
    places = pixels.drop(columns="rain")
    ours, theirs = (fitted.predict(places).estimate for fitted in (fused, alone))
    np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=0.02)
    seen = fused.predict(places, as_seen_by="satellite").estimate
    assert np.corrcoef(seen, pixels.rain)[0, 1] > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_a_week_without_rain_is_refused_in_words(seed):
    x, y = np.tile(np.random.default_rng(seed).uniform(0, 1e5, (2, 20)), 7)
    times = pd.date_range("2020-01-01", periods=7).repeat(20)
    gauges = pd.DataFrame({"x": x, "y": y, "time": times, "value": 0.0})
    with pytest.raises(sf.InputError, match=r"same|constant|vary"):
        sf.fit(
            {"gauges": sf.Source(path=gauges, value="value")},
            variable=sf.Variable(name="rain", units="mm"),
            domain=sf.Domain(crs="local", step="1 d"),
        )
