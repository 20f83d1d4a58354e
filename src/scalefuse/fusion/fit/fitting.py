"""A fit: rough steps on a sample, then all terms with well-chosen neighbours."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fit import uncertainty
from scalefuse.fusion.fit.averaging import allowance_for
from scalefuse.fusion.fit.censored_climb import climb_censored
from scalefuse.fusion.fit.checks import check_observations, with_findings
from scalefuse.fusion.fit.compiling import compile_while_fitting
from scalefuse.fusion.fit.journal import Journal
from scalefuse.fusion.fit.learning import with_effects
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.pilot import decide_treatment
from scalefuse.fusion.fit.problem import MOST_ROUGH_STEPS, ROUGH_TOLERANCE, Problem
from scalefuse.fusion.fit.rivals import Rival, has_chosen_patterns, rivals_of
from scalefuse.fusion.fit.source_check import check_sources, ignoring_others, with_sources_of
from scalefuse.fusion.fit.structure import choose_structure, is_chosen
from scalefuse.fusion.fit.tile_tuning import tune_tiles
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.observed.suspects import in_words
from scalefuse.fusion.observed.treatment import Treatment
from scalefuse.fusion.predict.estimates import Estimates, SourceCheck
from scalefuse.fusion.predict.observing import as_observed, observe, suspect_readings
from scalefuse.fusion.result.fitted import FittedModel, fitted_model
from scalefuse.progress import log, progress_bar
from scalefuse.store.observations import ObservationStore
from scalefuse.store.subsets import of_sources

_MOST_PLANS, _MOST_LESSONS = 3, 3
_MOST_FOR_EXACT_REPLANNING = 20_000


@dataclass(frozen=True)
class _Top:
    """Where a climb ended."""

    problem: Problem
    likelihood: Likelihood
    progress: Progress
    steps: int
    """Since the structure was settled."""

    @property
    def parameters(self) -> Parameters:
        return self.problem.start.unknowns.to_parameters(self.progress.vector)


def fit_store(
    setup: Setup, store: ObservationStore, runner: Runner, journal: Journal | None = None
) -> FittedModel:
    """Estimate what the setup leaves free. With the `journal` of a fit that stopped, go on."""
    uncertainty.check_fit_is_possible(setup, store)
    compile_while_fitting(runner, setup, store)
    journal = journal or Journal()
    treatment = journal.recall("treatment", lambda: decide_treatment(setup, store, runner))
    findings = check_observations(setup, store, treatment.suspects.names, runner)
    sound = treatment.suspects.left_out_of(store, runner)
    estimates = _estimate(setup, sound, treatment, runner, journal)
    estimates = replace(estimates, store=store, observations=len(store))
    if estimates.treatment.censored:
        estimates = _with_all_rows(estimates, runner)
    warnings = in_words(suspect_readings(estimates, runner)) + estimates.warnings
    for warning in warnings:
        log.warning(warning)
    estimates = replace(estimates, warnings=warnings)
    return with_findings(fitted_model(estimates), findings)


def _with_all_rows(estimates: Estimates, runner: Runner) -> Estimates:
    """The fit had working values of its own, and perhaps only some of the rows."""
    metric, tile_size, fades_widely = tune_tiles(as_observed(estimates, runner), runner)
    observed = observe(estimates, runner)
    if estimates.treatment.ignored:
        estimates = replace(estimates, observations=len(observed.working))
    found = observed.log_likelihood
    if found is None:  # only an ignored source has censored readings
        found = estimates.log_likelihood
    return replace(
        estimates,
        log_likelihood=found,
        metric=metric,
        tile_size=tile_size,
        fades_widely=fades_widely,
    )


def _estimate(
    setup: Setup, sound: ObservationStore, treatment: Treatment, runner: Runner, journal: Journal
) -> Estimates:
    problem = replace(Problem.of(setup, sound, treatment, runner), journal=journal)
    planner, censored = problem.planner, problem.censored
    if setup.chooses_structure and (choice := choose_structure(problem)):
        fitted_on = planner.in_patches(choice.problem.given).for_steps()
        problem = replace(choice.problem, planner=fitted_on, first=choice.parameters)
        first = choice.progress.vector
        del choice  # frees the workers' memory for the next plan
        top = _climb_by_plans(_affordable(problem), first, 0)
    elif planner.is_exact or censored or not len(problem.start.unknowns):
        first = problem.start.unknowns.to_vector(problem.start.parameters)
        top = _climb_by_plans(_affordable(problem), first, 0)
    else:
        top = _climb_from_a_sample(problem)
    top, planner, divergence = _with_enough_neighbors(_past_effects(top), planner)
    found = _finish(*_past_rivals(top), planner, sound, divergence)
    return replace(found, treatment=replace(found.treatment, censored=len(censored or ())))


def _affordable(problem: Problem) -> Problem:
    """Rounds make each step dear, so they get patches even without lasting effects."""
    if not problem.censored or problem.planner.lasting(problem.given):
        return problem
    return replace(problem, planner=problem.planner.spread(thresholds.CENSORED_ROWS))


def _climb_from_a_sample(problem: Problem) -> _Top:
    start, most = problem.start, min(MOST_ROUGH_STEPS, problem.setup.model.max_iterations // 2)
    sample, vector = (
        problem.likelihood(start.parameters, problem.sample_size),
        start.unknowns.to_vector(start.parameters),
    )
    problem, progress = _climb(problem, sample, vector, most, is_final=False)
    del sample  # frees the workers' memory for the next plan
    return _climb_by_plans(problem, progress.vector, progress.steps)


def _climb_by_plans(problem: Problem, vector: Floats, steps: int) -> _Top:
    """Until the neighbours suit the estimates."""
    planner, unknowns, model = problem.planner, problem.start.unknowns, problem.setup.model
    slack = int(len(problem.store) > _MOST_FOR_EXACT_REPLANNING)
    plans = 1 if problem.typical and not slack else _MOST_PLANS
    for plan in range(plans):
        guide = unknowns.to_parameters(vector)
        likelihood = problem.likelihood(guide)
        if model.optimizer == "annealing" and len(vector) and not plan:
            vector = _annealed(problem, likelihood, vector)
        left = model.max_iterations - steps
        if problem.censored:
            climbed = climb_censored(problem, likelihood, vector, problem.tolerance, left)
            return _Top(*climbed, climbed[2].steps)
        problem, progress = _climb(problem, likelihood, vector, left)
        vector, steps = progress.vector, steps + progress.steps
        best = unknowns.to_parameters(vector)
        if planner.is_exact or planner.plan(best).is_like(planner.plan(guide), slack):
            return _Top(problem, likelihood, progress, steps)
        del likelihood
    return _Top(problem, problem.likelihood(best), progress, steps)


def _climb(
    problem: Problem, likelihood: Likelihood, vector: Floats, most: int, *, is_final: bool = True
) -> tuple[Problem, Progress]:
    problem, first = problem.begin(likelihood, vector)
    tolerance = problem.tolerance if is_final else ROUGH_TOLERANCE
    with progress_bar("Fitting" if is_final else "Fitting a sample", None) as advance:
        for progress in problem.climb(likelihood, first, tolerance, most, is_final=is_final):
            log.debug(
                "step %d: log-likelihood %.4f, %.3g to gain, radius %.2g", progress.steps,
                progress.evaluation.log_likelihood, progress.promised, progress.radius,
            )  # fmt: skip
            advance()
    return problem, progress


def _annealed(problem: Problem, likelihood: Likelihood, vector: Floats) -> Floats:
    from scalefuse.fusion.fit.annealing import anneal

    def value(trial: Floats) -> float:
        request = problem.request(trial, derivatives=False)
        return problem.journal.recall(
            trial, lambda: likelihood.evaluate(request).log_likelihood, cheap=True
        )

    return anneal(value, vector, problem.start)


def _divergence(top: _Top, planner: Planner) -> float:
    request = top.problem.request(top.progress.vector, derivatives=False)
    return top.problem.journal.recall("divergence", lambda: planner.divergence(request))


def _with_enough_neighbors(top: _Top, planner: Planner) -> tuple[_Top, Planner, float]:
    """Twice as many, if the job leaves them open and the divergence could bias the estimates."""
    problem, divergence = top.problem, _divergence(top, planner)
    is_open = "neighbors" not in problem.setup.model.model_fields_set and len(top.progress.vector)
    if not is_open or divergence <= thresholds.POOR_APPROXIMATION:
        return top, planner, divergence
    more = min(2 * int(planner.model.neighbors), len(problem.store) - 2)
    log.info("The approximation is poor, so the fit goes on with %d neighbours.", more)
    whole = planner.with_neighbors(more)
    own = whole if problem.planner is planner else problem.planner.with_neighbors(more)
    top = _climb_by_plans(replace(problem, planner=own), top.progress.vector, top.steps)
    return top, whole, _divergence(top, whole)


def _past_effects(top: _Top) -> _Top:
    """The effects are learned under the covariance, and that under the effects."""
    for _ in range(_MOST_LESSONS):
        problem = with_effects(top.problem, top.likelihood, top.parameters)
        if problem is top.problem:
            break
        vector, left = top.progress.vector, problem.setup.model.max_iterations - top.steps
        likelihood = top.likelihood
        if problem.censored:
            problem, likelihood, progress = climb_censored(
                problem, likelihood, vector, problem.tolerance, left
            )
        else:
            problem, progress = _climb(problem, likelihood, vector, left)
        top = _Top(problem, likelihood, progress, top.steps + progress.steps)
        if not progress.steps:
            break
    return top


def _past_rivals(top: _Top) -> tuple[_Top, list[Rival]]:
    """Climbs on from a rival that is clearly better."""
    problem = top.problem
    if problem.censored:  # working values would favour the fit that made them
        return top, []
    rivals, start = rivals_of(top.problem, top.progress), top.problem.start
    # Where priors hold every share up, a rival gains just by being rid of one.
    if not rivals or rivals[-1].gain < thresholds.PLAUSIBLE or has_chosen_patterns(problem):
        return top, rivals
    vector = np.clip(start.unknowns.to_vector(rivals[-1].parameters), start.lower, start.upper)
    top = _climb_by_plans(top.problem, vector, top.steps)
    return top, rivals_of(top.problem, top.progress)


def _finish(
    top: _Top, rivals: list[Rival], planner: Planner, sound: ObservationStore, approximation: float
) -> Estimates:
    """The `planner` is of all the `sound` readings."""
    problem, progress, recall = top.problem, top.progress, top.problem.journal.recall
    converged = progress.promised < problem.tolerance
    converged = bool(converged or uncertainty.is_at_rounding_limit(progress))
    whole = top.likelihood
    if problem.planner is not planner and not problem.censored:
        whole = planner.likelihood(top.parameters, like=problem.given)
    estimates = _with_tiles(problem, whole, top.parameters)
    chosen = is_chosen(problem) & bool(problem.typical)
    findings = uncertainty.Findings(problem.setup, problem.store, problem.start, progress, chosen)
    warnings = findings.warnings(
        converged, problem.jitter, top.steps, approximation, planner.model.neighbors
    )
    checked = estimates.parameters
    checks: list[SourceCheck] = []
    if problem.setup.chooses_structure:
        unsure = findings.gains_within(thresholds.SURE_GAIN)
        checked, checks = recall(
            "sources", lambda: check_sources(problem, top.likelihood, estimates, unsure)
        )
    if not checked.same_numbers(estimates.parameters):
        vector = problem.start.unknowns.to_vector(checked)
        findings = replace(findings, progress=problem.begin(top.likelihood, vector)[1])
    errors = findings.standard_errors()
    if checks and all(check.used == "nothing" for check in checks):
        # Sources that say nothing of the process must not bend its parameters either.
        stations = of_sources(estimates.stations, sound, planner.runner)
        alone = _estimate(
            problem.setup, stations, problem.treatment, planner.runner, problem.journal
        )
        checked = with_sources_of(alone.parameters, checked, estimates.stations)
        if problem.censored:  # the working values are of the fused model, and its trend
            estimates = ignoring_others(alone, replace(estimates, parameters=checked))
        else:
            estimates = _with_tiles(problem, planner.likelihood(checked), checked)
        own = {name: found for name, found in alone.standard_errors["sources"].items() if found}
        errors = alone.standard_errors | {"sources": errors["sources"] | own}
        allowance, converged, warnings = alone.allowance, alone.converged, alone.warnings
    else:
        allowance = allowance_for(problem, progress, estimates, rivals)
        if not checked.same_numbers(estimates.parameters):
            estimates = _with_tiles(problem, whole, checked)
    if estimates.trend.effects is not None:
        errors["model"]["coefficients"] = uncertainty.errors_of_coefficients(estimates)
    return replace(
        estimates,
        converged=converged,
        iterations=top.steps,
        standard_errors=errors,
        approximation_error=approximation,
        warnings=warnings,
        allowance=allowance,
        source_checks=checks,
        lasting=None,
        is_observed=False,
    )


def _with_tiles(problem: Problem, likelihood: Likelihood, parameters: Parameters) -> Estimates:
    problem = with_effects(problem, likelihood, parameters, is_final=True)
    estimates = problem.estimates(likelihood, parameters)
    if problem.censored:
        return estimates
    tune = partial(tune_tiles, estimates, likelihood.runner)
    metric, tile_size, fades_widely = problem.journal.recall("tiles", tune)
    return replace(estimates, metric=metric, tile_size=tile_size, fades_widely=fades_widely)
