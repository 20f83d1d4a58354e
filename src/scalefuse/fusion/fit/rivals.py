"""Rival fits, in which the stations' errors are the process's.

Stations alone cannot tell their noise from a pattern finer than their spacing, nor their offsets or
their own weather from such a pattern that lasts or changes. A climb finds only one of the readings.
"""

from dataclasses import dataclass, replace

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.fit.structure import Candidate, is_chosen
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.neighbors.ordering import has_records

_PER_DIVERGENCE = 2.0
"""A rival may also fall short by so many times its approximation's error."""
_STEPS, _TRACE, _SHARE_OF_SPACING = 12, 1e-6, 1 / 8


@dataclass(frozen=True)
class Rival:
    parameters: p.Parameters
    gain: float
    """Of log-likelihood, over the fit."""
    hidden_variance: float
    """That of the errors, or less if the rival is hardly plausible."""
    range: float
    """Of the component that took them."""


@dataclass(frozen=True)
class _Loss:
    """A model whose stations have lost some errors."""

    given: p.Parameters
    variance: float
    starts: list[tuple[int, p.Parameters]]
    """Each with the component that has taken the errors."""
    bends_approximation: bool
    """Weather is approximated as well in either reading, but offsets are integrated out."""


def rivals_of(problem: Problem, progress: Progress) -> list[Rival]:
    """For each kind of error the one that matters most, if any does. The likeliest comes last."""
    store, best = problem.store, problem.start.unknowns.to_parameters(progress.vector)
    most = (
        thresholds.MOST_ROWS_FOR_RIVALS
        if has_records(store)
        else thresholds.MOST_SINGLE_READINGS_FOR_RIVALS
    )
    if store.areal.any() or len(store) > most:
        return []
    material = (
        thresholds.MATERIAL_SHARE * best.components[best.owners == p.PROCESS, p.VARIANCE].sum()
    )
    losses = _without_offsets(problem, best), _without_weather(problem, best)
    found = (
        _best_rival(problem, progress, loss)
        for loss in losses
        if loss and loss.variance >= material
    )
    return sorted(filter(None, found), key=lambda rival: rival.gain)


def has_chosen_patterns(problem: Problem) -> bool:
    return bool(problem.typical and problem.setup.chooses_process and has_records(problem.store))


def _without_offsets(problem: Problem, best: p.Parameters) -> _Loss | None:
    """Or without noise, if there are no records."""
    given, lasts = problem.given, has_records(problem.store)
    column = p.SITE_VARIANCE if lasts else p.ERROR_VARIANCE
    # With both a pattern and offsets, the posterior says how unsure their shares are.
    if has_chosen_patterns(problem) or not (free := np.isnan(given.sources[:, column])).any():
        return None
    # The source with the least of such errors loses them; any others keep what they have more.
    least = np.flatnonzero(free)[best.sources[free, column].argmin()]
    without, sources = given.sources.copy(), best.sources.copy()
    variance = float(sources[least, column])
    sources[free, column] -= variance
    without[least, column] = sources[least, column] = 0 if lasts else _TRACE * variance
    first, starts = replace(best, sources=sources), []
    for taker in _free_components(given):
        own = best.components[taker].copy()
        growth = 1 + variance / own[p.VARIANCE]
        own[p.VARIANCE] *= growth
        own[p.TIME_RANGE] *= growth ** max(0.5 / own[p.SMOOTHNESS], 0.5)  # as fast as before
        starts.append((taker, _with_component(first, taker, own)))
        # A taker smaller than the errors says little of their scales: try those of offsets.
        if growth > 2 and lasts and 0 < own[p.TIME_RANGE] < np.inf:
            own[p.RANGE] = _spacing(problem) / 2 or own[p.RANGE]
            own[p.TIME_RANGE] = 2 * problem.store.summary.days
            starts.append((taker, _with_component(first, taker, own)))
    return _Loss(replace(given, sources=without), variance, starts, bends_approximation=True)


def _without_weather(problem: Problem, best: p.Parameters) -> _Loss | None:
    """It goes to the changing component that is missed least."""
    given, variances = problem.given, best.components[:, p.VARIANCE]
    errors = np.flatnonzero(is_chosen(problem) & [kind.per_site for kind in best.kinds])
    takers = [j for j in _free_components(given) if not given.static[j]]
    if not len(errors) or not takers:
        return None
    least, taker = errors[variances[errors].argmin()], takers[variances[takers].argmin()]
    components = best.components.copy()
    variance, days = components[least, [p.VARIANCE, p.TIME_RANGE]].tolist()
    components[errors, p.VARIANCE] -= (1 - _TRACE) * variance
    own = components[taker]
    own[p.VARIANCE], own[p.TIME_RANGE] = own[p.VARIANCE] + variance, days
    own[p.RANGE] = min(own[p.RANGE], _spacing(problem) * _SHARE_OF_SPACING or np.inf)
    starts = [(taker, replace(best, components=components))]
    without = _with_component(given, least, components[least])
    return _Loss(without, variance, starts, bends_approximation=False)


def _free_components(given: p.Parameters) -> list[int]:
    is_free = (given.owners == p.PROCESS) & np.isnan(given.components[:, p.VARIANCE])
    return [int(j) for j in np.flatnonzero(is_free)]


def _spacing(problem: Problem) -> float:
    return problem.planner.pitches[False].metres


def _with_component(parameters: p.Parameters, number: int, row: Floats) -> p.Parameters:
    components = parameters.components.copy()
    components[number] = row
    return replace(parameters, components=components)


def _best_rival(problem: Problem, progress: Progress, loss: _Loss) -> Rival | None:
    """The search ends at the first that is fully plausible."""
    store, found, reached = problem.store, [], progress.evaluation.log_likelihood
    for taker, first in loss.starts:
        rival = replace(problem, given=loss.given, first=first)
        rival = replace(rival, first=rival.start.unknowns.to_parameters(rival.first_vector))
        plausible = thresholds.PLAUSIBLE
        if loss.bends_approximation:
            request = rival.request(rival.first_vector, derivatives=False)
            plausible += _PER_DIVERGENCE * problem.planner.divergence(request) * len(store)
        goal = reached - plausible / thresholds.MATERIAL_SHARE
        fit = Candidate.fitted(rival, rival.likelihood(rival.start.parameters), _STEPS, goal)
        gain, reach = fit.log_likelihood - reached, fit.parameters.components[taker, p.RANGE]
        if (share := plausible / max(-gain, plausible)) > thresholds.MATERIAL_SHARE:
            found.append(Rival(fit.parameters, gain, share * loss.variance, float(reach)))
        if share == 1:
            break
    return max(found, key=lambda rival: rival.hidden_variance, default=None)
