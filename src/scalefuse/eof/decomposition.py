"""Split readings into spatial patterns and their coefficients (Perry and Niemann 2008)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from scalefuse.arrays import Bools, Floats
from scalefuse.errors import InputError
from scalefuse.geostat.network import levels_and_offsets
from scalefuse.geostat.pooled import spatial_variance

Modes = int | Literal["all"] | None

_ZERO = 1e-12
"""Of the first eigenvalue: what rounding leaves of one that is 0."""
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 3e-4, 1e-6
_MOST_FILL_ROUNDS = 300


@dataclass(frozen=True)
class Decomposition:
    """`values ~ mean[:, None] + coefficients @ patterns.T`, over the kept modes."""

    mean: Floats
    """Over the sites, at each time."""
    patterns: Floats
    """Shape (sites, modes), in the unit of the values."""
    coefficients: Floats
    """Shape (times, modes); each column has length 1."""
    eigenvalues: Floats
    """All that are not 0."""
    bartlett: int
    johnson_wichern: int

    @property
    def modes(self) -> int:
        return self.patterns.shape[1]

    @property
    def explained(self) -> Floats:
        """Each eigenvalue's share of the spatial variance."""
        return self.eigenvalues / self.eigenvalues.sum()


def decompose(values: Floats, *, modes: Modes = None, confidence: float = 0.95) -> Decomposition:
    """From values of shape (times, sites), in which every time and site has a reading.

    Without `modes`, the rounded mean of the two tests' counts is kept.
    """
    if not (spatial_variance(values) > 0).any():
        raise InputError(
            "at no time do the sites differ, so there is no pattern. Check the values."
        )
    sites, gaps = values.shape[1], np.isnan(values)
    fill = _rough_fills(values, gaps)
    tests = _count_patterns(fill, gaps, confidence)
    kept = _rounded_mean(tests) if modes is None else min(values.shape) if modes == "all" else modes
    filling = min(_rounded_mean(tests) if modes == "all" else kept, *values.shape)
    filled = _refill(fill(filling), gaps, filling) if gaps.any() else values
    mean = filled.mean(axis=1)
    anomalies = filled - mean[:, None]
    coefficients, singular, axes = np.linalg.svd(anomalies, full_matrices=False)
    rank = int((singular**2 > _ZERO * singular[0] ** 2).sum())
    kept = min(kept, rank)
    patterns = axes[:kept].T * singular[:kept]
    signs = np.where(coefficients[:, :kept].sum(axis=0) < 0, -1, 1)
    eigenvalues = singular[:rank] ** 2 / sites
    return Decomposition(
        mean, patterns * signs, coefficients[:, :kept] * signs, eigenvalues, *tests
    )


def bartlett(eigenvalues: Floats, sites: int, confidence: float) -> int:
    """The fewest leading eigenvalues after which the rest pass as equal."""
    for kept in range(len(eigenvalues) - 1):
        rest = eigenvalues[kept:]
        statistic = (sites - 1) * (len(rest) * np.log(rest.mean()) - np.log(rest).sum())
        if statistic <= special.chdtri((len(rest) - 1) * (len(rest) + 2) / 2, 1 - confidence):
            return kept
    return len(eigenvalues) - 1


def johnson_wichern(eigenvalues: Floats, sites: int, confidence: float) -> int:
    """The leading eigenvalues whose confidence limits lie above the next one's."""
    margin = special.ndtri((1 + confidence) / 2) * np.sqrt(2 / sites)
    apart = eigenvalues[:-1] * (1 - margin) > eigenvalues[1:] * (1 + margin)
    return len(eigenvalues) if apart.all() else int(np.argmin(apart))


def _rounded_mean(tests: tuple[int, int]) -> int:
    """At least 1: with few sites the tests have no power, and would leave flat maps."""
    return max((sum(tests) + 1) // 2, 1)


def _rough_fills(values: Floats, gaps: Bools) -> Callable[[int], Floats]:
    """The table as filled from a number of modes.

    Each fill starts from one with fewer. Given many at once, it keeps its own errors as patterns.
    """
    fills = {
        0: np.where(gaps, np.add(*levels_and_offsets(values)), values) if gaps.any() else values
    }

    def fill(modes: int) -> Floats:
        while modes not in fills:
            fewer = max(count for count in fills if count < modes)
            more = min(fewer + 1 + fewer // 4, modes)
            fills[more] = _refill(fills[fewer], gaps, more, _ROUGH_TOLERANCE)
        return fills[modes]

    return fill


def _count_patterns(
    fill: Callable[[int], Floats], gaps: Bools, confidence: float
) -> tuple[int, int]:
    """Both tests' counts.

    A poor fill's errors look like patterns, so filling and counting take turns until they agree.
    A good fill has no noise, so the tests are given back what the gaps would hold.
    """

    def count(table: Floats, missing: Floats | None) -> tuple[int, int]:
        eigenvalues = _modes_of(table - table.mean(axis=1, keepdims=True), missing)[0]
        given = eigenvalues, table.shape[1], confidence
        return bartlett(*given), johnson_wichern(*given)

    tests, tried = count(fill(0), None), set()
    while gaps.any() and (modes := _rounded_mean(tests)) not in tried:
        tried.add(modes)
        tests = count(fill(modes), _noise_in_gaps(fill(modes), gaps, modes))
    return tests


def _noise_in_gaps(table: Floats, gaps: Bools, modes: int) -> Floats:
    """The gaps' expected share of the products along the shorter side."""
    times, sites = table.shape
    rest = _modes_of(table - table.mean(axis=1, keepdims=True))[0][modes:]
    freedom = (times - modes) * (sites - 1 - modes) - gaps.sum()
    # The median, so that patterns which the fill lacks do not pass for noise.
    variance = np.median(rest) * len(rest) / freedom if freedom > 0 and len(rest) else 0.0
    if times < sites:
        return variance * np.diag(gaps.sum(axis=1))
    centring = np.eye(sites) - 1 / sites
    return variance * (centring * gaps.sum(axis=0)) @ centring


def _modes_of(anomalies: Floats, missing: Floats | None = None) -> tuple[Floats, Floats]:
    """Falling non-zero eigenvalues (up to a factor), and eigenvectors along the shorter side."""
    tall = anomalies if len(anomalies) >= anomalies.shape[1] else anomalies.T
    eigenvalues, vectors = np.linalg.eigh(tall.T @ tall + (0 if missing is None else missing))
    nonzero = eigenvalues > _ZERO * eigenvalues[-1]
    return eigenvalues[nonzero][::-1], vectors[:, nonzero][:, ::-1]


def _refill(table: Floats, gaps: Bools, modes: int, tolerance: float = _FINE_TOLERANCE) -> Floats:
    """Fill the gaps from the leading modes until they settle.

    Each mode is shrunk by the share of it that noise would explain. Without that, times with few
    sites are filled with wild values.
    """
    table, cells = table.copy(), np.flatnonzero(gaps)
    for _ in range(_MOST_FILL_ROUNDS):
        mean = table.mean(axis=1, keepdims=True)
        anomalies = table - mean
        eigenvalues, vectors = _modes_of(anomalies)
        kept = min(modes, len(eigenvalues) - 1)
        noise = eigenvalues[kept:].mean()
        if len(eigenvalues) <= modes and len(eigenvalues) < min(len(table), table.shape[1] - 1):
            break  # the kept modes explain everything
        smoother = (vectors[:, :kept] * (1 - noise / eigenvalues[:kept])) @ vectors[:, :kept].T
        rebuilt = anomalies @ smoother if len(table) >= table.shape[1] else smoother @ anomalies
        fresh = (rebuilt + mean).ravel()[cells]
        change = np.mean((fresh - table.ravel()[cells]) ** 2)
        table.ravel()[cells] = fresh
        if change <= tolerance**2 * eigenvalues.sum() / table.size:
            break
    return table
