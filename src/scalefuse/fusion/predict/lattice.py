"""The fixed lattice whose cells are tiles: on a plane, or on the six faces of a blown-up cube.

A cell has a middle and sides in its chart: two axes of space, a third that is 0, and scaled time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.geometry.crs import EARTH_RADIUS
from scalefuse.store.rows import DAY, HEIGHT, SPACE
from scalefuse.store.summary import Summary

TILE_RADIUS = 0.5
"""At most this share of the distance to a tile's last near observation."""
_IN_SPACE = np.array([1, 1, 0, 0])
_FACE = EARTH_RADIUS * np.pi / 2
_MOST_HALVINGS = 72


@dataclass(frozen=True)
class Chart:
    metric: Metric
    axis: int | None = None
    """Of the sphere, through the middle of this face; None for a plane."""
    sign: int = 1

    @classmethod
    def covering(cls, centres: Floats, metric: Metric, summary: Summary) -> list[Self]:
        if summary.is_on_a_plane and not centres[:, HEIGHT].any():
            return [cls(metric)]
        return [cls(metric, axis, sign) for axis in range(3) for sign in (1, -1)]

    def flatten(self, centres: Floats) -> tuple[Ints, Floats]:
        """Which of the centres the chart shows, and where."""
        if self.axis is None:
            return np.arange(len(centres)), self.metric.scale(centres)
        shown = np.flatnonzero(self.sign * centres[:, self.axis] > 0)
        up, *across = np.roll(centres[shown, SPACE], -self.axis, axis=1).T
        u, v = EARTH_RADIUS * np.arctan2(across, self.sign * up)
        return shown, np.column_stack([u, v, 0 * u, centres[shown, DAY] * self.metric.speed])

    def lift(self, points: Floats) -> Floats:
        """Into the space of the metric."""
        return points if self.axis is None else self.metric.scale(self._on_the_sphere(points))

    def enclosing(self, boxes: Floats) -> Floats:
        """Boxes of places and days, for boxes in the chart."""
        if self.axis is None:
            return self.metric.unscale_boxes(boxes)
        low, high = np.hsplit(boxes, 2)
        shares = ([u, v, 0, u] for u, v in product((0, 0.5, 1), repeat=2))
        points = [self._on_the_sphere(low + (high - low) * share) for share in shares]
        return np.hstack([np.min(points, axis=0), np.max(points, axis=0)])

    def _on_the_sphere(self, points: Floats) -> Floats:
        assert self.axis is not None
        rays = np.column_stack(
            [np.full(len(points), self.sign), np.tan(points[:, :2] / EARTH_RADIUS)]
        )
        rays *= EARTH_RADIUS / np.linalg.norm(rays, axis=1, keepdims=True)
        return np.column_stack(
            [np.roll(rays, self.axis, axis=1), points[:, DAY] / self.metric.speed]
        )


@dataclass(frozen=True)
class Cells:
    """Those of one chart that have targets. In space they overlap, and fade into each other."""

    middles: Floats
    """In the space of the metric."""
    boxes: Floats
    """The lowest and the highest place and day that each serves."""
    reach: Floats
    cell: Ints
    target: Ints
    weights: Floats
    """These three have an entry for each target in each cell, cell by cell."""

    @classmethod
    def each(
        cls,
        centres: Floats,
        metric: Metric,
        summary: Summary,
        overlap: float,
        reach_at: Callable[[Floats], Floats],
    ) -> Iterator[Self]:
        """`reach_at` has two columns: how far a middle's near observations lie, and how long."""
        low, high = np.split(metric.scale_boxes(summary.box[None])[0], 2)
        has_time = summary.low[DAY] or summary.high[DAY] or centres[:, DAY].any()
        for chart in Chart.covering(centres, metric, summary):
            unit = 1.0 if chart.axis is None else _FACE
            side = unit * 2.0 ** np.ceil(np.log2(2 * (high - low).max() / unit or 1 / unit))
            across = side if chart.axis is None else min(side, _FACE / 2)
            shown, points = chart.flatten(centres)
            first = np.array([across, across, 0, side * bool(has_time)])
            middles = _first_cells(points, first, overlap)
            if chart.axis is not None:
                middles = middles[(np.abs(middles[:, :2]) < _FACE / 2).all(axis=1)]
            if not len(middles):
                continue
            tree, sides = Tree.of(points), np.tile(first, (len(middles), 1))
            middles, sides, reach = _halved(chart, tree, middles, sides, overlap, reach_at)
            boxes = _boxes(middles, sides, overlap)
            members, offsets = tree.within(boxes)
            cell = np.repeat(np.arange(len(middles)), np.diff(offsets))
            weights = _fade((points[members, :2] - middles[cell, :2]) / sides[cell, :2], overlap)
            yield cls(
                chart.lift(middles), chart.enclosing(boxes), reach, cell, shown[members], weights
            )


def shortest_periods(charts: list[Cells], targets: int) -> tuple[Floats, Floats]:
    """For each target, the first and the last day that all its cells serve."""
    first, last = np.full(targets, -np.inf), np.full(targets, np.inf)
    for cells in charts:
        low, high = np.hsplit(cells.boxes, 2)
        np.maximum.at(first, cells.target, low[cells.cell, DAY])
        np.minimum.at(last, cells.target, high[cells.cell, DAY])
    return first, last


def _first_cells(points: Floats, sides: Floats, overlap: float) -> Floats:
    """The middles of those that hold any of the points."""
    scaled, found = points / np.where(sides > 0, sides, np.inf), [np.empty((0, 4))]
    if not len(points):
        return found[0]
    margin = overlap * _IN_SPACE
    low, high = np.floor(scaled.min(axis=0) - margin), np.floor(scaled.max(axis=0) + margin)
    if np.prod(high - low + 1) <= 4096:
        return (low + np.array(list(np.ndindex(*(high - low + 1).astype(int)))) + 0.5) * sides
    for u, v in product((-overlap, overlap), repeat=2):  # targets far beyond the data
        found.append(np.floor(scaled + np.array([u, v, 0, 0])))
    return (np.unique(np.vstack(found), axis=0) + 0.5) * sides


def _halved(
    chart: Chart,
    targets: Tree,
    middles: Floats,
    sides: Floats,
    overlap: float,
    reach_at: Callable[[Floats], Floats],
) -> tuple[Floats, Floats, Floats]:
    """Middle, sides and reach of each final cell that has a target."""
    found = [(middles[:0], sides[:0], np.empty((0, 2)))]
    for halvings_left in range(_MOST_HALVINGS, -1, -1):
        occupied = targets.occupies(_boxes(middles, sides, overlap))
        middles, sides = middles[occupied], sides[occupied]
        if not len(middles):
            break
        reach, steps = reach_at(chart.lift(middles)), np.eye(4)[:2, None] * sides / 2
        u, v = (chart.lift(middles + step) - chart.lift(middles - step) for step in steps)
        squares = np.column_stack([(u * u).sum(1), (v * v).sum(1), sides[:, 2:] ** 2])
        radius = np.sqrt(squares.sum(axis=1) + 2 * np.abs((u * v).sum(1))) / 2
        too_wide, too_long = (np.column_stack([radius, sides[:, DAY] / 2]) > TILE_RADIUS * reach).T
        cut = (too_wide | too_long) & (halvings_left > 0)
        found.append((middles[~cut], sides[~cut], reach[~cut]))
        axis = np.where(too_wide, DAY - squares[:, ::-1].argmax(axis=1), DAY)
        shift = (np.eye(4)[axis] * sides / 4)[cut]
        middles = np.vstack([middles[cut] - shift, middles[cut] + shift])
        sides = np.tile(sides[cut] - 2 * shift, (2, 1))
    middles, sides, reach = (np.concatenate(column) for column in zip(*found, strict=True))
    return middles, sides, reach


def _boxes(middles: Floats, sides: Floats, overlap: float) -> Floats:
    half = np.where(sides > 0, (0.5 + overlap * _IN_SPACE) * sides, 1.0)
    return np.hstack([middles - half, middles + half])


def _fade(from_middle: Floats, overlap: float) -> Floats:
    """1 in a tile's core, falling smoothly to 0 at the edge of its overlap. Sides count as 1."""
    ramp = np.clip((0.5 + overlap - np.abs(from_middle)) / (2 * overlap), 0, 1)
    ramp *= ramp * (3 - 2 * ramp)
    return ramp[:, 0] * ramp[:, 1]
