import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from scalefuse.eof import fit_eof, terrain_covariates

RANDOM = np.random.default_rng(0)
TIMES = pd.date_range("2024-05-01", periods=14)
LEVEL, FIRST, SECOND = RANDOM.normal([[0.25], [0.03], [0]], [[0.05], [0.02], [0.01]], (3, 14))


def places(count):
    x, y = RANDOM.uniform(0, 300, (2, count)).round(2)
    names = [f"{n:03d}" for n in range(count)]
    return pd.DataFrame(
        {"site": names, "x": x, "y": y, "wet": np.sin(x / 60), "clay": np.cos(y / 80)}
    )


def truth(sites):
    return LEVEL[:, None] + np.outer(FIRST, sites.wet) + np.outer(SECOND, sites.clay)


def readings(sites, values):
    return pd.DataFrame({"time": TIMES}).merge(sites, how="cross").assign(sm=values.ravel())


SITES, TARGETS = places(45), places(30)
VALUES = truth(SITES) + RANDOM.normal(0, 0.002, (14, 45))


@pytest.fixture
def command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readings(SITES, VALUES).to_csv("long.csv", index=False)
    TARGETS.to_csv("at.csv", index=False)

    def run(*options, out="out.csv"):
        outcome = cli("eof", "long.csv", "--value", "sm", "--out", out, *options)
        assert outcome.status == 0, outcome.err
        return pd.read_csv(out, dtype={"site": str}) if out.endswith("csv") else xr.open_zarr(out)

    return run


def direct_idw(points):
    distance = cdist(points, SITES[["x", "y"]])
    weights = distance**-2.0 * (distance <= np.sort(distance)[:, 4:5])
    return VALUES @ (weights / weights.sum(axis=1, keepdims=True)).T


def test_with_every_pattern_idw_equals_direct_idw(command):
    found = command("--at", "at.csv", "--method", "idw", "--modes", 14)
    assert list(found.columns) == [*TARGETS.columns, "time", "estimate"]
    assert list(found.site) == list(TARGETS.site) * 14
    assert_allclose(found.estimate, direct_idw(TARGETS[["x", "y"]]).ravel(), rtol=1e-10)


@pytest.mark.parametrize(
    ("method", "error"),
    [("idw", 0.012), ("inverse-distance", 0.012), ("kriging", 0.008), ("regression", 0.001)],
)
def test_each_method_finds_the_field_and_keeps_the_sites(command, method, error):
    found = command("--at", "at.csv", "--method", method, "--plot", "modes.png")
    assert np.sqrt(np.mean((found.estimate - truth(TARGETS).ravel()) ** 2)) < error
    model = fit_eof(readings(SITES, VALUES), value="sm", at=SITES, method=method, modes="all")
    assert_allclose(model.predict().estimate, VALUES.ravel())


def test_covariates_come_from_the_targets_that_sensors_lie_at():
    data, at = readings(SITES[["x", "y"]], VALUES), pd.concat([TARGETS, SITES])
    model = fit_eof(data, value="sm", at=at, method="regression")
    assert "wet" in model.summary().fit[0]
    assert_allclose(model.predict(TARGETS).estimate, truth(TARGETS).ravel(), atol=0.004)


def test_regression_without_covariates_is_a_trend_surface():
    data = readings(SITES[["x", "y"]], np.outer(FIRST, SITES.x))
    found = fit_eof(data, value="sm", at=TARGETS[["x", "y"]], method="regression").predict()
    assert_allclose(found.estimate, np.outer(FIRST, TARGETS.x).ravel())


def test_rows_without_an_estimate_say_why():
    values = VALUES.copy()
    values[3, 1:] = np.nan
    at = TARGETS[:4].assign(time=[TIMES[0], TIMES[3], pd.Timestamp("2030"), TIMES[0]])
    at.loc[3, "x"] = np.nan
    found = fit_eof(readings(SITES, values), value="sm", at=at, modes="all").predict()
    assert_allclose(found.estimate[0], direct_idw(at[["x", "y"]][:1])[0, 0])
    assert found.estimate[1:].isna().all()
    assert [reason[:7] for reason in found.reason] == ["", "too few", "the net", "the sit"]


def test_a_targets_time_falls_into_its_step():
    at = TARGETS[:1].assign(time="02/05/2024 13:00")
    options = {"modes": "all", "step": "1 d", "date_order": "dmy"}
    found = fit_eof(readings(SITES, VALUES), value="sm", at=at, **options).predict()
    assert_allclose(found.estimate, direct_idw(at[["x", "y"]])[1])


def test_grids_on_disk_and_lazy_equal_direct_idw(command, monkeypatch):
    monkeypatch.setattr("scalefuse.targets.maps._TILE", 16)
    monkeypatch.setattr("scalefuse.eof.outputs._VALUES_PER_CHUNK", 1000)
    maps = command(
        "--resolution", "10 m", "--bounds", "0,0,300,200", "--modes", "all", out="m.zarr"
    )
    centres = np.stack(np.meshgrid(maps.x, maps.y), axis=-1).reshape(-1, 2)
    assert maps.estimate.dims == ("time", "y", "x") and list(maps.time) == list(TIMES)
    assert_allclose(maps.estimate, direct_idw(centres).reshape(14, 20, 30))
    lazy = fit_eof("long.csv", value="sm", at=maps, modes="all").predict()
    assert lazy.estimate.chunks is not None
    assert_allclose(lazy.estimate, maps.estimate)


def test_regression_on_a_dem_in_another_crs(command):
    import pyproj
    import rioxarray  # noqa: F401

    x, y = 500_005 + 10 * np.arange(40), 4_000_395 - 10 * np.arange(40)
    heights = 100 + 5 * np.sin(x / 70) * np.cos(y[:, None] / 50)
    dem = xr.DataArray(heights, {"y": y, "x": x}, name="dem").rio.write_crs(32614)
    dem.rio.to_raster("dem.tif")
    slope = terrain_covariates(dem).slope.to_numpy()
    rows, columns = np.divmod(RANDOM.choice(1600, 45, replace=False), 40)
    lon, lat = pyproj.Transformer.from_crs(32614, 4326, always_xy=True).transform(
        x[columns] + 1, y[rows]
    )
    fields = LEVEL[:, None, None] - FIRST[:, None, None] * slope
    readings(pd.DataFrame({"lon": lon, "lat": lat}), fields[:, rows, columns]).to_csv("long.csv")
    maps = command("--dem", "dem.tif", "--method", "regression", "--plot", "m.png", out="m.zarr")
    assert_allclose(maps.estimate, fields)


def test_scores_equal_leaving_each_site_out_by_hand(command):
    command(
        "--at",
        "at.csv",
        "--method",
        "regression",
        "--scores",
        "s.csv",
        "--folds",
        45,
        "--scored-times",
        2,
    )
    scores = pd.read_csv("s.csv", index_col=["method", "approach"])
    distance = cdist(*[SITES[["x", "y"]]] * 2) + np.diag(np.full(45, np.inf))
    weights = distance**-2.0 * (distance <= np.sort(distance)[:, 4:5])
    values = VALUES[[0, -1]]
    error = values @ (weights / weights.sum(axis=1, keepdims=True)).T - values
    assert_allclose(scores.nse["idw", "direct"], np.mean(1 - (error**2).mean(1) / values.var(1)))
    assert scores.rmse.idxmin()[0] == "regression" and scores.rmse.min() > 0.0015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "give the targets"),
        (["--at", "at.csv", "--method", "spline"], "Available"),
        (["--at", "at.csv", "--modes", "many"], "count"),
        (["--at", "at.csv", "--method", "regression", "--covariate", "sand"], "'sand'"),
        (["--at", "at.csv", "--set", "where={site='001'}"], "at least 3 sites"),
        (["--at", "at.csv", "--value", "wet", "--set", "scale=0"], "no pattern"),
        (["--at", "at.csv", "--out", "at.csv"], "is an input"),
        (["--at", "at.csv", "--out", "maps.zarr"], "Zarr holds grids"),
        (["--resolution", "10 m"], ".zarr"),
    ],
)
def test_bad_input_keeps_the_earlier_output(cli, command, tmp_path, options, message):
    (tmp_path / "out.csv").write_text("earlier")
    outcome = cli("eof", "long.csv", "--value", "sm", "--out", "out.csv", *options)
    assert outcome.status == 2 and message in outcome.err
    assert (tmp_path / "out.csv").read_text() == "earlier"


@pytest.mark.parametrize("form", ["column", "raster"])
def test_class_codes_get_a_level_each_unless_they_are_named_numeric(form):
    axis, rng = np.arange(15.0, 300, 30), np.random.default_rng(1)
    codes = xr.DataArray(rng.choice([10, 20, 80], (10, 10)), {"y": axis, "x": axis}, name="kind")
    cells = codes.to_dataframe().reset_index()
    cells = cells.assign(wet=cells.kind.map({10: 0.0, 20: 1.0, 80: -0.5}), clay=0.0)
    table = readings(cells[::7], truth(cells[::7])).drop(columns=["wet", "clay"])
    given = {"covariates": ["kind" if form == "column" else codes], "at": cells[["x", "y", "kind"]]}
    misses = []
    for numeric in ((), "kind"):
        model = fit_eof(table, value="sm", method="regression", modes=1, numeric=numeric, **given)
        misses.append(np.abs(model.predict().estimate.to_numpy() - truth(cells).ravel()).max())
    assert misses[0] < 1e-9 and misses[1] > 0.01
