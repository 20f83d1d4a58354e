import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
from scipy import special

import scalefuse as sf
from benchmarks import calibration
from scalefuse.fusion.model.transforms import transform_named
from scalefuse.validation import diagnostics
from scalefuse.validation.results import ValidationResult
from scalefuse.validation.sampling import sample_of
from scalefuse.validation.scores import level

LOCAL = sf.Domain(crs="local", step="1 d")


@pytest.fixture(scope="module")
def sample():
    """Two mixed components under a log transform, with every parameter fixed."""
    stations = dense.stations(count=40, days=8)
    errors = {"error_variance": 0.04, "site_variance": 0}
    components = [
        sf.Covariance(variance=1, range="10 km", time_range="2 d", mixing_coefficients=[0, 0]),
        sf.Covariance(variance=2, range="40 km", time_range="6 d", mixing_coefficients=[-2, 4e-5]),
    ]
    sources = {
        "stations": sf.Source(
            path=stations.assign(value=np.exp(stations.value)), value="value", **errors
        ),
        "pixels": sf.Source(path=np.exp(dense.pixels(days=8, gaps=0)), **errors),
    }
    model = sf.Model(mean=["y / 1000"], mixing=["x"], covariance=components)
    fitted = sf.fit(sources, variable=sf.Variable(transform="log"), domain=LOCAL, model=model)
    return sample_of(fitted)


def mixed(x, other_x, distance, lag=0.0):
    one, other = special.expit(-2 + 4e-5 * x), special.expit(-2 + 4e-5 * other_x)
    rough, smooth = (np.exp(-np.hypot(distance / r, lag / t)) for r, t in ((10e3, 2), (40e3, 6)))
    return (1 - one) * (1 - other) * rough + 2 * one * other * smooth


def test_correlation_curves_are_those_of_the_lognormal(sample):
    table = diagnostics.correlation_curves(sample)
    x, in_space = table.term_value, table.axis == "space"
    covariance = mixed(x, x, table.lag * in_space, table.lag * ~in_space)
    assert table.groupby(["axis", "level"]).ngroups == 6
    assert table.correlation.values == pytest.approx(
        np.expm1(covariance) / np.expm1(mixed(x, x, 0)), abs=1e-7
    )


def test_correlation_maps_follow_the_mixing_terms(sample):
    table = diagnostics.correlation_maps(sample, [(30e3, 60e3)])
    covariance = mixed(30e3, table.x, np.hypot(table.x - 30e3, table.y - 60e3))
    expected = covariance / np.sqrt(mixed(30e3, 30e3, 0) * mixed(table.x, table.x, 0))
    assert table.correlation.values == pytest.approx(expected.values, abs=1e-9)


def test_the_tables_hold_the_observations(sample):
    stations, pixels = dense.stations(count=40, days=8), dense.pixels(days=8, gaps=0)
    response = diagnostics.covariate_response(sample).query("source == 'stations' and term == 'x'")
    found = response.sort_values("latent")[["term_value", "latent"]].to_numpy()
    assert found == pytest.approx(stations.sort_values("value")[["x", "value"]].to_numpy())
    bins = diagnostics.transform_histograms(sample)
    areas = (bins.density * (bins.upper - bins.lower)).groupby([bins.scale, bins.source]).sum()
    assert areas.tolist() == pytest.approx([1] * 4)
    stations = stations.sort_values("value")
    overhead = pixels.sel(
        {a: stations[a].to_xarray() for a in ("time", "x", "y")}, method="nearest"
    )
    pairs = diagnostics.source_pairs(sample).sort_values("value")
    assert np.log(pairs.other_value.values) == pytest.approx(overhead.values)


def test_variograms_of_a_true_model_agree_with_it():
    source = sf.Source(
        path=dense.stations(60, 16, extent=400e3),
        value="value",
        error_variance=0.04,
        site_variance=0,
    )
    model = sf.Model(covariance=[sf.Covariance(variance=1, range="30 km", time_range="4 d")])
    fitted = sf.fit({"stations": source}, domain=LOCAL, model=model)
    table = diagnostics.residual_variograms(fitted)
    expected = 1.04 - np.exp(-table.lag / np.where(table.axis == "space", 30e3, 4))
    assert table.modelled.values == pytest.approx(expected.values, abs=0.02)
    ratios = (table.observed / table.modelled).groupby(table.axis).median()
    assert ratios.tolist() == pytest.approx([1, 1], abs=0.2)


def test_calibration_finds_intervals_that_are_too_narrow():
    z = special.ndtri((np.arange(1000) + 0.5) / 1000)
    latent = {"latent_mean": 0 * z, "latent_sd": 0 * z + 0.5}
    keys = {"hold_out": "sites", "source": "a", "method": "fusion"}
    held_out = pd.DataFrame(keys | {"level": level(latent, np.exp(z), transform_named("log"))})
    table = diagnostics.calibration(ValidationResult(pd.DataFrame(), held_out, "log"))
    expected = 2 * special.ndtr(special.ndtri((1 + table.level) / 2) / 2) - 1
    assert table.coverage.values == pytest.approx(expected.values, abs=0.002)


def test_aic_prefers_the_true_term_and_refuses_other_data():
    table = dense.stations(count=30)
    table["clay"] = np.random.default_rng(5).normal(size=len(table))
    table["value"] += table.clay

    def fit(rows, mean):
        source = sf.Source(path=rows, value="value")
        return sf.fit({"stations": source}, domain=LOCAL, model=sf.Model(mean=mean))

    models = {"plain": fit(table, []), "clay": fit(table, ["clay"])}
    ranked = diagnostics.compare_models(models)
    assert ranked.model.tolist() == ["clay", "plain"]
    assert ranked.weight.tolist() == pytest.approx([1, 0], abs=1e-6)
    with pytest.raises(sf.InputError, match="same observations"):
        diagnostics.compare_models(models | {"fewer": fit(table[1:], [])})


def test_on_simulated_truth_the_fusion_beats_every_baseline():
    """Each region has just one future, so its forecasts' errors go together."""
    table = calibration.summary(pd.concat(map(calibration.trial, range(2))))
    coverage = table.set_index("period").coverage
    assert coverage["observed"].between(93, 97).all() and 91 < coverage["forecast"].mean() < 99
    assert table.loc[:, "stations alone":].min().min() > 1
