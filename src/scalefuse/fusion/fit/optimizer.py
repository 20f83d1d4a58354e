"""Fisher scoring in a trust region, within bounds.

SciPy's bounded optimisers either ignore the information matrix, which comes free with the
gradient here, or cannot stop and resume.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from scalefuse.arrays import Bools, Floats
from scalefuse.fusion.likelihood.evaluation import Evaluation

_LARGEST_RADIUS, _SMALLEST_RADIUS = 4.0, 1e-7
_WITHIN_A_STANDARD_ERROR = 0.5
"""In log-likelihood. So near, the information is that of the maximum."""
_SECANTS = 6
_LEAST_KEPT, _STIFFENINGS, _SLIGHT_DAMPING = 0.25, 6, 1e-9


@dataclass(frozen=True)
class Progress:
    """All that the next step depends on."""

    vector: Floats
    evaluation: Evaluation
    radius: float = 1.0
    secants: list[tuple[Floats, Floats]] = field(default_factory=list)
    """Recent steps, each with the fall of the gradient over it."""
    steps: int = 0
    promised: float = np.inf
    """The gain in log-likelihood that a further step of unit length promises."""
    last_gain: float = 0.0
    """Of the last step; 0 unless that was about what it promised."""


@dataclass(frozen=True)
class Region:
    """Where the unknowns may go, and by what steps."""

    lower: Floats
    upper: Floats
    units: Floats
    proportional: Bools
    """Which unknowns may also change by their own size: those that are not logarithms."""
    stays_positive: Bools | bool = False
    """Which unknowns have a prior that vanishes at 0. A step takes only part of the way there."""
    amounts: Floats | None = None
    """Rows that combine the unknowns into logarithms of what the covariance is nearly linear in.

    Components trade these against each other, along valleys that are straight only in the amounts
    themselves. So a step is bent to change each by its share, and not by a factor.
    """

    def units_at(self, progress: Progress) -> Floats:
        return np.maximum(self.units, progress.vector * self.proportional)

    def propose(self, progress: Progress, curvature: Floats, radius: float) -> tuple[Floats, float]:
        """The best point of the quadratic model within the radius and bounds, and its gain."""
        units, rows = self.units_at(progress), self.amounts
        step, at_bound = self._best(progress, curvature, radius)
        if rows is None or not len(rows):
            bent = step
        else:
            stiffer = curvature
            for _ in range(_STIFFENINGS):  # until no amount would vanish
                excess = np.maximum(rows @ step / (_LEAST_KEPT - 1) - 1, 0)
                if excess.max() < 0.1:
                    break
                scaled = stiffer * np.outer(units, units)
                give = _solve_damped(scaled, (rows * units).T, _SLIGHT_DAMPING / radius**2)
                give = np.einsum("ij,ji->i", rows * units, give)
                stiffer = stiffer + rows.T * (excess / np.minimum(give, 100 * radius**2)) @ rows
                step, at_bound = self._best(progress, stiffer, radius)
            shares = rows @ step
            changes = np.log(np.maximum(1 + shares, _LEAST_KEPT / 2))
            bent = step + np.linalg.pinv(rows) @ (changes - shares)
        vector = np.clip(progress.vector + bent, self.lower, self.upper)
        gain = progress.evaluation.gradient @ step - step @ curvature @ step / 2
        return np.where(np.isnan(at_bound), vector, at_bound), float(gain)

    def _best(self, progress: Progress, curvature: Floats, radius: float) -> tuple[Floats, Floats]:
        """The step; and the bound that each unknown reaches, or NaN."""
        units = self.units_at(progress)
        gradient = progress.evaluation.gradient * units
        curvature = curvature * np.outer(units, units)
        lower = np.where(
            self.stays_positive, np.maximum(self.lower, progress.vector / 4), self.lower
        )
        low, high = (lower - progress.vector) / units, (self.upper - progress.vector) / units
        step = np.zeros(len(units))
        free = ~(((low >= 0) & (gradient <= 0)) | ((high <= 0) & (gradient >= 0)))
        while free.any():
            pull = gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
            room = np.sqrt(max(radius**2 - float(step[~free] @ step[~free]), 1e-30))
            direction = _within_radius(pull, curvature[np.ix_(free, free)], room) - step[free]
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.where(direction > 0, high[free], low[free]) - step[free]
                reach = np.where(direction == 0, np.inf, reach / direction)
            step[free] += min(reach.min(), 1) * direction
            if reach.min() >= 1:
                break
            free[np.flatnonzero(free)[reach.argmin()]] = False
        ends = np.select([step <= low + 1e-12, step >= high - 1e-12], [lower, self.upper], np.nan)
        return step * units, ends


@dataclass(frozen=True)
class Scoring:
    evaluate: Callable[[Floats], Evaluation]
    region: Region
    evaluate_plainly: Callable[[Floats], Evaluation] | None = None
    """Without derivatives. If given, it checks a step that is plainly the last."""
    value_error: float = 0.0
    """Within this of the values' difference, a step's gain is better told by the gradients."""

    def climb(self, progress: Progress, tolerance: float, most_steps: int) -> Iterator[Progress]:
        """Yield the state after each evaluation, and last the one at which to stop."""
        while True:
            curvature = self._curvature(progress)
            progress = replace(progress, promised=self.region.propose(progress, curvature, 1.0)[1])
            yield progress
            if (
                progress.promised < tolerance
                or progress.steps >= most_steps
                or progress.radius < _SMALLEST_RADIUS
            ):
                return
            last = self._last_step(progress, curvature, tolerance)
            progress = last or self._step(progress, curvature)

    def _last_step(
        self, progress: Progress, curvature: Floats, tolerance: float
    ) -> Progress | None:
        """If gains go on shrinking as they do, the one after this is below the tolerance."""
        vector, promised = self.region.propose(progress, curvature, progress.radius)
        is_near = promised < max(10 * tolerance, _WITHIN_A_STANDARD_ERROR)
        is_near &= promised**2 < tolerance * progress.last_gain
        if self.evaluate_plainly is None or not is_near:
            return None
        here = progress.evaluation
        foreseen = replace(here, gradient=here.gradient - curvature @ (vector - progress.vector))
        last = replace(progress, vector=vector, evaluation=foreseen, steps=progress.steps + 1)
        if self.region.propose(last, curvature, 1.0)[1] >= tolerance:
            return None
        there = self.evaluate_plainly(vector)
        # A step that misses its promise by some share leaves the square of that share to gain.
        gain = there.log_likelihood - here.log_likelihood
        if not (gain > 0 and (gain - promised) ** 2 < tolerance * promised):
            return None
        found = replace(
            foreseen, log_likelihood=there.log_likelihood, linear_step=there.linear_step
        )
        return replace(last, evaluation=found, last_gain=0.0)

    def _step(self, progress: Progress, curvature: Floats) -> Progress:
        vector, promised = self.region.propose(progress, curvature, progress.radius)
        here, there, step = progress.evaluation, self.evaluate(vector), vector - progress.vector
        gain = there.log_likelihood - here.log_likelihood
        by_slopes = float((here.gradient + there.gradient) @ step / 2)
        if abs(by_slopes - gain) < self.value_error:
            gain = by_slopes
        length = np.linalg.norm(step / self.region.units_at(progress))
        radius, secants = progress.radius, progress.secants
        if not gain > 0.25 * promised:
            radius = length * (0.5 if gain > 0 else 0.3)
        elif gain > 0.7 * promised:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        if np.isfinite(gain):
            secants = [*secants, (step, here.gradient - there.gradient)][-_SECANTS:]
        progress = replace(
            progress,
            radius=float(radius),
            secants=secants,
            steps=progress.steps + 1,
            last_gain=gain if 0.7 * promised < gain < 1.3 * promised else 0.0,
        )
        return replace(progress, vector=vector, evaluation=there) if gain > 0 else progress

    def _curvature(self, progress: Progress) -> Floats:
        """The information, corrected along short recent steps for a model that fits imperfectly."""
        curvature, units = progress.evaluation.information, self.region.units_at(progress)
        recent = []
        for step, fall in reversed(progress.secants):
            if np.linalg.norm(step / units) > 0.7:
                break
            recent.append((step, fall))
        for step, fall in reversed(recent):
            expected = curvature @ step
            if 0.1 * (step @ expected) < step @ fall < 10 * (step @ expected):
                curvature = (
                    curvature
                    + np.outer(fall, fall) / (step @ fall)
                    - np.outer(expected, expected) / (step @ expected)
                )
        return curvature


def _solve_damped(curvature: Floats, right: Floats, damping: float) -> Floats:
    """The eigenvalues can span 20 orders, so the diagonal is scaled to 1."""
    matrix = curvature + np.diag(damping + 1e-10 * np.abs(curvature.diagonal()))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    return (np.linalg.solve(matrix / np.outer(scale, scale), (right.T / scale).T).T / scale).T


def _within_radius(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """Newton's step, damped until it is no longer than the radius."""
    damped = partial(_solve_damped, curvature, gradient)
    high = np.linalg.norm(gradient) / radius + 1e-100
    low = 1e-16 * high
    if np.linalg.norm(damped(low)) <= radius:
        return damped(low)
    for _ in range(14):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.linalg.norm(damped(middle)) > radius else (low, middle)
    return damped(high)
