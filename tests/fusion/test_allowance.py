"""Intervals allow for a covariance that few sites fix poorly. All data are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import scalefuse as sf
from benchmarks import approximation
from scalefuse.fusion.predict.allowance import Allowance

LOCAL = sf.Domain(crs="local")
PLACES = pd.DataFrame(np.random.default_rng(1).uniform(0, 1e5, (40, 2)), columns=["x", "y"])


def gauges(count):
    random = np.random.default_rng(6)
    table = pd.DataFrame(random.uniform(0, 1e5, (count, 2)), columns=["x", "y"])
    return table.assign(value=np.sin(table.x / 4e4) + random.normal(0, 0.4, count))


@pytest.fixture(scope="module")
def few():
    return sf.fit({"gauges": gauges(20)}, domain=LOCAL)


def test_with_one_unknown_variance_the_sd_is_close_to_that_of_students_distribution():
    """Far from n independent values, its variance is s^2 (1 + 1/n) (n - 1) / (n - 3)."""
    table, model = gauges(20), sf.Model(covariance=sf.Covariance(range="1 m"))
    fitted = sf.fit({"gauges": sf.Source(path=table, error_variance=0)}, domain=LOCAL, model=model)
    student = np.sqrt(table.value.var() * (1 + 1 / 20) * 19 / 17)
    ratios = fitted.predict(PLACES).sd.values / student
    assert ratios.min() > 0.99 and ratios.max() < 1.02


def test_a_given_covariance_gets_no_allowance(few):
    keys = few.values
    source = sf.Source(path=gauges(20), **keys["sources"]["gauges"])
    fixed = sf.fit({"gauges": source}, domain=LOCAL, model=sf.Model(**keys["model"]))
    assert fixed.allowance == Allowance()
    assert few.allowance.inflation > 1.2 and few.allowance.hidden_variance > 0


def test_it_widens_draws_and_sds_alike_and_is_saved(few, tmp_path):
    found, plain = (f.predict(PLACES).compute() for f in (few, replace(few, allowance=Allowance())))
    np.testing.assert_allclose(found.estimate, plain.estimate)
    assert (found.sd > 1.1 * plain.sd).all()
    draws = sf.simulate(few, sf.Target(path=PLACES), draws=600).draws.value
    assert float((draws.std("draw") / found.sd.values).mean()) == pytest.approx(1, abs=0.04)
    few.save(tmp_path)
    np.testing.assert_allclose(sf.load(tmp_path).predict(PLACES).sd, found.sd)


def test_a_reading_has_the_hidden_variance_only_once(few):
    seen = few.predict(sf.Target(path=PLACES, as_seen_by="gauges"))
    np.testing.assert_allclose(few.predict(PLACES).site_sd, seen.sd, rtol=1e-9)


def test_a_slow_pattern_that_passes_for_offsets_stays_inside_the_intervals():
    found = approximation.with_estimates(approximation.simulate(20), neighbors=30)
    assert found["estimated: truth outside the 95 % interval, %"] < 12


def test_a_fit_that_took_a_slow_pattern_for_offsets_climbs_on_from_its_rival():
    found = approximation.with_estimates(approximation.simulate(124), neighbors=30)
    assert found["estimated: RMSE over the exact model's"] < 1.1  # 2.6 at the lesser maximum
    assert found["estimated: truth outside the 95 % interval, %"] < 10


@pytest.mark.parametrize("is_listed", [True, False])
def test_weather_finer_than_the_network_is_not_lost_as_the_stations_own(is_listed):
    """Twenty stations, and a range of 2 km in 100. Without the rival, a fifth fall outside."""
    case = approximation.simulate(83)
    model = sf.Model(covariance=sf.Covariance()) if is_listed else sf.Model()
    found = sf.fit({"network": case.source.path}, domain=LOCAL, model=model).predict(case.targets)
    assert 0.9 < np.median(found.sd.values / case.sd) < 1.35
    assert np.mean(abs(found.estimate.values - case.truth) > 1.96 * found.sd.values) < 0.08


def test_fine_weather_on_two_time_scales_is_not_lost_either():
    found = approximation.on_defaults(approximation.simulate(94))
    assert found["defaults: truth outside the 95 % interval, %"] < 12  # 25 without the rival


def test_a_fit_that_took_all_weather_for_the_stations_own_climbs_on_from_its_rival():
    found = approximation.with_estimates(approximation.simulate(148), neighbors=30)
    assert found["estimated: truth outside the 95 % interval, %"] < 10  # 69 at the lesser maximum


def test_slow_weather_is_not_taken_for_offsets_in_the_map():
    found = approximation.with_true_parameters(approximation.simulate(18), neighbors=30)
    assert found["mean, in exact sds (rms)"] < 0.22


def test_twin_sensors_settle_it():
    twins = pd.concat([gauges(30).assign(site=range(k, 60, 2)) for k in (0, 1)])
    twins["value"] = np.sin(twins.x / 2e4) + np.random.default_rng(2).normal(0, 0.4, 60)
    assert sf.fit({"gauges": twins}, domain=LOCAL).allowance.hidden_variance == 0
