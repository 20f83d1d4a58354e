"""Split readings into spatial patterns and their coefficients (Perry and Niemann 2008)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from scalefuse.arrays import Bools, Floats
from scalefuse.errors import InputError
from scalefuse.geostat.network import mean_without_gaps
from scalefuse.geostat.pooled import spatial_variance

Modes = int | Literal["all"] | None

_ZERO = 1e-12
"""Of the first eigenvalue: what rounding leaves of one that is 0."""
_FILL_TOLERANCE = 1e-6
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
        raise InputError("at no time do the sites' values differ, so there is no pattern to find.")
    sites, gaps = values.shape[1], np.isnan(values)
    filled = _first_fill(values, gaps) if gaps.any() else values

    def count(table: Floats) -> tuple[int, int, int]:
        eigenvalues = _modes_of(table - table.mean(axis=1, keepdims=True))[0]
        tests = [test(eigenvalues, sites, confidence) for test in (bartlett, johnson_wichern)]
        wanted = (sum(tests) + 1) // 2 if modes is None else modes
        return len(eigenvalues) if wanted == "all" else wanted, tests[0], tests[1]

    kept, *tests = count(filled)
    if gaps.any():
        # The first fill's errors look like patterns, so the count is made again after refilling.
        filled, before = _refill(filled, gaps, kept), kept
        kept, *tests = count(filled)
        filled = filled if kept == before else _refill(filled, gaps, kept)
    mean = filled.mean(axis=1)
    anomalies = filled - mean[:, None]
    coefficients, singular, axes = np.linalg.svd(anomalies, full_matrices=False)
    rank = int((singular**2 > _ZERO * singular[0] ** 2).sum())
    kept = rank if modes == "all" else min(kept, rank)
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


def _modes_of(anomalies: Floats) -> tuple[Floats, Floats]:
    """Falling non-zero eigenvalues (up to a factor), and eigenvectors along the shorter side."""
    tall = anomalies if len(anomalies) >= anomalies.shape[1] else anomalies.T
    eigenvalues, vectors = np.linalg.eigh(tall.T @ tall)
    nonzero = eigenvalues > _ZERO * eigenvalues[-1]
    return eigenvalues[nonzero][::-1], vectors[:, nonzero][:, ::-1]


def _first_fill(values: Floats, gaps: Bools) -> Floats:
    """A level for each time plus an offset for each site."""
    offset: Floats = np.zeros(values.shape[1])
    for _ in range(10):
        level = mean_without_gaps(values - offset, axis=1)[:, None]
        offset = mean_without_gaps(values - level, axis=0)
    return np.where(gaps, level + offset, values)


def _refill(table: Floats, gaps: Bools, modes: int) -> Floats:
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
        if change <= _FILL_TOLERANCE**2 * eigenvalues.sum() / table.size:
            break
    return table
