"""What must change nothing."""

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import scalefuse as sf
from scalefuse.fusion.ingest import block_tree

KM_PER_DEGREE = 111.0
FIXED = sf.Model(covariance=[{"variance": 1, "range": "30 km", "time_range": "4 d"}], neighbors=10)


def in_degrees(table):
    """Across the date line."""
    lon, lat = (179.5 + table.x / KM_PER_DEGREE / 1e3).round(6), table.y / KM_PER_DEGREE / 1e3
    return table.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)


TABLE, SITES = in_degrees(dense.stations(30, 6)), in_degrees(dense.stations(5, 7, seed=3))


def results(table=TABLE, sites=SITES, turns=0, model=None, errors=None, **keys):
    axes = {"lon": 179.5 + 0.2 * np.arange(5) + 360 * turns, "lat": 0.1 + 0.2 * np.arange(5)}
    grid = dense.pixels(5, 6, 22e3).rename(x="lon", y="lat").assign_coords(axes)
    sources = {
        "s": sf.Source(path=table, value="value", **errors or {}),
        "p": sf.Source(path=grid, **errors or {}),
    }
    fitted = sf.fit(
        sources, domain=sf.Domain(step="1 d"), model=model or sf.Model(neighbors=10), **keys
    )
    prediction = fitted.predict(sf.Target(path=sites)).compute()
    return np.r_[fitted.log_likelihood, prediction.estimate, prediction.sd]


@pytest.fixture(scope="module")
def reference():
    return results()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), turns=st.integers(-2, 2), workers=st.integers(1, 4))
@example(seed=319, turns=0, workers=1)  # the targets' order once hung on their longitudes' bits
def test_row_order_longitude_convention_and_workers(reference, seed, turns, workers):
    rng = np.random.default_rng(seed)
    table, sites = (t.assign(lon=t.lon + 360 * rng.integers(-2, 3, len(t))) for t in (TABLE, SITES))
    ours = results(table.sample(frac=1, random_state=seed), sites, turns, workers=workers)
    np.testing.assert_array_equal(ours, reference)


def test_partitioning(monkeypatch):
    keys = {"model": FIXED, "errors": {"error_variance": 0.1, "site_variance": 0.1}}
    whole = results(**keys)
    monkeypatch.setattr(block_tree, "BLOCK_ROWS", 20)
    np.testing.assert_allclose(results(**keys), whole, rtol=1e-10)


def test_a_prediction_does_not_depend_on_the_other_targets():
    source = sf.Source(
        path=dense.stations(100, 6), value="value", error_variance=0.1, site_variance=0
    )
    fitted = sf.fit({"s": source}, domain=sf.Domain(crs="local", step="1 d"), model=FIXED)
    whole, part = (
        fitted.predict(sf.Target(resolution="5 km", bounds=bounds, start=start)).compute()
        for bounds, start in (((0, 0, 1e5, 1e5), None), ((2e4, 3e4, 4e4, 3.5e4), "2020-03-04"))
    )
    xr.testing.assert_allclose(whole.sel(part.indexes), part, rtol=1e-10)


def test_units_of_the_values():
    table = dense.stations(60, 1).drop(columns="time")
    sites = pd.DataFrame({"x": [5e4], "y": [5e4]})
    small, large = (
        sf.fit(
            {
                "s": sf.Source(
                    path=table.assign(value=table["value"] * k + 1e4 * k),
                    value="value",
                    crs="local",
                )
            }
        )
        .predict(sf.Target(path=sites))
        .compute()
        for k in (1e-6, 1e6)
    )
    np.testing.assert_allclose(large.sd, 1e12 * small.sd, rtol=1e-6)
    np.testing.assert_allclose(large.estimate, 1e12 * small.estimate, rtol=1e-9)
