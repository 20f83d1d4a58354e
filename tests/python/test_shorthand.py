"""What people type first gives what the full form gives, or says how to put it."""

import datetime
import inspect
import pydoc

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import scalefuse as sf

STATIONS, SATELLITE = sf.example_data()
COVARIANCE = sf.Covariance(variance=0.0016, range="50 km", time_range="4 d")
ERRORS = {"error_variance": 1e-4, "site_variance": 0}


@pytest.fixture(scope="module")
def fitted():
    return sf.fit(STATIONS, covariance=COVARIANCE, **ERRORS)


def test_loose_keys_reach_their_sections():
    short = sf.fit(
        STATIONS, value="moisture", transform="log", step=pd.Timedelta("2D"), mean="lat",
        covariance=COVARIANCE, **ERRORS,
    )  # fmt: skip
    full = sf.fit(
        {"data": sf.Source(path=STATIONS, value="moisture", **ERRORS)},
        variable=sf.Variable(name="moisture", transform="log"),
        domain=sf.Domain(step="2 d"),
        model=sf.Model(mean=["lat"], covariance=[COVARIANCE]),
    )
    assert short.observations < len(STATIONS)
    assert (short.log_likelihood, repr(short)) == (full.log_likelihood, repr(full))


def test_a_lone_source_may_be_anything_that_a_path_may(fitted, tmp_path):
    STATIONS[:36].to_csv(tmp_path / "a.csv", index=False)
    STATIONS[36:].to_csv(tmp_path / "b.csv", index=False)
    for source in (sf.Source(STATIONS), [STATIONS], sorted(tmp_path.iterdir()), tmp_path):
        again = sf.fit(source, covariance=COVARIANCE, **ERRORS)
        assert again.log_likelihood == pytest.approx(fitted.log_likelihood)
    assert sf.fit(SATELLITE[:1].to_dataset(), covariance=COVARIANCE, **ERRORS).observations == 25


def test_crs_says_what_x_and_y_are(fitted):
    plain = STATIONS.rename(columns={"lon": "x", "lat": "y"})
    in_degrees = sf.fit(plain, crs="EPSG:4326", covariance=COVARIANCE, **ERRORS)
    assert in_degrees.log_likelihood == pytest.approx(fitted.log_likelihood)
    metres = plain.assign(x=(plain.x + 104) * 9e4, y=plain.y * 1.1e5)
    projected = sf.fit(metres, crs=32614, covariance=COVARIANCE, **ERRORS)
    assert projected.predict("20 km").estimate.dims == ("time", "y", "x")
    assert projected.predict(metres).estimate.notnull().all()


@pytest.mark.parametrize(
    ("duration", "text"),
    [
        (pd.Timedelta(days=8), "8 d"),
        (datetime.timedelta(hours=36), "36 h"),
        (np.timedelta64(10, "m"), "10 min"),
        (np.timedelta64(1500, "ms"), "1.5 s"),
    ],
)
def test_a_timedelta_is_a_duration(duration, text):
    assert sf.Domain(step=duration).time_step == pd.Timedelta(duration).to_timedelta64()
    assert (
        sf.Covariance(time_range=duration).time_range == sf.Source("a", span=duration).span == text
    )


def test_every_way_to_name_a_grid_gives_the_same_map(fitted):
    day = "2024-06-02"
    expected = fitted.predict(sf.Target(resolution="30 km", start=day, end=day)).compute()
    for found in (
        fitted.predict(resolution="30 km", time=day),
        fitted.predict("30 km", start=day, end=day),
        fitted.predict("30 km", time=SATELLITE.time[1]),
        fitted.predict(sf.Target(resolution="30 km", end="2024-06-05"), time=day),
    ):
        xr.testing.assert_identical(found, expected)


def test_a_shape_is_predicted_as_the_mean_over_it(fitted):
    day, box = "2024-06-02", (-98.75, 35.25, -98.25, 35.75)
    cells = fitted.predict("0.05 deg", bounds=box, time=day).estimate
    for shapes in (shapely.box(*box), [shapely.box(*box)]):
        found = fitted.predict(shapes, time=day).estimate
        np.testing.assert_allclose(found, [cells.mean()], atol=1e-3)


def test_coordinates_alone_give_a_series(fitted):
    own = STATIONS[STATIONS["site"] == "S04"]
    found = fitted.predict(lon=own["lon"].iloc[0], lat=own["lat"].iloc[0]).to_dataframe()
    assert found["time"].tolist() == own["time"].tolist()
    np.testing.assert_allclose(found["estimate"], fitted.predict(own).estimate)


SHUFFLED = STATIONS.sample(9, random_state=0)
INDEXED = {
    "numbers": SHUFFLED,
    "repeated names": SHUFFLED.set_index("site"),
    "times": SHUFFLED.set_index("time"),
    "zoned times": SHUFFLED.set_index("time").tz_localize("UTC"),
    "two levels": SHUFFLED.set_index(["site", "time"]),
    "a column named row": SHUFFLED.assign(row=7),
}


@pytest.mark.parametrize("kind", INDEXED)
def test_predictions_keep_a_frames_index(fitted, kind):
    found = fitted.predict(INDEXED[kind]).estimate.to_series()
    assert found.index.equals(INDEXED[kind].index)
    # Each belongs to its own row: the readings are nearly exact.
    np.testing.assert_allclose(found, SHUFFLED["moisture"], atol=0.02)


def test_the_index_follows_rows_that_are_left_out_or_repeated(fitted):
    chosen = fitted.predict(STATIONS[::-1], where={"site": "S02"}).to_dataframe()
    assert chosen.index.tolist() == STATIONS.query("site == 'S02'").index[::-1].tolist()
    sites = STATIONS.groupby("site")[["lon", "lat"]].first()
    daily = fitted.predict(sites).to_dataframe()
    assert len(daily) == len(STATIONS) and (daily.index == daily["site"]).all()


def test_draws_keep_a_frames_index(fitted):
    found = sf.simulate(fitted, SHUFFLED, draws=2, thresholds=0.25)
    assert found.draws.indexes["row"].equals(SHUFFLED.index)
    assert found.exceedance["site"].equals(SHUFFLED["site"])


def test_validate_takes_its_keys_loose(fitted):
    result = sf.validate(fitted, sf.Validation(hold_out="sites", folds=5), folds=3, refit=False)
    assert result.held_out["fold"].nunique() == 3
    assert set(result.scores["hold_out"]) == {"sites"}


def test_the_sd_of_a_held_out_value_is_that_of_a_reading():
    keys = {"covariance": COVARIANCE, "coefficients": [0.25], "neighbors": "all"}
    keys |= {"error_variance": 1e-4, "site_variance": 2e-4}
    held = sf.validate(sf.fit(STATIONS, **keys), hold_out="sites", folds=12).held_out
    held = held.query("method == 'fusion' and site == 'S01'").sort_values("time")
    is_out = STATIONS["site"] == "S01"
    expected = sf.fit(STATIONS[~is_out], **keys).predict(STATIONS[is_out]).compute()
    np.testing.assert_allclose(held["sd"], expected.site_sd, rtol=1e-6)
    assert (held["sd"].to_numpy() > expected.sd).all()


@pytest.mark.parametrize(
    ("typed", "cure"),
    [
        (lambda _: sf.fit([STATIONS, SATELLITE]), "give each source a name"),
        (lambda _: sf.fit(None), "there is no source"),
        (lambda fitted: fitted.predict(lon=-98.5), "give lon and lat"),
        (lambda fitted: fitted.predict("5 km", lon=-98.5, lat=35.5), "not both"),
        (lambda _: sf.fit(STATIONS.to_numpy()), "data frame"),
        (lambda _: sf.fit(STATIONS, tranform="log"), "Did you mean 'transform'"),
        (lambda _: sf.fit({"a": STATIONS, "b": STATIONS}, value="v"), r"Source\(data, value="),
        (lambda _: sf.fit(STATIONS, covariates=SATELLITE), "give each covariate a name"),
        (lambda _: sf.fit(STATIONS, model=COVARIANCE), "a Model is needed here"),
        (lambda _: sf.Source(STATIONS, "moisture"), "by name"),
        (lambda _: sf.Domain("1 d"), "by name"),
        (lambda _: sf.Domain(step=np.timedelta64(1, "M")), "no fixed length"),
        (lambda _: sf.Domain(step=pd.Timedelta(0)), "must be positive"),
        (lambda _: sf.Target(like=STATIONS), "goes in path"),
        (lambda _: sf.validate(STATIONS), "Call scalefuse.fit first"),
        (lambda fitted: sf.validate(fitted, 5), "by name"),
        (lambda fitted: fitted.predict(resolution=5000), '"5 km"'),
        (lambda fitted: fitted.predict(like="dta"), "Did you mean 'data'"),
        (lambda fitted: fitted.predict("5 km", time=["2024-06-01"]), "give start and end"),
    ],
)
def test_what_cannot_work_names_its_cure(fitted, typed, cure):
    with pytest.raises(sf.InputError, match=cure):
        typed(fitted)


def test_a_repr_has_only_what_was_set_and_no_secret():
    source = sf.Source(["s3://me:hush@bucket/a.csv"], storage_options={"key": "hush"}, scale=2)
    assert repr(source) == str(source) == "Source(path=['s3://bucket/a.csv'], scale=2.0)"
    assert repr(sf.Model()) == "Model()"
    model = sf.Model(mean="clay", covariance=COVARIANCE, neighbors=10)
    assert eval(repr(model), {"Model": sf.Model, "Covariance": sf.Covariance}) == model


@pytest.mark.parametrize("name", ["Source", "Covariate", "Target", "Model", "Validation"])
def test_help_gives_every_key_a_meaning(name):
    section = getattr(sf, name)
    lines = [line.strip(" |") for line in pydoc.plain(pydoc.render_doc(section)).splitlines()]
    for key in section.model_fields:
        (entry,) = [n for n, line in enumerate(lines) if line.startswith(f"{key} : ")]
        assert len(lines[entry + 1]) > 8 and " : " not in lines[entry + 1], key
    assert set(inspect.signature(section).parameters) == set(section.model_fields)


@pytest.mark.parametrize("change", [lambda a: a, lambda a: a.sel(x=slice(0, 5.3e5)).where(a > 0)])
def test_a_variable_picked_from_a_dataset_keeps_the_files_crs(tmp_path, change):
    cells = {"y": 4e6 + 1e4 * np.arange(4), "x": 5e5 + 1e4 * np.arange(5)}
    values = xr.DataArray(np.arange(1.0, 21).reshape(4, 5), cells, attrs={"grid_mapping": "utm"})
    mapping = (), 0, pyproj.CRS("EPSG:32614").to_cf()
    xr.Dataset({"sm": values, "utm": mapping}).to_netcdf(tmp_path / "sm.nc")
    with xr.open_dataset(tmp_path / "sm.nc") as file, xr.set_options(keep_attrs=True):
        picked = change(file.sm)
        assert sf.read(picked).attrs["crs"] == "EPSG:32614"
        still = sf.Covariance(variance=1, range="20 km")
        fitted = sf.fit(picked, crs="EPSG:5070", covariance=still, **ERRORS)
        lon, lat = pyproj.Transformer.from_crs(32614, 4326, always_xy=True).transform(5.1e5, 4.01e6)
        assert fitted.predict(lon=lon, lat=lat).estimate.values == pytest.approx(7, abs=0.3)
        assert sf.read(picked.assign_coords(x=picked.x.values - 1e5)).attrs["crs"] == "local"


def test_a_notebook_shows_bad_input_with_the_users_lines_only():
    def cell():
        sf.fit(STATIONS, value="wetness")

    with pytest.raises(sf.InputError) as caught:
        cell()
    frame, message = caught.value._render_traceback_()
    assert 'sf.fit(STATIONS, value="wetness")' in frame and message == f"InputError: {caught.value}"
