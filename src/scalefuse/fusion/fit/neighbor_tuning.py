"""How to divide a set between other times at the same place and other places at the same time.

A static pattern, a site offset or a slow and noisy record asks for the first, and a quick component
for the second. The divergence from the exact model is half the sum of the log conditional
variances, less a constant, so choices are compared by that sum.
"""

from dataclasses import replace

import numpy as np

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.likelihood.partition_sums import sum_partition
from scalefuse.fusion.likelihood.sums import SumsRequest
from scalefuse.fusion.model.parameters import SITE_VARIANCE, Parameters
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.partition import Plan, build_partition
from scalefuse.store.observations import ObservationStore

_ALIKE_SPEEDS = 16
"""Components whose speeds lie within this factor are served well by their average."""
_STEP, _MOST_STEPS = 2**1.5, 14
_LARGER_SHARE = 5 / 6
_PICKS, _TERMS_PER_PICK = 8, 125
_AS_GOOD, _PAST_THE_BEST, _WORTH_A_LARGER_SHARE = 0.002, 0.01, 0.0005
"""In log-likelihood per observation."""


def has_one_speed(parameters: Parameters, store: ObservationStore) -> bool:
    speeds = _speeds(parameters)
    has_offsets = (parameters.sources[:, SITE_VARIANCE] * store.summary.repeats).any()
    return not speeds.any() or (not has_offsets and speeds.max() <= _ALIKE_SPEEDS * speeds.min())


def search_speed(
    plan: Plan, request: SumsRequest, store: ObservationStore, runner: Runner
) -> Metric:
    """The highest speed that is as good as any, going down from the fastest component's.

    Low speeds form a plateau on which a search from below would stay. Predictions away from the
    sites are poor there, which the likelihood does not show.
    """
    tried: dict[Metric, float] = {}
    for step in range(_MOST_STEPS):
        metric = plan.metric.with_speed(_speeds(request.parameters).max() / _STEP**step)
        tried[metric] = _divergence(replace(plan, metric=metric), request, store, runner)
        if tried[metric] > min(tried.values()) + _PAST_THE_BEST:
            break
    enough = min(tried.values()) + _AS_GOOD
    return next((metric for metric in tried if tried[metric] <= enough), plan.metric)


def choose_per_site(
    plan: Plan, request: SumsRequest, store: ObservationStore, runner: Runner
) -> int:
    """The plan's share for one site, or a larger one where the other sites tell little."""
    larger = replace(plan, per_site=max(int(_LARGER_SHARE * plan.neighbors), plan.per_site))
    usual, other = (_divergence(each, request, store, runner) for each in (plan, larger))
    return larger.per_site if other < usual - _WORTH_A_LARGER_SHARE else plan.per_site


def _divergence(plan: Plan, request: SumsRequest, store: ObservationStore, runner: Runner) -> float:
    """Per term, up to a constant. The terms and their order are the same for every plan."""
    rows = (np.arange(_PICKS) + 0.5) / _PICKS * len(store)
    blocks, picks = np.unique(np.searchsorted(np.cumsum(store.counts), rows), return_counts=True)
    strides = np.maximum(store.counts[blocks] // (picks * _TERMS_PER_PICK), 1)
    samples = list(zip(blocks.tolist(), strides.tolist(), strict=True))
    found = runner.map(_block_divergence, samples, store, plan, request)
    return float(np.average(found, weights=picks))


def _block_divergence(
    sample: tuple[int, int], store: ObservationStore, plan: Plan, request: SumsRequest
) -> float:
    block, stride = sample
    plan = replace(plan, stride=stride)
    sums = sum_partition(build_partition(block, store, Ranking("separate-random"), plan), request)
    return sums.log_variances / sums.terms / 2


def _speeds(parameters: Parameters) -> np.ndarray:
    return parameters.components[:, 1] / parameters.components[:, 2]
