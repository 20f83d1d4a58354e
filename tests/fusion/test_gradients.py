"""Analytic gradients against finite differences, for every kind of parameter and every path."""

import dense_reference as dense
import numpy as np
import pytest

from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.likelihood.planner import Planner

COMPONENTS = [
    {"kind": "matern", "anisotropy": "estimate"},
    {"kind": "matern", "smoothness": 1.5},
    {"kind": "matern", "smoothness": 2.5, "anisotropy": "estimate", "time_range": "inf"},
    {},
]
SEPARABLE = [
    {"form": "separable", "kind": "matern", "anisotropy": "estimate"},
    {"form": "separable", "time_range": "0 d"},
    {"time_range": "inf", "anisotropy": "estimate"},
]
ERRORS = [{"per_site": True}, {"form": "separable"}, {"time_range": "inf"}]
BIASES = {"additive_bias": "estimate", "multiplicative_bias": "estimate"}


@pytest.mark.parametrize(
    ("second", "mixing", "neighbors", "components"),
    [
        ({"path": dense.pixels(), **BIASES}, ["wet", "x"], 9, COMPONENTS),
        ({"path": dense.pixels(), **BIASES}, ["wet"], "all", COMPONENTS),
        ({"path": dense.pixels(), **BIASES}, [], 12, COMPONENTS),
        ({"path": dense.stations(seed=1), "additive_bias": "estimate"}, [], 12, COMPONENTS),
        ({"path": dense.stations(seed=1), **BIASES}, ["wet"], 12, COMPONENTS),
        ({"path": dense.pixels(gaps=0), "errors": ERRORS, **BIASES}, [], 12, SEPARABLE),
        ({"path": dense.pixels(), "errors": ERRORS, **BIASES}, [], "all", SEPARABLE),
        ({"path": dense.pixels(gaps=0), "errors": ERRORS, **BIASES}, ["wet"], 9, SEPARABLE),
        ({"path": dense.stations(seed=1), "errors": ERRORS}, [], 12, [*SEPARABLE, {}]),
    ],
)
@pytest.mark.parametrize("with_effects", [(), (0,), (0, 1)])
def test_gradient_matches_finite_differences(
    second, mixing, neighbors, components, with_effects, ingested, runner
):
    """With the lasting effects of no source, of one and of both integrated out."""
    rng = np.random.default_rng(0)
    setup, store = ingested(
        domain={"crs": "local", "step": "1 d"},
        sources={
            "first": {"path": dense.stations(), "value": "value"},
            "second": {"value": "value", **second},
        },
        covariates={"wet": {"path": dense.raster(rng.random((4, 10, 10)), 10e3)}},
        model={
            "mean": ["wet", "y"],
            "mixing": mixing,
            "covariance": components,
            "neighbors": neighbors,
        },
    )
    start = Start.of(setup, store, measure_scales(store))
    unknowns, likelihood = (
        start.unknowns,
        Planner(runner, store, setup.model, with_effects).likelihood(start.parameters),
    )
    vector = unknowns.to_vector(start.parameters) + start.units * rng.uniform(0, 0.4, len(unknowns))

    def evaluate(at, wanted=None):
        return likelihood.evaluate(SumsRequest(unknowns.to_parameters(at), start.trend, wanted))

    differences = dense.central_differences(
        lambda at: evaluate(at).log_likelihood, vector, 1e-4 * start.units
    )
    analytic = evaluate(vector, unknowns)
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(analytic.gradient, differences, rtol=2e-5, atol=2e-7)
    assert analytic.log_likelihood == pytest.approx(evaluate(vector).log_likelihood, abs=1e-7)
    assert np.linalg.eigvalsh(analytic.information).min() > -1e-9
