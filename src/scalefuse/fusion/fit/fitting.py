"""Maximum likelihood: rough steps on a sample, then all terms with well-chosen neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fit import uncertainty
from scalefuse.fusion.fit.checks import check_observations, with_findings
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.problem import MOST_ROUGH_STEPS, ROUGH_TOLERANCE, Problem
from scalefuse.fusion.fit.source_check import check_sources
from scalefuse.fusion.fit.starting import as_listed, measure_scales
from scalefuse.fusion.fit.structure import choose_structure, is_chosen
from scalefuse.fusion.fit.tile_tuning import with_tuned_tiles
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.result.fitted import FittedModel, fitted_model
from scalefuse.progress import log, progress_bar
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import recorded

_MOST_PLANS, _CHOSEN_TOLERANCE = 3, 0.1
_MOST_FOR_EXACT_REPLANNING = 20_000


@recorded("FitState", retired=("metric", "per_site"))
@dataclass(frozen=True)
class FitState:
    """Where a fit stands. Going on from it gives the same result as never having stopped."""

    stage: int
    """0 on the sample; then 1, 2, ... for each choice of neighbours."""
    vector: Floats
    progress: Progress | None = None
    """None until the stage's first evaluation."""
    jitter: float = 0.0
    earlier_steps: int = 0
    guide: Parameters | None = None
    """What the stage's neighbours were chosen for."""
    chosen: tuple[Parameters, Parameters] | None = None
    """If the fit chose the structure: the problem's `given` and `first`."""
    dispersion: float = 1.0

    def tolerance(self, store: ObservationStore) -> float:
        """In log-likelihood. At 0.01 every estimate is within a seventh of its standard error."""
        if self.chosen:  # the choice of structure matters more than the last digits
            return _CHOSEN_TOLERANCE * self.dispersion
        return float(np.clip(1e-7 * len(store), 1e-5, 0.01))


def fit_store(
    setup: Setup,
    store: ObservationStore,
    runner: Runner,
    *,
    resume: FitState | None = None,
    after_step: Callable[[FitState], None] = lambda _: None,
) -> FittedModel:
    """Estimate what the setup leaves free. `after_step` may save the state for `resume`."""
    planner = Planner(runner, store, setup.model)
    exact = planner.is_exact
    uncertainty.check_fit_is_possible(setup, store)
    findings = check_observations(setup, store, runner)
    (scales,) = runner.map(measure_scales, [store])
    problem, likelihood = Problem(setup, planner, scales, as_listed(setup, store)), None
    if resume is not None:
        state = resume
    elif setup.chooses_errors and (choice := choose_structure(problem)):
        chosen = choice.problem.given, choice.parameters
        state = FitState(
            1,
            choice.progress.vector,
            None,
            choice.problem.jitter,
            0,
            choice.parameters,
            chosen,
            choice.problem.dispersion,
        )
    else:
        stage = int(exact or not len(problem.start.unknowns))
        state = FitState(stage, problem.start.unknowns.to_vector(problem.start.parameters))
    if state.chosen:
        problem = replace(problem, given=state.chosen[0], first=state.chosen[1])
    unknowns = problem.start.unknowns
    if state.guide is None:
        state = replace(state, guide=unknowns.to_parameters(state.vector), progress=None)
    steps = 0 if len(store) <= _MOST_FOR_EXACT_REPLANNING else 1
    while True:
        assert state.guide is not None
        likelihood = likelihood or problem.likelihood(
            state.guide, None if state.stage else problem.sample_size
        )
        state = _climb(problem, likelihood, state, after_step)
        assert state.progress is not None and state.guide is not None
        best = unknowns.to_parameters(state.vector)
        is_alike = exact or planner.plan(best).is_like(planner.plan(state.guide), steps)
        if state.stage > 0 and is_alike:
            break
        del likelihood  # frees the workers' memory for the next plan
        likelihood, done = None, state.earlier_steps + state.progress.steps
        if state.stage >= _MOST_PLANS or (state.chosen and not steps):
            likelihood = problem.likelihood(best)
            break
        state = replace(state, stage=state.stage + 1, progress=None, earlier_steps=done, guide=best)
    problem = replace(problem, jitter=state.jitter, dispersion=state.dispersion)
    return with_findings(_finish(problem, likelihood, state), findings)


def _climb(
    problem: Problem,
    likelihood: Likelihood,
    state: FitState,
    after_step: Callable[[FitState], None],
) -> FitState:
    problem, model, first = (
        replace(problem, jitter=state.jitter),
        problem.setup.model,
        state.progress,
    )
    if first is None:
        anneals = model.optimizer == "annealing" and state.stage == 1 and len(state.vector)
        vector = _annealed(problem, likelihood, state.vector) if anneals else state.vector
        problem, first = problem.begin(likelihood, vector)
    most_steps = model.max_iterations - state.earlier_steps
    limits = (
        (state.tolerance(problem.store), most_steps)
        if state.stage
        else (ROUGH_TOLERANCE, min(MOST_ROUGH_STEPS, most_steps // 2))
    )
    with progress_bar("Fitting" if state.stage else "Fitting a sample", None) as advance:
        for progress in problem.climb(likelihood, first, *limits):
            state = replace(state, vector=progress.vector, progress=progress, jitter=problem.jitter)
            log.debug(
                "stage %d, step %d: log-likelihood %.4f, %.3g to gain, radius %.2g",
                state.stage, progress.steps, progress.evaluation.log_likelihood,
                progress.promised, progress.radius,
            )  # fmt: skip
            after_step(state)
            advance()
    return state


def _annealed(problem: Problem, likelihood: Likelihood, vector: Floats) -> Floats:
    from scalefuse.fusion.fit.annealing import anneal

    def value(trial: Floats) -> float:
        return likelihood.evaluate(problem.request(trial, derivatives=False)).log_likelihood

    return anneal(value, vector, problem.start)


def _finish(problem: Problem, likelihood: Likelihood, state: FitState) -> FittedModel:
    assert state.progress is not None
    progress, steps = state.progress, state.earlier_steps + state.progress.steps
    converged = progress.promised < state.tolerance(
        problem.store
    ) or uncertainty.is_at_rounding_limit(progress)
    request = problem.request(state.vector, derivatives=False)
    estimates = with_tuned_tiles(
        problem.estimates(likelihood, request.parameters), problem.planner.runner
    )
    chosen = is_chosen(problem) & bool(state.chosen)
    findings = uncertainty.Findings(problem.setup, problem.store, problem.start, progress, chosen)
    approximation = problem.planner.divergence(request)
    warnings = findings.warnings(converged, state.jitter, steps, approximation)
    if problem.setup.chooses_errors:
        estimates = check_sources(problem, likelihood, estimates)
    if not estimates.parameters.same_numbers(request.parameters):
        vector = problem.start.unknowns.to_vector(estimates.parameters)
        findings = replace(findings, progress=problem.begin(likelihood, vector)[1])
    estimates = replace(
        estimates,
        converged=bool(converged),
        iterations=steps,
        standard_errors=findings.standard_errors(),
        approximation_error=approximation,
        warnings=warnings,
    )
    for warning in estimates.warnings:
        log.warning(warning)
    return fitted_model(estimates)
