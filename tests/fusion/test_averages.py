"""Spans and areas average their parts in the user's units; quantiles and thresholds follow."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import scalefuse as sf
from scalefuse.fusion.model.law import Law
from scalefuse.fusion.model.transforms import transform_named

DAYS, SIDE, RANGE, TIME_RANGE, NOISE = 12, 40e3, 15e3, 1.5, 0.1
DATES = pd.date_range("2024-06-01", periods=DAYS)
LEVELS = {"log": 0.5, "logit": -1.5, "sqrt": 5.0, "identity": 3.0}
SPAN = {"start": DATES[0], "end": DATES[0], "span": f"{DAYS} d"}
SPOT = {"x": 17e3, "y": 22e3}


def covariance(one, other):
    ranges = [RANGE, RANGE, TIME_RANGE]
    return np.exp(-cdist(one / ranges, other / ranges))


def at(places, days):
    return np.array([[*place, day] for day in days for place in places], float)


@cache
def simulated(name):
    """Where and when the gauges read, and their latent values."""
    random = np.random.default_rng(3)
    where = at(random.uniform(0, SIDE, (15, 2)), range(DAYS))
    root = np.linalg.cholesky(covariance(where, where) + NOISE * np.eye(len(where)))
    return where, LEVELS[name] + root @ random.standard_normal(len(where))


def gauges(name):
    where, latent = simulated(name)
    columns = {"x": where[:, 0], "y": where[:, 1], "time": DATES[where[:, 2].astype(int)]}
    return pd.DataFrame(columns | {"value": transform_named(name).from_latent(latent)})


@cache
def fit(name, over_time=None, neighbors="all"):
    component = sf.Covariance(variance=1, range=f"{RANGE} m", time_range=f"{TIME_RANGE} d")
    return sf.fit(
        {"gauges": sf.Source(gauges(name), crs="local", error_variance=NOISE, site_variance=0)},
        variable=sf.Variable(transform=name, over_time=over_time),
        domain=sf.Domain(step="1 d", node_spacing="2.5 km"),
        model=sf.Model(covariance=component, coefficients=[LEVELS[name]], neighbors=neighbors),
    )


def dense_draws(name, points, noise=0.0):
    """Of the mean of the points' values, from the exact posterior."""
    where, latent = simulated(name)
    cross = covariance(points, where)
    weights = np.linalg.solve(covariance(where, where) + NOISE * np.eye(len(where)), cross.T).T
    spread = covariance(points, points) - weights @ cross.T + (noise + 1e-10) * np.eye(len(points))
    mean = LEVELS[name] + weights @ (latent - LEVELS[name])
    draws = np.random.default_rng(0).multivariate_normal(mean, spread, 40_000, method="cholesky")
    return transform_named(name).from_latent(draws).mean(axis=1)


def nodes_of(west, south, size):
    along = (np.arange(count := max(round(size / 2500), 2)) + 0.5) * size / count
    return [(west + x, south + y) for x in along for y in along]


def cell(west, south, size):
    return {"resolution": f"{size} m", "bounds": [west, south, west + size, south + size]}


TARGETS = {
    "a span": (SPOT | SPAN, at([SPOT.values()], range(DAYS)), 0),
    "a gauge's span": (
        SPOT | SPAN | {"as_seen_by": "gauges"}, at([SPOT.values()], range(DAYS)), NOISE
    ),
    "a wide cell": (cell(0, 0, 30e3) | {"time": DATES[4]}, at(nodes_of(0, 0, 30e3), [4]), 0),
    "a small cell": (cell(9e3, 9e3, 300) | {"time": DATES[4]}, at(nodes_of(9e3, 9e3, 300), [4]), 0),
    "both": (cell(10e3, 10e3, 10e3) | SPAN, at(nodes_of(10e3, 10e3, 10e3), range(DAYS)), 0),
}  # fmt: skip


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", LEVELS)
def test_an_average_has_the_law_of_the_exact_posterior(name, target):
    keys, points, noise = TARGETS[target]
    draws = dense_draws(name, points, noise)
    upper_quartile = float(f"{np.quantile(draws, 0.75):.4g}")
    found = fit(name).predict(quantiles=0.5, thresholds=upper_quartile, **keys).compute()
    assert found.estimate.item() == pytest.approx(draws.mean(), rel=0.01)
    assert 0.97 < found.sd.item() / draws.std() < 1.1
    limits = (found[key].item() for key in ("lower", "quantile_0.5", "upper"))
    low, middle, high = (np.mean(draws < limit) for limit in limits)
    assert 0.005 < low < 0.03 and 0.46 < middle < 0.54 and 0.968 < high < 0.99
    assert found[f"probability_above_{upper_quartile:g}"].item() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("name", LEVELS)
def test_site_sd_of_a_span_is_that_of_a_gauges_mean(name):
    found = fit(name).predict(**SPOT | SPAN).site_sd.values.item()
    assert found == pytest.approx(dense_draws(name, *TARGETS["a gauge's span"][1:]).std(), rel=0.08)


@pytest.mark.parametrize("name", LEVELS)
def test_totals_add_up_over_days_and_a_basin_is_the_mean_of_its_cells(name):
    fitted, bounds = fit(name, "sum", 10), [0, 0, 20e3, 20e3]
    cells = fitted.predict(resolution="5 km", bounds=bounds).compute()
    total = fitted.predict(shapely.box(*bounds), **SPAN).compute()
    assert total.estimate.item() == pytest.approx(
        float(cells.estimate.sum("time").mean()), rel=0.01
    )
    totals = fitted.predict(resolution="20 km", bounds=bounds, **SPAN).compute()
    assert totals.estimate.item() == pytest.approx(total.estimate.item(), rel=0.01)
    assert totals.lower < totals.estimate < totals.upper
    assert totals.estimate.attrs["cell_methods"] == "area: mean time: sum"


def test_a_span_of_more_steps_than_it_has_nodes_counts_every_step():
    fitted, first = fit("log", "sum"), DATES[0] - pd.Timedelta(days=50)
    days = fitted.predict(**SPOT, start=first, end=first + pd.Timedelta(days=99))
    total = fitted.predict(**SPOT, time=first, span="100 d").estimate.values.item()
    assert total == pytest.approx(days.estimate.values.sum(), rel=1e-9)


def test_a_source_of_spans_reads_a_span_with_one_error():
    rows = gauges("identity").query("time.dt.day % 4 == 1")
    source = sf.Source(rows, crs="local", span="4 d", error_variance=0.5, site_variance=0)
    component = sf.Covariance(variance=1, range="15 km", time_range="2 d")
    fitted = sf.fit({"jars": source}, step="1 d", covariance=component)
    process, read = (
        fitted.predict(**SPOT, time=DATES[4], span="4 d", as_seen_by=seen).sd.values.item()
        for seen in (None, "jars")
    )
    assert read**2 - process**2 == pytest.approx(0.5)


def test_draws_of_a_total_follow_its_law():
    fitted, keys = fit("log", "sum"), SPOT | SPAN
    found = fitted.predict(quantiles=0.5, **keys).compute()
    median = found["quantile_0.5"].item()
    drawn = sf.simulate(fitted, draws=200, thresholds=median, **keys)
    values = drawn.draws["value"].to_numpy()
    assert values.mean() == pytest.approx(found.estimate.item(), abs=3 * found.sd.item() / 14)
    assert values.std() == pytest.approx(found.sd.item(), rel=0.25)
    assert drawn.exceedance.iloc[0, -1] == pytest.approx(0.5)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.sampled_from([
        ("identity", None), ("identity", (0, np.inf)), ("identity", (0, 1)), ("sqrt", None),
        ("identity", (-np.inf, 1)), ("log", None), ("logit", None), ("log", (0.5, 9)),
    ]),
    st.floats(-2.5, 3),
    st.floats(0.01, 2.5),
)  # fmt: skip
def test_a_law_is_found_again_from_its_moments(kind, z, width):
    transform = transform_named(*kind)
    edge = next(iter(filter(np.isfinite, transform.latent_limits)), 0)
    centre = edge + z * width * (-1 if kind[1] == (-np.inf, 1) else 1)
    law = Law(transform, np.array([centre]), np.array([width]))
    estimate, sd = transform.moments_about(law.centre, law.width)
    found = Law.matching(transform, estimate, sd)
    for z in (-1.96, 0, 1.96):
        assert found.at(z) == pytest.approx(law.at(z), abs=2e-3 * sd.item())


def test_a_certain_or_unknown_average_stays_so():
    estimate, sd = np.array([0, 4, np.nan]), np.array([0, 0, np.nan])
    found = Law.matching(transform_named("sqrt"), estimate, sd)
    np.testing.assert_array_equal(found.at(1.96), estimate)
    np.testing.assert_array_equal(found.above(0), [0, 1, np.nan])
    np.testing.assert_array_equal(found.above(-1), [1, 1, np.nan])


JOB = """
variable = { transform = "log", units = "mm" }
domain = { crs = "local", step = "1 d" }
sources.gauges = { path = "gauges.csv", error_variance = 0.1, site_variance = 0 }
model.covariance = [{ variance = 1, range = "15 km", time_range = "2 d" }]
targets.map = { resolution = "20 km", bounds = [0, 0, 4e4, 4e4], EXTRAS }
targets.sites = { path = "sites.csv", EXTRAS }
"""


def test_a_job_writes_and_extends_quantiles_and_probabilities(cli, tmp_path):
    job, out, rows = tmp_path / "job.toml", tmp_path / "out", gauges("log")
    job.write_text(JOB.replace("EXTRAS", "quantiles = [0.025, 0.9], thresholds = [2, -1]"))
    pd.DataFrame([SPOT | {"quantile_0.9": "mine"}]).to_csv(tmp_path / "sites.csv", index=False)
    rows[rows.time < DATES[-2]].to_csv(tmp_path / "gauges.csv", index=False)
    assert cli("run", job, "--out", out).status == 0
    rows.to_csv(tmp_path / "gauges.csv", index=False)
    assert cli("run", job, "--out", out, "--append").status == 0
    sites, mapped = pd.read_csv(out / "sites.csv"), xr.open_zarr(out / "map.zarr").load()
    law = stats.lognorm(sites.latent_sd, scale=np.exp(sites.latent_mean))
    np.testing.assert_allclose(sites["quantile_0.9"], law.ppf(0.9), rtol=1e-6)
    np.testing.assert_allclose(sites["probability_above_2"], law.sf(2), rtol=1e-6)
    assert (sites["input_quantile_0.9"] == "mine").all()
    assert len(mapped.time) == DAYS and (mapped["probability_above_-1"] == 1).all()
    np.testing.assert_allclose(mapped["quantile_0.025"], mapped.lower)
    assert [mapped[name].units for name in ("quantile_0.9", "probability_above_2")] == ["mm", "1"]
    assert cli("export", out / "map.zarr", "--out", tmp_path / "map.nc").status == 0
    assert "quantile_0.9" in xr.load_dataset(tmp_path / "map.nc")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"quantiles": [90]}, "quantiles.*less than 1"),
        ({"thresholds": [np.nan]}, "thresholds"),
        ({"thresholds": [1.0000001, 1.0000002]}, "both be written as probability_above_1"),
    ],
)
def test_impossible_levels_are_refused(keys, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.Target(resolution="1 km", **keys)


def test_a_cell_over_a_known_pattern_is_the_mean_of_its_points(monkeypatch):
    """Its bend is 3 % or so, which the prior alone would not tell well enough."""
    rng, days = np.random.default_rng(0), pd.date_range("2020-03-01", periods=8)
    x, y = rng.uniform(0, 2e5, (2, 250))
    pattern = np.linalg.cholesky(0.3 * np.exp(-cdist(*[np.c_[x, y]] * 2) / 1e5)) @ rng.normal(
        size=250
    )
    table = pd.DataFrame({"x": np.tile(x, 8), "y": np.tile(y, 8), "time": np.repeat(days, 250)})
    table["value"] = np.exp(np.tile(pattern, 8) + rng.normal(0, 0.1, len(table)))
    covariance = [
        {"variance": 0.3, "range": "100 km", "time_range": "inf"},
        {"variance": 0.01, "range": "150 km", "time_range": "2 d", "form": "separable"},
    ]
    fitted = sf.fit(
        {"s": sf.Source(path=table, value="value", error_variance=0.01, site_variance=0)},
        variable=sf.Variable(transform="log"),
        domain=sf.Domain(crs="local", step="1 d"),
        model=sf.Model(covariance=covariance),
    )
    keys = {"resolution": "40 km", "bounds": (0, 0, 2e5, 2e5)}
    quick = fitted.predict(**keys).compute()
    monkeypatch.setattr("scalefuse.thresholds.SLIGHT_BEND", 0)
    split = fitted.predict(**keys).compute()
    monkeypatch.setattr("scalefuse.thresholds.SLIGHT_BEND", 1)
    by_the_prior = fitted.predict(**keys).compute()
    missed, else_missed = (np.abs(m.estimate / split.estimate - 1) for m in (quick, by_the_prior))
    assert (missed > 0).mean() > 0.5
    assert np.sqrt((missed**2).mean()) < 0.004
    assert missed.max() < 0.015 < 0.04 < else_missed.max()
    assert np.abs(quick.sd / split.sd - 1).max() < 0.1
