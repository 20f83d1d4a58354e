"""Expectation propagation (Minka 2001): Gaussian working values that stand for censored readings.

In a round, each censored row is predicted from the others. Its working value then becomes the one
that moves this prediction just as its limit would.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.fusion.effects.posterior import Solved
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import Evaluation, Likelihood
from scalefuse.fusion.observed.cavities import Cavities, surprises
from scalefuse.fusion.observed.censored import Censored
from scalefuse.progress import log

_MOST_ROUNDS, _MOST_EXACT_ROUNDS, _SETTLED_IF_EXACT = 12, 200, 1e-6
_LEAST_CAVITY = 1e-7
"""Of a working value's variance given the others. Less is lost in rounding."""


@dataclass(frozen=True)
class Background:
    """What rounds hold fixed: the parameters, with the linear ones at their best; the effects."""

    request: SumsRequest
    effects: Floats | None

    @classmethod
    def of(cls, request: SumsRequest, evaluation: Evaluation, solved: Solved | None) -> Self:
        step = evaluation.linear_step
        moved = replace(request, parameters=request.trend.moved(request.parameters, step))
        return cls(
            moved, solved.means[:, : 1 + len(step)] @ np.append(1, -step) if solved else None
        )

    @classmethod
    def fixed(cls, likelihood: Likelihood, request: SumsRequest) -> Self:
        """With the linear parameters as they are."""
        return cls(request, likelihood.effects(request))


def cavities_of(
    censored: Censored, likelihood: Likelihood, given: Background, *, from_earlier: bool = False
) -> Cavities:
    working, request = censored.working, given.request
    found = surprises(replace(likelihood, working=working), request, given.effects, working.index)
    rows, (excess, total) = found.rows, found.from_earlier
    variance = np.maximum(total - 1 / censored.precision[rows], _LEAST_CAVITY * total)
    if not from_earlier:
        # Later terms that do not know of each other can explain the same variance many times over.
        most, (from_all, left) = thresholds.MOST_FROM_LATER_TERMS * variance, found.from_all
        share = most / np.maximum(total - left, most)
        excess, variance = excess + share * (from_all - excess), variance - share * (total - left)
    return Cavities(rows, working.latent[rows] - excess, variance)


def filtered(
    censored: Censored, likelihood: Likelihood, given: Background
) -> tuple[Censored, float]:
    """After rounds from earlier rows alone; and the mismatch that the last one met.

    Each term of the likelihood is then the true score of a reading under its prediction, so the
    estimates suffer little from the approximation.
    """
    for _ in range(thresholds.ROUNDS_PER_STEP):
        found = cavities_of(censored, likelihood, given, from_earlier=True)
        mismatch, censored = censored.mismatch(found), censored.given(found, thresholds.DAMPING)
    return censored, mismatch


def settle(
    censored: Censored, likelihood: Likelihood, request: SumsRequest
) -> tuple[Censored, Cavities]:
    """Under fixed parameters, with cavities from all sides."""
    most, tolerance = _MOST_ROUNDS, thresholds.SETTLED
    if likelihood.is_exact:
        most, tolerance = _MOST_EXACT_ROUNDS, _SETTLED_IF_EXACT
    lasting = likelihood.lasting
    given = Background(request, np.zeros(len(lasting.places)) if lasting else None)
    censored = filtered(censored, likelihood, given)[0]
    for number in range(most):
        if number % 2 == 0:
            given = Background.fixed(replace(likelihood, working=censored.working), request)
        found = cavities_of(censored, likelihood, given)
        mismatch, censored = censored.mismatch(found), censored.given(found, thresholds.DAMPING)
        log.debug("round %d: mismatch %.4f", number, mismatch)
        if mismatch < tolerance:
            break
    return censored, found
