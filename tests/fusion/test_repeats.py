"""Sets that repeat in time share their work, and change no number. All data are simulated."""

import dense_reference as dense
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.neighbors.ordering import TIME, Ranking
from scalefuse.fusion.neighbors.partition import build_partition
from scalefuse.fusion.neighbors.repeats import Repeats

DOMAIN = {"crs": "local", "step": "1 d"}
WEATHER = {"form": "separable", "variance": 1, "range": "30 km", "time_range": "4 d"}


def network(seed):
    """Nearly complete. A few readings are less sure than the others."""
    random = np.random.default_rng(seed)
    table = dense.stations(int(random.integers(4, 9)), 60, seed=seed)
    table["error"] = np.where(random.random(len(table)) < 0.02, 0.5, 0.1)
    return table[random.random(len(table)) > 0.02]


def planned(ingested, runner, source, covariance):
    model = {"coefficients": [0], "covariance": [covariance], "neighbors": 6}
    source = {"value": "value", "error_variance": {"column": "error"}, **source}
    setup, store = ingested(domain=DOMAIN, sources={"network": source}, model=model)
    start, planner = (
        Start.of(setup, store, measure_scales(store)),
        Planner(runner, store, setup.model),
    )
    partition = build_partition(0, store, Ranking(TIME), planner.plan(start.parameters))
    assert len(partition.members) == len(store)
    assert len(Repeats.of(partition.rows, partition.members).first) < 0.6 * len(store)
    return start, planner.likelihood(start.parameters), partition


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("form", ["separable", "metric"])
def test_the_likelihood_is_that_of_every_set_by_itself(form, seed, ingested, runner):
    source = {"path": network(seed), "site_variance": 0.3}
    weather = WEATHER | {"form": form}
    start, likelihood, partition = planned(ingested, runner, source, weather)
    rows = partition.rows
    space, time = cdist(rows.places, rows.places) / 30e3, np.abs(rows.days - rows.days[:, None]) / 4
    apart = space + time if form == "separable" else np.hypot(space, time)
    changing, factor = np.exp(-apart) + np.diag(rows.error_variance), np.zeros(apart.shape)
    for members in partition.members:
        own = members[members >= 0]
        factor[own[-1], own] = np.linalg.inv(np.linalg.cholesky(changing[np.ix_(own, own)]))[-1]
    covariance = np.linalg.inv(factor.T @ factor) + 0.3 * (rows.site == rows.site[:, None])
    found = likelihood.evaluate(SumsRequest(start.parameters, start.trend, None))
    expected = stats.multivariate_normal(cov=covariance).logpdf(rows.latent)
    assert found.log_likelihood == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("site_variance", [0, "estimate"])
def test_the_gradient_counts_every_repeat(site_variance, ingested, runner):
    source = {"path": network(0), "site_variance": site_variance, "errors": [{"per_site": True}]}
    start, likelihood, _ = planned(ingested, runner, source, {"form": "separable"})
    unknowns = start.unknowns
    vector = unknowns.to_vector(start.parameters)

    def value(at):
        request = SumsRequest(unknowns.to_parameters(at), start.trend, None)
        return likelihood.evaluate(request).log_likelihood

    differences = dense.central_differences(value, vector, 1e-4 * start.units)
    found = likelihood.evaluate(SumsRequest(start.parameters, start.trend, unknowns))
    np.testing.assert_allclose(found.gradient, differences, rtol=2e-5)
