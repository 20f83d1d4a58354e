"""Least power estimates: the x that minimises `sum weight_i * abs(value_i - x)^power_i`."""

import numba
import numpy as np

from scalefuse.arrays import Floats
from scalefuse.kernels.compile import kernel


@kernel
def least_power(values: Floats, weights: Floats, powers: Floats) -> tuple[Floats, Floats]:
    """Estimate and sd for each row. Sensors without a value or a weight take no part.

    For power 2 and equal weights, the sd is the standard error of the mean.
    """
    estimate, sd = np.empty(len(values)), np.empty(len(values))
    terms = np.empty((values.shape[1], 3))
    for row in range(len(values)):
        count, low, high = 0, np.inf, -np.inf
        for i in range(len(powers)):
            value = values[row, i]
            if np.isfinite(value) and weights[row, i] > 0:
                terms[count, 0], terms[count, 1] = value, weights[row, i] * powers[i]
                terms[count, 2] = powers[i]
                count, low, high = count + 1, min(low, value), max(high, value)
        centre = _root(terms[:count], 0.0, low, high, 1e-13) if count else np.nan
        estimate[row], sd[row] = centre, np.nan
        if count > 1:
            sd[row] = _sd(terms[:count], centre, low, high) if high > low else 0.0
    return estimate, sd


@numba.njit(error_model="numpy")
def _sd(terms: Floats, centre: float, low: float, high: float) -> float:
    """How far the estimate moves until the objective's slope reaches its own standard error.

    Near power 1 the slope leaps at a heavy term's value, and that distance shrinks to nothing.
    The estimate then carries that term's own error, which sets a floor.
    """
    count, residuals = len(terms), np.abs(terms[:, 0] - centre)
    leverage = terms[:, 1] * residuals.mean() ** (terms[:, 2] - 2)
    leverage /= leverage.sum()
    concentration = (leverage**2).sum()
    # A heavy term draws the estimate to itself, so each residual is enlarged by its leverage.
    residuals /= np.sqrt(np.maximum(1 - 2 * leverage + concentration, 1e-12))
    error, span = _slope_error(terms, residuals, leverage), high - low
    above = _root(terms, error, centre, high + span, 1e-8) - centre
    below = centre - _root(terms, -error, low - span, centre, 1e-8)
    dominance = (count * concentration - 1) / (count - 1)  # from 0 for equal terms to 1 for one
    floor = dominance * np.pi / 2 * residuals.mean() ** 2
    return np.sqrt(max((above**2 + below**2) / 2, floor))


@numba.njit(error_model="numpy")
def _slope_error(terms: Floats, residuals: Floats, leverage: Floats) -> float:
    """One residual says little of its spread, so a heavy term also borrows from the others'."""
    count = len(terms)
    pooled, squares = (residuals**2).mean(), 0.0
    for i in range(count):
        borrowed, exponent = max(leverage[i] - 1 / count, 0.0), terms[i, 2] - 1
        own = residuals[i] ** (2 * exponent)
        squares += terms[i, 1] ** 2 * ((1 - borrowed) * own + borrowed * pooled**exponent)
    return np.sqrt(squares)


@numba.njit(error_model="numpy")
def _root(terms: Floats, level: float, low: float, high: float, tolerance: float) -> float:
    """Where the rising slope equals `level`: Newton's steps, kept inside a shrinking bracket.

    Each row of `terms` is a value, its factor in the slope, and its power.
    """
    tolerance = max(tolerance * (high - low), 4e-16 * max(abs(low), abs(high)))
    guess, last_step = (low + high) / 2, high - low
    while high - low > 2 * tolerance:
        slope, curvature = -level, 0.0
        for i in range(len(terms)):
            residual, factor, power = guess - terms[i, 0], terms[i, 1], terms[i, 2]
            if residual != 0:
                term = factor if power == 2 else factor * abs(residual) ** (power - 2)
                slope += term * residual
                curvature += term * (power - 1)
        if slope == 0:
            return guess
        low, high = (low, guess) if slope > 0 else (guess, high)
        # Beside a value the curvature has no bound, so a small step proves nothing: overshoot
        # a little, and stop only when the bracket has closed.
        step = abs(slope) / curvature + tolerance / 2 if curvature > 0 else np.inf
        if step < min(high - low, last_step / 2):
            guess, last_step = guess - np.sign(slope) * step, step
        else:
            guess, last_step = (low + high) / 2, high - low
    return (low + high) / 2
