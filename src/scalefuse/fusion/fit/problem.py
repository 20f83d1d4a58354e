"""One maximisation: a store, what is free in its model, and how to climb."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.covariances import JITTER, gains_from_single_precision
from scalefuse.fusion.effects.candidates import Candidates
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.journal import Journal
from scalefuse.fusion.fit.optimizer import Progress, Region, Scoring
from scalefuse.fusion.fit.priors import Priors
from scalefuse.fusion.fit.starting import Start, as_listed, measure_scales
from scalefuse.fusion.likelihood.evaluation import Evaluation, Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.effects import Effect
from scalefuse.fusion.model.parameter_table import Scales
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.observed.censored import Censored, on_the_scale
from scalefuse.fusion.observed.treatment import Treatment
from scalefuse.fusion.observed.views import Reworked
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.lasting import LastingPart
from scalefuse.store.observations import ObservationStore

ROUGH_TOLERANCE, MOST_ROUGH_STEPS = 0.3, 40
_VALUE_ERROR = 1.0
"""How far probes, or a partial gradient, may set values and gradients apart over a step."""
_SAMPLE_SHARE, _FEWEST_SAMPLED, _MOST_SAMPLED = 0.125, 6_000, 50_000


@dataclass(frozen=True)
class Problem:
    setup: Setup
    planner: Planner
    treatment: Treatment
    censored: Censored | None
    """In the planner's store they are draws. Likelihoods have their working values."""
    scales: Scales
    given: Parameters
    """NaN where a number is to be estimated."""
    first: Parameters | None = None
    """Where to start, as far as it is not NaN."""
    typical: Parameters | None = None
    """The modes of the priors; NaN for what has none."""
    candidates: Candidates | None = None
    """None where the job says how its terms act."""
    effects: tuple[Effect, ...] | None = None
    """Those of the trend, once some have been learned."""
    journal: Journal = field(default_factory=Journal)
    jitter: float = 0.0
    dispersion: float = 1.0
    """Differences of log-likelihood are taken as so many times less telling than they seem."""
    is_small_sample: bool = False
    """Then single precision would not repay the compiling of its kernels."""

    @classmethod
    def of(
        cls, setup: Setup, sound: ObservationStore, treatment: Treatment, runner: Runner
    ) -> Self:
        """For the model as the job lists it."""
        scale = setup.variable.as_found(sound.description.limits).on(treatment.transform).scale
        store, censored = on_the_scale(sound, scale, treatment.doubted, runner)
        scales, given = measure_scales(store, runner), as_listed(setup, store)
        planner = Planner(runner, store, setup.model)
        candidates = Candidates.of(setup, store, scales, runner) if setup.learns_effects else None
        given = replace(given, gaps=candidates.gaps if candidates else None)
        return cls(setup, planner, treatment, censored, scales, given, candidates=candidates)

    @property
    def store(self) -> ObservationStore:
        return self.planner.store

    @cached_property
    def start(self) -> Start:
        start = Start.of_model(self.given, self.store, self.scales, self.first)
        return replace(start, trend=replace(start.trend, effects=self.effects))

    @property
    def is_restricted(self) -> bool:
        """Whether the linear parameters are integrated out."""
        return self.typical is not None or bool(self.effects)

    @property
    def tolerance(self) -> float:
        """In log-likelihood. At 0.01 every estimate is within a seventh of its standard error."""
        if self.typical:
            most = thresholds.TOLERANCE_PER_UNKNOWN * len(self.start.unknowns)
            loose = min(thresholds.TOLERANCE_PER_ROW * len(self.store), most)
            return max(thresholds.CHOSEN_TOLERANCE, loose) * self.dispersion
        return float(np.clip(1e-7 * len(self.store), 1e-5, 0.01))

    @property
    def first_vector(self) -> Floats:
        start = self.start
        return np.clip(start.unknowns.to_vector(start.parameters), start.lower, start.upper)

    @property
    def sample_size(self) -> int:
        return int(np.clip(_SAMPLE_SHARE * len(self.store), _FEWEST_SAMPLED, _MOST_SAMPLED))

    @cached_property
    def priors(self) -> Priors | None:
        if not self.typical:
            return None
        lasting = self.planner.lasting(self.given)
        readings = len(self.store) / len(lasting.places) if lasting else 1.0
        return Priors.of(self.start.unknowns, self.typical, readings)

    def likelihood(self, guide: Parameters, sample: int | None = None) -> Likelihood:
        """A `sample` is of the terms; or in patches, where terms need more than their rows."""
        planner = self.planner
        if sample is not None and self.censored:
            planner, sample = planner.spread(sample), None
        elif sample is not None and planner.lasting(self.given):
            planner, sample = planner.in_patches(self.given, sample), None
        return self.working_on(planner.likelihood(guide, sample=sample, like=self.given))

    def working_on(self, likelihood: Likelihood) -> Likelihood:
        if not self.censored:
            return likelihood
        working = self.censored.working
        return replace(likelihood, store=Reworked.of(likelihood.store, working), working=working)

    def evaluate(self, likelihood: Likelihood, request: SumsRequest, vector: Floats) -> Evaluation:
        """What is maximised: the likelihood times any priors."""
        question = (
            request.parameters,
            request.trend.effects,
            request.jitter,
            not request.unknowns,
            likelihood.working.digest,
        )
        found = self.journal.recall(question, lambda: likelihood.evaluate(request))
        return self.with_priors(found, vector)

    def with_priors(self, found: Evaluation, vector: Floats) -> Evaluation:
        return self.priors.added_to(found, vector) if self.priors else found

    @property
    def _takes_single_precision(self) -> bool:
        nodes, is_climbed = int(self.store.summary.nodes), len(self.start.unknowns) > 0
        return (
            is_climbed
            and not self.is_small_sample
            and gains_from_single_precision(len(self.store), nodes)
        )

    def request(self, vector: Floats, *, derivatives: bool = True) -> SumsRequest:
        unknowns, single = self.start.unknowns, self._takes_single_precision
        wanted = unknowns if derivatives and len(unknowns) else None
        parameters, restricted = unknowns.to_parameters(vector), self.is_restricted
        return SumsRequest(parameters, self.start.trend, wanted, single, self.jitter, restricted)

    def begin(
        self, likelihood: Likelihood, vector: Floats, *, derivatives: bool = True
    ) -> tuple["Problem", Progress]:
        """The first evaluation, and the problem with any jitter that it needed."""
        for jitter in sorted({self.jitter, JITTER}):
            problem = self if jitter == self.jitter else replace(self, jitter=jitter)
            evaluation = problem.evaluate(
                likelihood, problem.request(vector, derivatives=derivatives), vector
            )
            if np.isfinite(evaluation.log_likelihood):
                return problem, Progress(vector, evaluation)
        raise InputError(
            "the likelihood cannot be computed: the covariance is singular or the numbers "
            "overflow. Give the sources an error_variance above 0, and check the size of the "
            "values and parameters."
        )

    def climb(
        self,
        likelihood: Likelihood,
        progress: Progress,
        tolerance: float,
        most_steps: int,
        *,
        is_final: bool = False,
    ) -> Iterator[Progress]:
        def evaluate(vector: Floats, *, derivatives: bool = True) -> Evaluation:
            return self.evaluate(likelihood, self.request(vector, derivatives=derivatives), vector)

        scoring = Scoring(
            evaluate,
            self.region,
            partial(evaluate, derivatives=False)
            if self._takes_single_precision and is_final
            else None,
            _VALUE_ERROR * bool(likelihood.is_probed or self.typical),
        )
        return scoring.climb(progress, tolerance, most_steps)

    @property
    def region(self) -> Region:
        start = self.start
        proportional = np.arange(len(start.units)) >= start.unknowns.of_components.sum()
        stays_positive = self.priors.applies & proportional if self.priors else False
        amounts = start.unknowns.amounts
        return Region(start.lower, start.upper, start.units, proportional, stays_positive, amounts)

    def unmoved(self, parameters: Parameters) -> Parameters:
        """With the linear parameters and the gaps of this problem's start, whatever they had."""
        start = self.start.parameters
        linear = {name: getattr(start, name) for name in ("coefficients", "learned", "gaps")}
        return replace(parameters, **linear)

    def estimates(self, likelihood: Likelihood, parameters: Parameters) -> Estimates:
        """Enough to predict from, with the linear parameters at their best.

        Where there are lasting effects it is in double precision, as is a prediction's pass.
        """
        trend, store, lasting = self.start.trend, likelihood.store, None
        parameters = self.unmoved(parameters)
        single = self._takes_single_precision and not likelihood.lasting
        request = SumsRequest(parameters, trend, None, single, self.jitter)
        evaluation, solved = likelihood.with_effects(request)
        if solved and likelihood.lasting:
            solved.means[:, 0] -= solved.means[:, 1:] @ evaluation.linear_step
            lasting = LastingPart.of(likelihood.lasting.places, parameters, solved)
        space_only = self.setup.model.neighbor_distance == "space"
        return Estimates(
            setup=self.setup,
            store=store,
            treatment=self.treatment,
            parameters=trend.moved(parameters, evaluation.linear_step),
            trend=trend,
            linear_information=evaluation.joint_information,
            metric=Metric.of(parameters, store.summary, space_only=space_only),
            jitter=self.jitter,
            log_likelihood=evaluation.log_likelihood,
            observations=len(store),
            estimated_parameters=len(self.start.unknowns) + trend.estimated_count,
            converged=True,
            iterations=0,
            standard_errors={"sources": {}},
            lasting=lasting,
            is_observed=True,
        )
