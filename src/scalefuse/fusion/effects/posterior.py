"""The one solver for effects, at any number of places.

The prior's precision is `B'B`, and the terms add `M = Z'QZ`; both are sparse. With `L = inv(B)`,
everything follows from `A = I + L'ML`, scaled to rows of about unit length, which Lanczos's method
only has to apply. Traces, and a root of the posterior covariance, come from fixed probes: each is 1
or -1 at places that lie far apart. With a probe for each place they are exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.effects.lanczos import bytes_of_a_group, groups_of, powers
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.factor.factor import Factor, in_panels, sparse_times
from scalefuse.fusion.factor.sums import Derivatives
from scalefuse.fusion.rows.hashing import hash_columns

_SCALING_ROUNDS, _SCALING_PROBES = 3, 16
_TOLERANCE, _TOLERANCE_IF_EXACT = 1e-4, 1e-9
_SLACK_FOR_PROBES = 100.0
_FEWEST_SHARED_OUT = 20_000
"""Places. More than a fit's patches have, whose many small solves stay with the client."""


@dataclass(frozen=True)
class Probes:
    """Columns of which just one is not 0 at each place."""

    column: Ints
    sign: Floats
    count: int

    def dense(self, start: int = 0, stop: int | None = None) -> Floats:
        stop = self.count if stop is None else stop
        found = np.zeros((len(self.column), stop - start))
        own = np.flatnonzero((self.column >= start) & (self.column < stop))
        found[own, self.column[own] - start] = self.sign[own]
        return found


def probes_of(places: Places, count: int) -> Probes:
    """About so many columns. No probe serves two sources, and sparse sources get more than their
    share, since each of their places counts for more."""
    sizes, column = np.array(list(map(len, places.groups))), np.empty(len(places), np.int64)
    first = 0
    for number in reversed(range(len(sizes))):
        share, left = np.sqrt(sizes[number]) / np.sqrt(sizes[: number + 1]).sum(), count - first
        fair = max(round(left * share), left - sizes[:number].sum(), 1)
        own, taken = places.groups[number], int(min(sizes[number], fair))
        column[own] = first + np.arange(len(own)) % taken
        first += taken
    return Probes(column, hash_columns(places.rows.key) % 2 * 2 - 1.0, first)


class Solved(NamedTuple):
    means: Floats
    """Of the effects, for each column of the evidence."""
    root: Floats
    """R, where `R R'` stands for their covariance."""
    log_determinant: float
    """Of A."""


@dataclass(frozen=True)
class _System:
    """All that it takes to apply A. It goes to workers without the table of places."""

    order: Ints
    prior: Factor
    from_terms: Any

    @property
    def nbytes(self) -> int:
        return self.prior.nbytes + self.from_terms.data.nbytes + self.from_terms.indices.nbytes

    def coloured(self, columns: Floats) -> Floats:
        return self.prior.solve(self.order, columns)

    def whitened(self, columns: Floats) -> Floats:
        return self.prior.solve(self.order, columns, transposed=True)

    def terms_times(self, columns: Floats) -> Floats:
        terms = self.from_terms
        return sparse_times(terms.indptr, terms.indices, terms.data, columns)

    def of_terms(self, columns: Floats) -> Floats:
        return self.whitened(self.terms_times(self.coloured(columns)))

    def scaled(self, scale: Floats, columns: Floats) -> Floats:
        columns = scale * columns
        return scale * (columns + self.of_terms(columns))


def _solve_group(
    own: slice, system: _System, scale: Floats, evidence: Floats, probes: Probes, tolerances: Floats
) -> tuple[Floats, Floats]:
    """For these columns among those of the scaled `evidence`, followed by the probes."""
    count = evidence.shape[1]
    probed = probes.dense(max(own.start - count, 0), max(own.stop - count, 0))
    exponents = np.where(np.arange(own.start, own.stop) < count, -1, -0.5)
    found, logarithms = powers(
        partial(system.scaled, scale),
        np.hstack([evidence[:, own], probed]),
        exponents,
        tolerances[own],
    )
    return system.coloured(scale * found), logarithms


@dataclass(frozen=True)
class Posterior:
    places: Places
    prior: Factor
    """B."""
    from_terms: Any
    """M."""
    probes: Probes
    runner: Runner | None = None
    """Takes the columns of a large `solve`, if it has room. No bit depends on that."""

    def solve(self, evidence: Floats) -> Solved:
        """`evidence` is `Z'QY`, for any columns Y."""
        system, scale, (places, count) = self._system, self._scale, evidence.shape
        tolerances = self._tolerance * np.repeat([1, self._slack], [count, self.probes.count])
        shared = system, scale, scale * system.whitened(evidence), self.probes, tolerances
        width = count + self.probes.count
        groups = groups_of(places, width)
        runner = self.runner if places >= _FEWEST_SHARED_OUT else None
        if runner and runner.has_room(system.nbytes, len(groups), bytes_of_a_group(places)):
            parts = runner.stream(_solve_group, groups, *shared)
        else:
            parts = (_solve_group(own, *shared) for own in groups)
        found, logarithms = np.empty((places, width)), np.empty(width)
        for own, part in zip(groups, parts, strict=True):
            found[:, own], logarithms[own] = part
        means, root = np.hsplit(found, [count])
        return Solved(means, root, float(logarithms[count:].sum() - 2 * np.log(scale).sum()))

    def means(self, evidence: Floats) -> Floats:
        return self._system.coloured(self._inverse_times(self._system.whitened(evidence)))

    def explained(self, evidence: Floats, means: Floats) -> Floats:
        """What the effects take from `Y'QY`; in a form that squares the solver's error."""
        whitened, cross = self.prior.times(means), evidence.T @ means
        of_terms = self._system.terms_times(means)
        return cross + cross.T - means.T @ of_terms - whitened.T @ whitened

    def derivatives(self, solved: Solved, residual: Floats, slopes: Floats) -> Derivatives:
        """By the parameters whose `slopes` the prior's weights have. The information is the
        average of the observed and the expected, which needs one solve for each."""
        linear, count = len(residual), slopes.shape[1]
        # The prior's own root is subtracted, so that the probes' error shrinks with the evidence.
        of_prior = self._system.coloured(self.probes.dense())
        roots, effects = np.hstack([solved.root, of_prior]), in_panels(solved.means[:, :linear])
        spread = self.prior.times(roots) * np.repeat([2, -2], self.probes.count)
        by_log_variances = self.prior.slopes_of_trace(spread, roots) @ slopes
        means, by_products = (
            self.prior.times(effects)[:, :linear],
            np.empty((linear, linear, count)),
        )
        pushed, pulled = np.empty((2, len(self.places), count))
        for k in range(count):
            change = replace(self.prior, weights=slopes[:, k].copy())
            of_means = change.times(effects)[:, :linear]
            by_products[..., k] = of_means.T @ means + means.T @ of_means
            pushed[:, k], pulled[:, k] = of_means @ residual, change.matrix.T @ (means @ residual)
        working = pushed + self._system.whitened(pulled)
        information = working.T @ self._inverse_times(self._system.of_terms(working), self._slack)
        return Derivatives(by_log_variances, by_products, (information + information.T) / 4)

    @property
    def is_exact(self) -> bool:
        return self.probes.count == len(self.places)

    @property
    def _slack(self) -> float:
        """On the tolerance, for what the probes' own error dwarfs."""
        return 1.0 if self.is_exact else _SLACK_FOR_PROBES

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE_IF_EXACT if self.is_exact else _TOLERANCE

    @cached_property
    def _system(self) -> _System:
        return _System(self.places.order, self.prior, self.from_terms)

    @cached_property
    def _scale(self) -> Floats:
        """By Ruiz's equilibration. The prior's terms are like wavelets, so this suffices."""
        scale = np.ones((len(self.places), 1))
        probes = probes_of(self.places, _SCALING_PROBES).dense()
        for _ in range(_SCALING_ROUNDS):
            image = self._system.scaled(scale, probes)
            scale = scale / np.sqrt(np.linalg.norm(image, axis=1, keepdims=True))
        return scale

    def _inverse_times(self, columns: Floats, slack: float = 1.0) -> Floats:
        exponents, scale = np.full(columns.shape[1], -1.0), self._scale
        operator = partial(self._system.scaled, scale)
        tolerances = np.full(len(exponents), slack * self._tolerance)
        return scale * powers(operator, scale * columns, exponents, tolerances)[0]
