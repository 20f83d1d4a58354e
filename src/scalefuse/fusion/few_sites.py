"""A site variance estimated from few sites is too sure of the next one.

For n Gaussian offsets with unknown mean and variance, a further one has `(n + 1) / (n - 3)` times
the maximum-likelihood variance: that of Student's predictive distribution.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.store.cache import remembered
from scalefuse.store.observations import ObservationStore

_MANY_SITES = 200
"""From here on the factor is within 2 % of 1, and is left out."""


def sites_if_few(store: ObservationStore, source: int) -> Ints | None:
    known = remembered((store.identity, "sites", source), lambda: _first_sites(store, source))
    return known if len(known) < _MANY_SITES else None


def excess_site_variance(store: ObservationStore, source: int, sites: Ints) -> Floats:
    """What to add for each of these sites, as a share of the source's estimated site variance."""
    known = sites_if_few(store, source)
    if known is None:
        return np.zeros(len(sites))
    return np.where(np.isin(sites, known), 0.0, _excess(len(known)))


def _excess(count: int) -> float:
    """Kriging has `1 + 1 / n` already. Under four sites the variance is infinite; four stand in."""
    count = max(count, 4)
    return (count + 1) / (count - 3) - (1 + 1 / count)


def _first_sites(store: ObservationStore, source: int) -> Ints:
    known, unseen = np.empty(0, np.int64), store.summary.counts[source]
    for block in store.blocks:
        if unseen <= 0 or len(known) >= _MANY_SITES:
            break
        rows = store.read(block)
        own = rows.site[rows.source == source]
        known, unseen = np.union1d(known, own), unseen - len(own)
    return known
