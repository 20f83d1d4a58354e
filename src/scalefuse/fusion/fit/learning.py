"""Learn the effects: one pass with every candidate's columns, and the rest from its sums."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.fusion.effects.candidates import Candidates
from scalefuse.fusion.effects.shrinking import Block, Verdict, shrink
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.model.effects import Effect
from scalefuse.fusion.model.gaps import Gaps
from scalefuse.fusion.model.parameters import GAIN, PROCESS, VARIANCE, Parameters
from scalefuse.fusion.model.trend import Trend, invert_information
from scalefuse.progress import log

_LEAST_FREEDOM_IN_A_CLIMB, _LEAST_FREEDOM = 0.3, 0.1
_SLIGHT_NOISE = 1e-3
_ALIKE = 1.5
"""Noise from gaps in the terms that differs by less than this factor leaves the fit as it is."""


def with_effects(
    problem: Problem, likelihood: Likelihood, parameters: Parameters, *, is_final: bool = False
) -> Problem:
    """With the effects that suit these parameters; the very same problem if it has them.

    Only `is_final` adds those that hardly bear on the covariance.
    """
    if not (problem.candidates and problem.candidates.effects):
        return problem
    learn = partial(_learn, problem, likelihood, problem.unmoved(parameters), is_final)
    effects, gaps = problem.journal.recall(("effects", parameters, is_final), learn)
    if effects is None:
        return problem
    given = replace(problem.given, gaps=gaps)
    return replace(problem, effects=effects, given=given, first=problem.unmoved(parameters))


def _have_same_form(effects: list[Effect], gaps: Gaps | None, problem: Problem) -> bool:
    if problem.effects is None and problem.start.trend.slope_count:
        return False
    if gaps and problem.given.gaps and problem.candidates and (survey := problem.candidates.survey):
        before, now = (each.variance(survey.sample) for each in (problem.given.gaps, gaps))
        if not np.allclose(before, now, _ALIKE - 1, _SLIGHT_NOISE * problem.scales.variance):
            return False
    return set(map(_name, effects)) == set(map(_name, problem.effects or ()))


def _name(effect: Effect) -> Hashable:
    return effect.shape, effect.axis, effect.owner


def _evidence(effects: Sequence[Effect], every: Trend, information: Floats, score: Floats) -> float:
    """The log-likelihood that their priors gain. The equations are of `every` candidate."""
    own = {_name(effect): effect.sd for effect in effects}
    sds = np.concatenate([np.full(len(e), own.get(_name(e), 0) / e.sd) for e, _ in every.blocks()])
    system, pull = information * np.outer(sds, sds) + np.eye(len(sds)), sds * score
    return float(pull @ np.linalg.solve(system, pull) - np.linalg.slogdet(system)[1]) / 2


def _learn(
    problem: Problem, likelihood: Likelihood, parameters: Parameters, is_final: bool
) -> tuple[tuple[Effect, ...] | None, Gaps | None]:
    """No effects if the problem's own serve as well."""
    candidates = problem.candidates
    assert candidates is not None
    units = [candidates.sizes[effect.owner][0] for effect in candidates.effects]
    scaled = (replace(e, sd=unit) for e, unit in zip(candidates.effects, units, strict=True))
    trend = replace(problem.start.trend, effects=tuple(scaled))
    found = likelihood.equations(SumsRequest(parameters, trend, None, False, problem.jitter))
    if not np.isfinite(found.log_likelihood):
        return None, None
    information, score = _of_shrunk(found.joint_information, found.linear_step, trend)
    curves = {(e.axis, e.owner): n for n, e in enumerate(candidates.effects) if e.shape == "curve"}
    blocks = [
        Block(
            own,
            candidates.sizes[e.owner][1] / e.sd,
            (e.shape, e.axis),
            curves.get((e.axis, e.owner)) if e.shape == "line" else None,
        )
        for e, own in trend.blocks()
    ]
    judged = list(zip(trend.effects or (), shrink(information, score, blocks), strict=True))
    for effect, verdict in judged:
        log.debug(
            "%s of %s in %d: %s",
            effect.shape,
            effect.axis and effect.axis.label,
            effect.owner,
            verdict,
        )
    kept = [replace(e, sd=e.sd * v.sd) for e, v in judged if _matters(v, is_final)]
    if is_final:
        kept += [_doubted(effect, judged, candidates) for effect in candidates.beyond]
    sds = np.concatenate([np.full(len(effect), verdict.sd) for effect, verdict in judged])
    covariance = np.linalg.inv(information * np.outer(sds, sds) + np.eye(len(sds)))
    mean = sds * (covariance @ (sds * score))
    squares = np.outer(mean, mean) + covariance * np.outer(sds, sds)
    gaps = _with_variances(candidates, trend, squares, parameters)
    if not is_final and _have_same_form(kept, gaps, problem):
        new, old = (_evidence(e, trend, information, score) for e in (kept, problem.effects or ()))
        if abs(new - old) < thresholds.PRICE * problem.dispersion:
            return None, None
    return tuple(sorted(kept, key=lambda effect: effect.owner)), gaps


def _of_shrunk(information: Floats, step: Floats, trend: Trend) -> tuple[Floats, Floats]:
    """The normal equations without their prior, once the other linear parameters are solved for."""
    own, flat, score = trend.is_shrunk, ~trend.is_shrunk, information @ step
    across = information[np.ix_(own, flat)]
    explaining = across @ invert_information(information[np.ix_(flat, flat)])[0]
    left = information[np.ix_(own, own)] - explaining @ across.T - np.eye(own.sum())
    values, vectors = np.linalg.eigh(left)
    return (vectors * np.maximum(values, 0)) @ vectors.T, score[own] - explaining @ score[flat]


def _matters(verdict: Verdict, is_final: bool) -> bool:
    if not is_final:
        return verdict.freedom > _LEAST_FREEDOM_IN_A_CLIMB
    return verdict.freedom > _LEAST_FREEDOM or verdict.sd > thresholds.SLIGHT_EFFECT


def _doubted(
    beyond: Effect, judged: list[tuple[Effect, Verdict]], candidates: Candidates
) -> Effect:
    """By what the data leave open of the slope, a share of it, and as much as the curve bends."""
    variance, most = 0.0, candidates.sizes[PROCESS][1]
    for effect, verdict in judged:
        if effect.axis == beyond.axis and effect.owner == PROCESS:
            size = effect.sd * verdict.sd
            if effect.shape == "line":
                variance += 1 / (verdict.precision / effect.sd**2 + most**-2)
                size *= thresholds.DOUBT_BEYOND
            variance += size**2
    return replace(beyond, sd=variance**0.5)


def _with_variances(
    candidates: Candidates, trend: Trend, squares: Floats, parameters: Parameters
) -> Gaps | None:
    """Of each term's effect over the observations, from its coefficients' expected `squares`."""
    gaps, survey = candidates.gaps, candidates.survey
    if gaps is None or survey is None:
        return None
    variances = lasting, passing = np.zeros((2, *gaps.lasting.shape))
    for effect, own in trend.blocks():
        if axis := effect.axis:
            columns, known = effect.columns(survey.sample), axis.known(survey.sample)
            products = columns.T @ columns / (known @ known or 1)
            table = lasting if survey.lasts[axis.number] else passing
            table[effect.owner, axis.number] += np.sum(products * squares[own, own])
    for kind, row in zip(parameters.kinds, parameters.components, strict=True):
        for axis in survey.axes:
            passing[PROCESS, axis.number] += row[VARIANCE] * bool(
                kind.slope and kind.slope.term == axis.label
            )
    variances[:, :-1] += parameters.sources[:, [GAIN]] ** 2 * variances[:, [PROCESS]]
    # A source that never has the term carries its effect in its own errors.
    variances[:, :-1] *= survey.has_term
    return replace(gaps, lasting=lasting, passing=passing)
