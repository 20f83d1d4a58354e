"""A partition: one block's Vecchia terms, with all the rows that they need."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from scalefuse.arrays import Ints
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.covariance.by_place import Record
from scalefuse.fusion.covariance.covariances import Pairs, gains_from_outlines
from scalefuse.fusion.covariance.workspace import scratch
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.greedy import most_telling
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.repeats import Repeats
from scalefuse.fusion.neighbors.search import NeighborSearch
from scalefuse.fusion.rows.places import PlaceIndex, place_keys
from scalefuse.fusion.rows.working import Working
from scalefuse.kernels.search.distinct import number_distinct
from scalefuse.kernels.search.tree import ID, RANK, SITE
from scalefuse.store.observations import ROW_BITS, ObservationStore
from scalefuse.store.rows import Rows

_SAMPLE_RUN = 256
_found, _chosen = Cache(waits=False, megabytes=64), Cache(waits=False, megabytes=64)
_numbered = Cache(waits=False, megabytes=416)


class _Numbered(NamedTuple):
    pairs: Pairs
    entries: Ints

    @property
    def nbytes(self) -> int:
        return 2 * self.pairs.left.nbytes + self.entries.nbytes


@dataclass(frozen=True)
class Partition:
    rows: Rows
    """In the order of their ranks."""
    members: Ints
    """Per term, its neighbours and then its own row, ascending and padded in front with -1."""
    by_outlines: bool = False
    """That of its `Pairs`."""
    origin: Hashable = None
    """The identity of a partition that this one repeats with other values, as in a round."""

    @classmethod
    def of_sets(cls, store: ObservationStore, ids: Ints) -> Self:
        """From a row of ids for each set, with -1 as padding. The ids stand for ranks."""
        distinct, members = np.unique(ids, return_inverse=True)
        padded = int(distinct[0] < 0)
        members = np.sort(members.reshape(ids.shape).astype(np.int32) - padded, axis=1)
        return cls(store.gather(distinct[padded:]), members, gains_from_outlines(store.summary))

    @property
    def is_of_points(self) -> bool:
        return len(self.rows.nodes) == len(self.rows)

    def pairs(self) -> tuple[Pairs, Ints]:
        """Keeping them triples the memory, which only rounds repay."""
        find = partial(Pairs.within, self.rows, self.members, self.by_outlines)
        if self.origin is None:
            return find()

        def copied() -> _Numbered:
            pairs, entries = find()
            pairs = replace(pairs, left=pairs.left.copy(), right=pairs.right.copy())
            return _Numbered(pairs, entries.copy())

        return _numbered(self.origin, copied)

    def numbers_in(self, index: PlaceIndex) -> Ints:
        """Of its rows' names. Rounds ask again and again."""
        asked, numbers = vars(self).get("_numbers", (None, None))
        if asked != index.identity:
            numbers = index.find(self.rows.names)
            vars(self)["_numbers"] = index.identity, numbers
        return cast(Ints, numbers)

    @cached_property
    def identity(self) -> Hashable:
        """Of all that the sets' covariances take from it."""
        return self.by_outlines, hash(self.members.tobytes()), self.rows.identity

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """The keys of the rows' distinct places, and which each row has."""
        return np.unique(place_keys(self.rows), return_inverse=True)

    @property
    def record(self) -> Record | None:
        """Kept for the next evaluation, unless it would outweigh the partition."""
        record = vars(self).get("_record") or Record.of(self.rows, self.members, self.by_outlines)
        if record and record.number.nbytes < self.rows.nbytes:
            vars(self)["_record"] = record
        return record

    def without_repeats(self, parameters: Parameters) -> tuple[Self, Repeats]:
        """With one set of each pattern. In a round, hardly two have the same noise."""
        if self.origin is None and parameters.is_steady and self._distinct:
            return self._distinct
        return self, Repeats.none_among(len(self.members))

    @cached_property
    def _distinct(self) -> tuple[Self, Repeats] | None:
        repeats = Repeats.of(self.rows, self.members)
        if len(repeats.first) == len(self.members):
            return None
        return replace(self, members=self.members[repeats.first]), repeats

    def reworked(self, working: Working) -> Self:
        """With these values. What is known of its places is kept."""
        rows = working.put_into(self.rows, self.numbers_in(working.index))
        changed, record = replace(self, rows=rows, origin=self.identity), None
        vars(changed)["_numbers"] = working.index.identity, self.numbers_in(working.index)
        if self.rows.time.min() < self.rows.time.max():
            vars(changed)["places"], record = self.places, self.record
        vars(changed)["_record"] = record and replace(record, rows=rows)
        return changed

    def __sizeof__(self) -> int:
        """Tells Dask what moving or spilling it costs."""
        return self.rows.nbytes + self.members.nbytes


@dataclass(frozen=True)
class Candidates:
    """The nearest so many earlier observations."""

    metric: Metric
    count: int
    areal: bool | None = None
    """Only wider supports, or only points; by default both."""
    per_site: int | None = None
    """The most from one site, while others could fill the list."""
    is_for_own_kind: bool = False
    """Whether only terms with such supports have this list."""


@dataclass(frozen=True)
class Plan:
    """How the terms of the likelihood are chosen."""

    neighbors: int
    candidates: tuple[Candidates, ...]
    guide: Parameters | None = None
    """The model that chooses among the candidates, if there are more of them than neighbours."""
    sampled_terms: int | None = None
    """Per block, in compact runs; by default all terms."""

    @classmethod
    def nearest(cls, metric: Metric, neighbors: int) -> Self:
        return cls(neighbors, (Candidates(metric, neighbors),))

    def is_like(self, other: Self, steps: int) -> bool:
        """Whether their metrics differ by so many steps at most; for 0, their guides too.

        But for 0, an `other` with a guide serves for one without: it is only the dearer.
        """
        if (self.guide is None) != (other.guide is None):
            return self.guide is None and steps > 0
        if self.guide is None or other.guide is None:
            return self.candidates[0].metric.steps_from(other.candidates[0].metric) <= steps
        return steps > 0 or self.guide.same_numbers(other.guide)

    def scaled(self, factor: int) -> Self:
        """With so many times the neighbours and candidates."""
        candidates = tuple(replace(c, count=factor * c.count) for c in self.candidates)
        return replace(self, neighbors=factor * self.neighbors, candidates=candidates)


class _Found(NamedTuple):
    ids: Ints
    ranks: Ints
    members: Ints
    """Positions among those, or -1: each term's candidates, and last its own row."""


def build_partition(block: int, store: ObservationStore, ranking: Ranking, plan: Plan) -> Partition:
    """A plan mostly repeats the last one's candidates, and a prediction its whole choice."""
    key = store.identity, block, ranking.name, ranking.metric, plan.candidates, plan.sampled_terms

    def choose() -> tuple[Ints, Ints]:
        find = partial(_candidates, block, store, ranking, plan)
        return _choose(_found(key, find) if plan.guide else find(), store, plan)

    ids, members = _chosen((key, plan.neighbors, plan.guide and plan.guide.identity), choose)
    return Partition(store.gather(ids), members, gains_from_outlines(store.summary))


def _candidates(block: int, store: ObservationStore, ranking: Ranking, plan: Plan) -> _Found:
    # In the order of a tree, near terms follow each other and share their pairs.
    tree = NeighborSearch(store, plan.candidates[0].metric, ranking).tree(block)
    own = tree.tags[:, _sample(int(store.counts[block]), plan.sampled_terms)]
    if plan.guide:  # a site's terms reach about as far, and share their few pairs of places
        own = own[:, np.argsort(pd.factorize(own[SITE])[0], kind="stable")]
    centres = store.read(block).centre[own[ID] & (2**ROW_BITS - 1)]
    lists = [c for c in plan.candidates if c.areal == store.areal[block] or not c.is_for_own_kind]
    members = np.empty((len(centres), 1 + sum(each.count for each in lists)), np.int32)
    distinct, first = scratch("distinct", (2, min(members.size, len(store))), np.int64), 0
    count = number_distinct(own.T[..., None].copy(), distinct, 0, members, members.shape[1] - 1)
    for wanted in lists:
        search, queries = (
            NeighborSearch(store, wanted.metric, ranking, wanted.areal),
            wanted.metric.scale(centres),
        )
        found = search.lists(queries, own[RANK], wanted.count, wanted.per_site or wanted.count)
        count = number_distinct(found, distinct, count, members, first)
        first += wanted.count
    return _Found(distinct[ID, :count].copy(), distinct[RANK, :count].copy(), members)


def _choose(found: _Found, store: ObservationStore, plan: Plan) -> tuple[Ints, Ints]:
    """The ids of a partition's rows, and its members."""
    ids, ranks, members = found
    if plan.guide is not None:
        rows, terms = store.gather(ids, as_points=True), members[:, -1].astype(np.int64)
        members = np.column_stack([most_telling(rows, members, plan.guide, plan.neighbors), terms])
    is_used, numbers = np.zeros(len(ids) + 1, bool), np.full(len(ids) + 1, -1, np.int32)
    is_used[members] = True
    used = np.flatnonzero(is_used[:-1])
    used = used[np.lexsort([ids[used], ranks[used]])]
    numbers[used] = np.arange(len(used))
    return ids[used], np.sort(numbers[members], axis=1)


def _sample(terms: int, wanted: int | None) -> Ints:
    if wanted is None or wanted >= terms:
        return np.arange(terms)
    runs = max(wanted // _SAMPLE_RUN, 1)
    length = wanted // runs
    starts = ((np.arange(runs) + 0.5) * terms / runs - length / 2).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()
