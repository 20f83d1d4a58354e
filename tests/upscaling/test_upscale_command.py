import io
import json

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from scalefuse.cluster.connect import connect
from scalefuse.upscaling import upscale

RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(
    {
        "site": [f"s{n}" for n in range(16)],
        "lon": np.tile([-98.8, -98.7, -98.6, -98.5], 4) + RANDOM.uniform(0, 0.04, 16),
        "lat": np.repeat([30.1, 30.2, 30.3, 30.4], 4) + RANDOM.uniform(0, 0.04, 16),
        "kind": ["A", "B"] * 8,
        "sigma": [0.01, 0.03] * 8,
    }
)
TIMES = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=12, freq="6h")})
LONG = TIMES.merge(SITES, how="cross").assign(sm=RANDOM.uniform(0.1, 0.3, 192).round(4))
ALL = "-98.9,30,-98.4,30.5"


@pytest.fixture
def command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LONG.to_csv("long.csv", index=False)

    def run(*options, table="long.csv"):
        outcome = cli("upscale", table, "--value", "sm", "--out", "-", *options)
        assert outcome.status == 0, outcome.err
        return pd.read_csv(io.StringIO(outcome.out), parse_dates=["time"])

    return run


def mean_of(rows):
    return LONG[rows].groupby("time").sm.mean()


def test_the_contract(cli, command):
    arguments = ("--value", "sm", "--bounds", ALL, "--method", "mean", "--out", "out.csv")
    assert cli("upscale", "long.csv", *arguments, "--plot", "out.png").status == 0
    found = pd.read_csv("out.csv", parse_dates=["time"])
    assert list(found.columns[:3]) == ["time", "estimate", "sd"]
    assert list(found.time) == list(TIMES.time)
    assert_allclose(found.estimate, mean_of(LONG.sm > 0))


def test_many_footprints_in_one_call(command):
    found = command("--bounds", "-98.9,30,-98.65,30.5", "--bounds", "0,0,1,1", "--method", "mean")
    first, empty = (found[found.footprint == number] for number in (1, 2))
    assert_allclose(first.estimate, mean_of(LONG.lon < -98.65))
    assert empty.estimate.isna().all() and empty.reason.str.contains("no sensor").all()


def test_polygons_discs_and_buffers_choose_their_sensors(command, tmp_path):
    triangle = shapely.Polygon([(-98.9, 30), (-98.35, 30), (-98.9, 30.55)])
    feature = {
        "type": "Feature",
        "properties": {"name": "=west"},
        "geometry": triangle.__geo_interface__,
    }
    (tmp_path / "area.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]})
    )
    found = command("--footprints", "area.geojson", "--method", "mean")
    assert_allclose(found.estimate, mean_of(shapely.contains_xy(triangle, LONG.lon, LONG.lat)))
    assert set(found.footprint) == {"'=west"}
    disc = ("--disc", f"{SITES.lon[5]},{SITES.lat[5]},200 m", "--method", "mean")
    assert_allclose(command(*disc).estimate, mean_of(LONG.site == "s5"))
    assert set(command(*disc, "--buffer", "100 km").sensors) == {16}


def test_grid_cells_share_out_the_sensors_and_borrow_a_variogram(command):
    found = command("--grid", "EASE2_M25")
    assert found.footprint.nunique() > 3
    assert set(found.groupby("time").sensors.sum()) == {16}
    assert found.sd[found.sensors > 1].notna().all() and found.sensors.min() < 4


def test_over_the_date_line():
    moved = LONG.assign(lon=(LONG.lon + 98.65 + 360) % 360 - 180)
    found = upscale(moved, value="sm", bounds=(179.75, 30, -179.75, 30.5), method="idwlpe")
    expected = upscale(LONG, value="sm", bounds=(-98.9, 30, -98.4, 30.5), method="idwlpe")
    assert_allclose(found.estimate, expected.estimate)


def test_precision_by_column_class_or_site_table_is_the_same(command):
    lse = ("--bounds", ALL, "--method", "lse")
    by_class = ("--error-sd", "A=0.01,B=0.03", "--class-column", "kind")
    expected = command(*lse, "--error-sd", "sigma")
    assert_allclose(
        expected.estimate, 0.9 * mean_of(LONG.kind == "A") + 0.1 * mean_of(LONG.kind == "B")
    )
    assert_frame_equal(command(*lse, *by_class), expected)
    LONG.pivot(index="time", columns="site", values="sm").to_csv("wide.csv")
    SITES.to_csv("sites.csv", index=False)
    assert_frame_equal(command(*lse, *by_class, "--sites", "sites.csv", table="wide.csv"), expected)


def test_xarray_and_steps():
    array = LONG.set_index(["time", "site"]).sm.to_xarray()
    places = SITES.set_index("site").loc[array.site]
    array = array.assign_coords(lon=("site", places.lon), lat=("site", places.lat))
    found = upscale(array, bounds=(-99, 30, -98, 31), method="mean", step="1 d")
    assert_allclose(found.estimate, mean_of(LONG.sm > 0).resample("1D").mean())


def test_comparison_scores_against_a_reference(cli, command, tmp_path):
    reference = (mean_of(LONG.sm > 0) + 0.02).rename("probe").iloc[2:]
    reference.set_axis(reference.index + pd.Timedelta("20min")).to_csv("probe.csv")
    options = ("--bounds", ALL, "--reference", "probe.csv", "--draws", 4, "--out", "all.csv")
    outcome = cli("upscale", "long.csv", "--value", "sm", *options)
    scores = pd.read_csv("all_scores.csv", index_col="method")
    assert len(scores) == 9 and "filtered-kriging" in outcome.out
    assert_allclose(
        scores.loc["mean", ["times", "bias", "rmse", "r"]].astype(float), [10, -0.02, 0.02, 1]
    )
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")


def test_comparison_of_one_survey_names_the_methods_that_cannot_serve(cli, command):
    LONG[:16].drop(columns="time").to_csv("survey.csv", index=False)
    options = ("--bounds", ALL, "--compare", "--draws", 4, "--out", "all.csv")
    assert cli("upscale", "survey.csv", "--value", "sm", *options).status == 0
    scores = pd.read_csv("all_scores.csv", index_col="method")
    assert scores.times["block-kriging"] == 1 and "one value" in scores.reason["lse"]


def test_a_dask_client_gives_the_same():
    options = {"value": "sm", "bounds": (-99, 30, -98, 31), "method": "all", "draws": 4}
    expected = upscale(LONG, **options)
    with connect(workers=1):
        assert_frame_equal(upscale(LONG, **options), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "bounds, disc, grid or footprints"),
        (["--bounds", "1,2,3"], "four numbers"),
        (["--bounds", "30,-99,31,-98"], "longitude first"),
        (["--bounds", "-98,30,-99,31"], "X0 below X1"),
        (["--bounds", "0,0,1,1"], "The sensors span -98."),
        (["--disc", "1,2,3"], "not a length"),
        (["--bounds", ALL, "--error-sd", "sigmaa"], "Did you mean 'sigma'"),
        (["--bounds", ALL, "--error-sd", "-1"], "negative"),
        (["--bounds", ALL, "--error-sd", "A=1", "--class-column", "kind"], "classes 'B'"),
        (["--bounds", ALL, "--variogram", "spherical,range=1 km"], "variance and range"),
        (["--bounds", ALL, "--set", "dateorder=dmy"], "date_order"),
        (["--bounds", ALL, "--plot", "plot.xyz"], ".png"),
        (["--bounds", ALL, "--out", "long.csv"], "is an input"),
    ],
)
def test_bad_input_keeps_the_earlier_output(cli, command, tmp_path, options, message):
    (tmp_path / "out.csv").write_text("earlier")
    outcome = cli("upscale", "long.csv", "--value", "sm", "--out", "out.csv", *options)
    assert outcome.status == 2 and message in outcome.err
    assert (tmp_path / "out.csv").read_text() == "earlier"
