"""Amounts add up over time, however their readings are cut."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import scalefuse as sf
from scalefuse.readers.base.amounts import over_time_of

HOURS = pd.date_range("2024-06-01", periods=96, freq="h")
RAIN = np.random.default_rng(0).gamma(0.3, 2, (96, 4)).round(2)
DAILY = RAIN.reshape(4, 24, 4).sum(axis=1)
FIXED = {"covariance": sf.Covariance(variance=9, range="9 km", time_range="1 d"), "step": "1 d"}
EXACT = {"error_variance": 0.1, "site_variance": 0}
JOB = """
domain = { crs = "local", step = "1 d" }
sources.gauges = { path = "*.csv", value = "rain_mm", error_variance = 0.1, site_variance = 0 }
model.covariance = [{ variance = 9, range = "9 km", time_range = "1 d" }]
"""


def hourly(column="rain_mm"):
    hour, site = np.indices(RAIN.shape).reshape(2, -1)
    columns = {"station": [f"G{n}" for n in site], "x": 3e3 * site, "y": 0.0, "time": HOURS[hour]}
    return pd.DataFrame(columns | {column: RAIN.ravel()})


def stored(fitted):
    """By time and site; NaN where there is no row."""
    rows = fitted.store.read_all()
    table = pd.DataFrame({"time": rows.time, "x": rows.x, "value": rows.value})
    return table.pivot(index="time", columns="x", values="value").to_numpy()


def fit(table, source=None, **keys):
    value = table.columns[-1]
    return sf.fit(
        sf.Source(table, value=value, crs="local", **EXACT, **source or {}), **FIXED | keys
    )


@pytest.mark.parametrize(
    ("name", "units", "said"),
    [
        ("rain_mm", None, "sum"), ("PRCP", "mm", "sum"), ("tp", "m", "sum"),
        ("Precipitation (in)", None, "sum"), ("pr", "kg m-2", "sum"),
        ("pr", "kg m-2 s-1", "mean"), ("precip", "mm/day", "mean"), ("rain_mm_h", None, "mean"),
        ("rain_rate", None, "mean"), ("rain", None, "open"), ("sm", "m3 m-3", None),
        ("terrain_m", None, None), ("precipitable_water", "mm", None), ("drainage", "mm", None),
        ("rain_anomaly", "mm", None), ("snow_depth", "cm", None),
    ],
)  # fmt: skip
def test_names_and_units_say_what_adds_up(name, units, said):
    assert over_time_of(name, units) == said


@pytest.mark.parametrize(
    ("column", "source", "keys"),
    [
        ("rain_mm", {}, {}),
        ("rain_mm", {"span": "1 h"}, {}),
        ("rain", {"units": "mm"}, {}),
        ("value", {}, {"over_time": "sum"}),
        ("value", {"units": "mm/h"}, {"over_time": "sum"}),
        ("value", {"units": "mm/h", "scale": 24}, {"over_time": "sum"}),
    ],
)
def test_hours_add_up_to_days(column, source, keys):
    np.testing.assert_allclose(stored(fit(hourly(column), source, **keys)), DAILY)


@pytest.mark.parametrize(
    ("column", "keys"), [("rain_mm", {"over_time": "mean"}), ("rain_mm_h", {}), ("value", {})]
)
def test_other_values_are_averaged(column, keys):
    np.testing.assert_allclose(stored(fit(hourly(column), **keys)), DAILY / 24)


def test_rain_that_may_be_a_rate_stops_the_run_only_where_that_matters():
    with pytest.raises(sf.InputError, match=r"totals or rates.*variable\.over_time"):
        fit(hourly("rain"))
    np.testing.assert_allclose(stored(fit(hourly("rain").query("time.dt.hour == 7"))), RAIN[7::24])


def test_repeated_rows_count_once_and_a_day_with_a_gap_is_no_total():
    rows = hourly()
    is_lost = (rows.station == "G1") & rows.time.between(HOURS[25], HOURS[47])
    is_lost |= (rows.station == "G2") & (rows.time == HOURS[3])
    fitted = fit(pd.concat([rows[~is_lost], rows[rows.station == "G0"]]))
    expected = DAILY.copy()
    expected[1, 1], expected[0, 2] = np.nan, (DAILY[0, 2] - RAIN[3, 2]) * 24 / 23
    np.testing.assert_allclose(stored(fitted), expected)
    assert "10% of its time" in str(fitted.store.description.sources)


def test_daily_gauges_read_at_varying_times_stand_beside_hourly_ones():
    times = HOURS[7::24] + pd.to_timedelta([0, 20, -45, 90], "min")
    manual = pd.DataFrame({"station": "M", "x": 2e4, "y": 0, "time": times, "rain_mm": 5.0})
    found = stored(fit(pd.concat([hourly(), manual])))
    np.testing.assert_allclose(found, np.column_stack([DAILY, [5] * 4]))


def with_a_weekend():
    days = hourly().query("time.dt.hour == 0").drop(columns="rain_mm")
    days = days.rename(columns={"time": "start"})
    days = days.assign(end=days.start + pd.Timedelta(days=1), rain_mm=DAILY.ravel())
    weekend = days.iloc[[0]].assign(end=HOURS[72], rain_mm=DAILY[:3, 0].sum())
    return pd.concat([weekend, days[(days.station != "G0") | (days.start == HOURS[72])]])


def test_a_total_of_several_days_is_shared_among_them():
    found = fit(with_a_weekend()).predict(x=0, y=0, end=HOURS[48]).estimate.values
    assert found.sum() == pytest.approx(DAILY[:3, 0].sum(), rel=0.03)


def test_totals_need_a_step():
    with pytest.raises(sf.InputError, match=r"totals over periods of different.*domain\.step"):
        fit(with_a_weekend(), step=None)
    with pytest.raises(sf.InputError, match=r"Set domain\.step"):
        fit(hourly(), step=None, over_time="sum")


@pytest.mark.parametrize("kind", ["running", "hourly", "cf"])
@pytest.mark.parametrize("sign", [1, -1])
def test_accumulations_of_a_grid_give_its_days(kind, sign, tmp_path):
    values, attrs, times = sign * RAIN, {"GRIB_stepType": "accum"}, HOURS + pd.Timedelta(hours=1)
    if kind == "running":
        values = values.reshape(4, 24, 4).cumsum(axis=1)
    if kind == "cf":
        attrs, times = {"cell_methods": "time: sum"}, HOURS
    coords = {"time": times, "lat": [47.0, 47.1], "lon": [10.0, 10.1]}
    grid = xr.DataArray(values.reshape(96, 2, 2), coords, name="e", attrs=attrs | {"units": "m"})
    grid.to_netcdf(tmp_path / "grid.nc")
    rows = sf.fit(sf.Source(tmp_path / "grid.nc", **EXACT), **FIXED).store.read_all()
    order = np.lexsort([rows.x, rows.y, rows.time])
    np.testing.assert_allclose(rows.value[order], sign * DAILY.ravel())
    assert rows.time.min() == HOURS[0].value


@settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.integers(25, 95), min_size=1, max_size=3, unique=True))
def test_however_hours_arrive_only_whole_days_are_stored(cli, tmp_path_factory, cuts):
    folder, rows, edges = tmp_path_factory.mktemp("hours"), hourly(), [0, *sorted(cuts), 96]
    (folder / "job.toml").write_text(JOB)
    for number, (first, stop) in enumerate(pairwise(edges)):
        rows.iloc[4 * first : 4 * stop].to_csv(folder / f"{number}.csv", index=False)
        append = ["--append"] * bool(number)
        assert cli("run", folder / "job.toml", "--out", folder / "out", *append).status == 0
        found = stored(sf.load(folder / "out"))
        np.testing.assert_allclose(found[: stop // 24], DAILY[: stop // 24])
        assert len(found) == (stop + 2) // 24 or stop - first == 1
