"""The Vecchia likelihood as published, compiled: every node pair of every set, one by one."""

import math
from dataclasses import replace

import numba
import numpy as np

from benchmarks.measuring import median_seconds
from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.factor.partition_sums import sum_partition
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import rank_observations
from scalefuse.fusion.neighbors.partition import Partition, Plan, build_partition
from scalefuse.fusion.result.fitted import FittedModel

NEIGHBORS = 60
_TERMS_PER_BLOCK = 64


@numba.njit(nogil=True, fastmath=True)
def _log_variances(
    members: Ints,
    offsets: Ints,
    nodes: Floats,
    amplitudes: Floats,
    inverse_squares: Floats,
    noise: Floats,
) -> float:
    total = 0.0
    for term in range(len(members)):
        rows = members[term][members[term] >= 0]
        matrix = np.diag(noise[rows])
        for a in range(len(rows)):
            for b in range(a + 1):
                entry = 0.0
                for i in range(offsets[rows[a]], offsets[rows[a] + 1]):
                    for k in range(offsets[rows[b]], offsets[rows[b] + 1]):
                        space = (nodes[i, 0] - nodes[k, 0]) ** 2 + (nodes[i, 1] - nodes[k, 1]) ** 2
                        time = (nodes[i, 3] - nodes[k, 3]) ** 2
                        for j in range(len(inverse_squares)):
                            distance = math.sqrt(
                                space * inverse_squares[j, 0] + time * inverse_squares[j, 1]
                            )
                            entry += amplitudes[i, j] * amplitudes[k, j] * math.exp(-distance)
                matrix[a, b] = matrix[b, a] = matrix[a, b] + entry
        total += 2 * math.log(np.linalg.cholesky(matrix)[-1, -1])
    return total


def _plain(partition: Partition, parameters: p.Parameters) -> float:
    rows, components = partition.rows, parameters.components
    gain = np.repeat(parameters.sources[rows.source, p.GAIN], rows.node_counts)
    amplitudes = parameters.mixing_weights(rows.nodes[:, 5:]) * np.sqrt(components[:, p.VARIANCE])
    amplitudes *= (rows.nodes[:, 4] * gain)[:, None]
    inverse_squares = components[:, [p.RANGE, p.TIME_RANGE]] ** -2
    noise = parameters.sources[rows.source, p.ERROR_VARIANCE]
    return _log_variances(
        partition.members, rows.offsets, rows.nodes, amplitudes, inverse_squares, noise
    )


def plain_likelihood_seconds(fitted: FittedModel, runner: Runner) -> float:
    """Timed on a sample of each block, scaled to all terms, and split perfectly over the cores.

    Neighbours are the nearest in space under separate maxmin; finding them is not counted.
    """
    store, parameters = fitted.store, fitted.parameters
    metric = Metric.of(parameters, store.summary, space_only=True)
    ranking = rank_observations("separate-maxmin", store, metric)
    plan = replace(Plan.nearest(metric, NEIGHBORS), sampled_terms=_TERMS_PER_BLOCK)
    seconds = 0.0
    for block in store.blocks:
        partition = build_partition(block, store, ranking, plan)
        ours = sum_partition(partition, SumsRequest(parameters, fitted.trend, None)).log_variances
        assert math.isclose(_plain(partition, parameters), ours, rel_tol=1e-9)
        sampled = median_seconds(lambda sample=partition: _plain(sample, parameters), repeats=1)
        seconds += sampled * store.counts[block] / len(partition.members)
    return seconds / runner.cores
