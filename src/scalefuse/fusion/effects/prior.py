"""The effects' prior: a Vecchia factor over places, which also reaches any target."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.by_place import Entries
from scalefuse.fusion.covariance.covariances import JITTER, SINGLE_PRECISION_PIVOT, Covariances
from scalefuse.fusion.covariance.workspace import round_up
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.factor.conditionals import conditionals
from scalefuse.fusion.factor.factor import Factor
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.neighbors.search import NO_LIMIT
from scalefuse.kernels.vecchia.set_factors import LANES
from scalefuse.store.rows import Rows
from scalefuse.thresholds import PLACES_IN_A_SET, PLACES_OF_ONE_SOURCE

_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Sets:
    """Some rows, each with the places that its effect is conditioned on."""

    terms: Partition
    columns: Ints
    """The place of each of a set's neighbours, or -1."""

    @classmethod
    def of(cls, places: Places, own: Rows, neighbors: Ints) -> list[Self]:
        """In parts that bound the scratch memory."""
        count = -(-len(own) * (neighbors.shape[1] + 1) ** 2 // (2 * _ENTRIES_AT_ONCE))
        found = []
        for part in np.array_split(np.arange(len(own)), min(count, len(own))):
            used, local = np.unique(np.append(neighbors[part], -1), return_inverse=True)
            rows = Rows.join([places.rows.take(used[1:]), own.take(part)])
            last = len(used) - 1 + np.arange(len(part))
            members = np.column_stack([local[:-1].reshape(len(part), -1) - 1, last])
            terms = Partition(rows, members.astype(np.int32), places.by_outlines)
            found.append(cls(terms, neighbors[part]))
        return found

    def weights(
        self, lasting: Parameters, unknowns: Unknowns | None, single: bool = False
    ) -> tuple[Floats, Floats]:
        """Of each set's members, and their derivatives along a last axis."""
        rows, members, count = self.terms.rows, self.terms.members, len(unknowns or ())
        pairs, entries = self.terms.pairs()
        weights = np.empty(members.shape)
        slopes = np.empty((*members.shape, round_up(count, LANES)))
        attempts = Covariances.attempts(lasting, rows, single, unknowns=unknowns, jitter=JITTER)
        for covariances in attempts:
            values, jacobian = covariances.of_pairs(rows, covariances.records(rows), pairs)
            sums = conditionals(
                members, Entries(entries, values), np.zeros((len(rows), 1)),
                jacobian=jacobian, count=count, weights=weights, slopes=slopes if count else None,
            )  # fmt: skip
            if sums.least_pivot > SINGLE_PRECISION_PIVOT:
                break
        return weights, slopes[..., :count]


def neighbors_among(places: Places, centres: Floats, ranks: Ints, sources: int) -> Ints:
    """Places of the first so many sources that come before these ranks; ascending after any -1.

    They are the nearest of each source, each with the nearest place of every denser source: only
    such pairs tell a source's regional error from the pattern.
    """
    if len(places) <= PLACES_IN_A_SET:
        found = np.where(places.ranks < ranks[:, None], np.arange(len(places)), -1)
    else:
        count = int(np.clip(PLACES_IN_A_SET // sum(range(sources + 1)), 4, PLACES_OF_ONE_SOURCE))
        lists = []
        for number, tree in enumerate(places.trees[:sources]):
            near = tree.nearest(centres, ranks, count)
            used, which = np.unique(near, return_inverse=True)
            lists.append(near)
            for denser in places.trees[:number]:
                partners = denser.nearest(places.rows.centre[used], np.full(len(used), NO_LIMIT), 1)
                lists.append(np.where(near < 0, -1, partners[which, 0]))
        found = np.sort(np.hstack(lists), axis=1)
        found[:, 1:][np.diff(found, axis=1) == 0] = -1
    found = np.sort(found, axis=1)
    return found[:, (found >= 0).any(axis=0)]


def sets_of_places(places: Places) -> list[Sets]:
    """They depend on where the places are, and on no parameter."""
    found = []
    for number, own in enumerate(places.groups):
        rows = places.rows.take(own)
        neighbors = neighbors_among(places, rows.centre, places.ranks[own], number + 1)
        found += Sets.of(places, rows, neighbors)
    return found


def factor_of(
    sets: list[Sets],
    own: Ints,
    width: int,
    lasting: Parameters,
    unknowns: Unknowns | None = None,
    single: bool = False,
) -> tuple[Factor, Floats]:
    """The factor, whose terms end in the columns `own`; and a row of derivatives per weight."""
    counts, columns, weights, slopes = [], [], [], []
    ends = np.split(own, np.cumsum([len(part.columns) for part in sets])[:-1])
    for part, last in zip(sets, ends, strict=True):
        every = np.column_stack([part.columns, last])
        used, (found, changes) = every >= 0, part.weights(lasting, unknowns, single)
        counts.append(used.sum(axis=1))
        columns.append(every[used].astype(np.int32))
        weights.append(found[used])
        slopes.append(changes[used])
    starts = np.concatenate([[0], np.cumsum(np.concatenate(counts))])
    factor = Factor(starts, np.concatenate(columns), np.concatenate(weights), width)
    return factor, np.concatenate(slopes)


@dataclass(frozen=True)
class Reach:
    """A target's effect is the places' times its `weights`, plus a rest of its own."""

    weights: Factor
    variance: Floats
    """Of that rest."""

    @classmethod
    def of(cls, places: Places, targets: Rows, lasting: Parameters) -> Self:
        last = np.full(len(targets), NO_LIMIT)
        neighbors = neighbors_among(places, targets.centre, last, len(places.groups))
        sets = Sets.of(places, targets, neighbors)
        weights = np.vstack([part.weights(lasting, None)[0] for part in sets])
        kriging = Factor.of(neighbors, -weights[:, :-1] / weights[:, -1:], len(places))
        return cls(kriging, weights[:, -1] ** -2)

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes + self.variance.nbytes
