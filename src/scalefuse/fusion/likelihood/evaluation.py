"""The likelihood over a cluster: parameters out, small sums back."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self, cast

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.runner import Result, Runner
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.by_place import is_separable
from scalefuse.fusion.covariance.covariances import SINGULAR_PIVOT
from scalefuse.fusion.effects.lanczos import UnsolvedError
from scalefuse.fusion.effects.posterior import Posterior, Solved
from scalefuse.fusion.factor.partition_sums import sum_partition, sum_plainly
from scalefuse.fusion.factor.place_sums import sum_derivatives, sum_places
from scalefuse.fusion.factor.sums import Derivatives, PlaceSums, Solution, Sums, SumsRequest
from scalefuse.fusion.likelihood.lasting import Lasting, Shares
from scalefuse.fusion.model.parameters import GAIN
from scalefuse.fusion.model.spec import Model
from scalefuse.fusion.model.trend import invert_information
from scalefuse.fusion.neighbors.ordering import rank_observations
from scalefuse.fusion.neighbors.partition import Partition, Plan, build_partition
from scalefuse.fusion.rows.places import NO_PLACES, PlaceIndex
from scalefuse.fusion.rows.working import AS_READ, Working
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import encode, recorded
from scalefuse.store.rows import Rows
from scalefuse.store.versions import fingerprint
from scalefuse.thresholds import PROBES_IN_FITTING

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
    def singular(cls, request: SumsRequest) -> Self:
        count, linear = len(request.unknowns or ()), len(request.trend)
        return cls(
            -np.inf, np.zeros(count), np.eye(count), np.zeros(linear), np.eye(count + linear)
        )

    @classmethod
    def of(cls, sums: Sums, request: SumsRequest) -> Self:
        trend, count = request.trend, len(sums.information)
        linear = slice(1, 1 + len(trend))
        residual, inverse = sums.residual(len(trend))
        step = -residual[1:]
        with_residual = sums.products[:, : linear.stop] @ residual
        deviance = (
            sums.log_variances
            + residual @ with_residual[: linear.stop]
            + sums.terms * np.log(2 * np.pi)
        )
        gradient = -(sums.by_log_variances + residual @ (residual @ sums.by_products)) / 2
        integrated = 1 + np.flatnonzero(trend.is_shrunk | request.restricted)
        if len(integrated) and np.isfinite(sums.products).all():
            # A separable model's terms leave their share out of this gradient; it is tiny.
            own = np.ix_(integrated, integrated)
            covariance = (
                inverse if request.restricted else invert_information(sums.products[own])[0]
            )
            deviance += _log_volume(sums.products[own], covariance)
            gradient -= np.tensordot(covariance, sums.by_products[own], 2) / 2
            gradient -= _volume_by_gains(sums.products, covariance, integrated, request)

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


def _volume_by_gains(
    products: Floats, covariance: Floats, integrated: Ints, request: SumsRequest
) -> Floats:
    """Half the derivative of the log volume, through the design columns that the gains scale."""
    trend, found = request.trend, np.zeros(len(request.unknowns or ()))
    scaled = np.flatnonzero(integrated <= trend.coefficient_count)
    for number, source in enumerate(trend.scaled_sources if request.unknowns else ()):
        assert request.unknowns is not None
        own = 1 + len(trend) + number * (1 + trend.coefficient_count) + integrated[scaled]
        changes = products[np.ix_(own, integrated)]
        found[request.unknowns.source_columns[source, GAIN]] = np.sum(covariance[scaled] * changes)
    return found


def _log_volume(information: Floats, inverse: Floats) -> float:
    """The log determinant, over the directions that the generalised `inverse` knows."""
    rank, scale = round(float(np.sum(information * inverse))), np.sqrt(information.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    values = np.linalg.eigvalsh(information / np.outer(scale, scale))[::-1]
    return float(np.log(values[:rank]).sum() + 2 * np.log(scale).sum())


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
    store: ObservationStore
    hold: Callable[[], list[Any]]
    """Builds the partitions. A resumed fit has no need of those of the stages that are done."""
    task: Callable[..., Sums]
    lasting: Lasting | None = None
    working: Working = AS_READ
    """These replace the values that the partitions hold."""

    @classmethod
    def exact(cls, runner: Runner, store: ObservationStore) -> Self:
        from scalefuse.fusion.likelihood.exact import sum_exactly

        hold = partial(runner.hold_batches, ObservationStore.read_all, [store])
        return cls(runner, store, cache(hold), sum_exactly)

    @classmethod
    def of(
        cls,
        runner: Runner,
        store: ObservationStore,
        plan: Plan,
        ordering: str,
        *,
        sample: int | None = None,
        lasting: Lasting | None = None,
    ) -> Self:
        """With a `sample`, about that many terms stand in for all."""
        blocks = list(store.blocks)
        if sample is not None:
            blocks = _spread(store)
            plan = replace(plan, sampled_terms=max(sample // len(blocks), 1))
        # Points last, so a round ends on short tasks; near blocks stay together, for the cache.
        blocks.sort(key=lambda block: not store.areal[block])
        work = np.where(store.areal[blocks], _WORK_OF_AREAS, 1).tolist()

        def hold() -> list[Any]:
            metric = plan.candidates[0].metric
            (ranking,) = runner.hold(rank_observations, [ordering], store, metric)
            return runner.hold_batches(build_partition, blocks, store, ranking, plan, work=work)

        return cls(runner, store, cache(hold), sum_partition, lasting)

    @property
    def partitions(self) -> list[Any]:
        return self.hold()

    def total(self, task: Callable[..., Result], *shared: Any) -> Result:
        if len(self.working):
            return self.runner.total(_reworked, self.partitions, task, self.working, *shared)
        return self.runner.total(task, self.partitions, *shared)

    @property
    def is_exact(self) -> bool:
        return self.task is not sum_partition

    @property
    def is_probed(self) -> bool:
        """Whether there are too many places for a probe each."""
        return self.lasting is not None and len(self.lasting.places) > PROBES_IN_FITTING

    def evaluate(self, request: SumsRequest) -> Evaluation:
        return self.with_effects(request)[0]

    def equations(self, request: SumsRequest) -> Evaluation:
        """Right only for the linear parameters, which need no probes."""
        return self.with_effects(request, 1 if self.is_probed else PROBES_IN_FITTING)[0]

    def with_effects(
        self, request: SumsRequest, probes: int = PROBES_IN_FITTING
    ) -> tuple[Evaluation, Solved | None]:
        """Also the posterior of the lasting effects, if those are integrated out."""
        sums: Sums | None
        solved, by_place = None, not self.is_exact and is_separable(request.parameters)
        if self.lasting:
            sums, solved = self._integrated(self.lasting, request, probes) or (None, None)
        elif by_place and request.unknowns:
            sums = self._in_two_passes(request)
        else:
            sums = self._in_one_pass(request).with_priors(request)
        if sums is None:
            return Evaluation.singular(request), None
        with np.errstate(all="ignore"):
            return Evaluation.of(sums, request), solved

    def evidence(self, request: SumsRequest) -> PlaceSums:
        """What the terms say of the lasting effects."""
        assert self.lasting is not None
        places = self.lasting.places
        changing = Shares(places, request).changing
        return self.total(sum_places, changing, places.index)

    def effects(self, request: SumsRequest) -> Floats | None:
        """Their posterior means, for the request's own trend."""
        if not self.lasting:
            return None
        posterior, evidence = self.posterior(request, 1)
        return posterior.means(evidence[:, :1])[:, 0]

    def posterior(self, request: SumsRequest, probes: int) -> tuple[Posterior, Floats]:
        """Of the lasting effects; and the evidence that it takes."""
        assert self.lasting is not None
        priors = self._beside.submit(self.lasting.prior, request.parameters)
        found = self.evidence(request)
        posterior = self.lasting.posterior(priors.result()[0], found, probes)
        return replace(posterior, runner=self.runner), found.at_places

    def _in_one_pass(self, request: SumsRequest) -> Sums:
        """The estimates may ask for the very sums that checked a climb's last step."""
        if request.unknowns:
            return self.total(self.task, request)
        numbers = request.parameters, *vars(request.trend).values(), request.jitter
        key = fingerprint(encode(numbers), request.single_precision)
        if vars(self).get("_asked") != key:
            vars(self).update(_sums=self.total(self.task, request), _asked=key)
        return cast(Sums, vars(self)["_sums"])

    def _in_two_passes(self, request: SumsRequest) -> Sums | None:
        """A separable model's gradient is one reverse pass, from the best residual."""
        sums = self.total(sum_plainly, request).with_priors(request)
        if not _is_sound(sums):
            return None
        nothing = np.empty((0, len(sums.products)))
        return replace(
            sums, **self._derivatives(request, sums, NO_PLACES, nothing, nothing)._asdict()
        )

    def _integrated(
        self, lasting: Lasting, request: SumsRequest, probes: int
    ) -> tuple[Sums, Solved] | None:
        """The places' own work goes on beside the passes, where it can."""
        shares = Shares(lasting.places, request)
        priors = self._beside.submit(
            lasting.prior, request.parameters, shares.of_prior, request.single_precision
        )
        found, (prior, slopes) = self.evidence(request), priors.result()
        if not _is_sound(found.sums):
            return None
        posterior = replace(lasting.posterior(prior, found, probes), runner=self.runner)
        try:
            solved = posterior.solve(found.at_places)
            sums = replace(
                found.sums,
                log_variances=found.sums.log_variances + solved.log_determinant,
                products=found.sums.products - posterior.explained(found.at_places, solved.means),
            ).with_priors(request)
            residual, index = sums.residual(len(request.trend))[0], lasting.places.index
            of_prior = shares.of_prior and self._beside.submit(
                posterior.derivatives, solved, residual, slopes
            )
            of_terms = None
            if shares.changing.unknowns:
                of_terms = self._derivatives(shares.changing, sums, index, *solved[:2])
            joined = shares.joined(of_prior.result() if of_prior else None, of_terms)
        except UnsolvedError:
            return None
        return replace(sums, **joined._asdict()), solved

    @cached_property
    def _beside(self) -> ThreadPoolExecutor:
        """One thread throughout, as it keeps its scratch memory. It ends with this object."""
        return ThreadPoolExecutor(1)

    def _derivatives(
        self, request: SumsRequest, sums: Sums, places: PlaceIndex, means: Floats, root: Floats
    ) -> Derivatives:
        residual = sums.residual(len(request.trend))[0]
        solution = Solution(residual, places, means, root, sums.terms)
        if is_separable(request.parameters):  # other partitions see to their own precision
            request = request.precise_enough(sums)
        return self.total(sum_derivatives, request, solution).derivatives

    def log_variances(self, request: SumsRequest) -> float:
        """Per term, given the lasting effects. Half its excess is the divergence from exact."""
        changing = Shares(self.lasting.places, request).changing if self.lasting else request
        sums = self.total(self.task, changing)
        return sums.log_variances / sums.terms


def _reworked(
    held: Partition | Rows, task: Callable[..., Result], working: Working, *shared: Any
) -> Result:
    if isinstance(held, Rows):
        return task(working.put_into(held), *shared)
    return task(held.reworked(working), *shared)


def _is_sound(sums: Sums) -> bool:
    return bool(sums.least_pivot > SINGULAR_PIVOT and np.isfinite(sums.products).all())


def _spread(store: ObservationStore) -> list[int]:
    """Blocks from all over the store, of points and of areas alike."""
    chosen = []
    for areal in np.unique(store.areal):
        blocks = np.flatnonzero(store.areal == areal)
        places = np.linspace(0, len(blocks) - 1, _MOST_SAMPLED_BLOCKS).astype(int)
        chosen += blocks[np.unique(places)].tolist()
    return chosen
