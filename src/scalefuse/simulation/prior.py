"""Unconditional draws of the model. Each is a function of place and time, so chunks agree."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.kernels.methods.waves import add_waves
from scalefuse.simulation.spectrum import random_waves
from scalefuse.store.rows import DAY, KEY_BITS, SPACE, Rows
from scalefuse.store.summary import Summary

WAVES = 512
_TIMES_AT_ONCE = 64
_FIELD, _ERROR, _SITE, _NEW_SITE, _COEFFICIENTS = range(5)


@dataclass(frozen=True)
class _Waves:
    """Frequencies in turns per metre and per day, and phases in turns."""

    in_space: Floats
    in_time: Floats
    phase: Floats
    amplitude: Floats

    def factors(self, days: Floats) -> Floats:
        turns = np.outer(days, self.in_time) + self.phase
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return np.hstack([self.amplitude * np.cos(angle), -self.amplitude * np.sin(angle)])


@dataclass(frozen=True)
class Prior:
    """Draw number d depends on the parameters, the data's box, the seed and d alone."""

    parameters: p.Parameters
    summary: Summary
    seed: int
    draws: range

    def at(self, rows: Rows) -> Floats:
        """Departures from the trend as each row's source sees them, shape (rows, draws)."""
        sources, sums = self.parameters.sources[rows.source], np.zeros((len(self.draws), len(rows)))
        owner = np.repeat(np.arange(len(rows)), rows.node_counts)
        weights = self.parameters.mixing_weights(rows.node_terms)
        weights = weights * rows.node_weights[:, None]
        for nodes, places, starts, days, times in _by_place(rows.node_centres - self._origin):
            owners = owner[nodes]
            for weight, component in zip(weights.T, self._waves, strict=True):
                arguments = (places, starts, times, owners, weight[nodes])
                for total, waves in zip(sums, component, strict=True):
                    add_waves(*arguments, waves.in_space, waves.factors(days), total)
        sums *= sources[:, p.GAIN]
        error_variance = sources[:, p.ERROR_VARIANCE] + rows.error_variance
        self._add_noise(sums, _ERROR, hash_columns(rows.key, rows.site), error_variance)
        self._add_noise(sums, _SITE, rows.site, sources[:, p.SITE_VARIANCE])
        return sums.T

    def further_offsets(self, rows: Rows, variance: Floats) -> Floats:
        """One for each site, shape (rows, draws)."""
        sums = np.zeros((len(self.draws), len(rows)))
        self._add_noise(sums, _NEW_SITE, rows.site, variance)
        return sums.T

    def coefficient_errors(self, covariance: Floats) -> Floats:
        """Shape (coefficients, draws)."""
        values, vectors = np.linalg.eigh(covariance)
        normal = [self._random(_COEFFICIENTS, d).standard_normal(len(values)) for d in self.draws]
        return (vectors * np.sqrt(np.maximum(values, 0))) @ np.transpose(normal)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _add_noise(self, sums: Floats, stream: int, labels: Ints, variance: Floats) -> None:
        """Gaussians hashed from the labels, so that every task gives a row the same."""
        for total, draw in zip(sums, self.draws if variance.any() else (), strict=False):
            salts = self._random(stream, draw).integers(2**62, size=2)
            u, v = (hash_columns(labels ^ salt, labels) / 2.0**KEY_BITS for salt in salts)
            total += np.sqrt(-2 * variance * np.log(u + 2.0**-KEY_BITS)) * np.cos(2 * np.pi * v)

    @property
    def _origin(self) -> Floats:
        return (self.summary.low + self.summary.high) / 2

    @cached_property
    def _waves(self) -> list[list[_Waves]]:
        return [
            [self._component(row, self._random(_FIELD, draw, j)) for draw in self.draws]
            for j, row in enumerate(self.parameters.components)
        ]

    def _component(self, row: Floats, random: np.random.Generator) -> _Waves:
        ranges = float(np.linalg.norm(self.summary.sides) / row[p.RANGE]) or 1.0
        band = 0.3 / max(ranges, 1), float(np.clip(1e4 / ranges, 100, 1e7))
        frequency, phase, amplitude = random_waves(random, WAVES, row[p.SMOOTHNESS], band)
        axes = np.eye(3)
        axes[:2, :2] = p.plane_transform(row[p.STRETCH], row[p.SHEAR])
        if (
            not self.summary.is_on_a_plane
        ):  # on the sphere, the bands lie in the data's tangent plane
            axes = np.linalg.svd(self._origin[None, :3])[2][::-1]
        turns = frequency / (2 * np.pi)
        return _Waves(
            np.ascontiguousarray((turns[:, :3] @ axes).T / row[p.RANGE]),
            turns[:, 3] / row[p.TIME_RANGE],
            phase / (2 * np.pi),
            (amplitude * np.sqrt(row[p.VARIANCE])).astype(np.float32),
        )


def _by_place(nodes: Floats) -> Iterator[tuple[Ints, Floats, Ints, Floats, Ints]]:
    """For a few times at once: nodes by place, the places, their starts, the days, each node's."""
    days, time = np.unique(nodes[:, DAY], return_inverse=True)
    place, run = hash_columns(*nodes[:, SPACE].T), time // _TIMES_AT_ONCE
    order = np.lexsort([place, run])
    for number, own in enumerate(np.split(order, np.flatnonzero(np.diff(run[order])) + 1)):
        starts = np.flatnonzero(np.diff(place[own], prepend=-1, append=-1))
        first = number * _TIMES_AT_ONCE
        places = np.ascontiguousarray(nodes[own[starts[:-1]], :3])
        yield own, places, starts, days[first : first + _TIMES_AT_ONCE], time[own] - first
