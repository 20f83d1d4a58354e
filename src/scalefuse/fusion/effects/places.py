"""The table of places that have an effect, and the part of a model that those effects carry."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scalefuse.arrays import Bools, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.covariance.covariances import gains_from_outlines
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.fusion.rows.places import PlaceIndex, distinct_places, place_keys
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows
from scalefuse.thresholds import READINGS_PER_PLACE


@dataclass(frozen=True, eq=False)
class Places:
    rows: Rows
    """Source by source, those with the most places first; within each, near places together."""
    of_all_sources: bool
    by_outlines: bool = False
    """That of their `Pairs`."""

    @classmethod
    def of(cls, rows: Rows, store: ObservationStore) -> Self:
        sizes = np.bincount(rows.source)
        sources = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        groups = (np.flatnonzero(rows.source == source) for source in sources)
        order = np.concatenate([own[Tree.of(rows.centre[own]).ids] for own in groups])
        of_all = len(sources) == int(np.count_nonzero(store.summary.counts))
        return cls(rows.take(order), of_all, gains_from_outlines(store.summary))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def identity(self) -> Hashable:
        return self.by_outlines, self.rows.identity

    @cached_property
    def index(self) -> PlaceIndex:
        return PlaceIndex.of(self.rows.key)

    @cached_property
    def groups(self) -> list[Ints]:
        """The numbers of each source's places."""
        return np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.rows.source)) + 1)

    @cached_property
    def order(self) -> Ints:
        """Of conditioning: source by source, each next place the farthest from those before."""
        centres = self.rows.centre
        return np.concatenate([own[Tree.of(centres[own]).maxmin_order(0)] for own in self.groups])

    @cached_property
    def ranks(self) -> Ints:
        return np.argsort(self.order)

    @cached_property
    def trees(self) -> list[Tree]:
        centres, ranks = self.rows.centre, self.ranks
        return [Tree.of(centres[own], ranks[own], first_id=own[0]) for own in self.groups]

    def lasting(self, parameters: p.Parameters) -> tuple[Bools, Bools]:
        """The components, and the sources' site variances, that these places carry."""
        sources = np.isin(np.arange(len(parameters.sources)), self.rows.source)
        whole = self.of_all_sources and _has_a_pattern(parameters)
        process = parameters.owners == p.PROCESS
        return parameters.static & np.where(process, whole, sources[parameters.owners]), sources

    def split(self, parameters: p.Parameters) -> tuple[p.Parameters, p.Parameters]:
        """Two models whose covariances add up: what lasts at these places, and the rest."""
        components, sources = self.lasting(parameters)
        lasting, rest = parameters.sources.copy(), parameters.sources.copy()
        lasting[:, p.ERROR_VARIANCE] = lasting[~sources, p.SITE_VARIANCE] = 0
        rest[sources, p.SITE_VARIANCE] = 0
        gaps = parameters.gaps.split(sources) if parameters.gaps else (None, None)
        return (
            replace(parameters.only(components), sources=lasting, gaps=gaps[0]),
            replace(parameters.only(~components), sources=rest, gaps=gaps[1]),
        )


def _has_a_pattern(parameters: p.Parameters) -> bool:
    """One that lasts beside something that changes. Mixing weights may change, and rule it out."""
    static = parameters.static[parameters.owners == p.PROCESS]
    return bool(static.any() and not static.all() and not parameters.is_mixed)


def sources_to_ask(parameters: p.Parameters, store: ObservationStore) -> tuple[int, ...]:
    """Those whose places could have effects. Every source sees the process's pattern."""
    if _has_a_pattern(parameters) and has_records(store):
        return tuple(np.flatnonzero(store.summary.counts).tolist())
    owners = set(parameters.owners[parameters.static].tolist())
    return tuple(
        source
        for source in np.flatnonzero(store.summary.repeats).tolist()
        if source in owners or parameters.sources[source, p.SITE_VARIANCE]
    )


def gather_places(
    sources: tuple[int, ...], store: ObservationStore, runner: Runner
) -> Places | None:
    """None if they have so few readings each that neighbours serve as well.

    Many blocks have a place, so the keys come first, and its row from the earliest of them alone.
    """
    most, parts = store.summary.counts[list(sources)].sum() / READINGS_PER_PLACE, []
    listed = distinct = 0
    for block, keys in enumerate(runner.each(_keys_in, store.blocks, store, sources)):
        parts.append(np.stack([keys, np.full(len(keys), block)]))
        listed += len(keys)
        if listed > 2 * distinct:  # seldom, so that the work stays linear
            parts = [_earliest(parts)]
            listed = distinct = parts[0].shape[1]
            if distinct > most:
                return None
    keys, blocks = _earliest(parts)
    if not 0 < len(keys) <= most:
        return None
    by_block = np.argsort(blocks, kind="stable")
    asked, starts = np.unique(blocks[by_block], return_index=True)
    wanted = zip(asked.tolist(), np.split(keys[by_block], starts[1:]), strict=True)
    rows = Rows.join(runner.map(_places_in, wanted, store))
    return Places.of(rows.take(np.argsort(rows.key)), store)


def _keys_in(block: int, store: ObservationStore, sources: tuple[int, ...]) -> Ints:
    rows = store.read(block)
    return np.unique(place_keys(rows)[np.isin(rows.source, sources)])


def _earliest(parts: list[Ints]) -> Ints:
    """Of rows of keys and of blocks: each key once, ascending, with its first block."""
    pairs = np.hstack(parts)
    return pairs[:, np.unique(pairs[0], return_index=True)[1]]


def _places_in(wanted: tuple[int, Ints], store: ObservationStore) -> Rows:
    rows = store.read(wanted[0])
    return distinct_places(rows.take(np.flatnonzero(np.isin(place_keys(rows), wanted[1]))))[0]
