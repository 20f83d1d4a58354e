"""Curves, classes, seasons, changing slopes and gaps: against dense algebra and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import scalefuse as sf
from scalefuse.fusion.effects.shrinking import Block, shrink
from scalefuse.fusion.model.effects import Axis
from scalefuse.validation import diagnostics

SIDE, CELL = 60, 1000.0
AXIS = (np.arange(SIDE) + 0.5) * CELL


def raster(values, **attrs):
    return xr.DataArray(values, {"y": AXIS, "x": AXIS}, ("y", "x"), attrs=attrs)


def sites(rng, count):
    cells = rng.permutation(SIDE**2)[:count]
    return pd.DataFrame(
        {"site": [f"s{c}" for c in cells], "x": AXIS[cells % SIDE], "y": AXIS[cells // SIDE]}
    )


def at(grid, table):
    return grid.sel(x=xr.DataArray(table["x"]), y=xr.DataArray(table["y"])).to_numpy()


def daily(table, days, step="D"):
    times = pd.DataFrame({"time": pd.date_range("2021-01-01", periods=days, freq=step)})
    return times.merge(table, how="cross")


def fit(table, mean, **keys):
    others = keys.pop("others", {})
    sources = {"stations": sf.Source(table, value="value"), **others}
    return sf.fit(sources, mean=mean, crs="local", transform="identity", **keys)


def predict(fitted, table, **keys):
    return fitted.predict(table.drop(columns="value", errors="ignore"), **keys).to_dataframe()


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@pytest.fixture(scope="module")
def bent():
    """A U-shaped response to a rough raster, at 120 stations."""
    rng = np.random.default_rng(1)
    height, table = raster(rng.uniform(-2, 2, (SIDE, SIDE))), sites(rng, 120)
    table["value"] = at(height, table) ** 2 + rng.normal(0, 0.1, len(table))
    return height, table, fit(table, "height", covariates={"height": height}, node_spacing="1 km")


def test_a_curve_is_found_and_its_band_holds_it(bent):
    height, table, fitted = bent
    targets = sites(np.random.default_rng(2), 300)
    assert rmse(predict(fitted, targets)["estimate"] - at(height, targets) ** 2) < 0.06
    curve = diagnostics.learned_effects(fitted)
    truth = curve["term_value"].astype(float) ** 2 - np.mean(at(height, table) ** 2)
    assert (np.abs(curve["effect"] - truth) < 2.5 * curve["sd"] + 0.02).mean() > 0.9
    assert "Effect of height" in repr(fitted)
    assert "With height, value varies by" in repr(fitted)
    assert "<svg" in fitted._repr_html_()
    (line,) = fitted.plot("learned_effects").axes[0].lines
    assert line.get_ydata() == pytest.approx(curve["effect"].to_numpy())


def test_an_area_gets_the_mean_of_the_curve_and_not_the_curve_of_the_mean(bent):
    height, _, fitted = bent
    cells = fitted.predict(resolution="20 km", bounds=(0, 0, 60e3, 60e3))["estimate"].sortby("y")
    truth = (height**2).coarsen(x=20, y=20).mean()
    assert np.abs(cells.to_numpy() - truth.to_numpy()).max() < 0.02
    parts = fitted.predict(like=height)["estimate"].sortby("y").coarsen(x=20, y=20).mean()
    assert cells.to_numpy() == pytest.approx(parts.to_numpy(), abs=3e-3)  # the sd is 0.016


def test_a_saved_model_predicts_the_same(bent, tmp_path):
    height, table, fitted = bent
    fitted.save(tmp_path)
    loaded = sf.load(tmp_path, covariates={"height": height})
    pd.testing.assert_frame_equal(predict(loaded, table), predict(fitted, table), rtol=1e-9)
    assert repr(loaded) == repr(fitted)


def test_beyond_the_range_seen_the_curve_is_calm_and_the_sd_grows():
    rng = np.random.default_rng(3)
    table = sites(rng, 100).assign(z=rng.uniform(-2, 2, 100))
    table["value"] = table["z"] ** 2 + rng.normal(0, 0.1, 100)
    found = predict(fit(table, "z"), table.iloc[[0] * 4].assign(z=[1.5, 3, 10, 100]))
    assert found["estimate"].iloc[2] < 10  # a parabola has 100, and its tangent 36
    assert (np.diff(found["sd"]) > 0).all()
    assert found["sd"].iloc[2] > 20 * found["sd"].iloc[0]


def test_likelihood_and_prediction_are_those_of_the_dense_model_with_random_coefficients():
    rng = np.random.default_rng(4)
    table = sites(rng, 70).assign(z=rng.normal(size=70), soil=rng.choice(list("abc"), 70))
    table["value"] = np.sin(2 * table["z"]) + (table["soil"] == "b") + rng.normal(0, 0.2, 70)
    table["value"] += np.sin(table["x"] / 9e3)
    fitted = fit(table, ["z", "soil"], neighbors="all")
    rows, (component,) = fitted.store.read_all(), fitted.parameters.components
    design = fitted.trend.design(rows, fitted.parameters)[:, 1:]
    signal = component[0] * np.exp(-cdist(rows.places, rows.places) / component[1])
    signal += design @ design.T
    whole = signal + fitted.parameters.sources[0, 0] * np.eye(70)
    weights = np.linalg.solve(whole, np.ones(70))
    level = weights @ rows.value / weights.sum()
    assert fitted.log_likelihood == pytest.approx(
        multivariate_normal(np.full(70, level), whole).logpdf(rows.value), abs=1e-6
    )
    kriging = np.linalg.solve(whole, signal)
    variance = signal.diagonal() - (kriging * signal).sum(0)
    variance += (1 - kriging.sum(0)) ** 2 / weights.sum()
    order = table.set_index(["x", "y"]).loc[list(zip(rows.x, rows.y, strict=True))].reset_index()
    found = predict(fitted, order)
    assert found["estimate"].to_numpy() == pytest.approx(level + (rows.value - level) @ kriging)
    variance = variance * fitted.allowance.inflation + fitted.allowance.hidden_variance
    assert found["sd"].to_numpy() ** 2 == pytest.approx(variance, 1e-5)


def test_terms_of_pure_noise_are_shrunk_to_next_to_nothing():
    rng, costs = np.random.default_rng(5), []
    for _ in range(6):
        table = sites(rng, 260).assign(**{f"n{k}": rng.normal(size=260) for k in range(5)})
        truth = np.sin(table["x"] / 9e3)
        table["value"] = truth + rng.normal(0, 0.5, 260)
        errors = [
            predict(fit(table[:60], mean), table[60:])["estimate"] - table["value"][60:]
            for mean in ([f"n{k}" for k in range(5)], [])
        ]
        costs.append(rmse(errors[0]) / rmse(errors[1]))
    assert np.mean(costs) < 1.01


@pytest.mark.parametrize("keys", [{"structure": "simple"}, {"covariance": sf.Covariance()}])
def test_a_job_that_lists_its_components_keeps_straight_lines(bent, keys):
    height, table, _ = bent
    fitted = fit(table, "height", covariates={"height": height}, **keys)
    assert diagnostics.learned_effects(fitted).empty
    assert rmse(predict(fitted, table)["estimate"] - table["value"]) > 0.3


def test_a_slope_that_changes_by_day_is_followed():
    rng = np.random.default_rng(6)
    table = daily(sites(rng, 40).assign(height=rng.uniform(200, 2000, 40)), 60)
    day = table["time"].dt.day_of_year - 1
    lapse, level = rng.normal(-0.004, 0.003, 60), rng.normal(10, 3, 60)
    table["value"] = level[day] + lapse[day] * table["height"] + rng.normal(0, 0.3, len(table))
    is_out = table["site"].isin(table["site"][:10])
    fitted = fit(table[~is_out], "height", step="1 d")
    found = predict(fitted, table[is_out], as_seen_by="stations")
    assert rmse(found["estimate"] - table["value"][is_out]) < 0.36
    assert 0.9 < table["value"][is_out].between(found["lower"], found["upper"]).mean() < 0.99
    assert fitted.values["model"]["covariance"][-1]["slope_of"]["term"] == "height"
    unknown = predict(fitted, table[~is_out].drop(columns="height"))
    assert 0.8 < rmse((unknown["estimate"] - table["value"][~is_out]) / unknown["sd"]) < 1.1


@pytest.mark.parametrize("neighbors", ["all", 119, 60])
@pytest.mark.parametrize("changes", [False, True])
def test_a_listed_slope_has_the_dense_likelihood_and_map(neighbors, changes):
    rng = np.random.default_rng(7)
    table = daily(sites(rng, 10).assign(z=rng.normal(3, 2, 10)), 12)
    table = table.assign(z=table["z"] + changes * rng.normal(size=120), value=rng.normal(size=120))
    shape = {"form": "separable", "range": "20 km", "time_range": "1 d"}
    slope = sf.Covariance(variance=0.5, slope_of={"term": "z", "centre": 3, "unit": 2}, **shape)
    model = sf.Model(
        mean="z",
        coefficients=[0, 0],
        covariance=[sf.Covariance(variance=1.0, **shape), slope],
        neighbors=neighbors,
    )
    source = sf.Source(table, value="value", error_variance=0.1, site_variance=0)
    fitted = sf.fit(source, model=model, crs="local")
    z, days = (table["z"].to_numpy() - 3) / 2, table["time"].dt.day.to_numpy()
    near = np.exp(-cdist(*[table[["x", "y"]]] * 2) / 20e3 - np.abs(days[:, None] - days))
    signal = near * (1 + 0.5 * np.outer(z, z))
    dense = multivariate_normal(cov=signal + 0.1 * np.eye(120))
    slack = 0.1 if neighbors == 60 else 1e-6
    assert fitted.log_likelihood == pytest.approx(dense.logpdf(table["value"]), abs=slack)
    kriged = signal @ np.linalg.solve(dense.cov, table["value"])
    for own in (z < 0, z > 0):  # no target's sign may hang on another's
        assert predict(fitted, table[own])["estimate"].to_numpy() == pytest.approx(kriged[own])


def test_the_season_carries_a_long_record_over_its_gaps():
    rng = np.random.default_rng(8)
    table = daily(sites(rng, 5), 220, "5D")
    truth = 10 * np.cos(2 * np.pi * (table["time"].dt.day_of_year - 200) / 365.25)
    table["value"] = truth + rng.normal(size=len(table))
    is_out = table["time"].between("2022-04-01", "2022-10-31")
    fitted = fit(table[~is_out], [])
    assert rmse(predict(fitted, table[is_out])["estimate"] - truth[is_out]) < 0.3
    assert "With the time of year, value varies by 20" in repr(fitted)


def test_time_and_day_of_year_serve_in_terms():
    rng = np.random.default_rng(9)
    table = daily(sites(rng, 4), 30, "20D")
    days = (table["time"] - pd.Timestamp(0)).dt.days
    table["value"] = 0.01 * days + 0.1 * table["time"].dt.day_of_year
    table["value"] += rng.normal(0, 0.001, len(table))
    fitted = fit(table, ["time", "day_of_year"], structure="simple")
    assert fitted.values["model"]["coefficients"] == pytest.approx([0, 0.01, 0.1], abs=0.02, rel=0)
    assert fitted.values["model"]["coefficients"][1:] == pytest.approx([0.01, 0.1], rel=1e-3)
    with pytest.raises(sf.InputError, match="the data have no times"):
        fit(table[:4].drop(columns="time"), "day_of_year")


def test_a_bias_that_follows_a_covariate_stays_out_of_the_map():
    rng = np.random.default_rng(10)
    veg = raster(np.kron(rng.normal(size=(12, 12)), np.ones((5, 5))))
    truth = raster(np.sin(AXIS / 8e3) * np.cos(AXIS[:, None] / 11e3))
    pixels = (truth + veg).coarsen(x=5, y=5).mean() + rng.normal(0, 0.05, (12, 12))
    table = sites(rng, 40)
    table["value"] = at(truth, table) + rng.normal(0, 0.05, 40)
    satellite = sf.Source(pixels, additive_bias="estimate")
    fitted = fit(table, "veg", covariates={"veg": veg}, others={"satellite": satellite})
    targets = sites(rng, 300)
    assert rmse(predict(fitted, targets)["estimate"] - at(truth, targets)) < 0.1
    assert "the bias of satellite rises evenly" in repr(fitted)


EFFECTS = {10: 0.0, 20: 1.0, 30: -1.0, 40: 0.6, 50: -0.6, 80: 0.3}


@pytest.fixture
def cover():
    rng = np.random.default_rng(11)
    codes = raster(rng.choice(list(EFFECTS), (SIDE, SIDE)).astype("u1"))
    table = sites(rng, 150)
    table["code"] = at(codes, table)
    table["value"] = table["code"].map(EFFECTS) + rng.normal(0, 0.05, 150)
    return codes, table


@pytest.mark.parametrize("form", ["values", "flags", "text", "numbers"])
def test_classes_are_recognised_and_one_without_stations_gets_the_common_mean(cover, form):
    codes, table = cover
    if form == "flags":
        codes.attrs = {"flag_values": list(EFFECTS), "flag_meanings": "a b c d e f"}
    table["kind"] = table["code"] if form == "numbers" else "Class " + table["code"].astype(str)
    is_seen = table["code"] != 80
    covariates = {"kind": codes} if form in ("values", "flags") else {}
    fitted = fit(table[is_seen], "kind", covariates=covariates)
    found = predict(
        fitted, table.assign(kind=table["kind"].str.upper()) if form == "text" else table
    )
    assert rmse((found["estimate"] - table["code"].map(EFFECTS))[is_seen]) < 0.03
    assert np.abs(found["estimate"][~is_seen]).max() < 0.15
    assert found["sd"][~is_seen].between(0.5, 1.2).all()


def test_a_color_table_marks_more_classes_than_values_alone_do(tmp_path):
    rng = np.random.default_rng(12)
    codes, table = rng.integers(0, 40, (SIDE, SIDE), "u1"), sites(rng, 200)
    table["value"] = rng.normal(size=40)[at(raster(codes), table)] + rng.normal(0, 0.01, 200)
    shape = {"width": SIDE, "height": SIDE, "count": 1, "dtype": "uint8"}
    place = rasterio.transform.from_origin(0, SIDE * CELL, CELL, CELL)
    for name, count in (("plain", 2), ("colored", 40)):
        with rasterio.open(tmp_path / f"{name}.tif", "w", transform=place, **shape) as file:
            file.write(codes[::-1], 1)
            if name == "colored":
                file.write_colormap(1, {k: (k, 0, 0, 255) for k in range(40)})
        fitted = fit(table, "map", covariates={"map": tmp_path / f"{name}.tif"})
        assert len(fitted.values["model"]["coefficients"]) == count


def test_a_rounded_quantity_is_not_taken_for_classes(cover):
    ramp = raster(np.rint((AXIS + AXIS[:, None]) / 8e3))
    table = cover[1].assign(value=0.5 * at(ramp, cover[1]) + cover[1]["value"] / 100)
    fitted = fit(table, "ramp", covariates={"ramp": ramp})
    assert fitted.values["model"]["coefficients"][1:] == pytest.approx([0.5], abs=0.01)
    error = fitted.standard_errors["model"]["coefficients"][1]
    assert error == pytest.approx(
        table["value"].sub(0.5 * at(ramp, table)).std() / np.sqrt(150 * at(ramp, table).var()),
        rel=0.5,
    )


def test_text_is_never_taken_for_a_number(cover):
    _, table = cover
    table = table.assign(z=table["value"] * 2, kind="c" + table["code"].astype(str))
    with pytest.raises(sf.InputError, match="has no arithmetic"):
        fit(table, "2 * kind")
    with pytest.raises(sf.InputError, match="holds text, but the model takes it as a number"):
        predict(fit(table, "z"), table.assign(z="high"))


@pytest.mark.parametrize("days", [1, 20])
def test_a_covariate_with_gaps_leaves_no_holes_and_loses_no_reading(days):
    rng = np.random.default_rng(13)
    clay, table = raster(rng.normal(30, 5, (SIDE, SIDE))), daily(sites(rng, 300), days)
    truth = 0.2 * at(clay, table)
    table["value"] = truth + rng.normal(0, 0.1, len(table))
    holed = clay.where(rng.random((SIDE, SIDE)) > 0.25)
    is_out, in_gap = table["site"].isin(table["site"][:240]), np.isnan(at(holed, table))
    fitted = fit(table[~is_out], "clay", covariates={"clay": holed})
    assert fitted.observations == 60 * days
    assert fitted.values["model"]["coefficients"][1] == pytest.approx(0.2, abs=0.01)
    found = predict(fitted, table)
    errors = found["estimate"] - truth
    assert rmse(errors[is_out & ~in_gap]) < 0.08
    assert 0.7 < rmse((errors / found["sd"])[is_out & in_gap]) < 1.3


def test_a_column_that_only_the_stations_have_explains_their_offsets():
    rng = np.random.default_rng(14)
    truth = raster(np.sin(AXIS / 8e3) * np.cos(AXIS[:, None] / 11e3))
    table = sites(rng, 50).assign(depth=rng.normal(size=50))
    table["value"] = at(truth, table) + table["depth"] + rng.normal(0, 0.05, 50)
    pixels = truth.coarsen(x=6, y=6).mean() + rng.normal(0, 0.3, (10, 10))
    others = {"satellite": sf.Source(pixels, additive_bias="estimate")}
    errors = [
        fit(table, mean, others=others).predict(like=truth)["estimate"].to_numpy() - truth
        for mean in ("depth", [])
    ]
    assert np.std(errors[0]) < 0.75 * np.std(errors[1])


def test_a_covariate_that_misses_every_observation_is_refused(cover):
    codes, table = cover
    elsewhere = (codes * 1.5).assign_coords(x=AXIS + 1e6)
    with pytest.raises(sf.InputError, match="no covariate value for far at any observation"):
        fit(table, "far", covariates={"far": elsewhere})


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(-1e4, 1e4), st.floats(0, 0.9))
def test_two_points_keep_three_moments_of_a_footprint(seed, shift, gap):
    values = shift + 100 * np.random.default_rng(seed).gamma(1.0, size=50)
    means = [(1 - gap) * np.mean(values**power) for power in (1, 2, 3)]

    class One:
        terms, moments = np.array([means[:1]]), np.array([[gap, *means[1:]]])
        gaps, nodes = moments[:, :1], range(50)

        def __len__(self):
            return 1

    points, weights = (each[:, 0] for each in Axis("z", 0, 0, 1, False).points(One()))
    for power in range(4):
        wanted = (1 - gap) * np.mean((values - shift) ** power)
        assert weights @ (points - shift) ** power == pytest.approx(wanted, rel=1e-5)
    assert values.min() <= points[0] < points[1] <= values.max()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_shrinking_keeps_a_strong_block_whatever_its_axes_and_its_place(seed, width):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(200, 3 * width))
    values = design[:, :width].sum(axis=1) + rng.normal(size=200)
    blocks = [Block(slice(k * width, (k + 1) * width), 3.0, k) for k in range(3)]
    turn = np.kron(np.eye(3)[::-1], np.linalg.qr(rng.normal(size=(width, width)))[0])
    plain, turned = (shrink(x.T @ x, x.T @ values, blocks) for x in (design, design @ turn))
    assert plain[0].freedom > 0.98 * width
    assert [v.freedom for v in plain] == pytest.approx([v.freedom for v in turned[::-1]], abs=0.01)
