"""A global search by simulated annealing, as in the published method."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import dual_annealing

from scalefuse.arrays import Floats
from scalefuse.fusion.fit.starting import Start

_REACH = 4.0
_EVALUATIONS_PER_UNKNOWN = 100


def anneal(log_likelihood: Callable[[Floats], float], vector: Floats, start: Start) -> Floats:
    """The best point found within a few units of `vector`. Seeded, so a job has one answer."""
    lower = np.maximum(start.lower, vector - _REACH * start.units)
    upper = np.minimum(start.upper, vector + _REACH * start.units)
    return dual_annealing(
        lambda trial: min(-log_likelihood(trial), 1e100),
        list(zip(lower, upper, strict=True)),
        x0=vector,
        maxfun=_EVALUATIONS_PER_UNKNOWN * len(vector),
        no_local_search=True,
        rng=0,
    ).x
