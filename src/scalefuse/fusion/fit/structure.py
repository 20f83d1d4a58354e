"""Choose the structure: keep all that the design of the data can bear, and try a few moves."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Bools
from scalefuse.fusion.fit.censored_climb import climb_censored
from scalefuse.fusion.fit.learning import with_effects
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.problem import MOST_ROUGH_STEPS, ROUGH_TOLERANCE, Problem
from scalefuse.fusion.fit.starting import measure_dispersion
from scalefuse.fusion.fit.whole_structure import count_sites, whole_structure, with_slopes
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.trend import invert_information
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.progress import log, progress_bar

_TRIAL_STEPS = 8
_SCOUTED_TERMS = 2500
_FAINT = 1e-4
_SLACK_OF_A_SAMPLE = 3
"""On the tolerance. The maximum for all the rows lies several times as far off."""
_LARGER_THAN_THE_FIRST, _FIRST_TOLERANCE = 6, 10.0

Move = tuple[p.Parameters, float]
"""Another structure, and what it must gain beside the price of its parameters."""


@dataclass(frozen=True)
class Candidate:
    """A structure at its rough maximum."""

    problem: Problem
    likelihood: Likelihood
    progress: Progress

    @classmethod
    def settled(
        cls, problem: Problem, likelihood: Likelihood, steps: int, tolerance: float
    ) -> "Candidate":
        """With working values of its own. Its rivals are then `fitted` to those same values."""
        if problem.censored:
            return cls(*climb_censored(problem, likelihood, problem.first_vector, tolerance, steps))
        problem, first = problem.begin(likelihood, problem.first_vector)
        *_, last = problem.climb(likelihood, first, tolerance, steps)
        return cls(problem, likelihood, last)

    @classmethod
    def fitted(
        cls,
        problem: Problem,
        likelihood: Likelihood,
        steps: int,
        goal: float = -np.inf,
        tolerance: float | None = None,
    ) -> "Candidate":
        """A climb that cannot reach the `goal` stops early."""
        problem, first = problem.begin(likelihood, problem.first_vector)
        tolerance = tolerance or ROUGH_TOLERANCE * problem.dispersion**0.5
        for progress in problem.climb(likelihood, first, tolerance, steps):
            if (
                progress.steps > 0
                and progress.evaluation.log_likelihood + 5 * progress.promised < goal
            ):
                break
        found = cls(problem, likelihood, progress)
        log.debug("after %d steps, %.2f: %s", progress.steps, found.log_likelihood, found)
        return found

    @property
    def log_likelihood(self) -> float:
        return self.progress.evaluation.log_likelihood

    @property
    def expected(self) -> float:
        """The log-likelihood at the maximum, which a rival's further steps would gain too."""
        return self.log_likelihood + self.progress.promised

    @cached_property
    def parameters(self) -> p.Parameters:
        return self.problem.start.unknowns.to_parameters(self.progress.vector)

    def or_better(self, given: p.Parameters, handicap: float = 0.0) -> "Candidate":
        """This structure, or that with the same components in another form."""
        problem = replace(self.problem, given=given, first=self.parameters)
        added = len(problem.start.unknowns) - len(self.problem.start.unknowns)
        goal = self.expected + handicap + thresholds.PRICE * added
        other = Candidate.fitted(problem, self.likelihood, _TRIAL_STEPS, goal)
        return other if other.log_likelihood > goal else self

    def __str__(self) -> str:
        names, temporal = list(self.problem.setup.sources), self.problem.store.description.temporal
        return str(self.parameters.by_key(names, temporal))


def _lasts(problem: Problem) -> Bools:
    """Such components are learned from means over whole records, which heavy tails hardly touch."""
    return problem.given.static & bool(problem.store.summary.repeats.any())


def choose_structure(listed: Problem) -> Candidate | None:
    """None if the data support no more than the job lists.

    Structures are compared with fewer neighbours, and in large jobs on a sample.
    """
    runner = listed.planner.runner
    whole = whole_structure(listed, runner.map(count_sites, [listed.store])[0])
    if whole.given.kinds == listed.given.kinds and not _may_have_directions(listed):
        return None
    (dispersion,) = runner.map(measure_dispersion, [listed.store])
    problem = replace(whole, dispersion=dispersion, planner=with_few_neighbors(whole.planner))
    size = thresholds.ROUGH_ROWS if problem.planner.lasting(problem.given) else problem.sample_size
    terms = min(size, len(problem.store))
    with progress_bar("Choosing the structure", None):
        sample = terms if terms < len(problem.store) else None
        problem = _from_a_better_start(problem, terms // _LARGER_THAN_THE_FIRST)
        likelihood = problem.likelihood(problem.start.parameters, sample)
        slack = _SLACK_OF_A_SAMPLE if sample else 1
        tolerance = max(ROUGH_TOLERANCE * dispersion**0.5, slack * problem.tolerance)
        best = Candidate.settled(problem, likelihood, MOST_ROUGH_STEPS, tolerance)
        if (
            learned := with_effects(best.problem, best.likelihood, best.parameters)
        ) is not best.problem:
            best = Candidate.fitted(learned, best.likelihood, _TRIAL_STEPS, tolerance=tolerance)
        if not has_records(problem.store):
            best = _on_fewest_scales(best)
        for propose in (_metric_form, _new_at_each_time, _directions):
            if move := propose(best, terms):
                best = best.or_better(*move)
        best = _with_changing_slopes(best, terms)
    return None if best.problem.given.same_numbers(listed.given) else best


def _from_a_better_start(problem: Problem, terms: int) -> Problem:
    """The first steps only find the size of things, for which so many terms do as well."""
    if terms < _SCOUTED_TERMS:
        return problem
    likelihood = problem.likelihood(problem.start.parameters, terms)
    found = Candidate.settled(problem, likelihood, _TRIAL_STEPS, _FIRST_TOLERANCE)
    return replace(problem, first=found.parameters)


def with_few_neighbors(planner: Planner) -> Planner:
    model, store = planner.model, planner.store
    suffice = has_records(store) or len(store) > thresholds.ROUGH_ROWS
    if planner.is_exact or not suffice or model.neighbor_distance == "space":
        return planner
    return planner.with_neighbors(min(int(model.neighbors), thresholds.ROUGH_NEIGHBORS))


def is_chosen(problem: Problem) -> Bools:
    """Which components the job did not list."""
    sources = problem.setup.sources.values()
    by_owner = [*(source.errors is None for source in sources), problem.setup.chooses_process]
    return np.array(by_owner)[problem.given.owners]


def _on_fewest_scales(best: Candidate) -> Candidate:
    """Without records only space tells two scales of the process apart, and they must earn it.

    One takes the variance of both, so nothing leaves the map or its `sd`.
    """
    problem, found = best.problem, best.parameters
    scales = np.flatnonzero(is_chosen(problem) & (found.owners == p.PROCESS))
    if len(scales) < 2 or problem.typical is None:
        return best
    kept, components = np.arange(len(found.kinds)) != scales[1], found.components.copy()
    variances, ranges = components[scales, p.VARIANCE], components[scales, p.RANGE]
    components[scales[0], p.VARIANCE] = variances.sum()
    components[scales[0], p.RANGE] = variances.sum() / (variances / ranges).sum()
    merged = replace(
        problem,
        given=problem.given.only(kept),
        first=replace(found, components=components).only(kept),
        typical=problem.typical.only(kept),
    )
    saved = len(problem.start.unknowns) - len(merged.start.unknowns)
    goal = best.expected - thresholds.PRICE * saved
    other = Candidate.fitted(merged, best.likelihood, _TRIAL_STEPS, goal)
    return other if other.log_likelihood > goal else best


def _with_changing_slopes(best: Candidate, terms: int) -> Candidate:
    """A component for each term whose effect promises to change in time."""
    problem = best.problem
    slopes = problem.candidates.slopes if problem.candidates else []
    if not slopes:
        return best
    faint = with_slopes(problem, best.parameters, slopes, _FAINT)
    request = faint.request(faint.first_vector)
    found = faint.journal.recall("slopes", partial(best.likelihood.evaluate, request))
    is_slope = [bool(kind.slope) for kind in faint.given.kinds]
    own = faint.start.unknowns.component_columns[is_slope, p.VARIANCE]
    promised = np.maximum(found.gradient[own], 0) ** 2 / (2 * found.information[own, own] + 1e-300)
    price = 2 * thresholds.PRICE * problem.dispersion + thresholds.WORTH_A_SLOPE * terms
    log.debug("slopes promise %s, at a price of %.1f", promised, price)
    for number in np.argsort(-promised)[: np.count_nonzero(promised > price)].tolist():
        trial = with_slopes(best.problem, best.parameters, [slopes[number]])
        goal = best.expected + price
        other = Candidate.fitted(trial, best.likelihood, _TRIAL_STEPS, goal)
        best = other if other.log_likelihood > goal else best
    return best


def _metric_form(best: Candidate, terms: int) -> Move | None:
    """For what changes in the process. Where that is slow, a small sample has the first word."""
    given = best.problem.given
    changing = is_chosen(best.problem) & (given.owners == p.PROCESS) & ~given.static
    kinds = tuple(
        replace(k, separable=k.separable and not own)
        for k, own in zip(given.kinds, changing, strict=True)
    )
    if kinds == given.kinds:
        return None
    metric, is_slow = (
        replace(given, kinds=kinds),
        best.problem.store.summary.nodes > thresholds.NODES_FOR_SLOWNESS,
    )
    if is_slow and terms > _SCOUTED_TERMS:
        likelihood = best.problem.likelihood(best.parameters, _SCOUTED_TERMS)
        held = _holding_what_lasts(given, best.parameters) if likelihood.lasting else given
        problem = replace(best.problem, given=held, first=best.parameters, is_small_sample=True)
        handicap = thresholds.WORTH_SLOWNESS * _SCOUTED_TERMS
        scout = Candidate.fitted(problem, likelihood, 4, tolerance=handicap / 4)
        if scout.or_better(replace(held, kinds=kinds), handicap) is scout:
            return None
    return metric, float(thresholds.WORTH_SLOWNESS * terms * is_slow)


def _holding_what_lasts(given: p.Parameters, found: p.Parameters) -> p.Parameters:
    """A small sample says little of it."""
    sources = given.sources.copy()
    sources[:, p.SITE_VARIANCE :] = found.sources[:, p.SITE_VARIANCE :]
    components = np.where(given.static[:, None], found.components, given.components)
    return replace(given, components=components, sources=sources)


def _new_at_each_time(best: Candidate, _: int) -> Move | None:
    """For the components whose time range is far below a step."""
    problem, days = best.problem, best.parameters.components[:, p.TIME_RANGE]
    free = is_chosen(problem) & np.isnan(problem.given.components[:, p.TIME_RANGE])
    fleeting = free & (days < 0.15 * problem.scales.time_step) & bool(problem.setup.domain.step)
    components = problem.given.components.copy()
    components[fleeting, p.TIME_RANGE] = 0
    return (replace(problem.given, components=components), 0.0) if fleeting.any() else None


def _may_have_directions(problem: Problem) -> bool:
    summary = problem.store.summary
    is_flat = summary.is_on_a_plane or problem.scales.extent < thresholds.WIDEST_FOR_ANISOTROPY
    return problem.setup.chooses_process and is_flat and len(problem.store) >= 100


def _directions(best: Candidate, terms: int) -> Move | None:
    """Anisotropy for what changes in the process, and for what lasts, if it promises enough."""
    if not _may_have_directions(best.problem):
        return None
    process = best.problem.given.owners == p.PROCESS
    trial = replace(
        best.problem, given=_anisotropic(best.problem.given, process), first=best.parameters
    )
    evaluation = trial.begin(best.likelihood, trial.first_vector)[1].evaluation
    promised = np.zeros(len(process))
    for lasts in np.unique(trial.given.static[process]):
        group = process & (trial.given.static == lasts)
        own = trial.start.unknowns.component_columns[group][:, [p.STRETCH, p.SHEAR]].ravel()
        gradient, information = evaluation.gradient[own], evaluation.information[np.ix_(own, own)]
        promised[group] = gradient @ invert_information(information)[0] @ gradient / 2
    price = 2 * thresholds.PRICE
    handicap = thresholds.WORTH_ANISOTROPY * terms * has_records(trial.store)
    wanted = promised > np.where(_lasts(trial), price, price * trial.dispersion + handicap)
    return (_anisotropic(best.problem.given, wanted), 0.0) if wanted.any() else None


def _anisotropic(given: p.Parameters, wanted: Bools) -> p.Parameters:
    components = given.components.copy()
    components[wanted, p.STRETCH] = components[wanted, p.SHEAR] = np.nan
    kinds = tuple(
        replace(k, anisotropic=True) if own else k
        for k, own in zip(given.kinds, wanted, strict=True)
    )
    return replace(given, components=components, kinds=kinds)
