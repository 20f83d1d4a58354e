"""A climb with censored readings: steps of the parameters and rounds of propagation in turn.

Where the rounds have settled, the working values' gradient is that of the censored likelihood.
Values can be compared only under the same working values, so a step is checked before the rounds.
"""

from dataclasses import replace

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.observed.propagation import Background, filtered
from scalefuse.progress import log, progress_bar

_MOST_TRIALS, _LARGEST_RADIUS = 8, 2.0


def climb_censored(
    problem: Problem, likelihood: Likelihood, vector: Floats, tolerance: float, most_steps: int
) -> tuple[Problem, Likelihood, Progress]:
    """The problem and the likelihood come back with the last working values."""
    tolerance = max(tolerance, thresholds.CENSORED_TOLERANCE * len(likelihood.store) ** 0.5)
    problem = problem.begin(likelihood, vector, derivatives=False)[0]
    given = _plainly(problem, likelihood, vector)[1]
    step, expected, radius = 0 * vector, 0.0, 1.0
    with progress_bar("Fitting censored readings", None) as advance:
        for steps in range(most_steps + 1):
            assert problem.censored is not None
            censored, mismatch = filtered(problem.censored, likelihood, given)
            problem = replace(problem, censored=censored)
            likelihood = problem.working_on(likelihood)
            problem, here = problem.begin(likelihood, vector)
            length = float(np.linalg.norm(step / problem.region.units_at(here)))
            if here.evaluation.gradient @ step < -expected / 2:  # the rounds moved the top back
                radius = length / 2
            promised = problem.region.propose(here, here.evaluation.information, radius)[1]
            log.debug(
                "step %d: %.3g to gain in %.2g, mismatch %.3f", steps, promised, radius, mismatch
            )
            if steps == most_steps or (promised < tolerance and mismatch < thresholds.SETTLED):
                break
            vector, radius, given = _step(problem, likelihood, here, radius, tolerance)
            step = vector - here.vector
            expected = float(here.evaluation.gradient @ step)
            advance()
    promised = promised if promised >= tolerance else 0.0
    return problem, likelihood, replace(here, steps=steps, promised=promised)


def _plainly(problem: Problem, likelihood: Likelihood, vector: Floats) -> tuple[float, Background]:
    request = problem.request(vector, derivatives=False)
    evaluation, solved = likelihood.with_effects(request)
    value = problem.with_priors(evaluation, vector).log_likelihood
    return value, Background.of(request, evaluation, solved)


def _step(
    problem: Problem, likelihood: Likelihood, here: Progress, radius: float, slack: float
) -> tuple[Floats, float, Background]:
    """The next vector, the radius for the step after it, and what the rounds there need."""
    region = problem.region
    for _ in range(_MOST_TRIALS):
        vector, promised = region.propose(here, here.evaluation.information, radius)
        value, given = _plainly(problem, likelihood, vector)
        gain = value - here.evaluation.log_likelihood
        length = float(np.linalg.norm((vector - here.vector) / region.units_at(here)))
        if gain > 0.75 * promised:
            radius = min(max(radius, 1.5 * length), _LARGEST_RADIUS)
        elif not gain > 0.25 * promised:
            radius = length / 2
        if gain > -slack:
            return vector, radius, given
    return here.vector, radius, _plainly(problem, likelihood, here.vector)[1]
