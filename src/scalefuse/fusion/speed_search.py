"""How many metres a day counts as, for models that have no one speed.

A static pattern or a site offset asks for neighbours from the same places at other times, and a
quick component for other places at the same time. The divergence from the exact model is half the
sum of the log conditional variances, less a constant, so speeds are compared by that sum.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.metric import Metric
from scalefuse.fusion.ordering import Ranking
from scalefuse.fusion.parameters import RANGE, SITE_VARIANCE, TIME_RANGE, Parameters
from scalefuse.fusion.partition import Plan, build_partition
from scalefuse.fusion.partition_sums import sum_partition
from scalefuse.fusion.sums import Request
from scalefuse.store.observations import ObservationStore

_ALIKE_SPEEDS = 16
"""Components whose speeds lie within this factor are served well by their average."""
_STEP, _MOST_STEPS = 3, 6
"""Half-doublings in a step, and steps in one direction."""
_PICKS, _TERMS_PER_PICK = 8, 125
_LEAST_GAIN = 0.002
"""In log-likelihood per observation."""


def has_one_speed(parameters: Parameters, store: ObservationStore) -> bool:
    speeds = parameters.components[:, RANGE] / parameters.components[:, TIME_RANGE]
    has_offsets = (parameters.sources[:, SITE_VARIANCE] * store.summary.repeats).any()
    return not speeds.any() or (not has_offsets and speeds.max() <= _ALIKE_SPEEDS * speeds.min())


def search_speed(plan: Plan, request: Request, store: ObservationStore, runner: Runner) -> Metric:
    """From the plan's own speed, step downwards or else upwards for as long as that gains."""
    rows = (np.arange(_PICKS) + 0.5) / _PICKS * len(store)
    blocks, picks = np.unique(np.searchsorted(np.cumsum(store.counts), rows), return_counts=True)
    strides = np.maximum(store.counts[blocks] // (picks * _TERMS_PER_PICK), 1)
    samples = list(zip(blocks.tolist(), strides.tolist(), strict=True))

    @cache
    def divergence(steps: int) -> float:
        trial = replace(plan, metric=plan.metric.faster_by(steps * _STEP))
        return float(np.average(runner.map(_divergence, samples, store, trial, request), 0, picks))

    for direction in (-1, 1):
        steps = 0
        while (
            abs(steps) < _MOST_STEPS
            and divergence(steps + direction) < divergence(steps) - _LEAST_GAIN
        ):
            steps += direction
        if steps:
            break
    return plan.metric.faster_by(steps * _STEP)


def _divergence(
    sample: tuple[int, int], store: ObservationStore, plan: Plan, request: Request
) -> float:
    """Per term, up to a constant. The terms and their order are the same at every speed."""
    block, stride = sample
    plan = replace(plan, stride=stride)
    sums = sum_partition(build_partition(block, store, Ranking("separate-random"), plan), request)
    return sums.log_variances / sums.terms / 2
