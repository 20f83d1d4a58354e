"""Baselines and filters, against the exact joint posterior. All data are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import scalefuse as sf
from scalefuse.errors import InputError
from scalefuse.fusion.model.transforms import transform_named
from scalefuse.targets.weights import Timeline, Weights

DAYS, STATIONS, SPOTS, SIDE, NOISE, OFFSET = 90, 18, 30, 60e3, 0.03, 0.1
PARTS = [(1.0, 20e3, np.inf), (0.6, 80e3, 6.0), (0.15, 10e3, 2.0)]
DATES, DAY = pd.date_range("2024-03-01", periods=DAYS), np.timedelta64(1, "D")
BASELINE = [DATES[10], DATES[69]]
SCALES = {"identity": 1.0, "log": 0.4}


def covariance(one, other):
    scales = ((variance, [metres, metres, days]) for variance, metres, days in PARTS)
    return sum(variance * np.exp(-cdist(one / by, other / by)) for variance, by in scales)


def every_day(places):
    return np.array([[*place, day] for place in places for day in range(DAYS)])


@cache
def world():
    """The readings; the spots; and each spot's posterior mean and covariance over the days."""
    random = np.random.default_rng(5)
    stations = random.uniform(0, SIDE, (STATIONS, 2))
    spots = np.vstack([stations[:2], random.uniform(0, SIDE, (SPOTS - 2, 2))])
    where, site = every_day(stations), np.repeat(np.arange(STATIONS), DAYS)
    is_read = (random.random(len(site)) > 0.1) & ~((site == 0) & (where[:, 2] > 72))
    where, site = where[is_read], site[is_read]
    among = covariance(where, where) + NOISE * np.eye(len(site)) + OFFSET * (site == site[:, None])
    latent = np.linalg.cholesky(among) @ random.standard_normal(len(site))
    precision, posteriors = np.linalg.inv(among), []
    level = precision.sum(axis=0) @ latent / precision.sum()
    for own in np.split(every_day(spots), SPOTS):
        weights = (cross := covariance(own, where)) @ precision
        left = 1 - weights.sum(axis=1)
        spread = covariance(own, own) - weights @ cross.T + np.outer(left, left) / precision.sum()
        posteriors.append((level + weights @ (latent - level), spread))
    columns = {"x": where[:, 0], "y": where[:, 1], "time": DATES[where[:, 2].astype(int)]}
    readings = pd.DataFrame(columns | {"site": site, "value": latent})
    return readings, pd.DataFrame(spots, columns=["x", "y"]), posteriors


@cache
def fit(name="identity", neighbors=30, over_time=None):
    readings, scale = world()[0], SCALES[name]
    components = [
        sf.Covariance(
            variance=variance * scale**2,
            range=f"{metres} m",
            time_range=f"{days} d" if days < np.inf else "inf",
        )
        for variance, metres, days in PARTS
    ]
    values = transform_named(name).from_latent(scale * readings.value.to_numpy())
    errors = {"error_variance": NOISE * scale**2, "site_variance": OFFSET * scale**2}
    return sf.fit(
        {"probes": sf.Source(readings.assign(value=values), drop_wild=False, **errors)},
        variable=sf.Variable(transform=name, over_time=over_time),
        domain=sf.Domain(crs="local", step="1 d"),
        model=sf.Model(covariance=components, neighbors=neighbors),
    )


def by_spot(fitted, **keys):
    found = fitted.predict(world()[1], **keys).compute()
    return {name: found[name].values.reshape(-1, SPOTS).T for name in found.data_vars}


@cache
def truths(name):
    """Draws of the exact posterior, by spot, draw and day."""
    random = np.random.default_rng(0)
    draws = [random.multivariate_normal(*each, 2000, method="cholesky") for each in world()[2]]
    return transform_named(name).from_latent(SCALES[name] * np.array(draws))


def filtering(days):
    age = np.subtract.outer(np.arange(DAYS), np.arange(DAYS))
    weights = np.tril(np.exp(-np.abs(age) / days))
    return weights / weights.sum(axis=1, keepdims=True)


def assert_matches(estimate, sd, draws):
    spread = draws.std(axis=1)
    errors, ratios = (estimate - draws.mean(axis=1)) / spread, sd / spread
    assert np.sqrt(np.mean(errors**2)) < 0.12
    assert 0.97 < np.median(ratios) < 1.05 and ratios.min() > 0.85
    # At the first spot a station falls silent, and the sd errs on the wide side.
    assert ratios[1:].max() < 1.3 and ratios[0].max() < 1.8
    assert 0.935 < np.mean(np.abs(draws - estimate[:, None]) < 1.96 * sd[:, None]) < 0.965


@pytest.mark.parametrize("days", [None, 8])
@pytest.mark.parametrize(
    ("name", "neighbors"), [("identity", "all"), ("identity", 30), ("log", 30)]
)
def test_anomalies_and_filters_follow_the_joint_posterior(name, neighbors, days):
    keys = {"baseline": BASELINE, "thresholds": "p20", "filter": days and f"{days} d"}
    found = by_spot(fit(name, neighbors), **keys)
    draws = truths(name) @ filtering(days).T if days else truths(name)
    peers = draws[..., 10:70]
    assert_matches(found["estimate"], found["sd"], draws)
    assert_matches(found["anomaly"], found["anomaly_sd"], draws - peers.mean(axis=2, keepdims=True))
    chance = np.mean(draws <= np.quantile(peers, 0.2, axis=2, keepdims=True, method="hazen"), 1)
    assert np.sqrt(np.mean((found["probability_below_p20"] - chance) ** 2)) < 0.04
    assert found["probability_below_p20"][:, 10:70].mean() == pytest.approx(0.2, abs=0.01)


def test_readings_part_the_errors_of_the_gaps_between_them():
    rows = world()[0][lambda table: table.time.isin(DATES[::4])]
    where = np.column_stack([rows.x, rows.y, (rows.time - DATES[0]).dt.days])
    among = covariance(where, where) + NOISE * np.eye(len(rows))
    among += OFFSET * np.equal.outer(*[rows.site.to_numpy()] * 2)
    spots, model = world()[1][:4], fit().setup.model
    source = sf.Source(rows, drop_wild=False, error_variance=NOISE, site_variance=OFFSET)
    fitted = sf.fit(source, crs="local", step="1 d", covariance=model.covariance)
    found = fitted.predict(spots, baseline=BASELINE, filter="8 d", end=DATES[-1]).compute()
    weights = filtering(8) - filtering(8)[10:70].mean(axis=0)
    for spot, own in enumerate(np.split(every_day(spots.to_numpy()), len(spots))):
        cross = weights @ covariance(own, where)
        exact = weights @ covariance(own, own) @ weights.T - cross @ np.linalg.solve(among, cross.T)
        ratios = (found.anomaly_sd.values[spot :: len(spots)] / np.sqrt(exact.diagonal()))[10:72]
        assert ratios.min() > 0.93 and ratios.max() < 1.2


def test_they_are_weights_on_the_plain_estimates_whatever_else_is_predicted():
    plain, keys = by_spot(fit("log"))["estimate"], {"baseline": BASELINE, "filter": "4 d"}
    found, index = by_spot(fit("log"), thresholds="p30", **keys), plain @ filtering(4).T
    np.testing.assert_allclose(found["estimate"], index, rtol=3e-4)
    own, peers = found["estimate"], found["estimate"][:, 10:70]
    np.testing.assert_allclose(found["anomaly"], own - peers.mean(axis=1)[:, None], atol=1e-12)
    ranks = [stats.percentileofscore(*pair, "mean") for pair in zip(peers, own, strict=True)]
    np.testing.assert_allclose(found["percentile"], ranks)
    for name, values in by_spot(fit("log"), thresholds="p30", time=DATES[-3], **keys).items():
        np.testing.assert_allclose(values[:, 0], found[name][:, -3], 1e-7, 1e-9, err_msg=name)


def test_a_total_has_the_anomaly_of_a_total():
    fitted = fit("log", over_time="sum")
    found, plain = by_spot(fitted, span="10 d", baseline=BASELINE), by_spot(fitted, span="10 d")
    np.testing.assert_allclose(found["sd"], plain["sd"])
    draws = truths("log")
    totals = draws.reshape(SPOTS, -1, DAYS // 10, 10).sum(axis=3)
    normal = 10 * draws[..., 10:70].mean(axis=2, keepdims=True)
    assert_matches(found["anomaly"], found["anomaly_sd"], totals - normal)


def test_a_reading_has_its_noise_but_not_its_offset():
    process, read = (by_spot(fit(), baseline=BASELINE, as_seen_by=s) for s in (None, "probes"))
    more = (read["anomaly_sd"] ** 2 - process["anomaly_sd"] ** 2)[2:, 75:]
    assert np.median(more) == pytest.approx(NOISE * (1 + 1 / 60), rel=0.1)


def test_a_map_has_them_too_and_a_run_keeps_its_table(cli, tmp_path):
    world()[0].to_csv(tmp_path / "probes.csv", index=False)
    world()[1].to_csv(tmp_path / "spots.csv", index=False)
    keys = 'baseline = [2024-03-11, 2024-05-09]\nfilter = "3 d"\nthresholds = [0.5, "P20"]\n'
    (tmp_path / "job.toml").write_text(
        'domain = { crs = "local", step = "1 d" }\nsources.probes.path = "probes.csv"\n'
        'model.structure = "simple"\n'
        f'[targets.map]\nresolution = "20 km"\nstart = 2024-05-20\n{keys}'
        f'[targets.spots]\npath = "spots.csv"\nstart = 2024-05-20\n{keys}'
    )
    assert cli("run", tmp_path / "job.toml", "--out", tmp_path / "out").status == 0
    with xr.open_zarr(tmp_path / "out/map.zarr") as grid:
        assert grid.percentile.units == "%" and 0 <= grid.percentile.min() < grid.percentile.max()
        assert np.isfinite(grid[["anomaly_sd", "probability_below_p20"]].to_dataarray()).all()
    assert "probability_above_0.5" in pd.read_csv(tmp_path / "out/spots.csv")


@pytest.mark.parametrize(("over_time", "span"), [(None, None), ("sum", "5 d")])
def test_a_draw_of_a_filter_is_the_filter_of_a_draw(over_time, span):
    fitted, spots = fit("log", over_time=over_time), world()[1][:4]
    keys = {"filter": "8 d", "baseline": BASELINE, "span": span, "start": DATES[80]}
    found = sf.simulate(fitted, spots, draws=5, thresholds=1.2, workers=1, **keys)
    plain = sf.simulate(fitted, spots, draws=5, workers=1).draws.value.values.reshape(5, DAYS, 4)
    expected = (filtering(8) @ plain)[:, 80:]
    expected = expected.reshape(5, 2, 5, 4).sum(axis=2) if span else expected
    np.testing.assert_allclose(found.draws.value, expected.reshape(5, -1), rtol=1e-3)
    chances = fitted.predict(spots, thresholds=1.2, **keys)["probability_above_1.2"]
    np.testing.assert_allclose(found.exceedance["probability_above_1.2"], chances, atol=1e-9)


def test_two_years_take_the_season_out():
    dates = pd.date_range("2021-01-01", "2023-06-30")
    random, season = np.random.default_rng(1), np.cos(2 * np.pi * dates.day_of_year / 365)
    values = season + random.normal(0, 0.1, len(dates))
    table = pd.DataFrame({"x": 0.0, "y": 0.0, "time": dates, "value": values})
    fitted = sf.fit(
        sf.Source(table, error_variance=1e-8, site_variance=0, drop_wild=False),
        crs="local",
        covariance=sf.Covariance(variance=1, range="1 km", time_range="30 d"),
    )
    keys, series = {"x": 0, "y": 0, "time": "2023-01-05"}, table.set_index("time").value
    winters = pd.concat([series["2021-01-01":"2021-01-20"], series["2021-12-21":"2022-01-20"]])
    expected = {"2022-12-31": pd.concat([winters, series["2022-12-21":"2022-12-31"]])}
    for end, peers in (expected | {"2022-12-30": series[:"2022-12-30"]}).items():
        found = fitted.predict(baseline=["2021-01-01", end], **keys).compute()
        assert found.anomaly.item() == pytest.approx(series["2023-01-05"] - peers.mean(), abs=1e-5)
        assert found.percentile.item() == pytest.approx(100 * (peers < series["2023-01-05"]).mean())


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.integers(0, 2**32 - 1), st.none() | st.floats(0.1, 30), st.booleans())
def test_weights_add_up_and_never_look_ahead(seed, time_constant, is_seasonal):
    random, first = np.random.default_rng(seed), np.datetime64("2019-07-01", "ns")
    period = first, first + 800 * DAY
    starts = np.sort(random.choice(1200, 5, replace=False))
    lengths = random.integers(1, 40, 5)
    timeline = Timeline(DAY, period, time_constant, period, is_seasonal)
    found = Weights.of(timeline, first + starts * DAY, lengths)
    steps = found.steps + starts[0]
    for weights in (found.periods, found.normals):
        np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert steps.min() >= 0 and steps[found.normals.indices].max() <= 800
    last = [steps[found.periods[[row]].indices].max() for row in found.own]
    np.testing.assert_array_equal(last, starts + lengths - 1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"baseline": "2024-03-01"}, "give a start and an end"),
        ({"baseline": ["2024-04-01", "2024-03-01"]}, "Swap them"),
        ({"baseline": ["1991-01-01", "2024-05-01"]}, "observations run from 2024-03-01"),
        ({"baseline": ["2024-03-01", "2024-03-10"], "span": "1 month"}, "shorter than the span"),
        ({"thresholds": "p20"}, "Add baseline"),
        ({"thresholds": "p100", "baseline": BASELINE}, "between 0 and 100"),
        ({"thresholds": "20 %", "baseline": BASELINE}, '"p20"'),
        ({"thresholds": [True]}, "finite number"),
        ({"baseline": {"start": DATES[0], "end": DATES[9]}}, "give a start and an end"),
        ({"mask": ""}, "no mask"),
        ({"filter": 20}, "not a duration"),
    ],
)
def test_bad_keys_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        fit().predict(x=0, y=0, **keys)


def test_a_static_covariate_that_is_missing_widens_a_filter_but_no_anomaly():
    readings = world()[0].eval("height = site % 5").eval("value = value + 2 * height")
    fitted = sf.fit(
        readings[readings.time < DATES[20]], value="value", crs="local", mean=["height"]
    )
    spots = pd.DataFrame({"x": [3e4, 3e4], "y": 3e4, "height": [2, np.nan]})
    plain = fitted.predict(spots, time=DATES[19]).compute()
    found = fitted.predict(spots, time=DATES[19], filter="5 d", baseline=DATES[[0, 19]]).compute()
    assert (added := np.diff(plain.sd**2)) > 1
    assert np.diff(found.sd**2) == pytest.approx(added, rel=0.02)
    assert found.anomaly_sd[1] == pytest.approx(found.anomaly_sd[0].item(), rel=0.02)


def test_a_column_that_changes_at_a_site_is_refused():
    readings = world()[0][:200].assign(rain=lambda table: np.arange(len(table)) % 7)
    fitted = sf.fit(readings, value="value", crs="local", mean=["rain"], structure="simple")
    with pytest.raises(InputError, match="'rain' changes at a site"):
        fitted.predict(readings, filter="5 d")
