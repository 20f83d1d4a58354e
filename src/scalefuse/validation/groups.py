"""Group observations by place: what is held out together, and resampled together."""

from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.geometry.crs import is_geographic, metres_per_unit, wrap_longitude
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_MOST_LINKED = 100_000
_BLOCKS_PER_SIDE = 6
_WIDEST_SITE = 1000.0


@dataclass(frozen=True)
class Lattice:
    """Squares of a lattice; on the sphere, their width is true at the data's middle latitude."""

    corner: tuple[float, float]
    sides: tuple[float, float]
    geographic: bool

    @classmethod
    def of(cls, store: ObservationStore, metres: float | None) -> "Lattice":
        west, south, _, north = store.summary.bounds.tolist()
        crs = store.description.crs
        metres = metres or float(store.summary.sides.max()) * 1.001 / _BLOCKS_PER_SIDE or 1.0
        along_x, along_y = metres_per_unit(crs, np.array((south + north) / 2))
        sides = metres / max(float(along_x), 1e-9), metres / float(along_y)
        return cls((west, south), sides, is_geographic(crs))

    def __call__(self, rows: Rows) -> Ints:
        x = wrap_longitude(rows.x, self.corner[0]) if self.geographic else rows.x
        steps = (np.array([x, rows.y]).T - self.corner) // self.sides
        return hash_columns(*steps.T.astype(np.int64))


@dataclass(frozen=True)
class LinkedSites:
    """Sensors that stand together, directly or through others."""

    sites: Ints
    groups: Ints

    def __call__(self, rows: Rows) -> Ints:
        """Sites that were not linked stand alone."""
        place = np.searchsorted(self.sites, rows.site).clip(max=len(self.sites) - 1)
        return np.where(self.sites[place] == rows.site, self.groups[place], rows.site)


def group_sites(
    store: ObservationStore, sources: list[int], within: float | None, runner: Runner
) -> LinkedSites | Lattice:
    """So many sites that they would not fit on the client are grouped by small cells instead."""
    from scipy import sparse, spatial

    sites: Ints = np.empty(0, np.int64)
    places: Floats = np.empty((0, 3))
    for more_sites, more_places in runner.stream(_placed_sites, list(store.blocks), store, sources):
        sites, places = _distinct(np.append(sites, more_sites), np.vstack([places, more_places]))
        if len(sites) > _MOST_LINKED:
            return Lattice.of(store, within or _site_width(places, len(store)))
    distinct, site = np.unique(sites, return_inverse=True)
    spots, spot = np.unique(places, axis=0, return_inverse=True)
    near = spatial.KDTree(spots).query_pairs(
        within or _site_width(spots, len(spots)), output_type="ndarray"
    )
    # Sites come first in the graph, then the places where they were seen.
    links = np.hstack([[site, len(distinct) + spot.ravel()], len(distinct) + near.T])
    graph = sparse.coo_array((np.ones(links.shape[1]), links), (len(distinct) + len(spots),) * 2)
    labels = sparse.csgraph.connected_components(graph, directed=False)[1][: len(distinct)]
    return LinkedSites(distinct, distinct[np.unique(labels, return_index=True)[1]][labels])


def _site_width(places: Floats, count: int) -> float:
    spacing = np.linalg.norm(np.ptp(places, axis=0)) / np.sqrt(count)
    return float(np.clip(spacing / 10, 1e-6, _WIDEST_SITE))


def _placed_sites(block: int, store: ObservationStore, sources: list[int]) -> tuple[Ints, Floats]:
    rows = store.read(block)
    wanted = np.isin(rows.source, sources)
    return _distinct(rows.site[wanted], rows.places[wanted].round(3))


def _distinct(sites: Ints, places: Floats) -> tuple[Ints, Floats]:
    first = np.unique(hash_columns(sites, *places.T), return_index=True)[1]
    return sites[first], places[first]
