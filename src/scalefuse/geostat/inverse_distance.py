"""Inverse-distance weighting."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scalefuse.arrays import Floats

NAMES = ("idw", "inverse-distance")
"""Every method that offers it takes both."""
_PAIRS_AT_ONCE = 2**21


def inverse_distance(
    sites: Floats, values: Floats, targets: Floats, power: float, neighbors: int | None = None
) -> Floats:
    """Values, a row for each site, at the targets; from all sites or the nearest `neighbors`."""

    def weights_at(distance: Floats) -> Floats:
        distance = np.maximum(distance, 1e-100)
        weights = (distance.min(axis=1, keepdims=True) / distance) ** power
        return weights / weights.sum(axis=1, keepdims=True)

    if neighbors is None or neighbors >= len(sites):
        batches = np.array_split(targets, len(targets) * len(sites) // _PAIRS_AT_ONCE + 1)
        return np.concatenate([weights_at(cdist(batch, sites)) @ values for batch in batches])
    distance, near = KDTree(sites).query(targets, range(1, neighbors + 1))
    weights, found = weights_at(distance), np.zeros((len(targets), *values.shape[1:]))
    for rank in range(neighbors):
        found += (weights[:, rank] * values[near[:, rank]].T).T
    return found
