"""A partition: one block's Vecchia terms, with all the rows that they need."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.fusion.covariance.covariances import Pairs
from scalefuse.fusion.model.spec import Model
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.search import NeighborSearch, first_distinct
from scalefuse.kernels.search.nearest import ID, RANK
from scalefuse.store.observations import ROW_BITS, ObservationStore
from scalefuse.store.rows import Rows

_SAMPLE_RUN = 256


@dataclass(frozen=True)
class Partition:
    rows: Rows
    """In the order of their ranks."""
    members: Ints
    """Per term, its neighbours and then its own row, ascending and padded in front with -1."""

    @classmethod
    def of_sets(cls, store: ObservationStore, ids: Ints, ranks: Ints) -> Self:
        """From a row of ids, and of their ranks, for each set; -1 is padding."""
        distinct, first, members = np.unique(ranks, return_index=True, return_inverse=True)
        padded = int(distinct[0] < 0)
        members = np.sort(members.reshape(ids.shape).astype(np.int32) - padded, axis=1)
        return cls(store.gather(ids.ravel()[first[padded:]]), members)

    @property
    def is_of_points(self) -> bool:
        return len(self.rows.nodes) == len(self.rows)

    def pairs(self) -> tuple[Pairs, Ints]:
        """Found anew each time: keeping them would triple the memory to save a tenth."""
        return Pairs.within(self.rows, self.members)

    def __sizeof__(self) -> int:
        """Tells Dask what moving or spilling it costs."""
        return self.rows.nbytes + self.members.nbytes


@dataclass(frozen=True)
class Plan:
    """How the terms of the likelihood are chosen."""

    metric: Metric
    neighbors: int
    per_site: int
    sampled_terms: int | None = None
    """Per block, in compact runs; by default all terms."""
    own_site_sources: tuple[int, ...] = ()
    """Their terms begin with the nearest times at their own place, which reveal its offset."""
    stride: int = 1
    """Take one in so many of a block's rows: a sample that no metric changes."""

    @classmethod
    def of(cls, model: Model, metric: Metric, own_site_sources: Collection[int]) -> Self:
        neighbors = int(model.neighbors)
        if model.neighbor_distance == "space":  # as published
            return cls(metric, neighbors, per_site=neighbors)
        return cls(metric, neighbors, share_per_site(neighbors), None, tuple(own_site_sources))


def share_per_site(neighbors: int) -> int:
    """A third, so that one station's long record leaves room for the stations round it."""
    return -(-neighbors // 3)


def build_partition(block: int, store: ObservationStore, ranking: Ranking, plan: Plan) -> Partition:
    search = NeighborSearch(store, plan.metric, ranking)
    tree = search.tree(block)
    terms = _sample(len(tree.points), plan.sampled_terms)
    row_in_block = tree.ids & (2**ROW_BITS - 1)
    terms = terms[row_in_block[terms] % plan.stride == 0]
    found = search.nearest(
        tree.points[terms], tree.tags[terms, RANK], plan.neighbors, plan.per_site
    )
    rows, local = store.read(block), row_in_block[terms]
    if (anchored := np.isin(rows.source[local], plan.own_site_sources)).any():
        count = -(-plan.neighbors // 8)
        in_place = NeighborSearch(store, Metric.in_space(store.summary), ranking)
        own = in_place.nearest(
            in_place.metric.scale(rows.centre[local[anchored]]),
            tree.tags[terms, RANK][anchored],
            count,
            count,
        )
        found[:, anchored] = first_distinct([own, found[:, anchored]], plan.neighbors)
    ids, ranks = (np.column_stack([found[tag], tree.tags[terms, tag]]) for tag in (ID, RANK))
    return Partition.of_sets(store, ids, ranks)


def _sample(terms: int, wanted: int | None) -> Ints:
    if wanted is None or wanted >= terms:
        return np.arange(terms)
    runs = max(wanted // _SAMPLE_RUN, 1)
    length = wanted // runs
    starts = ((np.arange(runs) + 0.5) * terms / runs - length / 2).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()
