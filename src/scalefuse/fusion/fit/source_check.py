"""Check each further source at held-out stations, and discount one that does harm there.

The likelihood is dominated by whichever source has the most rows, so a higher one does not promise
a better map.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scalefuse.arrays import Bools, Floats
from scalefuse.fusion.fit.left_out import LeftOut
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.fit.starting import as_listed
from scalefuse.fusion.fit.structure import Candidate, with_few_neighbors
from scalefuse.fusion.fit.tile_tuning import with_tuned_tiles
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.predict.estimates import Estimates, SourceCheck
from scalefuse.progress import log
from scalefuse.store.rows import Rows
from scalefuse.store.subsets import subset

_FEWEST_STATIONS, _STEPS_ALONE = 5, 8
_DISCOUNTS = (1.0, 10.0, 1000.0)
"""Of a source's error variances. The last all but leaves it out."""
_HARM, _GREAT_HARM = 0.01, 0.03
"""Rises of the RMSE: the first counts if it exceeds its standard error, the second anyhow."""
_LEAST_NOISE = 0.05
"""Of a discounted source's error variance. Without it, its fine detail is still trusted."""


def check_sources(problem: Problem, likelihood: Likelihood, estimates: Estimates) -> Estimates:
    """The estimates with their `source_checks`, and with any discounts."""
    store, stations, runner = problem.store, estimates.stations, problem.planner.runner
    others = [n for n in np.flatnonzero(store.summary.counts).tolist() if n not in stations]
    left_out = LeftOut.of(store, stations, runner) if stations and others else None
    if left_out is None or left_out.station.max() + 1 < _FEWEST_STATIONS:
        return estimates
    alone = _alone(problem, estimates)
    check = _Check(problem, likelihood, estimates, left_out, left_out.squared_errors(alone, runner))
    found, errors = check.add_in_turn(estimates.parameters, others)
    if check.harms(errors, check.alone):
        cut, fewer = check.add_in_turn(_with_process_of(alone.parameters, estimates), others)
        if fewer.sum() < errors.sum():
            checks = [replace(each, shapes_process=False) for each in cut.source_checks]
            found = replace(cut, source_checks=checks)
    return found


@dataclass(frozen=True)
class _Check:
    problem: Problem
    likelihood: Likelihood
    joint: Estimates
    left_out: LeftOut
    alone: Floats
    """The squared errors from the stations alone."""

    def add_in_turn(self, parameters: p.Parameters, sources: list[int]) -> tuple[Estimates, Floats]:
        """Each at the least discount at which it does no harm; and the squared errors with all."""
        discounts = dict.fromkeys(sources, _DISCOUNTS[-1])
        checks, before, names = [], self.alone, list(self.problem.setup.sources)
        for source in sources:
            for discount in _DISCOUNTS:
                discounts[source] = discount
                trial = self._estimates(_discounted(parameters, self.problem.given, discounts))
                errors = self.left_out.squared_errors(trial, self.problem.planner.runner)
                log.debug(
                    "%s at %g: %.5g, before %.5g",
                    names[source],
                    discount,
                    _rms(errors),
                    _rms(before),
                )
                if not self.harms(errors, before) or not _can_discount(self.problem.given, source):
                    break
            checks.append(SourceCheck(names[source], _rms(before), _rms(errors), discount))
            before = errors
        return replace(trial, source_checks=checks), errors

    def harms(self, errors: Floats, before: Floats) -> bool:
        rises = np.bincount(self.left_out.station, errors - before)
        harm, is_clear = (
            _rms(errors) / _rms(before) - 1,
            rises.sum() > rises.std() * len(rises) ** 0.5,
        )
        return bool(harm > (_HARM if is_clear else _GREAT_HARM))

    def _estimates(self, parameters: p.Parameters) -> Estimates:
        if parameters.same_numbers(self.joint.parameters):
            return self.joint
        found = self.problem.estimates(self.likelihood, parameters)
        return replace(found, metric=self.joint.metric, tile_size=self.joint.tile_size)


def _rms(squares: Floats) -> float:
    return float(np.sqrt(squares.mean())) or 1e-300


def _is_from(sources: list[int], rows: Rows) -> Bools:
    return np.isin(rows.source, sources)


def _alone(problem: Problem, joint: Estimates) -> Estimates:
    """The same process and stations' errors, fitted to the stations alone."""
    runner, stations, setup = problem.planner.runner, joint.stations, problem.setup
    store = subset(problem.store, partial(_is_from, stations), runner)
    assert store is not None
    kept, listed = _of_process_and(stations, joint.parameters), as_listed(setup, store)
    given = replace(
        problem.given.only(kept), sources=listed.sources, additive_biases=listed.additive_biases
    )
    first = joint.parameters.only(kept)
    if np.isnan(given.additive_biases[stations]).all():  # another source fixed the level
        given.additive_biases[stations[0]] = first.additive_biases[stations[0]]
    if np.isnan(given.sources[stations, p.GAIN]).all():
        given.sources[stations[0], p.GAIN] = first.sources[stations[0], p.GAIN]
    planner = with_few_neighbors(Planner(runner, store, setup.model))
    own = replace(problem, planner=planner, given=given, first=first)
    fitted = Candidate.fitted(own, own.likelihood(own.start.parameters), _STEPS_ALONE)
    return with_tuned_tiles(
        fitted.problem.estimates(fitted.likelihood, fitted.parameters), runner, sized=False
    )


def _of_process_and(stations: list[int], parameters: p.Parameters) -> Bools:
    return np.isin(parameters.owners, [p.PROCESS, *stations])


def _with_process_of(alone: p.Parameters, joint: Estimates) -> p.Parameters:
    components, sources = joint.parameters.components.copy(), joint.parameters.sources.copy()
    components[_of_process_and(joint.stations, joint.parameters)] = alone.components
    sources[joint.stations] = alone.sources[joint.stations]
    return replace(joint.parameters, components=components, sources=sources)


def _free_variances(given: p.Parameters, source: int) -> tuple[Bools, list[int]]:
    """Of a source's errors: its components, and the columns of its own row."""
    components = (given.owners == source) & np.isnan(given.components[:, p.VARIANCE])
    return components, [
        c for c in (p.ERROR_VARIANCE, p.SITE_VARIANCE) if np.isnan(given.sources[source, c])
    ]


def _can_discount(given: p.Parameters, source: int) -> bool:
    components, columns = _free_variances(given, source)
    return bool(components.any() or columns)


def _discounted(
    parameters: p.Parameters, given: p.Parameters, discounts: dict[int, float]
) -> p.Parameters:
    """What the job fixed stays as it is."""
    components, sources = parameters.components.copy(), parameters.sources.copy()
    for source, discount in discounts.items():
        own, columns = _free_variances(given, source)
        if discount > 1 and p.ERROR_VARIANCE in columns:
            total = components[own, p.VARIANCE].sum() + sources[source, columns].sum()
            sources[source, p.ERROR_VARIANCE] = max(
                sources[source, p.ERROR_VARIANCE], _LEAST_NOISE * total
            )
        components[own, p.VARIANCE] *= discount
        sources[source, columns] *= discount
    return replace(parameters, components=components, sources=sources)
