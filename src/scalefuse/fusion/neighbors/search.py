"""Exact nearest neighbours in a store, reading only the blocks that can hold one."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.neighbors.block_index import BlockIndex
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.kernels.search.distinct import keep_distinct
from scalefuse.kernels.search.nearest import Columns, box_is_needed, improve_nearest
from scalefuse.kernels.search.tree import ID, SITE
from scalefuse.store.observations import ROW_BITS, ObservationStore

NO_LIMIT = np.iinfo(np.int64).max
_remembered = Cache(waits=True, megabytes=128)
"""Apart from the rows, which are several times larger and would push the trees out."""
_remembered_points = Cache(waits=True, megabytes=96)
"""A block has a tree for each metric, and building one costs far less than reading the block."""


@dataclass(frozen=True)
class NeighborSearch:
    store: ObservationStore
    metric: Metric
    ranking: Ranking
    areal: bool | None = None
    """Search only the wider supports, or only the points; by default both."""

    def tree(self, block: int) -> Columns:
        def read() -> tuple[Floats, Ints, Ints]:
            rows, ranks = self.store.read(block), self.ranking.of_block(self.store, block)
            return rows.centre, ranks, rows.site.copy()  # a view would keep its table

        def build() -> Columns:
            key = self.store.identity, self.ranking.name, self.ranking.metric, block
            centres, ranks, sites = _remembered_points(key, read)
            return Tree.of(self.metric.scale(centres), ranks, sites, block << ROW_BITS).columns

        return _remembered((self._key, block), build)

    def nearest(self, queries: Floats, limits: Ints | int, count: int, per_site: int) -> Ints:
        """The `count` nearest to each scaled query among those ranked below its limit.

        Returns ids and ranks, shape (2, queries, count) padded with -1.
        A site gives more than `per_site` only where the other sites cannot fill the list.
        """
        return self.lists(queries, limits, count, per_site).transpose(1, 0, 2)[:SITE]

    def lists(self, queries: Floats, limits: Ints | int, count: int, per_site: int) -> Ints:
        """The same as the search leaves them, of shape (queries, 3, count)."""
        limits = np.array(np.broadcast_to(limits, len(queries)), np.int64)
        if not self.store.summary.repeats.any():
            per_site = count
        found = self._search(queries, limits, count, per_site)[0]
        short = found[ID, :, -1] < 0
        if per_site < count and short.any():
            more = self._search(queries[short], limits[short], count, count)[0][:SITE]
            found[:SITE, short] = first_distinct([found[:SITE, short], more], count)
        return found.transpose(1, 0, 2)

    def reach(self, queries: Floats, limit: int, count: int, per_site: int) -> Floats:
        """Two columns: how far `nearest` reaches, and how far in time at the sites that it caps."""
        limits, repeats = np.full(len(queries), limit), self.store.summary.repeats.any()
        found, squares = self._search(queries, limits, count, per_site if repeats else count)
        in_time, short = np.full(len(queries), np.inf), found[ID, :, -1] < 0
        if repeats:
            in_time = _capped_span(found[SITE], squares, per_site)
        if repeats and short.any():
            squares[short] = self._search(queries[short], limits[short], count, count)[1]
        return np.column_stack([np.sqrt(squares[:, -1]), in_time])

    @property
    def _key(self) -> Hashable:
        return self.store.identity, self.metric, self.ranking.name, self.ranking.metric

    def _index(self) -> BlockIndex:
        boxes = self.metric.scale_boxes(self.store.boxes)
        return BlockIndex.of(boxes, self.ranking.least(self.store))

    def _search(
        self, queries: Floats, limits: Ints, count: int, per_site: int
    ) -> tuple[Ints, Floats]:
        index = _remembered(self._key, self._index)
        boxes, least_ranks = index.boxes, index.least_ranks
        queries = np.ascontiguousarray(queries)
        distances = np.full((len(queries), count), np.inf)
        found = np.full((len(queries), 3, count), -1, np.int64)
        reach = np.inf
        for gap, block in index.nearest_first(queries):
            if gap > reach:
                break
            if self.areal not in (None, self.store.areal[block]):
                continue
            if box_is_needed(boxes, block, least_ranks[block], queries, limits, distances):
                improve_nearest(self.tree(block), queries, limits, per_site, distances, found)
                reach = distances[:, -1].max() * (1 + 1e-9)
        return found.transpose(1, 0, 2), distances


def _capped_span(sites: Ints, squares: Floats, per_site: int) -> Floats:
    """Of the sites that have their full share in a list, the least reach along time."""
    order = np.argsort(sites, axis=1, kind="stable")
    sites, squares = np.take_along_axis(sites, order, 1), np.take_along_axis(squares, order, 1)
    first, last = np.s_[:, : sites.shape[1] - per_site + 1], np.s_[:, per_site - 1 :]
    is_full = (sites[first] == sites[last]) & (sites[first] >= 0)
    spans = np.where(is_full, squares[last], np.inf) - np.where(is_full, squares[first], 0)
    return np.sqrt(spans.min(axis=1))


def first_distinct(lists: list[Ints], count: int) -> Ints:
    """Join results of `nearest` for the same queries, keeping the first `count` distinct rows."""
    found = np.concatenate(lists, axis=2)
    kept = np.full((2, found.shape[1], min(count, found.shape[2])), -1)
    keep_distinct(np.ascontiguousarray(found), kept)
    return kept
