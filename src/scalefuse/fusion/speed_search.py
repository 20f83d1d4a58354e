"""How many metres a day counts as, for models that have no one speed.

A static pattern or a site offset asks for neighbours from the same places at other times, and a
quick component for other places at the same time. The divergence from the exact model is half the
sum of the log conditional variances, less a constant, so speeds are compared by that sum.
"""

from dataclasses import replace

import numpy as np

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.metric import Metric
from scalefuse.fusion.ordering import Ranking
from scalefuse.fusion.parameters import SITE_VARIANCE, Parameters
from scalefuse.fusion.partition import Plan, build_partition
from scalefuse.fusion.partition_sums import sum_partition
from scalefuse.fusion.sums import Request
from scalefuse.store.observations import ObservationStore

_ALIKE_SPEEDS = 16
"""Components whose speeds lie within this factor are served well by their average."""
_STEP, _MOST_STEPS = 2**1.5, 14
_PICKS, _TERMS_PER_PICK = 8, 125
_AS_GOOD, _PAST_THE_BEST = 0.002, 0.01
"""In log-likelihood per observation."""


def has_one_speed(parameters: Parameters, store: ObservationStore) -> bool:
    speeds = parameters.speeds
    has_offsets = (parameters.sources[:, SITE_VARIANCE] * store.summary.repeats).any()
    return not speeds.any() or (not has_offsets and speeds.max() <= _ALIKE_SPEEDS * speeds.min())


def search_speed(plan: Plan, request: Request, store: ObservationStore, runner: Runner) -> Metric:
    """The highest speed that is as good as any, going down from the fastest component's.

    Low speeds form a plateau on which a search from below would stay. Predictions away from the
    sites are poor there, which the likelihood does not show.
    """
    rows = (np.arange(_PICKS) + 0.5) / _PICKS * len(store)
    blocks, picks = np.unique(np.searchsorted(np.cumsum(store.counts), rows), return_counts=True)
    strides = np.maximum(store.counts[blocks] // (picks * _TERMS_PER_PICK), 1)
    samples = list(zip(blocks.tolist(), strides.tolist(), strict=True))
    tried: dict[Metric, float] = {}
    for step in range(_MOST_STEPS):
        metric = plan.metric.with_speed(request.parameters.speeds.max() / _STEP**step)
        found = runner.map(_divergence, samples, store, replace(plan, metric=metric), request)
        tried[metric] = float(np.average(found, weights=picks))
        if tried[metric] > min(tried.values()) + _PAST_THE_BEST:
            break
    enough = min(tried.values()) + _AS_GOOD
    return next((metric for metric in tried if tried[metric] <= enough), plan.metric)


def _divergence(
    sample: tuple[int, int], store: ObservationStore, plan: Plan, request: Request
) -> float:
    """Per term, up to a constant. The terms and their order are the same at every speed."""
    block, stride = sample
    plan = replace(plan, stride=stride)
    sums = sum_partition(build_partition(block, store, Ranking("separate-random"), plan), request)
    return sums.log_variances / sums.terms / 2
