"""Rival fits, in which the stations' errors are the process's.

Stations alone cannot tell their noise from a pattern finer than their spacing, nor their offsets
from one that outlasts the record. A climb finds only one of the two readings.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.fit.structure import Candidate
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.fusion.neighbors.planning import measure_pitches
from scalefuse.store.observations import ObservationStore

_PER_DIVERGENCE = 2.0
"""A rival may also fall short by so many times its approximation's error."""
_STEPS = 12


@dataclass(frozen=True)
class Rival:
    parameters: p.Parameters
    gain: float
    """Of log-likelihood, over the fit."""
    hidden_variance: float
    """That of the errors, or less if the rival is hardly plausible."""
    range: float
    """Of the component that took them."""


def rivals_of(problem: Problem, progress: Progress) -> list[Rival]:
    """Those that matter. The search ends at the first that is fully plausible."""
    store, given, planner = problem.store, problem.given, problem.planner
    best, lasts = problem.start.unknowns.to_parameters(progress.vector), has_records(store)
    column = p.SITE_VARIANCE if lasts else p.ERROR_VARIANCE
    free, process = np.isnan(given.sources[:, column]), best.owners == p.PROCESS
    takers = np.flatnonzero(process & np.isnan(given.components[:, p.VARIANCE])).tolist()
    variance = float(best.sources[free, column].min()) if free.any() else 0.0
    if (
        store.areal.any()
        or len(store)
        > (thresholds.MOST_ROWS_FOR_RIVALS if lasts else thresholds.MOST_SINGLE_READINGS_FOR_RIVALS)
        or not len(takers)
        or variance < thresholds.MATERIAL_SHARE * best.components[process, p.VARIANCE].sum()
    ):
        return []
    # The source with the least of such errors loses them; any others keep what they have more.
    least = np.flatnonzero(free)[best.sources[free, column].argmin()]
    without, sources = given.sources.copy(), best.sources.copy()
    sources[free, column] -= variance
    without[least, column] = sources[least, column] = 0 if lasts else 1e-6 * variance
    found, reached = [], progress.evaluation.log_likelihood
    for taker, components in _starts(best, takers, variance, store):
        first = replace(best, components=components, sources=sources)
        rival = replace(problem, given=replace(given, sources=without), first=first)
        rival = replace(rival, first=rival.start.unknowns.to_parameters(rival.first_vector))
        shortfall = planner.divergence(rival.request(rival.first_vector, derivatives=False))
        plausible = thresholds.PLAUSIBLE + _PER_DIVERGENCE * shortfall * len(store)
        goal = reached - plausible / thresholds.MATERIAL_SHARE
        fit = Candidate.fitted(rival, rival.likelihood(rival.start.parameters), _STEPS, goal)
        gain, reach = fit.log_likelihood - reached, fit.parameters.components[taker, p.RANGE]
        if (share := plausible / max(-gain, plausible)) > thresholds.MATERIAL_SHARE:
            found.append(Rival(fit.parameters, gain, share * variance, float(reach)))
        if share == 1:
            break
    return found


def _starts(
    best: p.Parameters, takers: list[int], variance: float, store: ObservationStore
) -> Iterator[tuple[int, Floats]]:
    """Each taker, with the components after it has grown by that variance."""
    for taker in takers:
        components = best.components.copy()
        own = components[taker]
        growth = 1 + variance / own[p.VARIANCE]
        own[p.VARIANCE] *= growth
        own[p.TIME_RANGE] *= growth ** max(0.5 / own[p.SMOOTHNESS], 0.5)  # as fast as before
        yield taker, components
        # A taker smaller than the errors says little of their scales: try those of offsets.
        if growth > 2 and has_records(store) and 0 < own[p.TIME_RANGE] < np.inf:
            fine = components.copy()
            fine[taker, p.RANGE] = measure_pitches(store)[False].metres / 2 or own[p.RANGE]
            fine[taker, p.TIME_RANGE] = 2 * store.summary.days
            yield taker, fine
