"""A small part of a store that still tells of lasting effects: whole records, in patches.

A sample of the terms would not do. Each term's neighbours say more of the effects than the sampled
terms can account for, which biases the estimates.
"""

from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Bools, Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.neighbors.search import NO_LIMIT
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import DAY, Rows
from scalefuse.store.subsets import subset
from scalefuse.thresholds import FITTED_PLACES, PLACES_IN_A_PATCH


@dataclass(frozen=True)
class _Patches:
    middles: Tree
    radii: Floats
    """For each source."""
    days: tuple[float, float]

    def __call__(self, rows: Rows) -> Bools:
        is_near = _distances(self.middles, rows) <= self.radii[rows.source]
        return is_near & (rows.days >= self.days[0]) & (rows.days <= self.days[1])


def _distances(middles: Tree, rows: Rows) -> Floats:
    centres = rows.centre.copy()
    centres[:, DAY] = 0
    nearest = middles.nearest(centres, np.full(len(rows), NO_LIMIT), 1)[:, 0]
    return np.linalg.norm(middles.points[np.argsort(middles.ids)][nearest] - centres, axis=1)


def in_patches(
    store: ObservationStore, places: Places, size: int | None, runner: Runner
) -> ObservationStore:
    """About `size` rows, around places of the sparsest source. Sparse sources are thinned last.

    Without a size, records stay whole, and every station gets a patch.
    """
    summary, counts, per_place = store.summary, store.summary.counts, len(store) / len(places)
    in_time, stations = 1.0, len(places.groups[-1]) * (len(places.groups) > 1)
    if size is None:
        size = round(
            per_place * max(FITTED_PLACES, min(PLACES_IN_A_PATCH * stations, 5 * FITTED_PLACES))
        )
    else:  # records are cut once they are longer than a sixteenth of the number of places kept
        in_time = min(max(np.sqrt(size) / 4, size / len(places)) / per_place, 1)
    if len(store) < 1.5 * size:
        return store
    shares, left = np.ones(len(counts)), size / in_time
    for turn, source in enumerate(np.argsort(counts)):
        shares[source] = min(left / (len(counts) - turn) / max(counts[source], 1), 1)
        left -= shares[source] * counts[source]
    sparsest = places.order[-len(places.groups[-1]) :]
    wanted = int(shares[places.rows.source].sum() / PLACES_IN_A_PATCH) + 1
    middles = Tree.of(places.rows.centre[sparsest[:wanted]])
    apart, radii = _distances(middles, places.rows), np.full(len(counts), np.inf)
    for own in places.groups:
        if shares[source := places.rows.source[own[0]]] < 1:
            radii[source] = np.quantile(apart[own], shares[source]) * (1 + 1e-9)
    margin = summary.days * (1 - in_time) / 2 if in_time < 1 else -1.0
    days = summary.low[DAY] + margin, summary.high[DAY] - margin
    found = subset(store, _Patches(middles, radii, days), runner)
    # Sources of different seasons, or a gap in the middle, can leave too little.
    is_alike = found and len(found) > size / 4 and found.summary.counts[counts > 0].all()
    return found if found and is_alike else store
