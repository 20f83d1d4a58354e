"""Carry the uncertainty of the estimated covariance into `sd`.

Some probes are predicted under draws from the parameters' approximate posterior. The variance of
that mixture, beside the one at the estimates, is what every prediction is then allowed.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Bools, Floats
from scalefuse.fusion.fit.optimizer import Progress
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.fit.rivals import Rival
from scalefuse.fusion.fit.structure import with_few_neighbors
from scalefuse.fusion.fit.tile_tuning import probes_between
from scalefuse.fusion.model.parameters import PROCESS, VARIANCE
from scalefuse.fusion.predict.allowance import Allowance
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.tiles import Tiler, Tiles
from scalefuse.store.rows import Rows

_PROBES, _SET_SIZE, _FIRST_PAIRS = 48, 128, 2


def allowance_for(
    problem: Problem, progress: Progress, tuned: Estimates, rivals: list[Rival]
) -> Allowance:
    """`tuned` has the estimates, and the metric for tiles."""
    largest = max(rivals, key=lambda rival: rival.hidden_variance, default=None)
    hidden = (sum(rival.hidden_variance for rival in rivals), largest.range) if largest else ()
    root, is_logarithm = _posterior_root(problem, progress)
    if not len(root) or np.linalg.norm(root, axis=1).max() < thresholds.CERTAIN_ENOUGH:
        return Allowance(1.0, *hidden)
    runner, start = problem.planner.runner, problem.start
    sample = thresholds.AVERAGED_ROWS if len(problem.store) > thresholds.AVERAGED_ROWS else None
    rough = replace(problem, planner=with_few_neighbors(problem.planner))
    likelihood = rough.likelihood(tuned.parameters, sample)
    (probes,) = runner.map(probes_between, [likelihood.store], _PROBES)
    (tiles,) = runner.map(
        Tiler.of(replace(tuned, store=likelihood.store), _SET_SIZE).around, [probes]
    )

    def predicted(change: Floats) -> Floats:
        vector = progress.vector + change
        vector[~is_logarithm] = progress.vector[~is_logarithm] * np.exp(change[~is_logarithm])
        parameters = start.unknowns.to_parameters(np.clip(vector, start.lower, start.upper))

        def predict() -> Floats:
            drawn = problem.estimates(likelihood, parameters)
            if not np.isfinite(drawn.log_likelihood):
                return np.full((2, len(probes)), np.nan)
            return runner.map(_moments, [probes], Predictor.of(drawn, runner), tiles)[0]

        return problem.journal.recall(parameters, predict)

    normal = np.random.default_rng(0).standard_normal((len(root), thresholds.PARAMETER_DRAWS // 2))
    changes = (root @ (normal / np.sqrt(np.mean(normal**2, axis=1, keepdims=True)))).T
    (mean, variance), mixture = predicted(0 * changes[0]), np.empty((0, len(probes)))
    for some in np.split(changes, [_FIRST_PAIRS]):
        drawn = np.array([predicted(change) for change in (*some, *-some)])
        mixture = np.vstack([mixture, drawn[:, 1] + (drawn[:, 0] - mean) ** 2])
        known = np.isfinite(mixture) & (variance > 0)
        ratio = mixture[known].sum() / (known * variance)[known].sum() if known.any() else 1.0
        if known.all() and abs(ratio - 1) < thresholds.NEGLIGIBLE_ALLOWANCE:
            break
    return Allowance(float(max(ratio, 1)) * _skew_of_the_scale(problem), *hidden)


def _skew_of_the_scale(problem: Problem) -> float:
    """Student's variance over that from symmetric draws of a log variance; 1 but in tiny jobs."""
    given, count, linear = problem.given, len(problem.store), problem.start.trend.estimated_count
    if not np.isnan(given.components[given.owners == PROCESS, VARIANCE]).all():
        return 1.0
    divisor = count - linear * problem.is_restricted
    return max(divisor / max(count - linear - 2, count / 2) * float(np.exp(-1 / count)), 1.0)


def _posterior_root(problem: Problem, progress: Progress) -> tuple[Floats, Bools]:
    """Of Laplace's approximation, with the sources' parameters as logarithms too."""
    start, vector = problem.start, progress.vector
    is_logarithm = np.arange(len(vector)) < start.unknowns.of_components.sum()
    per_unit = np.where(is_logarithm, 1, vector)
    precision = progress.evaluation.information * np.outer(per_unit, per_unit)
    values, vectors = np.linalg.eigh(precision)
    widths = 1 / np.sqrt(np.maximum(values, thresholds.WIDEST_POSTERIOR**-2))
    return (vectors * widths) @ vectors.T, is_logarithm


def _moments(probes: Rows, predictor: Predictor, tiles: Tiles) -> Floats:
    mean, sd = predictor.finish(probes, predictor.kriging.blend(probes, [tiles]), Counter())
    return np.array([mean, sd**2])
