"""Lasting offsets tie whole records together; the approximation must not lose that."""

import dense_reference as dense
import numpy as np
import pytest

import scalefuse as sf
from scalefuse.fusion.effects import places

TABLE = dense.stations(12, 60)
TABLE["value"] += np.tile(np.random.default_rng(0).normal(0, 1.5, 12), 60)


def fit(neighbors, **keys):
    source = sf.Source(path=TABLE, value="value", **keys)
    covariance = {"variance": 1, "range": "30 km", "time_range": "4 d"} if keys else {}
    model = sf.Model(mean=["x"], covariance=[covariance], neighbors=neighbors, structure="simple")
    return sf.fit({"s": source}, domain=sf.Domain(crs="local"), model=model)


def test_estimates_and_standard_errors_agree_with_the_exact_model():
    ours, exact = fit(30), fit("all")
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=4)
    variance, error = (
        d["sources"]["s"]["site_variance"] for d in (ours.values, ours.standard_errors)
    )
    assert variance == pytest.approx(exact.values["sources"]["s"]["site_variance"], rel=0.03)
    assert error == pytest.approx(variance * np.sqrt(2 / 12), rel=0.15)
    np.testing.assert_allclose(
        *(f.standard_errors["model"]["coefficients"] for f in (ours, exact)), rtol=0.05
    )


def test_integrating_the_offsets_out_is_exact():
    keys = {"error_variance": 0.04, "site_variance": 2.0}
    table = TABLE[:48]
    fits = [
        sf.fit(
            {"s": sf.Source(path=table, value="value", **keys)},
            domain=sf.Domain(crs="local"),
            model=sf.Model(
                covariance=[{"variance": 1, "range": "30 km", "time_range": "1 s"}],
                neighbors=neighbors,
            ),
        )
        for neighbors in (12, "all")
    ]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-8)


def test_without_effects_each_term_keeps_its_own_record_in_view(monkeypatch):
    keys = {"error_variance": 0.04, "site_variance": 2.0}
    exact = fit("all", **keys)
    monkeypatch.setattr(places, "READINGS_PER_PLACE", 1e9)
    assert abs(fit(30, **keys).log_likelihood - exact.log_likelihood) < 0.03 * len(TABLE)


def test_predictions_use_what_the_whole_record_says_of_the_offsets(tmp_path):
    keys = {"error_variance": 0.04, "site_variance": 2.0}
    fit(30, **keys).save(tmp_path)
    ours, exact = sf.load(tmp_path), fit("all", **keys)
    forecast = TABLE[:12].drop(columns="value").assign(time="2020-05-01")
    moved = forecast.assign(x=forecast.x + 500)
    targets = [sf.Target(resolution="10 km", start="2020-04-01", end="2020-04-01")]
    for target in targets + [sf.Target(path=sites, as_seen_by="s") for sites in (forecast, moved)]:
        one, other = (fitted.predict(target).compute() for fitted in (ours, exact))
        assert np.abs((one.estimate - other.estimate) / other.sd).max() < 0.1
        np.testing.assert_allclose(one.sd, other.sd, rtol=0.02)
