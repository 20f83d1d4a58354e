"""What `structure = "auto"` chooses, on simulated data whose structure is known."""

from dataclasses import replace

import dense_reference
import numpy as np
import pandas as pd
import pytest
import structured_reference as dense
from structured_reference import PARTS, Part, World

import scalefuse as sf
from scalefuse.cluster.runner import thread_runner
from scalefuse.fusion.fit.left_out import LeftOut
from scalefuse.fusion.fit.source_check import warier
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model import parameters as p

LOCAL = sf.Domain(crs="local", step="1 d", node_spacing="18 km")
BIASES = {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
PLAIN = {"stations": (0.05, 0, 0, 0), "satellite": (0.05, 0, 0, 0), "process": (0,) * 4}


def fit(world, model=None, stations=(), satellite=(), **options):
    sources = {
        "stations": sf.Source(path=world.data["stations"], **dict(stations)),
        "satellite": sf.Source(**{"path": world.data["satellite"], **BIASES, **dict(satellite)}),
    }
    return sf.fit(sources, domain=LOCAL, model=model, **options)


def errors_of(fitted, name):
    return fitted.values["sources"][name].get("errors", [])


@pytest.fixture(scope="module")
def world():
    return World(days=50, stations=24, parts=[PARTS[k] for k in (0, 1, 3, 4)])


@pytest.fixture(scope="module")
def chosen(world):
    return fit(world)


def test_the_structure_is_found_and_put_in_words(world, chosen):
    weather = chosen.values["model"]["covariance"][:2]
    assert [part["form"] for part in weather] == ["separable"] * 2
    assert sum(part["variance"] for part in weather) == pytest.approx(0.3, rel=0.4)
    (local,), (regional, *_) = errors_of(chosen, "stations"), errors_of(chosen, "satellite")
    assert local["per_site"] and local["variance"] == pytest.approx(0.1, rel=0.4)
    assert regional["variance"] == pytest.approx(0.15, rel=0.4)
    assert chosen.converged and not chosen.warnings
    assert chosen.log_likelihood > world.log_likelihood - 10
    (check,) = chosen.source_checks
    assert (check.source, check.used) == ("satellite", "all")
    for words in (
        "% weather",
        "% each site's own weather",
        "% a regional error",
        "without satellite",
    ):
        assert words in repr(chosen) and words.replace("'", "&#x27;") in chosen._repr_html_()


def test_the_choice_depends_on_neither_workers_nor_row_order(world, chosen):
    backwards = {"path": world.data["stations"][::-1]}
    sources = {"stations": sf.Source(**backwards), "satellite": chosen.setup.sources["satellite"]}
    assert sf.fit(sources, domain=LOCAL, workers=1).values == chosen.values


@pytest.mark.parametrize("seed", range(3))
def test_what_the_data_do_not_want_is_shrunk_and_costs_little(seed):
    parts = [Part("process", 1, 80e3, 4, "metric")]
    world = World(days=25, parts=parts, sources=PLAIN, seed=seed)
    fitted, (table, mean, sd) = fit(world), world.answers["process"]
    assert all(error["variance"] < 0.15 for name in world.data for error in errors_of(fitted, name))
    found = fitted.predict(sf.Target(path=table)).compute()
    assert np.sqrt(np.mean(((found.estimate.values - mean) / sd) ** 2)) < 0.3
    assert ((found.sd.values > 0.9 * sd) & (found.sd.values < 1.25 * sd)).all()


def test_what_the_job_lists_or_fixes_stays(world):
    listed = [{"form": "separable", "range": "150 km"}]
    assert errors_of(fit(world, sf.Model(covariance=listed)), "stations")
    assert not errors_of(fit(world, sf.Model(covariance=listed, structure="simple")), "stations")
    assert len(fit(world, sf.Model(structure="simple")).parameters.kinds) == 1
    model = sf.Model(covariance=listed, structure="auto")
    fitted = fit(world, model, {"error_variance": 0.01}, {"errors": []})
    (component,) = fitted.values["model"]["covariance"]
    assert component["range"] == "150 km" and "anisotropy" not in component
    assert fitted.values["sources"]["stations"]["error_variance"] == 0.01
    assert errors_of(fitted, "stations") and not errors_of(fitted, "satellite")


def test_a_useless_source_leaves_the_map_alone_and_its_own_readings_right(world):
    """Another world's satellite."""
    stranger = World(days=50, stations=24, parts=[PARTS[k] for k in (0, 1, 3, 4)], seed=1)
    fused = fit(world, satellite={"path": stranger.data["satellite"]})
    alone, table = sf.fit(world.data["stations"], domain=LOCAL), world.answers["process"][0]
    ours, best = (fitted.predict(sf.Target(path=table)) for fitted in (fused, alone))
    assert np.sqrt(np.mean(((ours.estimate - best.estimate) / best.sd).values ** 2)) < 0.3
    table, mean, sd = stranger.answers["satellite"]
    seen = fused.predict(sf.Target(path=table, as_seen_by="satellite", support="36 km")).compute()
    assert np.sqrt(np.mean(((seen.estimate.values - mean) / sd) ** 2)) < 0.6
    np.testing.assert_allclose(seen.sd, sd, rtol=0.25)


def test_a_source_that_is_set_aside_keeps_its_variance(chosen):
    found = chosen.parameters
    tables = ("components", "sources", "additive_biases")
    free = replace(found, **{name: getattr(found, name) * np.nan for name in tables})

    def variance_seen(parameters):
        gain, pattern_gain = parameters.sources[1, [p.GAIN, p.PATTERN_GAIN]]
        of_process = (gain * np.where(parameters.static, pattern_gain, 1)) ** 2
        loading = np.where(parameters.owners == p.PROCESS, of_process, parameters.owners == 1)
        variances = loading * parameters.components[:, p.VARIANCE]
        return [variances[own].sum() for own in (parameters.static, ~parameters.static)]

    trials = dict(warier(free, found, 1))
    assert (
        trials["changes"].sources[1, p.PATTERN_GAIN] == trials["nothing"].sources[1, p.GAIN] < 0.1
    )
    for trial in trials.values():
        np.testing.assert_allclose(variance_seen(trial), variance_seen(found))
    assert not dict(warier(found, found, 1))


def test_leaving_a_station_out_equals_never_having_had_it(monkeypatch):
    monkeypatch.setattr("scalefuse.fusion.fit.left_out._SET_SIZE", 512)
    world = World(days=20, stations=10, parts=[PARTS[k] for k in (0, 1, 3, 4)])
    model = sf.Model(covariance=dense.listed(world.parts, "process"), coefficients=[0])
    sources, table = world.fixed_sources(), world.data["stations"]
    fitted, is_out = sf.fit(sources, domain=LOCAL, model=model), table.x == table.x.iloc[0]
    with thread_runner(1) as runner:
        left_out = LeftOut.of(fitted.store, [0], runner)
        likelihood = Planner(runner, fitted.store, model).likelihood(fitted.parameters)
        ours = left_out.squared_errors(fitted, likelihood)[left_out.readings.x == table.x.iloc[0]]
    sources["stations"] = sources["stations"].model_copy(update={"path": table[~is_out]})
    exact = sf.fit(sources, domain=LOCAL, model=model.model_copy(update={"neighbors": "all"}))
    found = exact.predict(sf.Target(path=table[is_out].drop(columns="value"))).compute()
    missed = np.abs(found.estimate.values - table.value[is_out])
    assert np.sqrt(np.mean(((np.sqrt(ours) - missed) / found.sd.values) ** 2)) < 0.05


@pytest.mark.parametrize("on_the_sphere", [False, True])
def test_anisotropy_is_found(on_the_sphere):
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 2e5, (2, 900))
    along, across = (x * np.sin(a) + y * np.cos(a) for a in np.radians([60, 150]))
    value = dense_reference.waves(0)(along / 2, across * 2, 0) + random.normal(0, 0.1, 900)
    degrees = {"lon": 170 + x / 111195 / np.cos(np.radians(41)), "lat": -42 + y / 111195}
    table = pd.DataFrame({**(degrees if on_the_sphere else {"x": x, "y": y}), "value": value})
    fitted = sf.fit({"s": table}, domain=sf.Domain(crs=None if on_the_sphere else "local"))
    for component in fitted.values["model"]["covariance"]:
        found = component["anisotropy"]
        assert found["ratio"] == pytest.approx(4, rel=0.35) and abs(found["azimuth"] - 60) < 8


@pytest.mark.parametrize("seed", range(3))
def test_a_short_campaign_keeps_the_pattern_that_lasts(seed):
    """Weather that is alike everywhere must not turn a wet west into the stations' offsets."""
    random = np.random.default_rng(seed)
    sites = pd.DataFrame(random.uniform(0, 1e5, (60, 2)), columns=["x", "y"])
    days = pd.DataFrame({"time": pd.date_range("2024", periods=6), "rain": random.normal(size=6)})
    rows = sites.assign(offset=random.normal(0, 0.3, 60)).merge(days, how="cross")
    truth = np.sin(rows.x / 2e4) + rows.pop("rain") / 2
    rows["value"] = truth + rows.pop("offset") + random.normal(0, 0.2, len(rows))
    found = sf.fit(rows[:150], crs="local").predict(rows[150:]).estimate.to_series()
    assert (found - truth[150:]).std() < 0.45 * np.sin(rows.x / 2e4).std()
