"""Spikes and dead sensors lose their weight, and sound readings keep theirs. Data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scalefuse as sf
from tests.fusion.test_censored import LOCAL, covariance, network, simulated

JOB = """
domain = { crs = "local", step = "1 d" }
sources.gauges.path = "gauges.csv"
targets.map = { resolution = "10 km", bounds = [0, 0, 60000, 60000] }
"""


def temperatures(seed):
    rows = network(30, 40, seed)
    rng = np.random.default_rng(seed)
    weather = np.linalg.cholesky(covariance(rows, rows)) @ rng.standard_normal(len(rows))
    return rows.assign(value=(10 + 3 * weather + rng.normal(0, 0.2, len(rows))).round(2))


def showers(seed, days=30):
    rows = network(30, days, seed)
    return rows.assign(rain=(6 * np.maximum(simulated(rows, seed) + 0.8, 0) ** 2).round(1))


def found_in(table):
    return set(zip(table.site, pd.to_datetime(table.time), strict=True))


@pytest.mark.parametrize("coarse", ["S00", "S05", "S99"])
def test_sound_readings_are_all_kept_even_from_coarse_sensors(coarse):
    rows = temperatures(1)
    rows["value"] = rows.value.mask(rows.site < coarse, 4 * (rows.value / 4).round())
    assert sf.fit(rows, domain=LOCAL).suspects.empty


def test_spikes_and_a_stuck_sensor_are_named_and_leave_the_map_as_without_them():
    rows = temperatures(2)
    is_stuck = (rows.site == "S07") & rows.time.between("2024-06-12", "2024-07-05")
    is_spike = (rows.index % 97 == 5) & (rows.site != "S07")
    value = rows.value.mask(is_stuck, 8.5) + is_spike * np.where(rows.index % 2, 25, -25)
    dirty = sf.fit(rows.assign(value=value), domain=LOCAL)
    suspects = dirty.suspects
    assert found_in(suspects[suspects.reason == "spike"]) == found_in(rows[is_spike])
    assert found_in(suspects[suspects.reason == "stuck"]) == found_in(rows[is_stuck])
    assert np.abs(suspects.expected - suspects.merge(rows, on=["site", "time"]).value_y).mean() < 2
    assert "S07 (stuck, 24)" in dirty.warnings[0]
    clean, places = sf.fit(rows[~is_stuck & ~is_spike], domain=LOCAL), rows[["x", "y", "time"]]
    np.testing.assert_allclose(*(f.predict(places).estimate for f in (dirty, clean)), atol=0.02)
    kept = sf.Source(rows.assign(value=value), drop_wild=False)
    assert sf.fit({"data": kept}, domain=LOCAL).suspects.empty


def test_a_blocked_gauge_is_left_out_and_a_storm_at_one_gauge_is_not():
    rows = showers(3)
    rows.loc[rows.site == "S04", "rain"] = 0
    driest = rows.groupby("time").rain.sum().idxmin()
    rows.loc[(rows.site == "S11") & (rows.time == driest), "rain"] = 180
    suspects = sf.fit(rows, domain=LOCAL).suspects
    assert found_in(suspects) == found_in(rows[rows.site == "S04"])
    assert set(suspects.reason) == {"blocked"}


def test_a_zero_in_wet_soil_is_a_spike():
    rows = temperatures(5)
    rows["moisture"] = (0.2 + rows.pop("value") / 100).mask(rows.index == 333, 0)
    fitted = sf.fit(rows, domain=LOCAL)
    assert fitted.suspects[["site", "value", "reason"]].to_numpy().tolist() == [["S08", 0, "spike"]]
    assert not fitted.treatment.censored


def test_an_append_finds_a_gauge_that_blocks_later_and_mends_the_days_since(cli, tmp_path):
    rows, out = showers(4, 50), tmp_path / "out"
    rows["site"] = rows.site.replace("S09", "=<b>S09")
    is_blocked = (rows.site == "=<b>S09") & (rows.time > "2024-06-27")
    rows.loc[is_blocked, "rain"] = 0
    (tmp_path / "job.toml").write_text(JOB)

    def run(table, *more):
        table.to_csv(tmp_path / "gauges.csv", index=False)
        outcome = cli("run", tmp_path / "job.toml", "--out", out, "--workers", 1, *more)
        assert outcome.status == 0, outcome.err
        return outcome.err

    run(rows[rows.time <= "2024-06-30"])
    assert not (out / "checks/suspects.csv").exists()
    assert "S09 (blocked" in run(rows, "--append")
    listed = pd.read_csv(out / "checks/suspects.csv")
    assert set(listed.site) == {"'=<b>S09"}
    assert set(pd.to_datetime(listed.time)) >= set(rows.time[is_blocked])
    page = (out / "report.html").read_text()
    assert "<td>=&lt;b&gt;S09</td><td>blocked</td>" in page
    whole = sf.load(out).predict(resolution="10 km", bounds=(0, 0, 60e3, 60e3)).estimate
    since = {"time": slice("2024-06-28", None)}
    appended = xr.open_zarr(out / "map.zarr").estimate
    np.testing.assert_allclose(appended.sel(since), whole.sel(since), rtol=0.02, atol=0.02)
