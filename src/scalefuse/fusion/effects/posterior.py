"""The one solver for effects, at any number of places.

The prior's precision is `B'B`, and the terms add `M = Z'QZ`; both are sparse. With `L = inv(B)`,
everything follows from `A = I + L'ML`, scaled to rows of about unit length, which Lanczos's method
only has to apply. Traces, and a root of the posterior covariance, come from fixed probes: each is 1
or -1 at places that lie far apart. With a probe for each place they are exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.effects.lanczos import powers
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.factor.factor import Factor, sparse_times
from scalefuse.fusion.factor.sums import Derivatives
from scalefuse.fusion.rows.hashing import hash_columns

_SCALING_ROUNDS, _SCALING_PROBES = 3, 16
_TOLERANCE, _TOLERANCE_IF_EXACT = 1e-4, 1e-9


def probes_of(places: Places, count: int) -> Floats:
    """About so many columns. No probe serves two sources, and sparse sources get more than their
    share, since each of their places counts for more."""
    sizes, blocks = np.array(list(map(len, places.groups))), []
    for number in reversed(range(len(sizes))):
        share = np.sqrt(sizes[number]) / np.sqrt(sizes[: number + 1]).sum()
        fair = max(round(count * share), count - sizes[:number].sum(), 1)
        own, taken = places.groups[number], int(min(sizes[number], fair))
        blocks.append(np.zeros((len(places), taken)))
        signs = hash_columns(places.rows.key[own]) % 2 * 2 - 1
        blocks[-1][own, np.arange(len(own)) % taken] = signs
        count -= taken
    return np.hstack(blocks)


class Solved(NamedTuple):
    means: Floats
    """Of the effects, for each column of the evidence."""
    root: Floats
    """R, where `R R'` stands for their covariance."""
    log_determinant: float
    """Of A."""


@dataclass(frozen=True)
class Posterior:
    places: Places
    prior: Factor
    """B."""
    from_terms: Any
    """M."""
    probes: Floats

    def solve(self, evidence: Floats) -> Solved:
        """`evidence` is `Z'QY`, for any columns Y."""
        scale, count = self._scale, evidence.shape[1]
        columns = np.hstack([scale * self._whitened(evidence), self.probes])
        exponents = np.repeat([-1, -0.5], [count, self.probes.shape[1]])
        found, logarithms = powers(self._scaled, columns, exponents, self._tolerance)
        means, root = np.hsplit(self._coloured(scale * found), [count])
        return Solved(means, root, float(logarithms[count:].sum() - 2 * np.log(scale).sum()))

    def means(self, evidence: Floats) -> Floats:
        return self._coloured(self._inverse_times(self._whitened(evidence)))

    def explained(self, evidence: Floats, means: Floats) -> Floats:
        """What the effects take from `Y'QY`; in a form that squares the solver's error."""
        whitened, cross = self.prior.times(means), evidence.T @ means
        return cross + cross.T - means.T @ self.terms_times(means) - whitened.T @ whitened

    def derivatives(self, solved: Solved, residual: Floats, slopes: Floats) -> Derivatives:
        """By the parameters whose `slopes` the prior's weights have. The information is the
        average of the observed and the expected, which needs one solve for each."""
        linear, count = len(residual), slopes.shape[1]
        # The prior's own root is subtracted, so that the probes' error shrinks with the evidence.
        columns = np.hstack([solved.means[:, :linear], solved.root, self._coloured(self.probes)])
        means, spread = np.hsplit(self.prior.times(columns), [linear])
        spread = spread * np.repeat([2, -2], self.probes.shape[1])
        by_log_variances, by_products = np.empty(count), np.empty((linear, linear, count))
        pushed, pulled = np.empty((2, len(self.places), count))
        for k in range(count):
            change = replace(self.prior, weights=slopes[:, k].copy())
            of_means, of_spread = np.hsplit(change.times(columns), [linear])
            by_log_variances[k] = np.einsum("ij,ij->", of_spread, spread)
            by_products[..., k] = of_means.T @ means + means.T @ of_means
            pushed[:, k], pulled[:, k] = of_means @ residual, change.matrix.T @ (means @ residual)
        working = pushed + self._whitened(pulled)
        information = working.T @ self._inverse_times(self._of_terms(working))
        return Derivatives(by_log_variances, by_products, (information + information.T) / 4)

    def terms_times(self, columns: Floats) -> Floats:
        terms = self.from_terms
        return sparse_times(terms.indptr, terms.indices, terms.data, columns)

    @property
    def is_exact(self) -> bool:
        return self.probes.shape[1] == len(self.places)

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE_IF_EXACT if self.is_exact else _TOLERANCE

    @cached_property
    def _scale(self) -> Floats:
        """By Ruiz's equilibration. The prior's terms are like wavelets, so this suffices."""
        scale, probes = np.ones((len(self.places), 1)), probes_of(self.places, _SCALING_PROBES)
        for _ in range(_SCALING_ROUNDS):
            image = scale * self._system(scale * probes)
            scale = scale / np.sqrt(np.linalg.norm(image, axis=1, keepdims=True))
        return scale

    def _coloured(self, columns: Floats) -> Floats:
        return self.prior.solve(self.places.order, columns)

    def _whitened(self, columns: Floats) -> Floats:
        return self.prior.solve(self.places.order, columns, transposed=True)

    def _of_terms(self, columns: Floats) -> Floats:
        return self._whitened(self.terms_times(self._coloured(columns)))

    def _system(self, columns: Floats) -> Floats:
        return columns + self._of_terms(columns)

    def _scaled(self, columns: Floats) -> Floats:
        return self._scale * self._system(self._scale * columns)

    def _inverse_times(self, columns: Floats) -> Floats:
        exponents = np.full(columns.shape[1], -1.0)
        found, _ = powers(self._scaled, self._scale * columns, exponents, self._tolerance)
        return self._scale * found
