"""Transforms, and variables with a floor or a ceiling."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, optimize, stats

import scalefuse as sf
from scalefuse.fusion.model.parameters import TIME_RANGE
from scalefuse.fusion.model.transforms import TRANSFORMS, summarise, transform_named
from scalefuse.validation import diagnostics

INF = np.inf
CASES = [
    ("identity", (0, INF), 0.3, 2.0),
    ("identity", (-INF, 100), 97.0, 5.0),
    ("identity", (0, 1), 0.8, 3.0),
    ("identity", (0, INF), 50.0, 1.0),
    ("sqrt", None, 0.2, 0.5),
    ("sqrt", None, 9.0, 0.5),
    ("sqrt", (0, 4), 1.5, 0.7),
    ("log", (0.5, INF), 0.0, 1.5),
    ("log", (0, 10), 2.0, 0.6),
    ("logit", (0.02, 0.5), -0.5, 0.8),
]


def expectation(function, centre, sd, low, high):
    edges = [z for z in (np.array([low, high]) - centre) / sd if abs(z) < 14]
    return integrate.quad(
        lambda z: function(np.clip(centre + sd * z, low, high)) * np.exp(-z * z / 2),
        -14, 14, points=[*edges, 0],
    )[0] / np.sqrt(2 * np.pi)  # fmt: skip


@pytest.mark.parametrize(("name", "limits", "mean", "sd"), CASES)
@pytest.mark.parametrize("of_0_2_0", [False, True])
def test_the_cut_gaussian_has_the_moments_of_quadrature(name, limits, mean, sd, of_0_2_0):
    transform = replace(transform_named(name, limits), shifts=of_0_2_0)
    ends, inverse = transform.latent_limits, transform.inverse
    centre = optimize.brentq(
        lambda c: expectation(lambda x: x, c, sd, *ends) - mean, mean - 5 * sd, mean + 5 * sd
    )
    centre = centre if of_0_2_0 else mean
    estimate = expectation(inverse, centre, sd, *ends)
    spread = np.sqrt(expectation(lambda x: (inverse(x) - estimate) ** 2, centre, sd, *ends))
    quantiles = inverse(np.clip(stats.norm.ppf([0.025, 0.975], centre, sd), *ends))
    found = summarise(np.array([mean]), np.array([sd]), transform)
    ours = [found[key][0] for key in ("estimate", "sd", "lower", "upper")]
    assert ours == pytest.approx([estimate, spread, *quantiles], rel=1e-5, abs=1e-9)


def test_beyond_a_floor_estimates_fall_smoothly_to_it():
    mean = np.linspace(-12, 3, 3001)
    found = summarise(mean, np.ones_like(mean), transform_named("identity", (0, INF)))
    steps = np.diff(found["estimate"])
    assert found["estimate"].min() >= 0 and steps.min() > -1e-12 and steps.max() < 0.00501
    assert found["estimate"][mean <= -3].max() < 0.0004 and not found["upper"][mean <= -2].any()
    assert (found["sd"][mean > -5] > 0).all()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transform_inverts_and_knows_its_moments(name):
    transform, values = TRANSFORMS[name], np.array([0.01, 0.3, 0.9])
    latent, sd = transform.to_latent(values), np.array([0.01, 0.05, 0.6])
    assert transform.from_latent(latent) == pytest.approx(values)
    by_quadrature = replace(transform, exact_moments=None).moments(latent, sd)
    np.testing.assert_allclose(transform.moments(latent, sd), by_quadrature, rtol=1e-6)
    limited = transform.within((0.1, 0.5))
    known = summarise(np.append(latent, np.nan), np.array([0, 0, 0, np.nan]), limited)
    np.testing.assert_allclose(known["estimate"], [0.1, 0.3, 0.5, np.nan])
    np.testing.assert_array_equal(known["sd"], [0, 0, 0, np.nan])


def test_an_unknown_transform_is_refused():
    with pytest.raises(sf.InputError, match="sqrt"):
        transform_named("sqr")


@pytest.mark.parametrize("limits", [[1, 0], [0], 0, "01", [0, "a"], [0, np.nan], [2, 2], [0, 1, 2]])
def test_bad_limits_are_refused(limits):
    with pytest.raises(sf.InputError, match="least and then the greatest"):
        sf.Variable(limits=limits)


def test_limits_must_suit_the_transform_and_leave_other_jobs_current():
    with pytest.raises(sf.InputError, match="between 0 and 1"):
        sf.Variable(transform="logit", limits=[5, 60])
    assert sf.Variable().model_dump() == {"name": "value", "units": None, "transform": "auto"}
    assert {sf.Variable(limits=[0, end]).limits for end in (INF, "inf", None)} == {(0, INF)}


@pytest.fixture(scope="module")
def showers():
    random = np.random.default_rng(1)
    sites = pd.DataFrame(random.uniform(0, 5e4, (25, 2)), columns=["x", "y"])
    rows = sites.merge(pd.DataFrame({"time": pd.date_range("2020-01-01", periods=6)}), how="cross")
    cloud = np.sin(rows.x / 1.2e4 + 2 * rows.time.dt.day) + random.normal(0, 0.2, len(rows))
    return rows.assign(rain=10 * (cloud - 0.4).clip(lower=0))


def fit(rows, **variable):
    return sf.fit(
        {"gauges": sf.Source(path=rows, site_variance=0)},
        variable=sf.Variable(**variable),
        domain=sf.Domain(crs="local"),
        model=sf.Model(covariance=[sf.Covariance()]),
    )


@pytest.mark.parametrize("variable", [{"limits": [0, INF]}, {"transform": "sqrt"}])
def test_rain_is_never_negative_and_draws_agree_with_the_map(showers, variable, tmp_path):
    fitted = fit(showers, **variable)
    assert fitted.observations == len(showers) > 2 * (showers.rain > 0).sum()
    fitted.save(tmp_path / "model")
    json.loads((tmp_path / "model/model.json").read_text(), parse_constant=pytest.fail)
    target = sf.Target(resolution="10 km", start="2020-01-02", end="2020-01-02")
    mapped = sf.load(tmp_path / "model").predict(target).compute()
    assert mapped.latent_mean.min() < 0 <= mapped.estimate.min() and mapped.lower.min() == 0
    drawn = sf.simulate(fitted, target, draws=2500, thresholds=[0, 1])  # some cells are seldom wet
    draws = drawn.draws.value.values
    assert draws.min() == 0
    assert (abs(draws.mean(0) - mapped.estimate) < 4.5 * mapped.sd / 50).all()
    share = [(draws > threshold).mean(0) for threshold in (0, 1)]
    np.testing.assert_allclose(drawn.exceedance.probability, share, atol=0.1)
    result = sf.validate(fitted, sf.Validation(hold_out="sites", folds=2, refit=False))
    fused = result.held_out.query("method == 'fusion'")
    assert fused.estimate.min() >= 0 and fused.lower.min() == 0
    at_95 = diagnostics.calibration(result).set_index("level").coverage[0.95]
    assert at_95 == pytest.approx(result.scores.coverage[0])


def test_limits_in_the_wrong_units_are_noticed(showers, caplog):
    fit(showers, limits=[0, 0.01]).predict(sf.Target(path=showers)).compute()
    assert "far outside variable.limits" in caplog.text


@pytest.mark.parametrize("name", ["rain", "value"])
def test_rain_has_a_floor_unless_the_job_lifts_it(showers, name, cli, tmp_path):
    showers.rename(columns={"rain": name}).to_csv(tmp_path / "rain.csv", index=False)
    keys = 'domain.crs = "local"\nsources.gauges.path = "rain.csv"\ntargets.map.resolution = "5 km"'
    for limits in ("", "variable.limits = [-inf, inf]"):
        (tmp_path / "job.toml").write_text(f"{keys}\n{limits}")
        assert cli("run", tmp_path / "job.toml", "--out", tmp_path / "out").status == 0
        loaded = sf.load(tmp_path / "out").predict(x=1e4, y=1e4)
        for found in (xr.open_zarr(tmp_path / "out/map.zarr"), loaded):
            assert (found.lower.min().values < 0) == bool(limits)
    assert sf.load(tmp_path / "out").parameters.components[0, TIME_RANGE] < 0.5  # showers are new
    anomalies = showers.assign(rain=showers.rain.mask(showers.index == 0, -0.1))
    for fitted in (fit(anomalies), fit(showers, transform="sqrt")):
        assert "can be negative" not in str(fitted)
