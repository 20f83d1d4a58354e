"""Every part of the model against dense algebra."""

from functools import partial

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, optimize, stats

import scalefuse as sf

LOCAL = sf.Domain(crs="local", step="1 d", node_spacing="12.5 km")
EXPONENTIAL = {"variance": 1.3, "range": "30 km", "time_range": "4 d"}
exponential = partial(dense.node_covariance, variance=1.3, space=30e3, time=4.0)


def table_source(table, **keys):
    return sf.Source(
        path=table, value="value", **{"error_variance": 0.04, "site_variance": 0} | keys
    )


def exact_model(*components, **keys):
    return sf.Model(covariance=list(components or [EXPONENTIAL]), neighbors="all", **keys)


def assert_matches(fitted, prediction, expected, tolerance=1e-8):
    assert fitted.log_likelihood == pytest.approx(expected[0], abs=100 * tolerance)
    np.testing.assert_allclose(np.ravel(prediction.latent_mean), expected[1], atol=tolerance)
    np.testing.assert_allclose(np.ravel(prediction.latent_sd), expected[2], atol=tolerance)


def with_noise(covariance, count, variance=0.04):
    return covariance + np.diag(np.where(np.arange(len(covariance)) < count, variance, 0))


@pytest.mark.parametrize("smoothness", [0.15, 0.5, 0.8, 1.0, 1.5, 2.5, 3.7])
def test_anisotropic_matern_plus_a_static_pattern(smoothness):
    table, sites = dense.stations(), dense.stations(3, 6, seed=5).drop(columns="value")
    matern = EXPONENTIAL | {
        "kind": "matern",
        "smoothness": smoothness,
        "anisotropy": {"ratio": 4, "azimuth": 30},
    }
    static = {"variance": 0.5, "range": "8 km", "time_range": "inf"}
    fitted = sf.fit(
        {"s": table_source(table)}, domain=LOCAL, model=exact_model(matern, static, mean=["x"])
    )

    sine, cosine = np.sin(np.radians(30)), np.cos(np.radians(30))
    turn = linalg.block_diag([[sine / 2, cosine * 2], [cosine / 2, -sine * 2]], 1)

    def covariance(a, b):
        return exponential(a @ turn, b @ turn, smoothness=smoothness) + dense.node_covariance(
            a, b, 0.5, 8e3
        )

    supports = dense.supports_of(table)[0] + dense.supports_of(sites)[0]
    design = np.c_[np.ones(len(supports)), np.r_[table.x, sites.x] / 1e5]
    matrix = with_noise(dense.support_covariance(supports, covariance), len(table))
    expected = dense.universal_kriging(matrix, design, table["value"].to_numpy())
    assert_matches(fitted, fitted.predict(sf.Target(path=sites)), expected, 1e-7)
    assert fitted.values["model"]["covariance"][0]["anisotropy"] == pytest.approx(
        {"ratio": 4, "azimuth": 30}
    )


def test_biases_site_offsets_and_what_a_source_would_see():
    table, grid = dense.stations(), dense.pixels()
    satellite = sf.Source(
        path=grid,
        error_variance=0.1,
        site_variance=0.2,
        additive_bias="estimate",
        multiplicative_bias=0.3,
    )
    fitted = sf.fit(
        {"s": table_source(table, site_variance=0.5), "p": satellite},
        domain=LOCAL,
        model=exact_model(),
    )
    target = sf.Target(like="p", start="2020-03-05", end="2020-03-05", as_seen_by="p")

    (points, measured), (areas, retrieved) = dense.supports_of(table), dense.supports_of(grid, 2)
    future = [dense.square(x, y, 4, 25e3, 2) for y in grid.y.values for x in grid.x.values]
    supports = points + areas + future
    is_pixel = np.arange(len(supports)) >= len(points)
    place = np.array([support[0, 0] + 1j * support[0, 1] for support in supports])
    gain = np.where(is_pixel, 1.3, 1)
    matrix = dense.support_covariance(supports, exponential) * np.outer(gain, gain)
    matrix += np.equal.outer(place, place) * np.where(is_pixel, 0.2, 0.5) + np.diag(
        np.where(is_pixel, 0.1, 0.04)
    )
    expected = dense.universal_kriging(matrix, np.c_[gain, is_pixel], np.r_[measured, retrieved])
    assert_matches(fitted, fitted.predict(target), expected)


def test_a_target_that_only_shares_a_name_with_a_station_does_not_share_its_offset():
    fitted = sf.fit(
        {"s": table_source(dense.stations(), site_variance=0.5)}, domain=LOCAL, model=exact_model()
    )
    sites = dense.stations(3, 1, seed=5).drop(columns="value")
    named, unnamed = (
        fitted.predict(sf.Target(path=t, as_seen_by="s"))
        for t in (sites, sites.drop(columns="station"))
    )
    np.testing.assert_array_equal(named.estimate, unnamed.estimate)


@pytest.mark.parametrize(
    ("lon", "lat"), [([178.0, 180.0, 182.0], [-1.0, 1.0]), ([0.0, 2.0, 4.0], [87.0, 89.0])]
)
def test_pixels_across_the_date_line_and_at_the_pole(lon, lat):
    values = np.random.default_rng(0).normal(size=(2, 3))
    grid = xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), name="value")
    fitted = sf.fit(
        {"p": sf.Source(path=grid, error_variance=0.04)},
        domain=sf.Domain(node_spacing="200 km"),
        model=exact_model({"variance": 1.3, "range": "300 km"}),
    )
    sites = pd.DataFrame({"lon": [-179.5, 180.0, 721.0], "lat": [0.2, 90.0, 88.0]})
    supports = [dense.square(x, y, 0, 2.0, 2) for y in lat for x in lon]
    supports += [dense.square(x, y, 0) for x, y in sites.to_numpy()]
    covariance = partial(dense.node_covariance, variance=1.3, space=300e3)
    matrix = with_noise(
        dense.support_covariance([dense.on_sphere(s) for s in supports], covariance), 6
    )
    expected = dense.universal_kriging(matrix, np.ones((9, 1)), values.ravel())
    assert_matches(fitted, fitted.predict(sf.Target(path=sites)), expected)


def test_values_that_average_over_days():
    table = dense.stations(5, 3)
    fitted = sf.fit({"s": table_source(table, span="3 d")}, domain=LOCAL, model=exact_model())
    sites = dense.stations(2, 2, seed=5).drop(columns="value")
    supports = [node + np.outer(range(3), [0, 0, 1]) for node in dense.supports_of(table)[0]]
    supports += [node + np.outer(range(8), [0, 0, 1]) for node in dense.supports_of(sites)[0]]
    matrix = with_noise(dense.support_covariance(supports, exponential), len(table))
    expected = dense.universal_kriging(
        matrix, np.ones((len(supports), 1)), table["value"].to_numpy()
    )
    assert_matches(fitted, fitted.predict(sf.Target(path=sites, span="8 d")), expected)


def test_a_pixel_is_the_mean_of_its_sub_pixels():
    sources = {
        "s": table_source(dense.stations()),
        "p": sf.Source(path=dense.pixels(), error_variance=0.1, site_variance=0),
    }
    fitted = sf.fit(sources, domain=LOCAL, model=exact_model(mean=["x * y"]))
    coarse, fine = (
        fitted.predict(sf.Target(resolution=r, bounds=(0, 0, 1e5, 1e5))) for r in ("50 km", "25 km")
    )
    np.testing.assert_allclose(fine.estimate.coarsen(x=2, y=2).mean(), coarse.estimate, atol=1e-11)
    assert (coarse.sd.values < fine.sd.coarsen(x=2, y=2).mean().values).all()


@pytest.mark.parametrize(
    "keys",
    [{"neighbors": "all"}, {"neighbors": 98}, {"neighbors": "all", "optimizer": "annealing"}],
)
def test_the_fit_finds_the_dense_maximum(keys):
    table = dense.stations(25, 4, noise=0.9)
    supports, values = dense.supports_of(table)
    nodes = np.vstack(supports)

    def deviance(logs):
        matrix = dense.node_covariance(nodes, nodes, *np.exp(logs[:3])) + np.exp(logs[3]) * np.eye(
            100
        )
        return -dense.universal_kriging(matrix, np.ones((100, 1)), values)[0]

    best = optimize.minimize(deviance, np.log([1, 30e3, 4, 0.1]), method="L-BFGS-B")
    model = sf.Model(structure="simple", **keys)
    fitted = sf.fit(
        {"s": table_source(table, error_variance="estimate")}, domain=LOCAL, model=model
    )
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    assert fitted.values["sources"]["s"]["error_variance"] == pytest.approx(
        np.exp(best.x[3]), rel=0.02
    )


def test_standard_errors_match_the_spread_of_estimates():
    table, grid = dense.stations(30, 4), dense.pixels(5, 4, 20e3, gaps=0)
    supports = dense.supports_of(table)[0] + dense.supports_of(grid, 2)[0]
    gain = np.where(np.arange(220) < 120, 1, 1.3)
    matrix = with_noise(
        dense.support_covariance(supports, exponential) * np.outer(gain, gain), 220, 0.1
    )
    scores = []
    for values in np.random.default_rng(0).multivariate_normal(2 * gain, matrix, 16):
        satellite = sf.Source(
            path=grid.copy(data=values[120:].reshape(4, 5, 5)),
            site_variance=0,
            additive_bias="estimate",
            multiplicative_bias="estimate",
        )
        sources = {
            "s": table_source(table.assign(value=values[:120]), error_variance=0.1),
            "p": satellite,
        }
        fitted = sf.fit(sources, domain=LOCAL)
        estimates, errors = fitted.values["sources"]["p"], fitted.standard_errors["sources"]["p"]
        truth = {"multiplicative_bias": 0.3, "additive_bias": 0, "error_variance": 0.1}
        scores.append([(estimates[key] - value) / errors[key] for key, value in truth.items()])
    assert "error_variance" not in fitted.standard_errors["sources"]["s"]
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.45)


def test_intervals_at_a_new_site_allow_for_having_few_sites():
    """Seven sites whose offsets are all of the variation: Student's t has the right variance."""
    table = dense.stations(7, 4)
    table["value"] = np.tile(np.random.default_rng(0).normal(size=7), 4)
    faint = exact_model(EXPONENTIAL | {"variance": 1e-8})
    source = table_source(table, error_variance=1e-6, site_variance="estimate")
    fitted = sf.fit({"s": source}, domain=LOCAL, model=faint)
    sites = pd.concat([table[:1], table[:1].assign(station="new", x=0.0)]).drop(columns="value")
    known, new = fitted.predict(sf.Target(path=sites, as_seen_by="s")).sd.values
    assert known < 0.01
    student = table["value"][:7].var(ddof=1) * (1 + 1 / 7) * stats.t(6).var()
    assert new**2 == pytest.approx(student, rel=0.02)
