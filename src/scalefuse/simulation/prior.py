"""Unconditional draws of the model. Each is a function of place and time, so chunks agree."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.families import FAMILIES
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.kernels.methods.waves import add_waves
from scalefuse.simulation.spectrum import random_waves
from scalefuse.store.rows import DAY, KEY_BITS, SPACE, Rows
from scalefuse.store.summary import Summary

WAVES = 512
_TIMES_AT_ONCE = 64
_FIELD, _ERROR, _SITE, _NEW_SITE, _COEFFICIENTS, _EFFECTS = range(6)
_INSTANT = 1e-7
"""In days; stands for a time range of 0."""
_NEGLIGIBLE = 1e-13
"""Of the greatest eigenvalue."""
_SITE_LATTICE = 1e4
"""In ranges: the side of a cube in which sites are scattered, to make them independent."""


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
class Frame:
    """What the waves take from the observations. Draws that are extended must keep it."""

    centre: list[float]
    diagonal: float
    """In metres."""
    is_on_a_plane: bool

    @classmethod
    def of(cls, summary: Summary) -> Self:
        centre = (summary.low + summary.high)[SPACE] / 2
        return cls(centre.tolist(), float(np.linalg.norm(summary.sides)), summary.is_on_a_plane)


@dataclass(frozen=True)
class Prior:
    """Draw number d depends on the parameters, the frame, the seed and d alone."""

    parameters: p.Parameters
    frame: Frame
    seed: int
    draws: range
    first_field: int = 0
    """The number of the first component's random stream, for one that another prior lacks."""

    def at(self, rows: Rows, part: tuple[Bools, Bools] | None = None) -> Floats:
        """Departures from the trend as each row's source sees them, shape (rows, draws).

        With a `part`, only those components, and the offsets of those sources.
        """
        parameters, sums = self.parameters, np.zeros((len(self.draws), len(rows)))
        sources, owner = (
            parameters.sources[rows.source],
            np.repeat(np.arange(len(rows)), rows.node_counts),
        )
        process = parameters.owners == p.PROCESS
        gains = sources[:, [p.GAIN]] * np.where(parameters.static, sources[:, [p.PATTERN_GAIN]], 1)
        loadings = np.where(process, gains, rows.source[:, None] == parameters.owners)
        weights = parameters.weights_at_nodes(rows) * rows.node_weights[:, None] * loadings[owner]
        wanted = np.flatnonzero(weights.any(axis=0) & (True if part is None else part[0]))
        for per_site in sorted({parameters.kinds[j].per_site for j in wanted}):
            centres = rows.node_centres - [*self.frame.centre, 0]
            if per_site:
                centres[:, SPACE] = _scattered(rows.site)[owner]
            for nodes, places, starts, days, times in _by_place(centres):
                for j in (j for j in wanted if parameters.kinds[j].per_site == per_site):
                    arguments = (places, starts, times, owner[nodes], weights[nodes, j])
                    for total, waves in zip(sums, self._waves[j], strict=True):
                        add_waves(*arguments, waves.in_space, waves.factors(days), total)
        offsets = sources[:, p.SITE_VARIANCE]
        if part is None:
            error_variance = sources[:, p.ERROR_VARIANCE] + rows.error_variance
            error_variance += parameters.gaps.variance(rows) if parameters.gaps else 0
            self._add_noise(sums, _ERROR, hash_columns(rows.key, rows.site), error_variance)
        self._add_noise(
            sums, _SITE, rows.site, offsets if part is None else offsets * part[1][rows.source]
        )
        return sums.T

    def further_offsets(self, rows: Rows, variance: Floats) -> Floats:
        """One for each site, shape (rows, draws)."""
        sums = np.zeros((len(self.draws), len(rows)))
        self._add_noise(sums, _NEW_SITE, rows.site, variance)
        return sums.T

    def coefficient_errors(self, root: Floats) -> Floats:
        """From a root of their covariance; shape (coefficients, draws)."""
        normal = [self._random(_COEFFICIENTS, d).standard_normal(len(root)) for d in self.draws]
        return root @ np.transpose(normal)

    def effect_errors(self, root: Floats, keys: Ints) -> Floats:
        """From a root of the lasting effects' posterior covariance; shape (places, draws).

        That root turns with the places' order. The symmetric one, on noise that goes by their
        `keys`, changes only as much as the covariance does when days and places are added.
        """
        noise = np.zeros((len(self.draws), len(keys)))
        self._add_noise(noise, _EFFECTS, keys, np.ones(len(keys)))
        values, vectors = np.linalg.eigh(root.T @ root)
        counts = values > _NEGLIGIBLE * values[-1]
        vectors = vectors[:, counts]
        return root @ (vectors / np.sqrt(values[counts]) @ (vectors.T @ (root.T @ noise.T)))

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _add_noise(self, sums: Floats, stream: int, labels: Ints, variance: Floats) -> None:
        """Gaussians hashed from the labels, so that every task gives a row the same."""
        for total, draw in zip(sums, self.draws if variance.any() else (), strict=False):
            salts = self._random(stream, draw).integers(2**62, size=2)
            u, v = (hash_columns(labels ^ salt, labels) / 2.0**KEY_BITS for salt in salts)
            total += np.sqrt(-2 * variance * np.log(u + 2.0**-KEY_BITS)) * np.cos(2 * np.pi * v)

    @cached_property
    def _waves(self) -> list[list[_Waves]]:
        return [
            [
                self._component(j, self._random(_FIELD, draw, self.first_field + j))
                for draw in self.draws
            ]
            for j in range(len(self.parameters.kinds))
        ]

    def _component(self, j: int, random: np.random.Generator) -> _Waves:
        row, kind = self.parameters.components[j], self.parameters.kinds[j]
        if not FAMILIES[kind.family].is_matern:
            raise InputError(
                f"a covariance of kind {kind.family!r} cannot be simulated. Use a Matern."
            )
        ranges = float(self.frame.diagonal / row[p.RANGE]) or 1.0
        band = 0.3 / max(ranges, 1), float(np.clip(1e4 / ranges, 100, 1e7))
        frequency, phase, amplitude = random_waves(random, WAVES, row[p.SMOOTHNESS], band)
        if kind.separable:  # the spectrum of an exponential in time is Cauchy's
            frequency[:, DAY] = random.standard_cauchy(WAVES)
        if kind.per_site:
            amplitude = np.sqrt(random.chisquare(2, WAVES) / WAVES)
            frequency[:, SPACE] = random.standard_normal((WAVES, 3))
        axes = np.eye(3)
        axes[:2, :2] = p.plane_transform(row[p.STRETCH], row[p.SHEAR])
        if self.parameters.tangent_point is not None:
            axes = axes @ p.tangent_axes(self.parameters.tangent_point)
        elif not self.frame.is_on_a_plane:  # the bands lie in the data's tangent plane
            axes = np.linalg.svd([self.frame.centre])[2][::-1]
        turns = frequency / (2 * np.pi)
        return _Waves(
            np.ascontiguousarray((turns[:, :3] @ axes).T / row[p.RANGE]),
            turns[:, DAY] / (row[p.TIME_RANGE] or _INSTANT),
            phase / (2 * np.pi),
            (amplitude * np.sqrt(row[p.VARIANCE])).astype(np.float32),
        )


def _scattered(sites: Ints) -> Floats:
    columns = [hash_columns(sites, np.full(len(sites), axis)) for axis in range(3)]
    return np.column_stack(columns) / 2.0**KEY_BITS * _SITE_LATTICE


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
