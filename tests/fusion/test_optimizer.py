"""Fisher scoring on a function whose maximum is known."""

import numpy as np

from scalefuse.fusion.fit.optimizer import Progress, Region, Scoring
from scalefuse.fusion.likelihood.evaluation import Evaluation

COUNTS, BEST = np.array([4000.0, 90.0]), np.array([0.3, -0.5])


def of_log_variances(vector):
    """Of two samples whose variances are `exp(BEST)`; its maximum is 0."""
    excess, information = np.exp(BEST - vector), np.diag(COUNTS / 2)
    value = -COUNTS @ (vector - BEST + excess - 1) / 2
    return Evaluation(value, COUNTS * (excess - 1) / 2, information, np.empty(0), information)


def test_a_last_step_without_derivatives_ends_as_near_the_maximum_and_stays_there():
    calls = []

    def counted(kind):
        return lambda vector: calls.append(kind) or of_log_variances(vector)

    limits = np.full(2, -9.0), np.full(2, 9.0), np.ones(2), np.zeros(2, bool)
    scoring = Scoring(counted("derivatives"), Region(*limits), counted("plain"))
    for tolerance in 10.0 ** np.arange(-6, 0, 0.5):
        *_, last = scoring.climb(
            Progress(np.zeros(2), of_log_variances(np.zeros(2))), tolerance, 50
        )
        assert last.evaluation.log_likelihood == of_log_variances(last.vector).log_likelihood
        assert last.evaluation.log_likelihood > -tolerance
        assert len(list(scoring.climb(last, tolerance, 50))) == 1
    assert "plain" in calls
