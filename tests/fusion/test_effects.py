"""The solver for lasting effects, against dense algebra. All data are simulated."""

import copy
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest
import structured_reference as dense
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import scalefuse as sf
from scalefuse.cluster.connect import connect
from scalefuse.fusion.effects import lanczos
from scalefuse.fusion.effects.lanczos import powers
from scalefuse.fusion.factor.factor import Factor
from scalefuse.fusion.factor.sums import PlaceSums, SumsRequest
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.fit.journal import Journal
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner

LOCAL = sf.Domain(crs="local", step="1 d", node_spacing="18 km")
SEEDS = st.integers(0, 2**32 - 1)
quick = settings(derandomize=True, deadline=None, database=None, max_examples=25)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def fit(world, **keys):
    model = sf.Model(covariance=dense.listed(world.parts, "process"), coefficients=[0], **keys)
    return sf.fit(world.fixed_sources(), domain=LOCAL, model=model)


def worst_errors(fitted, world):
    """In the mean and the sd, over the process and what both sources would read."""
    found = []
    for name, (table, mean, sd) in world.answers.items():
        keys = {"support": "36 km"} if name == "satellite" else {}
        target = sf.Target(path=table, as_seen_by=None if name == "process" else name, **keys)
        ours = fitted.predict(target).compute()
        found.append([rms((ours.estimate.values - mean) / sd), rms(ours.sd.values / sd - 1)])
    return np.max(found, axis=0)


@quick
@given(SEEDS, st.integers(1, 40), st.integers(1, 20))
def test_a_factor_acts_as_its_dense_matrix(seed, size, width):
    random = np.random.default_rng(seed)
    order, matrix = random.permutation(size), np.diag(random.uniform(1, 2, size))
    columns = np.full((size, 4), -1)
    for rank, own in enumerate(order):
        earlier = random.permutation(order[:rank])[:3]
        columns[own, : len(earlier)], columns[own, -1] = earlier, own
        matrix[own, earlier] = random.normal(0, 0.3, len(earlier))
    factor = Factor.of(columns, np.take_along_axis(matrix, columns, axis=1), size)
    vectors = random.normal(size=(size, width))
    np.testing.assert_allclose(factor.times(vectors), matrix @ vectors, atol=1e-12)
    for transposed in (False, True):
        solved = factor.solve(order, vectors, transposed=transposed)
        np.testing.assert_allclose((matrix.T if transposed else matrix) @ solved, vectors, 1e-8)


@quick
@given(SEEDS, st.integers(1, 60), st.floats(0, 3))
def test_powers_of_an_operator(seed, size, decades):
    random = np.random.default_rng(seed)
    axes, values = linalg.qr(random.normal(size=(size, size)))[0], np.logspace(0, decades, size)
    columns, exponents = random.normal(size=(size, 3)) * [1, 1, 0], np.array([-1, -0.5, -1])
    found, logarithms = powers(
        ((axes * values) @ axes.T).dot, columns, exponents, np.full(len(exponents), 1e-10)
    )
    along = axes.T @ columns
    np.testing.assert_allclose(found, axes @ (values[:, None] ** exponents * along), atol=1e-7)
    np.testing.assert_allclose(logarithms, np.log(values) @ along**2, atol=1e-6)


def test_an_operator_that_is_not_positive_names_the_cure():
    with pytest.raises(sf.InputError, match="error_variance above 0"):
        powers(np.diag([1.0, -1.0]).dot, np.array([[1.0], [2.0]]), np.array([-1]), np.array([1e-6]))


@settings(quick, max_examples=8)
@given(
    SEEDS,
    st.integers(2, 12),
    st.integers(2, 5),
    st.sets(st.integers(2, 6)),
    st.sampled_from([None, -0.6, 0.8]),
)
def test_generated_designs_and_models(seed, stations, side, further, pattern_bias):
    parts = [dense.PARTS[k] for k in (0, 1, *sorted(further))]
    world = dense.World(10, stations + 1, side, parts, seed=seed, pattern_bias=pattern_bias)
    exact, usual = fit(world, neighbors="all"), fit(world)
    assert exact.log_likelihood == pytest.approx(world.log_likelihood, abs=1e-6)
    assert worst_errors(exact, world).max() < 1e-6
    assert abs(usual.log_likelihood - world.log_likelihood) < 0.01 * usual.observations
    assert (worst_errors(usual, world) < [0.06, 0.015]).all()


@pytest.fixture(scope="module")
def wide_world():
    """With more places than probes, and than a set of the prior holds."""
    parts = [dense.PARTS[k] for k in (0, 1, 3, 4, 5)]
    return dense.World(days=12, stations=25, side=17, parts=parts, pattern_bias=-0.3)


def test_many_places(wide_world):
    fitted = fit(wide_world)
    assert abs(fitted.log_likelihood - wide_world.log_likelihood) < 0.01 * fitted.observations
    assert (worst_errors(fitted, wide_world) < [0.15, 0.03]).all()


def test_probes_hardly_move_the_effects_or_their_uncertainty(wide_world, runner):
    fitted = fit(wide_world)
    likelihood = Planner(runner, fitted.store, fitted.setup.model).likelihood(fitted.parameters)
    request = SumsRequest(fitted.parameters, fitted.trend, None)
    posterior, evidence = likelihood.posterior(request, 184)
    solved, prior = posterior.solve(evidence), posterior.prior.matrix.toarray()
    precision = prior.T @ prior + posterior.from_terms.toarray()
    sd = np.sqrt(np.linalg.inv(precision).diagonal())
    assert not posterior.is_exact
    assert rms((solved.means - np.linalg.solve(precision, evidence))[:, 0] / sd) < 0.01
    assert rms(np.linalg.norm(solved.root, axis=1) / sd - 1) < 0.06
    exact = np.linalg.slogdet(precision)[1] - 2 * np.linalg.slogdet(prior)[1]
    assert solved.log_determinant == pytest.approx(exact, abs=1)


def test_no_bit_depends_on_where_the_columns_are_solved_or_on_the_basis_kept(
    wide_world, runner, monkeypatch
):
    fitted = fit(wide_world)
    likelihood = Planner(runner, fitted.store, fitted.setup.model).likelihood(fitted.parameters)
    posterior, evidence = likelihood.posterior(
        SumsRequest(fitted.parameters, fitted.trend, None), 56
    )
    monkeypatch.setattr(lanczos, "_ENTRIES_AT_ONCE", 1)
    expected = posterior.solve(evidence)
    monkeypatch.setattr("scalefuse.fusion.effects.posterior._FEWEST_SHARED_OUT", 1)
    with connect(workers=2) as cluster:
        for kept in (1, 200_000, 10**9):
            monkeypatch.setattr(lanczos, "_MOST_KEPT_BYTES", kept)
            np.testing.assert_equal(replace(posterior, runner=cluster).solve(evidence), expected)


@quick
@given(SEEDS, st.integers(1, 30))
def test_sums_at_some_places_add_up_as_dense_ones(seed, places):
    random, parts = np.random.default_rng(seed), []
    between, at = np.zeros((places, places)), np.zeros((places, 2))
    for share in random.uniform(-0.2, 1.2, 4):
        used = np.flatnonzero(random.random(places) < share)
        own = random.normal(size=(len(used),) * 2) * (random.random((len(used),) * 2) < 0.3)
        parts.append(
            PlaceSums(1, places, used, sparse.csr_array(own), random.random((len(used), 2)))
        )
        between[np.ix_(used, used)] += own
        at[used] += parts[-1].at_used
    total = reduce(add, parts)
    np.testing.assert_array_equal(total.between_places.toarray(), between)
    np.testing.assert_array_equal(total.at_places, at)


def test_a_fit_resumes_from_any_stage(ingested, runner, monkeypatch):
    world, passes = dense.World(days=12, stations=10, side=4), []
    biases = {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
    setup, store = ingested(
        domain=LOCAL,
        sources={
            "stations": {"path": world.data["stations"]},
            "satellite": {"path": world.data["satellite"], **biases},
        },
    )
    with_effects = Likelihood.with_effects
    monkeypatch.setattr(
        Likelihood, "with_effects", lambda *given: passes.append(1) or with_effects(*given)
    )

    def resumed(entries):
        passes.clear()
        return fit_store(setup, store, runner, Journal(entries, lambda _: None)), len(passes)

    entries = []
    whole, left = resumed(entries)
    for cut in (1, len(entries) // 3, len(entries) - 16, len(entries) - 5, len(entries)):
        again, needed = resumed(copy.deepcopy(entries[:cut]))
        assert (again.values, again.allowance) == (whole.values, whole.allowance)
        assert again.source_checks == whole.source_checks and needed < left
        left = needed
    assert left <= 2
