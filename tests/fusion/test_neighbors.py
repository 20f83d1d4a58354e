"""Orderings and neighbour sets against brute force."""

from itertools import pairwise
from typing import get_args

import dense_reference as dense
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.ingest import block_tree
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.model.spec import Ordering
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import rank_observations
from scalefuse.fusion.neighbors.partition import Plan
from scalefuse.fusion.neighbors.search import NO_LIMIT, NeighborSearch
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.kernels.search.nearest import improve_nearest
from scalefuse.store.rows import Rows

METRIC = Metric(7e3, 0.2, -0.4)
JOB = {
    "domain": {"crs": "local", "step": "1 d", "node_spacing": "10 km"},
    "sources": {
        "s": {
            "path": dense.stations(12, 8),
            "value": "value",
            "error_variance": 0.1,
            "site_variance": 0,
        },
        "p": {"path": dense.pixels(5, 8, 20e3), "error_variance": 0.1, "site_variance": 0},
    },
}
FIXED = {
    "coefficients": [0],
    "covariance": [{"variance": 1, "range": "30 km", "time_range": "4 d"}],
}


def ranked_rows(store, ranking):
    rows = Rows.join([store.read(block) for block in store.blocks])
    ranks = np.concatenate([ranking.of_block(store, block) for block in store.blocks])
    assert len(set(ranks)) == len(ranks)
    return rows.take(np.argsort(ranks))


def brute_force(points, sites, row, count, per_site):
    nearest = np.argsort(((points[:row] - points[row]) ** 2).sum(axis=1), kind="stable").tolist()
    within_share = [
        n for k, n in enumerate(nearest) if (sites[nearest[:k]] == sites[n]).sum() < per_site
    ]
    return list(dict.fromkeys(within_share[:count] + nearest))[:count]


@pytest.mark.parametrize("ordering", get_args(Ordering)[1:])
def test_likelihood_is_the_product_of_conditionals_on_the_nearest_predecessors(
    ordering, ingested, runner, monkeypatch
):
    monkeypatch.setattr(block_tree, "BLOCK_ROWS", 40)
    setup, store = ingested(**JOB, model=FIXED | {"ordering": ordering, "neighbors": 6})
    rows = ranked_rows(store, rank_observations(ordering, store, METRIC))
    assert len(store.blocks) > 4
    assert (np.diff(rows.node_counts) >= 0).all() == ordering.startswith("separate")
    if ordering == "time":
        assert (np.lexsort([rows.node_counts, rows.days]) == np.arange(len(rows))).all()

    supports = np.split(rows.nodes[:, [0, 1, 3]], rows.offsets[1:-1])
    matrix = dense.support_covariance(
        supports, lambda a, b: dense.node_covariance(a, b, 1, 30e3, 4)
    )
    matrix += 0.1 * np.eye(len(rows))
    points, expected = METRIC.scale(rows.centre), 0.0
    for row in range(len(rows)):
        given = brute_force(points, rows.site, row, 6, 6)
        weights = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given, row])
        variance, residual = (
            matrix[row, row] - weights @ matrix[given, row],
            rows.latent[row] - weights @ rows.latent[given],
        )
        expected -= (np.log(2 * np.pi * variance) + residual**2 / variance) / 2

    start = Start.of(setup, store, measure_scales(store))
    ours = Likelihood.of(runner, store, Plan.nearest(METRIC, 6), ordering).evaluate(
        SumsRequest(start.parameters, start.trend, None)
    )
    assert ours.log_likelihood == pytest.approx(expected, abs=1e-8)


def test_each_ordering_follows_its_rule(ingested):
    _, store = ingested(**JOB)
    coordinate, middleout, maxmin = (
        METRIC.scale(ranked_rows(store, rank_observations(f"joint-{rule}", store, METRIC)).centre)
        for rule in ("coordinate", "middleout", "maxmin")
    )
    assert (np.diff(coordinate.sum(axis=1)) >= 0).all()
    assert (np.diff(np.linalg.norm(middleout - middleout.mean(axis=0), axis=1)) >= -1e-6).all()
    np.testing.assert_array_equal(maxmin[0], middleout[0])
    distances = cdist(maxmin, maxmin)
    for row in range(1, len(maxmin)):
        clearances = distances[row:, :row].min(axis=1)
        assert clearances[0] == pytest.approx(clearances.max())


def test_a_year_at_one_station_does_not_fill_the_set(ingested):
    _, store = ingested(
        domain=JOB["domain"], sources={"s": {"path": dense.stations(6, 365), "value": "value"}}
    )
    metric = Metric(1.0)
    search = NeighborSearch(store, metric, rank_observations("joint-random", store, metric))
    found = search.nearest(metric.scale(store.read(0).centre[:1]), NO_LIMIT, 30, 10)
    assert np.unique(store.gather(found[0, 0]).site, return_counts=True)[1].tolist() == [10, 10, 10]


@pytest.mark.parametrize("seed", range(40))
def test_lists_are_those_of_brute_force_however_the_points_are_split(seed):
    """On lattices, with many ties; and with distances that single precision cannot tell apart."""
    rng = np.random.default_rng(seed)
    size, count = rng.choice([1, 40, 700, 3000]), rng.choice([1, 7, 30, 200])
    per_site, sites = (
        rng.choice([count, count, 2, 9]),
        rng.integers(rng.choice([3, 60, 9999]), size=size),
    )
    scale = np.array([1, 1, seed % 2, rng.choice([1e-7, 0.1, 1, 300])])
    points = rng.integers(12, size=(9999, 4)).astype(float)[sites]
    points[:, 3] = rng.integers(50, size=size)
    points, ranks = points * scale, rng.permutation(size)
    queries = rng.integers(-3, 15, size=(30, 4)) * scale
    limits = rng.integers(2 * size, size=len(queries))

    distances, found = np.full((30, count), np.inf), np.full((30, 3, count), -1)
    cuts = np.unique([0, *rng.integers(size, size=seed % 4), size])
    for first, end in pairwise(cuts):
        tree = Tree.of(points[first:end], ranks[first:end], sites[first:end], first)
        improve_nearest(tree.columns, queries, limits, per_site, distances, found)

    for query, limit, lists, own in zip(queries, limits, found, distances, strict=True):
        squares = sum((points - query).T ** 2)
        order = np.lexsort([ranks, squares])
        order = pd.Series(order[ranks[order] < limit])
        expected = order.groupby(sites[order]).head(per_site).to_numpy()[:count]
        padding = (0, count - len(expected))
        for tags, tag in zip(lists, (np.arange(size), ranks, sites), strict=True):
            np.testing.assert_array_equal(tags, np.pad(tag[expected], padding, constant_values=-1))
        np.testing.assert_array_equal(
            own, np.pad(squares[expected], padding, constant_values=np.inf)
        )


def test_a_query_at_no_finite_distance_finds_nothing():
    tree = Tree.of(np.random.default_rng(0).random((300, 4)))
    queries = np.array([0.5, 1e200, np.inf, np.nan, 0.5])[:, None] * np.ones(4)
    found = tree.nearest(queries, np.full(5, NO_LIMIT), 9)
    assert (found >= 0).sum(axis=1).tolist() == [9, 0, 0, 0, 9]


@pytest.mark.parametrize("within", [0.05, 0.3, np.inf])
def test_distances_are_those_of_brute_force_within_their_bound(within):
    points, queries = np.random.default_rng(0).random((2, 300, 4))
    nearest = cdist(queries, points).min(axis=1)
    found = Tree.of(points).distances(queries, within)
    np.testing.assert_allclose(found, np.where(nearest < within, nearest, np.inf))
