"""Seen from far away, a wide observation is four nodes.

They lie one standard deviation from its centre along each of two axes, and take over its amplitudes
by linear interpolation. That keeps every component's sum and first moments. What it does to the
moments of order n, over the distance to the nth power, bounds the change in a covariance, and so
sets each row's own reach. Rough mixing weights and precise observations lengthen it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.fusion.covariance.covariances import Covariances, Pairs
from scalefuse.fusion.model import parameters as p
from scalefuse.geometry.supports import offsets_of
from scalefuse.kernels import layout as at
from scalefuse.kernels.covariance.pairs import use_stand_ins
from scalefuse.store.rows import DAY, SPACE, Rows

_TOLERANCE = 0.01
"""For a covariance of two observations, as a share of the smaller error variance."""
_SLACK_FOR_TARGETS = 2.0
"""On the reach. Errors towards targets are not amplified by solving."""
_STEEPEST = 0.25
"""About the most that an nth derivative of a correlation is, times distance^n / n!."""
_FLAT = 0.01
"""Of a row's radius: how far its nodes may lie off their plane."""
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
_DIRECTIONS = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])


@dataclass(frozen=True)
class StandIns:
    rows: Rows
    """The given rows, and then a stand-in for each."""
    records: Floats
    centres: Floats
    """With time in metres, at the `speed` of the slowest component."""
    speed: float
    radius: Floats
    noise: Floats
    reach: Floats
    """In metres from the centre, towards a partner as noisy as the row; infinite for no use."""

    @classmethod
    def of(cls, rows: Rows, covariances: Covariances, sites: Ints) -> Self | None:
        """None if no row has more nodes. The records are in scratch memory, with those `sites`."""
        if rows.node_counts.max() <= len(_CORNERS):
            return None
        plane, count = _Plane.of(rows), len(covariances.components)
        nodes = np.repeat(rows.nodes[rows.offsets[:-1]], len(_CORNERS), axis=0)
        nodes[:, SPACE] = (rows.places[:, None] + plane.corners).reshape(-1, 3)
        offsets = offsets_of(np.full(len(rows), len(_CORNERS)))
        both = Rows.join([rows, replace(rows, nodes=nodes, offsets=offsets)])
        records = covariances.records(both, "observed", sites)
        amplitudes = records[:-1, at.AMPLITUDE : at.AMPLITUDE + count]
        own = amplitudes[: len(rows.nodes)].astype(np.float64)
        first, second = np.hsplit(plane.standard, 2)
        shares = (1 + first * _CORNERS[:, 0]) * (1 + second * _CORNERS[:, 1]) / len(_CORNERS)
        taken = _by_row(rows, shares[:, :, None] * own[:, None])
        amplitudes[len(rows.nodes) :] = taken.reshape(-1, count)

        noise, (speed, stretch) = covariances.noise(rows), _scales(covariances.parameters)
        usable = plane.is_flat & (rows.first_days == rows.last_days) & (noise > 0)
        usable &= rows.node_counts > len(_CORNERS)
        reach = stretch * _reach(rows, plane, own, taken, _TOLERANCE * np.where(usable, noise, 1))
        centres = rows.centre * [1, 1, 1, speed]
        radius = plane.radius + speed * (rows.last_days - rows.first_days)
        return cls(both, records, centres, speed, radius, noise, np.where(usable, reach, np.inf))

    def in_pairs(self, pairs: Pairs) -> Pairs:
        """Changes them in place."""
        table = np.column_stack([self.centres, self.radius, self.noise, self.reach])
        use_stand_ins(pairs.left, pairs.right, table)
        return pairs

    def seen_from(self, boxes: Floats, members: Ints) -> Ints:
        """Each set's members, with stand-ins for those far from its box of places and days."""
        scale = np.ones(4)
        scale[DAY] = self.speed
        low, high = np.hsplit(boxes, 2)
        middles, halves = ((high + sign * low)[:, None] / 2 * scale for sign in (1, -1))
        gaps = np.maximum(np.abs(self.centres[members] - middles) - halves, 0)
        is_far = _dot(gaps, gaps) > (self.reach[members] / _SLACK_FOR_TARGETS) ** 2
        return np.where(is_far & (members >= 0), members + len(self.reach), members).astype(
            np.int32
        )


@dataclass(frozen=True)
class _Plane:
    """Two uncorrelated axes in each row."""

    from_centre: Floats
    """By node, in metres."""
    standard: Floats
    """By node, in standard deviations along the axes."""
    axes: Floats
    """By row, each one standard deviation long."""
    radius: Floats
    is_flat: Bools

    @classmethod
    def of(cls, rows: Rows) -> Self:
        first, counts, weight = rows.offsets[:-1], rows.node_counts, rows.node_weights
        left = from_centre = rows.nodes[:, SPACE] - np.repeat(rows.places, counts, axis=0)
        radius = np.maximum.reduceat(_lengths(left), first)
        standard: list[Floats] = []
        axes: list[Floats] = []
        # A pixel's first two nodes give the direction of its side, which suits it best.
        for ends in ((first, first + (counts > 1)), (first, rows.offsets[1:] - 1)):
            along = _dot(left, np.repeat(left[ends[1]] - left[ends[0]], counts, axis=0))
            along /= np.repeat(np.sqrt(_by_row(rows, weight * along**2)) + 1e-30, counts)
            axis = _by_row(rows, left * (weight * along)[:, None])
            left = left - along[:, None] * np.repeat(axis, counts, axis=0)
            standard.append(along)
            axes.append(axis)
        is_flat = np.maximum.reduceat(_lengths(left), first) < _FLAT * radius
        is_flat &= _lengths(axes[1]) > _FLAT * radius
        return cls(from_centre, np.column_stack(standard), np.stack(axes, axis=1), radius, is_flat)

    @cached_property
    def corners(self) -> Floats:
        return np.einsum("ca,rax->rcx", _CORNERS, self.axes)


def _reach(rows: Rows, plane: _Plane, own: Floats, taken: Floats, tolerance: Floats) -> Floats:
    """`own` has the amplitudes by node, and `taken` by row and corner."""
    units = plane.axes / (_lengths(plane.axes)[..., None] + 1e-30)
    reach, whole = np.zeros(len(rows)), np.abs(taken.sum(axis=1))
    for direction in _DIRECTIONS:
        unit = (direction[:, None] * units).sum(axis=1)
        of_nodes = _dot(plane.from_centre, np.repeat(unit, rows.node_counts, axis=0))
        of_corners = _dot(plane.corners, unit[:, None])
        exact, rough = own * of_nodes[:, None], taken * of_corners[..., None]
        for order in (2, 3, 4):
            exact, rough = exact * of_nodes[:, None], rough * of_corners[..., None]
            missed = _dot(np.abs(_by_row(rows, exact) - np.einsum("rcj->rj", rough)), whole)
            reach = np.maximum(reach, (_STEEPEST * missed / tolerance) ** (1 / order))
    return np.maximum(reach, _SLACK_FOR_TARGETS * plane.radius)


def _scales(parameters: p.Parameters) -> tuple[float, float]:
    """The metres that a day counts for at least, and the greatest ratio of anisotropy."""
    table = parameters.components
    speeds = np.where(parameters.separable, 0, table[:, p.RANGE] / (table[:, p.TIME_RANGE] + 1e-9))
    ratios = [np.linalg.cond(p.plane_transform(*row)) for row in table[:, [p.STRETCH, p.SHEAR]]]
    return float(np.nan_to_num(speeds, posinf=0).min()), float(max(ratios))


def _by_row(rows: Rows, by_node: Floats) -> Floats:
    """Several times as fast as `reduceat` for several columns."""
    from scipy import sparse

    sums = sparse.csr_array((np.ones(len(by_node)), np.arange(len(by_node)), rows.offsets))
    return np.reshape(sums @ by_node.reshape(len(by_node), -1), (len(rows), *by_node.shape[1:]))


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(_dot(vectors, vectors))


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("...i,...i->...", one, other)
