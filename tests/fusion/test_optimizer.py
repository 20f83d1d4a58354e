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


def test_steps_follow_a_valley_along_which_two_amounts_keep_their_sum():
    """The sum is known to 0.1 %, the share of each only to 10 %."""
    mixing, best = np.array([[1e3, 1e3], [10, 0]]), np.array([0.8, 0.2])

    def of_logarithms(vector):
        missed, slopes = mixing @ (best - np.exp(vector)), mixing * np.exp(vector)
        information = slopes.T @ slopes
        return Evaluation(-missed @ missed / 2, missed @ slopes, information, None, information)

    def steps(amounts):
        limits = np.full(2, -9.0), np.full(2, 9.0), np.ones(2), np.zeros(2, bool)
        scoring, first = (
            Scoring(of_logarithms, Region(*limits, amounts=amounts)),
            np.log([0.1, 0.9]),
        )
        *_, last = scoring.climb(Progress(first, of_logarithms(first)), 1e-6, 500)
        np.testing.assert_allclose(np.exp(last.vector), best, atol=1e-3)
        return last.steps

    assert steps(np.eye(2)) <= 5 < 15 < steps(None)


def test_a_step_is_found_where_the_curvatures_span_twenty_orders():
    """As with constant readings, whose variances fall without end."""
    curvature, gradient = np.diag([1.0, 2.0, 1e20]), np.array([-30.0, 1.0, -1e9])
    here = Progress(np.zeros(3), Evaluation(0.0, gradient, curvature, None, curvature))
    limits = np.full(3, -99.0), np.full(3, 99.0), np.ones(3), np.zeros(3, bool)
    vector, gain = Region(*limits, amounts=np.eye(3)[:2]).propose(here, curvature, 4.0)
    assert np.log(1 / 8) <= vector[0] < -1
    assert gain > 0
