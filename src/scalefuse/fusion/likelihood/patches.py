"""A small part of a store that still tells of lasting effects: whole records, in patches.

A sample of the terms would not do. Each term's neighbours say more of the effects than the sampled
terms can account for, which biases the estimates.
"""

from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Bools, Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.fusion.rows.places import distinct_places
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import DAY, KEY_BITS, Rows
from scalefuse.store.subsets import subset
from scalefuse.thresholds import FITTED_PLACES, PLACES_IN_A_PATCH

_SCOUTED_ROWS, _WINDOWS = 20_000, 8
_ALWAYS = np.array([-np.inf, np.inf])


@dataclass(frozen=True)
class _Patches:
    middles: Tree
    radii: Floats
    """For each source."""
    days: Floats
    """The first and the last day of each window, in turn."""

    def __call__(self, rows: Rows) -> Bools:
        radii = self.radii[rows.source]
        is_near = _distances(self.middles, rows, 1.01 * radii.max() + 1) <= radii
        return is_near & (np.searchsorted(self.days, rows.days, "right") % 2 == 1)


def _distances(middles: Tree, rows: Rows, within: float = np.inf) -> Floats:
    return middles.distances(rows.centre * (np.arange(4) != DAY), within)


def in_patches(
    store: ObservationStore, places: Places, size: int | None, runner: Runner
) -> ObservationStore:
    """About `size` rows, around places of the sparsest source. Sparse sources are thinned last.

    Without a size, records stay whole, and every station gets a patch.
    """
    per_place = len(store) / len(places)
    in_time, stations = 1.0, len(places.groups[-1]) * (len(places.groups) > 1)
    if size is None:
        size = round(
            per_place * max(FITTED_PLACES, min(PLACES_IN_A_PATCH * stations, 5 * FITTED_PLACES))
        )
    else:  # records are cut once they are longer than a sixteenth of the number of places kept
        in_time = min(max(np.sqrt(size) / 4, size / len(places)) / per_place, 1)
    if len(store) < 1.5 * size:
        return store
    return _in_patches(store, places, size, in_time, 1, 1.0, runner)


def spread_sample(store: ObservationStore, size: int, runner: Runner) -> ObservationStore:
    """Likewise for any store, and from all over its period: one season may have no rain."""
    if len(store) < 1.5 * size:
        return store
    counts = store.summary.counts
    shares = np.minimum(_SCOUTED_ROWS / np.maximum(counts, 1), 1)
    rows = Rows.join(runner.map(_some_rows, store.blocks, store, shares))
    places = Places.of(distinct_places(rows)[0], store)
    sites = max(len(store) - int(store.summary.repeats.sum()), len(places))
    in_time = min(max(np.sqrt(size) / 2, size / sites) * sites / len(store), 1)
    return _in_patches(store, places, size, in_time, _WINDOWS, sites / len(places), runner)


def _some_rows(block: int, store: ObservationStore, shares: Floats) -> Rows:
    rows = store.read(block)
    return rows.take(np.flatnonzero(rows.key <= shares[rows.source] * 2.0**KEY_BITS))


def _in_patches(
    store: ObservationStore,
    places: Places,
    size: int,
    in_time: float,
    windows: int,
    stand_for: float,
    runner: Runner,
) -> ObservationStore:
    """A share `in_time` of the period is kept. Each of the places may `stand_for` several."""
    summary, counts = store.summary, store.summary.counts
    shares, left = np.ones(len(counts)), size / in_time
    for turn, source in enumerate(np.argsort(counts)):
        shares[source] = min(left / (len(counts) - turn) / max(counts[source], 1), 1)
        left -= shares[source] * counts[source]
    sparsest = places.order[-len(places.groups[-1]) :]
    wanted = int(shares[places.rows.source].sum() * stand_for**0.5 / PLACES_IN_A_PATCH) + 1
    middles = Tree.of(places.rows.centre[sparsest[:wanted]])
    apart, radii = _distances(middles, places.rows), np.full(len(counts), np.inf)
    for own in places.groups:
        if shares[source := places.rows.source[own[0]]] < 1:
            radii[source] = np.quantile(apart[own], shares[source]) * (1 + 1e-9)
    edges = np.arange(windows)[:, None] + 0.5 + np.array([-in_time, in_time]) / 2
    days = summary.low[DAY] + summary.days * edges.ravel() / windows
    found = subset(store, _Patches(middles, radii, days if in_time < 1 else _ALWAYS), runner)
    # Sources of different seasons, or a gap in the middle, can leave too little.
    is_alike = found and len(found) > size / 4 and found.summary.counts[counts > 0].all()
    return found if found and is_alike else store
