"""Sources with few enough sites to list them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.cache import remembered
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_SAME_PLACE_METRES = 10.0


@dataclass(frozen=True)
class KnownSites:
    sites: Ints
    """Distinct and ascending."""
    places: Floats
    """In metres."""

    @classmethod
    def among(cls, sites: Ints, places: Floats) -> Self:
        distinct, first = np.unique(sites, return_index=True)
        return cls(distinct, places[first])

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def nbytes(self) -> int:
        return self.sites.nbytes + self.places.nbytes

    def elsewhere(self, targets: Rows) -> Bools:
        """Which targets have the name of one of these sites, but stand somewhere else."""
        match = np.minimum(np.searchsorted(self.sites, targets.site), len(self) - 1)
        apart = np.linalg.norm(self.places[match] - targets.places, axis=1)
        return (self.sites[match] == targets.site) & (apart > _SAME_PLACE_METRES + targets.size / 2)


def sites_if_few(store: ObservationStore, source: int) -> KnownSites | None:
    known = remembered((store.identity, "sites", source), lambda: _first_sites(store, source))
    return known if 0 < len(known) < thresholds.MANY_SITES else None


def excess_site_variance(count: int) -> float:
    """What a new site adds to a variance that was estimated from so many, as a share of it.

    For n Gaussian offsets of unknown mean and variance, a further one follows Student's
    distribution, with `(n + 1) / (n - 3)` times the maximum-likelihood variance. Kriging has
    `1 + 1 / n` of that already. Under four sites it is infinite; four stand in.
    """
    count = max(count, 4)
    return (count + 1) / (count - 3) - (1 + 1 / count)


def _first_sites(store: ObservationStore, source: int) -> KnownSites:
    known = KnownSites(np.empty(0, np.int64), np.empty((0, 3)))
    unseen = store.summary.counts[source]
    areal = list(store.description.sources.values())[source].shape != "point"
    for block in np.argsort(store.areal != areal, kind="stable").tolist():
        if unseen <= 0 or len(known) >= thresholds.MANY_SITES:
            break
        rows = store.read(block)
        own = rows.source == source
        known = KnownSites.among(
            np.append(known.sites, rows.site[own]), np.vstack([known.places, rows.places[own]])
        )
        unseen -= own.sum()
    return known
