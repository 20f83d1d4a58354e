"""Nine offsets in place of two far footprints' nodes, against the sums over all. Simulated."""

import dense_reference as dense
import numpy as np
import pytest
import structured_reference
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import scalefuse as sf
from scalefuse.fusion.covariance import covariances
from scalefuse.fusion.covariance.covariances import Covariances, Pairs
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.kernels.layout import FIRST_PAIR

KNOWN = {"site_variance": 0, "error_variance": 0.1}
ONE = {
    "variance": 1,
    "range": "50 km",
    "time_range": "3 d",
    "anisotropy": {"ratio": 2, "azimuth": 0},
}


def degrees(count, size):
    axes = {"time": np.array(["2020-03-01", "2020-03-02"], "M8[ns]")}
    axes |= {"lat": 50 + size * np.arange(count), "lon": size * np.arange(count)}
    return xr.DataArray(np.random.default_rng(0).random((2, count, count)), axes, name="value")


@pytest.fixture(scope="module", params=["plane", "sphere", "cut by a covariate"])
def fitted(request):
    """Two grids, of 3 by 3 nodes a pixel and of more."""
    keys = {"domain": sf.Domain(crs="local", step="1 d"), "model": sf.Model(covariance=[ONE])}
    grids = dense.pixels(10, 2, 12e3), dense.pixels(5, 2, 25e3)
    if request.param == "sphere":
        grids, keys["domain"] = (degrees(10, 0.15), degrees(5, 0.4)), sf.Domain(step="1 d")
    if request.param == "cut by a covariate":
        holed = np.random.default_rng(0).random((40, 40))
        keys["covariates"] = {"holed": dense.raster(np.where(holed < 0.1, np.nan, holed), 4e3)}
        keys["model"] = sf.Model(covariance=[ONE], mean=["holed"])
    return sf.fit({f"g{n}": sf.Source(path=g, **KNOWN) for n, g in enumerate(grids)}, **keys)


def summed(fitted, metres, stretch, shear, by_outlines, dtype=np.float64):
    """Every pair's covariance, and its derivatives by variance, ranges and anisotropy."""
    rows, parameters = fitted.store.read_all(), fitted.parameters.only(np.array([True]))
    parameters.components[0, [p.RANGE, p.STRETCH, p.SHEAR]] = metres, stretch, shear
    free = np.arange(parameters.components.shape[1])[None] < p.SMOOTHNESS
    wanted = Unknowns(parameters, free, np.zeros(parameters.sources.shape, bool), np.empty((2, 0)))
    model = Covariances(parameters, rows.centre[0], dtype, unknowns=wanted)
    pairs = Pairs.listed(*np.triu_indices(len(rows)), by_outlines)
    values, slopes = model.of_pairs(rows, model.records(rows), pairs)
    return np.column_stack([values, slopes[:, : len(wanted)]])[FIRST_PAIR:]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(scale=st.floats(-1, 2), stretch=st.floats(-0.6, 0.6), shear=st.floats(-0.6, 0.6))
def test_at_any_range_and_direction_they_miss_next_to_nothing(fitted, scale, stretch, shear):
    metres = 12e3 * 10**scale
    exact, rough = (summed(fitted, metres, stretch, shear, flag) for flag in (False, True))
    # Conditional variances are of the size of the semivariance across a pixel.
    missed = np.abs(rough - exact).max(axis=0) / -np.expm1(-12e3 / metres)
    assert 0 < missed[0] < 1e-3
    assert missed.max() < 6e-3


def test_single_precision_adds_only_its_rounding(fitted):
    single, double = (summed(fitted, 5e4, 0.2, 0.1, True, d) for d in (np.float32, np.float64))
    np.testing.assert_allclose(single, double, atol=3e-6)


def test_the_likelihood_and_the_map_stay_as_they_are(monkeypatch):
    world = structured_reference.World(days=10, side=9, parts=structured_reference.PARTS[:2])
    sources = {name: sf.Source(path=data) for name, data in world.data.items()}
    model = sf.Model(
        covariance=structured_reference.listed(structured_reference.PARTS[:2], "process")
    )

    def run(fewest_nodes):
        monkeypatch.setattr(covariances, "_FEWEST_NODES_FOR_OUTLINES", fewest_nodes)
        known = {name: source.model_copy(update=KNOWN) for name, source in sources.items()}
        found = sf.fit(known, domain=sf.Domain(crs="local", step="1 d"), model=model)
        return found.log_likelihood / found.observations, found.predict(
            resolution="20 km"
        ).compute()

    (rough, mapped), (exact, wanted) = run(0), run(np.inf)
    assert 0 < abs(rough - exact) < 1e-5
    assert np.abs((mapped.estimate - wanted.estimate) / wanted.sd).max() < 1e-3
    assert np.abs(mapped.sd / wanted.sd - 1).max() < 1e-4
