"""Separable components and sources' errors, against dense algebra. All data are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
import structured_reference as dense

import scalefuse as sf
from scalefuse.fusion.model import families
from scalefuse.geometry.units import parse_duration, parse_length

LOCAL = sf.Domain(crs="local", step="1 d", node_spacing="18 km")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def fit(world, **keys):
    model = sf.Model(covariance=dense.listed(world.parts, "process"), coefficients=[0], **keys)
    return sf.fit(world.fixed_sources(), domain=LOCAL, model=model)


def errors(fitted, world):
    """In the mean and the sd, for the process and as seen by both sources."""
    for name, (table, mean, sd) in world.answers.items():
        keys = {"support": "36 km"} if name == "satellite" else {}
        target = sf.Target(path=table, as_seen_by=None if name == "process" else name, **keys)
        found = fitted.predict(target).compute()
        yield rms((found.estimate.values - mean) / sd), rms(found.sd.values / sd - 1)


def test_the_exact_model():
    world = dense.World(days=8, stations=8, side=3)
    fitted = fit(world, neighbors="all")
    assert fitted.log_likelihood == pytest.approx(world.log_likelihood, abs=1e-7)
    assert np.max(list(errors(fitted, world))) < 1e-7


@pytest.mark.parametrize("separable", [True, False])
def test_a_long_record(separable):
    world = dense.World(parts=[p for p in dense.PARTS if not separable or p.form == "separable"])
    fitted = fit(world)
    shortfall = (world.log_likelihood - fitted.log_likelihood) / fitted.observations
    assert abs(shortfall) < 0.01
    assert fitted.approximation_error == pytest.approx(shortfall, abs=0.005)
    for mean, sd in errors(fitted, world):
        assert mean < 0.06 and sd < 0.012


def test_a_saved_model_predicts_the_same_and_its_keys_make_a_job(tmp_path):
    world = dense.World(days=30)
    fitted, target = fit(world), sf.Target(path=world.answers["stations"][0], as_seen_by="stations")
    fitted.save(tmp_path)
    ours, loaded = (f.predict(target).estimate.values for f in (fitted, sf.load(tmp_path)))
    np.testing.assert_allclose(loaded, ours, atol=1e-10)
    saved = json.loads((tmp_path / "model.json").read_text())
    sources = {n: sf.Source(path=world.data[n], **keys) for n, keys in saved["sources"].items()}
    again = sf.fit(sources, domain=LOCAL, model=sf.Model(**saved["model"]))
    assert again.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("name", ["process", "stations"])
def test_draws_have_the_exact_posterior(name):
    world = dense.World(days=30)
    table, mean, sd = world.answers[name]
    target = sf.Target(path=table, as_seen_by=None if name == "process" else name)
    draws = sf.simulate(fit(world), target, draws=400).draws.value.values
    assert rms((draws.mean(axis=0) - mean) / sd) < 0.1
    assert np.abs(draws.std(axis=0) / sd - 1).max() < 0.15
    assert np.abs(np.corrcoef(draws.T) - world.correlations[name]).max() < 0.2


def test_site_sd_is_that_of_a_new_station():
    world = dense.World(days=8, stations=8, side=3)
    fitted, table = fit(world, neighbors="all"), world.answers["process"][0]
    process, seen = (
        fitted.predict(sf.Target(path=table, as_seen_by=name)) for name in (None, "stations")
    )
    np.testing.assert_allclose(process.site_sd, seen.sd, rtol=1e-9)
    np.testing.assert_array_equal(seen.site_sd, seen.sd)
    cell = fitted.predict(sf.Target(path=table, support="36 km"))
    assert (cell.sd < process.sd).all()
    np.testing.assert_allclose(cell.site_sd, process.site_sd, rtol=0.05)


def test_listed_parameters_are_recovered():
    parts = [dense.PARTS[k] for k in (0, 3, 4)]
    world = dense.World(days=70, stations=30, parts=parts)
    sources = {
        "stations": sf.Source(path=world.data["stations"], errors=[{"per_site": True}]),
        "satellite": sf.Source(
            path=world.data["satellite"],
            errors=[{"form": "separable"}],
            additive_bias="estimate",
            multiplicative_bias="estimate",
        ),
    }
    fitted = sf.fit(sources, domain=LOCAL, model=sf.Model(covariance=[{"form": "separable"}]))
    for part in parts:
        found, error = (
            keys["model"]["covariance"]
            if part.owner == "process"
            else keys["sources"][part.owner]["errors"]
            for keys in (fitted.values, fitted.standard_errors)
        )
        truths = [("variance", float, part.variance), ("time_range", parse_duration, part.days)]
        for key, parse, truth in truths + [("range", parse_length, part.metres)] * bool(
            part.metres
        ):
            value, share = parse(found[0][key]), parse(error[0][key]) / parse(found[0][key])
            assert abs(np.log(value / truth)) < 3.5 * share < 1.4, (part, key, value, share)
    bias, error = (
        keys["sources"]["satellite"]["multiplicative_bias"]
        for keys in (fitted.values, fitted.standard_errors)
    )
    assert abs(bias - 0.3) < 3 * error < 0.4


@pytest.mark.parametrize("size", [400, 1500])
def test_a_cell_gets_the_nodes_that_the_range_asks_for(size):
    random = np.random.default_rng(0)
    points = random.uniform(-size, size, (60, 2))
    data = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": random.normal(size=60)})
    model = sf.Model(covariance=[{"variance": 1, "range": "300 m"}], coefficients=[0])
    source = sf.Source(path=data, error_variance=0.1)
    fitted = sf.fit({"s": source}, domain=sf.Domain(crs="local"), model=model)
    cell = sf.Target(path=pd.DataFrame({"x": [0.0], "y": 0.0}), support=f"{size} m")
    nodes = dense.square(0, 0, size, 50)
    within, across, between = (
        np.exp(-dense.cdist(a, b) / 300)
        for a, b in [(nodes, nodes), (points, nodes), (points, points)]
    )
    weights = np.linalg.solve(between + 0.1 * np.eye(60), across.mean(axis=1))
    exact = np.sqrt(within.mean() - weights @ across.mean(axis=1))
    assert float(fitted.predict(cell).sd[0]) == pytest.approx(exact, rel=0.05)


def test_anisotropy_on_the_sphere_is_that_of_the_tangent_plane():
    random = np.random.default_rng(0)
    east, north = random.uniform(-2e4, 2e4, (2, 150))
    degrees = np.degrees(np.c_[east / np.cos(np.radians(60)), north] / 6_371_008.8)
    values = random.normal(size=150)
    tables = {
        None: pd.DataFrame({"lon": 25 + degrees[:, 0], "lat": 60 + degrees[:, 1], "value": values}),
        "local": pd.DataFrame({"x": east, "y": north, "value": values}),
    }
    component = {"variance": 1, "range": "9 km", "anisotropy": {"ratio": 4, "azimuth": 30}}
    sphere, plane = (
        sf.fit(
            {"s": sf.Source(path=table, error_variance=0.1)},
            domain=sf.Domain(crs=crs),
            model=sf.Model(covariance=[component]),
        )
        for crs, table in tables.items()
    )
    assert sphere.log_likelihood == pytest.approx(plane.log_likelihood, rel=0.003)


def test_a_family_is_one_record(monkeypatch):
    """The rational quadratic, in the place of a family that jobs can name."""
    family = families.Family(
        lambda d, _: 1 / (1 + d**2) ** 4, lambda d, _: 8 / (1 + d**2) ** 5, 0.5
    )
    monkeypatch.setitem(families.FAMILIES, "exponential", family)
    points, values = np.random.default_rng(0).uniform(0, 3e3, (40, 2)), np.sin(np.arange(40))
    data = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})
    model = sf.Model(
        covariance=[{"variance": 1, "range": "1 km"}], coefficients=[0], neighbors="all"
    )
    fitted = sf.fit(
        {"s": sf.Source(path=data, error_variance=0.5)}, domain=sf.Domain(crs="local"), model=model
    )
    matrix = 1 / (1 + (dense.cdist(points, points) / 1e3) ** 2) ** 4 + 0.5 * np.eye(40)
    deviance = np.linalg.slogdet(2 * np.pi * matrix)[1] + values @ np.linalg.solve(matrix, values)
    assert fitted.log_likelihood == pytest.approx(-deviance / 2, abs=1e-6)
    with pytest.raises(sf.InputError, match="cannot be simulated"):
        sf.simulate(fitted, sf.Target(path=data[:2]), draws=2)


def test_a_key_that_is_in_no_fingerprint_fails_loudly():
    from scalefuse.fusion.model.dependencies import model_settings
    from scalefuse.fusion.model.spec import Setup

    class Drifting(sf.Source):
        drift: float = 0.0

    with pytest.raises(NotImplementedError, match="drift"):
        model_settings(Setup(sources={"s": Drifting(path="a.csv")}))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"per_site": True, "range": "5 km"}, "Remove its range"),
        ({"kind": "gaussian"}, "'exponential' or 'matern'"),
        ({"form": "product"}, "'metric' or 'separable'"),
        ({"time_range": "0"}, "not a duration"),
        ({"mixing_coefficients": [0]}, "unknown key"),
    ],
)
def test_a_wrong_error_component_is_refused(keys, words):
    with pytest.raises(sf.InputError, match=rf"errors\[1\].*{words}"):
        sf.Source(path="a.csv", errors=[keys])
