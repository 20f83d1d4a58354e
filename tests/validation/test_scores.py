import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from scalefuse.fusion.model.transforms import TRANSFORMS
from scalefuse.validation.scores import crps, score


def predictions(random, sites=15, days=30):
    """Errors are mostly a lasting offset of each site; their true mean is 0."""
    site = np.repeat(np.arange(sites), days)
    value = 1e6 + random.normal(size=len(site))
    estimate = value + random.normal(size=sites)[site] + 0.3 * random.normal(size=len(site))
    return pd.DataFrame(
        {"value": value, "estimate": estimate, "lower": estimate - 2, "upper": estimate + 2}
        | {"site_id": site, "cluster": site, "crps": 0.5, "fusion_estimate": value + 0.25}
    )


def test_crps_matches_closed_forms():
    mean, sd, value = np.array([0.0, 1, -2]), np.array([1.0, 0.2, 0.7]), np.array([0.3, 3, 0.1])
    predicted, z = {"latent_mean": mean, "latent_sd": sd}, (value - mean) / sd
    normal = sd * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert crps(predicted, value, TRANSFORMS["identity"]) == pytest.approx(normal, rel=1e-3)
    z = (np.log(value) - mean) / sd
    lognormal = value * (2 * special.ndtr(z) - 1) - 2 * np.exp(mean + sd**2 / 2) * (
        special.ndtr(z - sd) + special.ndtr(sd / 2**0.5) - 1
    )
    assert crps(predicted, value, TRANSFORMS["log"]) == pytest.approx(lognormal, rel=1e-3)
    assert crps({"estimate": mean}, value, TRANSFORMS["log"]) == pytest.approx([0.3, 2, 2.1])


def test_scores_match_their_definitions():
    rows = predictions(np.random.default_rng(0))
    error, found = rows.estimate - rows.value, score(rows, seed=0)
    anomalies = rows[["estimate", "value"]] - rows.groupby("site_id")[
        ["estimate", "value"]
    ].transform("mean")
    expected = {
        "bias": error.mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "ubrmse": error.std(ddof=0),
        "r": rows.estimate.corr(rows.value),
        "coverage": np.mean(error.abs() <= 2),
        "site_ubrmse": (anomalies.estimate - anomalies.value).std(ddof=0),
        "site_r": anomalies.estimate.corr(anomalies.value),
        "fusion_gain": np.sqrt(np.mean(error**2)) - 0.25,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-7)


def test_confidence_intervals_respect_clustering():
    random = np.random.default_rng(1)
    found = pd.DataFrame([score(predictions(random), seed) for seed in range(200)])
    assert 0.9 < ((found.bias_lower < 0) & (found.bias_upper > 0)).mean() < 0.99


def test_what_is_undefined_is_empty():
    rows = predictions(np.random.default_rng(0), sites=2).assign(estimate=0.1, lower=np.nan)
    found = score(rows, seed=0)
    assert np.isnan([found["r"], found["coverage"], found["bias_lower"]]).all()
