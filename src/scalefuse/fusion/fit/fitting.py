"""Maximum likelihood: rough steps on a sample, then all terms with well-scaled neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.covariances import JITTER, gains_from_single_precision
from scalefuse.fusion.fit import uncertainty
from scalefuse.fusion.fit.neighbor_tuning import choose_per_site, has_one_speed, search_speed
from scalefuse.fusion.fit.optimizer import Progress, Scoring
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.likelihood.evaluation import Evaluation, Likelihood, is_exact
from scalefuse.fusion.likelihood.site_offsets import SiteOffsets
from scalefuse.fusion.likelihood.sums import SumsRequest
from scalefuse.fusion.model.parameters import SITE_VARIANCE, Parameters
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.partition import Plan
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.progress import log, progress_bar
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import recorded

_SAMPLE_SHARE, _FEWEST_SAMPLED, _MOST_SAMPLED = 0.125, 6_000, 50_000
_ROUGH_TOLERANCE, _MOST_ROUGH_STEPS = 0.3, 40
_MOST_PLANS = 3
_MOST_FOR_EXACT_REPLANNING = 20_000


@recorded("FitState")
@dataclass(frozen=True)
class FitState:
    """Where a fit stands. Going on from it gives the same result as never having stopped."""

    stage: int
    """0 on the sample; then 1, 2, ... for each choice of neighbours."""
    metric: Metric
    vector: Floats
    progress: Progress | None = None
    """None until the stage's first evaluation."""
    jitter: float = 0.0
    earlier_steps: int = 0
    per_site: int | None = None
    """The most neighbours from one site, where that was chosen for these parameters."""


def fit_store(
    setup: Setup,
    store: ObservationStore,
    runner: Runner,
    *,
    resume: FitState | None = None,
    after_step: Callable[[FitState], None] = lambda _: None,
) -> FittedModel:
    """Estimate what the setup leaves free. `after_step` may save the state for `resume`."""
    exact = is_exact(setup.model, len(store))
    uncertainty.check_fit_is_possible(setup, store)
    (scales,) = runner.map(measure_scales, [store])
    fit = _Fit(setup, store, runner, Start.of(setup, store, scales), after_step)
    unknowns = fit.start.unknowns
    state = resume or fit.first_state()
    while True:
        likelihood = fit.plan(state)
        state = fit.climb(likelihood, state)
        assert state.progress is not None
        if not len(unknowns) or (state.stage > 0 and (exact or state.stage >= _MOST_PLANS)):
            return fit.finish(likelihood, state)
        metric, per_site = fit.tune_neighbors(unknowns.to_parameters(state.vector))
        if len(store) <= _MOST_FOR_EXACT_REPLANNING:
            is_alike = not metric.steps_from(state.metric) and per_site == state.per_site
        else:
            is_alike = metric.steps_from(state.metric) <= 1
        if state.stage > 0 and is_alike:
            return fit.finish(likelihood, state)
        steps = state.earlier_steps + state.progress.steps
        state = FitState(state.stage + 1, metric, state.vector, None, state.jitter, steps, per_site)
        del likelihood  # frees the workers' memory for the next plan


@dataclass(frozen=True)
class _Fit:
    setup: Setup
    store: ObservationStore
    runner: Runner
    start: Start
    after_step: Callable[[FitState], None]

    @property
    def tolerance(self) -> float:
        """In log-likelihood. At 0.01 every estimate is within a seventh of its standard error."""
        return float(np.clip(1e-7 * len(self.store), 1e-5, 0.01))

    @property
    def single_precision(self) -> bool:
        return gains_from_single_precision(len(self.store), int(self.store.summary.nodes))

    @property
    def offset_sources(self) -> list[int]:
        return np.flatnonzero(self.start.parameters.sources[:, SITE_VARIANCE]).tolist()

    @cached_property
    def integrated_offsets(self) -> SiteOffsets:
        if not self.offset_sources:
            return SiteOffsets.of(self.store, [])
        (offsets,) = self.runner.map(SiteOffsets.of, [self.store], self.offset_sources)
        return offsets

    def rough_metric(self, parameters: Parameters) -> Metric:
        space_only = self.setup.model.neighbor_distance == "space"
        return Metric.of(parameters, self.store.summary, space_only=space_only)

    def first_state(self) -> FitState:
        """Neighbours tuned to mere starting values could hide what would correct those."""
        unknowns = self.start.unknowns
        vector = unknowns.to_vector(unknowns.template)
        if not len(unknowns):
            metric, per_site = self.tune_neighbors(unknowns.template)
            return FitState(1, metric, vector, per_site=per_site)
        stage = int(is_exact(self.setup.model, len(self.store)))
        return FitState(stage, self.rough_metric(unknowns.template), vector)

    def tune_neighbors(self, parameters: Parameters) -> tuple[Metric, int | None]:
        model, store, metric = self.setup.model, self.store, self.rough_metric(parameters)
        in_space = model.neighbor_distance == "space" or store.summary.has_one_time
        if in_space or is_exact(model, len(store)):
            return metric, None
        # Offsets that are integrated out ask nothing of the neighbours.
        offsets = self.integrated_offsets
        parameters = offsets.without_variances(parameters)
        plan = Plan.of(model, metric, set(self.offset_sources) - set(offsets.sources.tolist()))
        request = SumsRequest(parameters, self.start.trend, None, self.single_precision, JITTER)
        if not has_one_speed(parameters, store):
            plan = replace(plan, metric=search_speed(plan, request, store, self.runner))
        if not store.summary.repeats.any():
            return plan.metric, None
        return plan.metric, choose_per_site(plan, request, store, self.runner)

    def plan(self, state: FitState) -> Likelihood:
        sample = int(np.clip(_SAMPLE_SHARE * len(self.store), _FEWEST_SAMPLED, _MOST_SAMPLED))
        return Likelihood.plan(
            self.runner,
            self.store,
            self.setup.model,
            state.metric,
            per_site=state.per_site,
            sample=None if state.stage else sample,
            offset_sources=self.offset_sources,
        )

    def request(self, vector: Floats, jitter: float, *, derivatives: bool = True) -> SumsRequest:
        unknowns = self.start.unknowns
        wanted = unknowns if derivatives and len(unknowns) else None
        single = self.single_precision and len(unknowns) > 0
        return SumsRequest(unknowns.to_parameters(vector), self.start.trend, wanted, single, jitter)

    def climb(self, likelihood: Likelihood, state: FitState) -> FitState:
        if state.progress is None:
            state = self._begin(likelihood, state)
        assert state.progress is not None
        jitter, start = state.jitter, self.start
        proportional = np.arange(len(start.units)) >= start.unknowns.of_components.sum()
        scoring = Scoring(
            lambda v: likelihood.evaluate(self.request(v, jitter)),
            start.lower,
            start.upper,
            start.units,
            proportional,
        )
        most_steps = self.setup.model.max_iterations - state.earlier_steps
        limits = (
            (self.tolerance, most_steps)
            if state.stage
            else (_ROUGH_TOLERANCE, min(_MOST_ROUGH_STEPS, most_steps // 2))
        )
        with progress_bar("Fitting" if state.stage else "Fitting a sample", None) as advance:
            for progress in scoring.climb(state.progress, *limits):
                state = replace(state, vector=progress.vector, progress=progress)
                log.debug(
                    "stage %d, step %d: log-likelihood %.4f, %.3g to gain, radius %.2g",
                    state.stage, progress.steps, progress.evaluation.log_likelihood,
                    progress.promised, progress.radius,
                )  # fmt: skip
                self.after_step(state)
                advance()
        return state

    def _begin(self, likelihood: Likelihood, state: FitState) -> FitState:
        vector = state.vector
        if self.setup.model.optimizer == "annealing" and state.stage == 1 and len(vector):
            from scalefuse.fusion.fit.annealing import anneal

            def value(trial: Floats) -> float:
                return likelihood.evaluate(
                    self.request(trial, state.jitter, derivatives=False)
                ).log_likelihood

            vector = anneal(value, vector, self.start)
        for jitter in sorted({state.jitter, JITTER}):
            evaluation = likelihood.evaluate(self.request(vector, jitter))
            if np.isfinite(evaluation.log_likelihood):
                return replace(
                    state, vector=vector, progress=Progress(vector, evaluation), jitter=jitter
                )
        raise InputError(
            "the likelihood cannot be computed: the covariance is singular or the numbers "
            "overflow. Give the sources an error_variance above 0, and check the size of the "
            "values and parameters."
        )

    def finish(self, likelihood: Likelihood, state: FitState) -> FittedModel:
        assert state.progress is not None
        evaluation: Evaluation = state.progress.evaluation
        request = self.request(state.vector, state.jitter, derivatives=False)
        final = evaluation
        if request.single_precision:
            final = likelihood.evaluate(replace(request, single_precision=False))
        converged = state.progress.promised < self.tolerance or uncertainty.is_at_rounding_limit(
            state.progress
        )
        count, trend = len(state.vector), self.start.trend
        parameters = trend.moved(request.parameters, final.linear_step)
        findings = uncertainty.Findings(self.setup, self.store, self.start, state.progress)
        warnings = findings.warnings(
            converged, state.jitter, state.earlier_steps + state.progress.steps
        )
        for warning in warnings:
            log.warning(warning)
        return FittedModel(
            setup=self.setup,
            store=self.store,
            parameters=parameters,
            trend=trend,
            linear_information=evaluation.joint_information[count:, count:],
            metric=state.metric,
            jitter=state.jitter,
            log_likelihood=final.log_likelihood,
            observations=len(self.store),
            estimated_parameters=count + len(trend),
            converged=bool(converged),
            iterations=state.earlier_steps + state.progress.steps,
            standard_errors=findings.standard_errors(),
            warnings=warnings,
            site_offsets=likelihood.estimate_offsets(replace(request, parameters=parameters)),
        )
