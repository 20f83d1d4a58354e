"""The compiled k-d tree, as an object."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scalefuse.arrays import Array, Bools, Floats, Ints
from scalefuse.kernels.search.maxmin import order_maxmin
from scalefuse.kernels.search.nearest import LEAF_POINTS, Columns, improve_nearest
from scalefuse.kernels.search.tree import ID, RANK, SITE, build_tree, points_in_boxes

_SMALL_LEAF = 16


@dataclass(frozen=True)
class Tree:
    points: Floats
    tags: Ints
    """Rows (id, rank, site), like `points` in the tree's order, which keeps near points near."""
    spans: Ints
    boxes: Floats
    labels: Ints

    @classmethod
    def of(
        cls, points: Floats, ranks: Ints | None = None, sites: Ints | None = None, first_id: int = 0
    ) -> Self:
        """Ids count up from `first_id`, and stand in for missing ranks and sites."""
        ids = first_id + np.arange(len(points))
        tags = np.column_stack(
            [ids, ids if ranks is None else ranks, ids if sites is None else sites]
        )
        nodes = 2 << ((len(points) - 1) // _SMALL_LEAF).bit_length()
        points, order = np.array(points, float, order="C"), np.arange(len(points))
        spans, labels = np.zeros((2, nodes, 2), np.int64)
        boxes = np.zeros((nodes, 8))
        build_tree(points, tags[:, RANK].copy(), tags[:, SITE].copy(), order, spans, boxes, labels)
        return cls(points, tags[order], spans, boxes, labels)

    @cached_property
    def columns(self) -> Columns:
        """As the search for the nearest reads it, with larger leaves."""
        own = slice(max(len(self.spans) * _SMALL_LEAF // LEAF_POINTS, 2))
        tables = self.points, self.tags, self.spans[own], self.boxes[own], self.labels[own]
        return Columns(*map(_transposed, tables))

    @property
    def ids(self) -> Ints:
        return self.tags[:, 0]

    def occupies(self, boxes: Floats) -> Bools:
        """Whether each box (lower, then upper corner) holds any point."""
        offsets = np.empty(len(boxes) + 1, np.int64)
        points_in_boxes(self.points, self.spans, self.boxes, boxes, offsets, np.empty(0, np.int64))
        return np.diff(offsets) > 0

    def within(self, boxes: Floats) -> tuple[Ints, Ints]:
        """The ids of the points in each box, end to end, and where each box's start."""
        offsets = np.full(len(boxes) + 1, 3 * len(self.points))
        found = np.empty(0, np.int64)
        while len(found) < offsets[-1]:
            found = np.empty(offsets[-1], np.int64)
            points_in_boxes(self.points, self.spans, self.boxes, boxes, offsets, found)
        return self.ids[found[: offsets[-1]]], offsets

    def nearest(self, queries: Floats, limits: Ints, count: int) -> Ints:
        """The ids of so many for each query, among those ranked below its limit; or -1."""
        return self._search(queries, limits, np.full((len(queries), count), np.inf))[:, ID]

    def distances(self, queries: Floats, within: float) -> Floats:
        """From each query to the nearest point; infinite unless that is `within` this."""
        squares = np.full((len(queries), 1), within**2)
        found = self._search(queries, np.full(len(queries), np.iinfo(np.int64).max), squares)
        return np.where(found[:, ID, 0] < 0, np.inf, np.sqrt(squares[:, 0]))

    def _search(self, queries: Floats, limits: Ints, squares: Floats) -> Ints:
        found = np.full((len(queries), 3, squares.shape[1]), -1, np.int64)
        improve_nearest(self.columns, queries, limits, squares.shape[1], squares, found)
        return found

    def maxmin_order(self, first_id: int) -> Ints:
        """Ids from `first_id` on, each the farthest from all before it."""
        order, first = np.empty(len(self.points), np.int64), int(np.argmax(self.ids == first_id))
        order_maxmin(self.points, self.tags[:, RANK].copy(), self.spans, self.boxes, first, order)
        return self.ids[order]


def _transposed(table: Array) -> Array:
    columns = np.zeros((table.shape[1], len(table) + LEAF_POINTS), table.dtype)
    columns[:, : len(table)] = table.T
    return columns
