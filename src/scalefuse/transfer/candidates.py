"""Families of meta-models. Each fit returns a function and its number of coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import optimize, sparse

from scalefuse.arrays import Floats

Function: TypeAlias = Callable[[Floats], Floats]
Fitted: TypeAlias = tuple[Function, int] | None
"""None where the cases are too few."""

_KNOTS = (0.2, 0.4, 0.6, 0.8)
_HIDDEN_UNITS = 6


@dataclass(frozen=True)
class Cases:
    inputs: Floats
    """Shape (cells, steps, inputs)."""
    pool: sparse.csr_array
    """Averages the flattened cells and steps into cases."""
    target: Floats

    def standardiser(self) -> Function:
        centre, spread = self.inputs.mean(axis=(0, 1)), self.inputs.std(axis=(0, 1))
        return lambda inputs: (inputs - centre) / np.where(spread > 0, spread, 1)

    def pooled(self, terms: Floats) -> Floats:
        return self.pool @ terms.reshape(-1, terms.shape[-1])


def _with_intercept(*terms: Floats) -> Floats:
    return np.concatenate([np.ones((*terms[0].shape[:-1], 1)), *terms], axis=-1)


def _regress(cases: Cases, basis: Function, other_coefficients: int = 0) -> Fitted:
    design = cases.pooled(basis(cases.inputs))
    coefficients, _, rank, _ = np.linalg.lstsq(design, cases.target)
    if len(cases.target) < rank + other_coefficients + 2:
        return None
    return lambda inputs: basis(inputs) @ coefficients, int(rank) + other_coefficients


def _linear(cases: Cases, seed: int) -> Fitted:
    standard = cases.standardiser()
    return _regress(cases, lambda inputs: _with_intercept(standard(inputs)))


def _quadratic(cases: Cases, seed: int) -> Fitted:
    standard = cases.standardiser()
    first, second = np.array([*combinations_with_replacement(range(cases.inputs.shape[2]), 2)]).T

    def basis(inputs: Floats) -> Floats:
        z = standard(inputs)
        return _with_intercept(z, z[..., first] * z[..., second])

    return _regress(cases, basis)


def _additive(cases: Cases, seed: int) -> Fitted:
    standard = cases.standardiser()
    knots = np.quantile(standard(cases.inputs), _KNOTS, axis=(0, 1))

    def basis(inputs: Floats) -> Floats:
        z = standard(inputs)
        return _with_intercept(z, z**2, z**3, *(np.maximum(z - knot, 0) ** 3 for knot in knots))

    return _regress(cases, basis)


def _transfer(cases: Cases, seed: int) -> Fitted:
    """`y[t] = memory * y[t - 1] + b . x[t] + c`, from a fitted start, by simulation error."""
    from scipy.signal import lfilter

    def basis(memory: float, inputs: Floats) -> Floats:
        start = np.broadcast_to(memory ** np.arange(inputs.shape[1]), inputs.shape[:2])
        return _with_intercept(start[..., None], lfilter([1], [1, -memory], inputs, axis=1))

    def misfit(memory: Floats) -> Floats:
        design = cases.pooled(basis(memory[0], cases.inputs))
        error = design @ np.linalg.lstsq(design, cases.target)[0] - cases.target
        return error / (cases.target.std() or 1.0)

    starts = 1 - np.geomspace(1e-3, 0.9, 12)[:, None]
    start = min(starts, key=lambda memory: float(np.sum(misfit(memory) ** 2)))
    memory = optimize.least_squares(misfit, start, bounds=(0, 1), xtol=1e-14, gtol=1e-15).x[0]
    return _regress(cases, partial(basis, memory), 1)


def _network(cases: Cases, seed: int) -> Fitted:
    standard = cases.standardiser()
    z = _with_intercept(standard(cases.inputs))
    inner = z.shape[-1] * _HIDDEN_UNITS
    size = inner + _HIDDEN_UNITS + 1
    if len(cases.target) < 3 * size:
        return None
    centre, spread = cases.target.mean(), cases.target.std() or 1.0

    def hidden(weights: Floats, z: Floats) -> Floats:
        return _with_intercept(np.tanh(z @ weights[:inner].reshape(-1, _HIDDEN_UNITS)))

    def misfit(weights: Floats) -> Floats:
        return cases.pooled(hidden(weights, z)) @ weights[inner:] - (cases.target - centre) / spread

    def jacobian(weights: Floats) -> Floats:
        units = hidden(weights, z)
        slope = (1 - units[..., 1:] ** 2) * weights[inner + 1 :]
        by_inner = (z[..., None] * slope[..., None, :]).reshape(*z.shape[:2], inner)
        return cases.pooled(np.concatenate([by_inner, units], axis=-1))

    start = np.random.default_rng(seed).normal(0, 0.5, size)
    best = optimize.least_squares(misfit, start, jacobian, max_nfev=200).x
    return (
        lambda x: centre + spread * hidden(best, _with_intercept(standard(x))) @ best[inner:],
        size,
    )


CANDIDATES: dict[str, Callable[[Cases, int], Fitted]] = {
    "linear": _linear,
    "quadratic": _quadratic,
    "additive": _additive,
    "network": _network,
    "transfer": _transfer,
}
