"""The likelihood over a cluster: parameters out, small sums back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.covariances import SINGULAR_PIVOT
from scalefuse.fusion.likelihood.partition_sums import sum_partition
from scalefuse.fusion.likelihood.site_offsets import OffsetEstimates, SiteOffsets
from scalefuse.fusion.likelihood.sums import Sums, SumsRequest
from scalefuse.fusion.model.parameters import GAIN
from scalefuse.fusion.model.spec import Model
from scalefuse.fusion.model.trend import invert_information
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import choose_ordering, rank_observations
from scalefuse.fusion.neighbors.partition import Plan, build_partition
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import recorded

MOST_EXACT = 10_000
MOST_NEIGHBORS = 400
_MOST_SAMPLED_BLOCKS = 24
_WORK_OF_AREAS = 4
"""Roughly, of a block of them against a block of points."""


@recorded("Evaluation")
@dataclass(frozen=True)
class Evaluation:
    """The likelihood with the linear parameters at their best."""

    log_likelihood: float
    """Minus infinity where the covariance is singular."""
    gradient: Floats
    information: Floats
    """Of the unknowns, allowing for the linear parameters."""
    linear_step: Floats
    """From the request's linear parameters to the best."""
    joint_information: Floats
    """Of the unknowns, then the linear parameters."""

    @classmethod
    def of(cls, sums: Sums, request: SumsRequest) -> Self:
        trend, count = request.trend, len(sums.information)
        linear = slice(1, 1 + len(trend))
        inverse = invert_information(np.nan_to_num(sums.products[linear, linear]))[0]
        step = inverse @ sums.products[linear, 0]
        residual = np.concatenate([[1.0], -step])
        with_residual = sums.products[:, : linear.stop] @ residual
        deviance = (
            sums.log_variances
            + residual @ with_residual[: linear.stop]
            + sums.terms * np.log(2 * np.pi)
        )
        gradient = -(sums.by_log_variances + residual @ (residual @ sums.by_products)) / 2

        # Gains and linear parameters also move the mean: each along a combination of the columns.
        by_mean = np.zeros((len(sums.products), count + len(trend)))
        by_mean[linear, count:] = np.eye(len(trend))
        if request.unknowns is not None:
            gains = request.unknowns.source_columns[list(trend.scaled_sources), GAIN]
            by_mean[:, gains] = trend.mean_by_gains(step)
        joint = by_mean.T @ sums.products @ by_mean
        joint[:count, :count] += sums.information
        information = (
            joint[:count, :count] - joint[:count, count:] @ inverse @ joint[count:, :count]
        )
        sound = (
            sums.least_pivot > SINGULAR_PIVOT and np.isfinite(deviance) and np.isfinite(joint).all()
        )
        gradient += by_mean[:, :count].T @ with_residual
        return cls(float(-deviance / 2) if sound else -np.inf, gradient, information, step, joint)


def is_exact(model: Model, observations: int) -> bool:
    """Whether every observation is conditioned on all earlier ones. Refuses what is too large."""
    exact = model.neighbors == "all" or model.neighbors >= observations - 1
    if exact and observations > MOST_EXACT:
        raise InputError(
            f'model.neighbors = "all" takes at most {MOST_EXACT:,} observations, and there are '
            f"{observations:,}. Give a number such as 30, or narrow the domain."
        )
    if not exact and int(model.neighbors) > MOST_NEIGHBORS:
        raise InputError(
            f'model.neighbors is {model.neighbors}. Give at most {MOST_NEIGHBORS}, or "all".'
        )
    return exact


@dataclass(frozen=True)
class Likelihood:
    """Batches of partitions that the workers hold, and the task that sums one."""

    runner: Runner
    partitions: list[Any]
    task: Callable[[Any, SumsRequest], Sums]
    offsets: SiteOffsets | None = None

    @classmethod
    def plan(
        cls,
        runner: Runner,
        store: ObservationStore,
        model: Model,
        metric: Metric,
        *,
        per_site: int | None = None,
        sample: int | None = None,
        offset_sources: Sequence[int] = (),
    ) -> Self:
        """With a `sample`, about that many terms in random order stand in for all.

        `offset_sources` are those that have a site variance.
        """
        if is_exact(model, len(store)):
            from scalefuse.fusion.likelihood.exact import sum_exactly

            return cls(runner, runner.hold_batches(ObservationStore.read_all, [store]), sum_exactly)
        blocks = list(store.blocks)
        ordering = (
            choose_ordering(model.ordering, len(store)) if sample is None else "separate-random"
        )
        if sample is not None:
            blocks = _spread(store)
        (offsets,) = (
            runner.map(SiteOffsets.of, [store], offset_sources) if offset_sources else [None]
        )
        integrated = () if offsets is None else offsets.sources.tolist()
        plan = Plan.of(model, metric, set(offset_sources) - set(integrated))
        plan = replace(
            plan, per_site=per_site or plan.per_site, sampled_terms=sample and sample // len(blocks)
        )
        (ranking,) = runner.hold(rank_observations, [ordering], store, metric)
        # Points last, so a round ends on short tasks; near blocks stay together, for the cache.
        blocks.sort(key=lambda block: not store.areal[block])
        work = np.where(store.areal[blocks], _WORK_OF_AREAS, 1).tolist()
        partitions = runner.hold_batches(build_partition, blocks, store, ranking, plan, work=work)
        return cls(runner, partitions, sum_partition, offsets if integrated else None)

    def evaluate(self, request: SumsRequest) -> Evaluation:
        sums = self._sums(request)
        with np.errstate(all="ignore"):
            return Evaluation.of(
                self.offsets.integrate(sums, request) if self.offsets else sums, request
            )

    def estimate_offsets(self, request: SumsRequest) -> OffsetEstimates | None:
        return self.offsets.estimate(self._sums(request), request) if self.offsets else None

    def _sums(self, request: SumsRequest) -> Sums:
        sent = self.offsets.given(request) if self.offsets else request
        return self.runner.total(self.task, self.partitions, sent)


def _spread(store: ObservationStore) -> list[int]:
    """Blocks from all over the store, of points and of areas alike."""
    chosen = []
    for areal in np.unique(store.areal):
        blocks = np.flatnonzero(store.areal == areal)
        places = np.linspace(0, len(blocks) - 1, _MOST_SAMPLED_BLOCKS).astype(int)
        chosen += blocks[np.unique(places)].tolist()
    return chosen
