"""With nothing said, no method gives negative rain or a humidity above 100 %."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scalefuse as sf
from scalefuse.downscaling import covariate_downscale
from scalefuse.eof import fit_eof
from scalefuse.upscaling import upscale

KINDS = {"rain_mm": (0, 1), "relative_humidity": (100, -1), "temperature": (-3, 1)}
EXTREMES = {"rain_mm": (0, np.inf), "relative_humidity": (0, 100)}


@pytest.fixture(params=KINDS)
def name(request):
    return request.param


def readings(name):
    """Simulated: values that lie on the limit in the west, and leave it towards the east."""
    random, (limit, sign) = np.random.default_rng(0), KINDS[name]
    sites = pd.DataFrame(random.uniform(0, 100, (12, 2)), columns=["x", "y"])
    rows = sites.merge(pd.DataFrame({"time": pd.date_range("2024-06-01", periods=8)}), "cross")
    away = (rows.x / 10 - rows.time.dt.day + random.normal(0, 0.5, len(rows))).clip(lower=0)
    return rows.assign(**{name: limit + sign * away})


def check(name, values):
    least, most = float(np.nanmin(values)), float(np.nanmax(values))
    if name in EXTREMES:
        assert EXTREMES[name][0] <= least and most <= EXTREMES[name][1]
        assert KINDS[name][0] in (least, most)
    else:
        assert least < KINDS[name][0]


def test_fusion(name):
    fitted = sf.fit(readings(name), value=name, crs="local", structure="simple")
    found = fitted.predict(resolution="20 m").compute()
    check(name, found[["estimate", "lower", "upper"]].to_dataarray())
    check(name, sf.simulate(fitted, resolution="50 m", draws=10).draws["value"])


def test_a_source_in_other_units_is_held_to_no_limit_that_it_breaks():
    rows = readings("rain_mm")
    proxy = rows.assign(rain_mm=rows.rain_mm - 20, x=rows.x + 1)
    sources = {
        "gauges": sf.Source(rows, value="rain_mm", crs="local"),
        "proxy": sf.Source(proxy, value="rain_mm", crs="local", additive_bias="estimate"),
    }
    found = sf.fit(sources, structure="simple").predict(proxy, as_seen_by="proxy")
    np.testing.assert_allclose(found.estimate, proxy.rain_mm, atol=1)


def test_upscaling(name):
    found = upscale(readings(name), value=name, bounds=(0, 0, 100, 100), method="mean")
    check(name, found[["estimate", "lower", "upper"]])


def test_eof(name, tmp_path):
    model = fit_eof(readings(name), value=name, resolution="10 m", modes=1)
    model.to_zarr(tmp_path / "maps.zarr")
    at_sites = model.predict(readings(name)[["x", "y"]].drop_duplicates())
    for found in (model.predict(), xr.open_zarr(tmp_path / "maps.zarr"), at_sites):
        check(name, found.estimate)


@pytest.mark.parametrize("size", [5, 7], ids=["nested", "not nested"])
def test_downscaling(name, size):
    random, (limit, sign) = np.random.default_rng(0), KINDS[name]
    centres, axis = np.arange(10.0, 200, 20), np.arange(size / 2, 196, size)
    means = limit + sign * random.normal(0, 3, (10, 10)).clip(0)
    coarse = xr.DataArray(means, {"y": centres, "x": centres}, name=name)
    height = xr.DataArray(random.normal(size=(len(axis),) * 2), {"y": axis, "x": axis})
    found = covariate_downscale(coarse, {"height": height}, relation={"height": 1.0}).estimate
    check(name, found)
    if size == 5:
        np.testing.assert_allclose(
            found[:36, :36].coarsen(x=4, y=4).mean(), means[:9, :9], atol=1e-7
        )
