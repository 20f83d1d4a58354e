"""Tiles of targets that share one set of observations.

Tiles are cells of a fixed lattice, halved until they are small beside the distance to their
observations, and short beside the stretch of each site's record that they get. They depend on the
observations alone, so a prediction does not depend on what else is predicted. In space they overlap
and fade into each other, which leaves no seams.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.by_place import is_separable
from scalefuse.fusion.covariance.workspace import round_up
from scalefuse.fusion.model.parameters import PROCESS
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.search import NO_LIMIT, NeighborSearch, first_distinct
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.lattice import TILE_RADIUS, Cells, shortest_periods
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.fusion.rows.places import place_keys
from scalefuse.geometry.supports import members_of, offsets_of
from scalefuse.kernels.kriging.triangular import PANEL
from scalefuse.kernels.search.tree import ID
from scalefuse.store.rows import DAY, KEY_BITS, Rows

_OVERLAP, _WIDE_OVERLAP = 0.125, 0.4
"""On each side of a tile in space, as a share of its own side."""
_THINNED = ((3, 0.15), (6, 0.1))
"""Halvings of the observations, and the share of a set taken from what is left. These far
observations give the large-scale pattern, and the other side of a wide gap."""
_PAIRED_SHARE = 0.15
_NEAR_A_PROBE, _MOST_FOR_A_WIDE_TARGET, _MOST_PROBES, _MOST_QUARTERINGS = 48, 3072, 512, 5


@dataclass(frozen=True)
class Tiles:
    """Tile i serves `targets[offsets[i]:offsets[i + 1]]`, with those `weights`."""

    observations: Ints
    """Ids, a row per tile, padded with -1 to a multiple of 16."""
    offsets: Ints
    targets: Ints
    weights: Floats
    boxes: Floats | None = None
    """Of cells of the lattice: the lowest and the highest place and day that each serves."""

    def __len__(self) -> int:
        return len(self.observations)

    def take(self, tiles: Ints) -> Self:
        offsets, members = members_of(self.offsets, tiles)
        boxes = None if self.boxes is None else self.boxes[tiles]
        return type(self)(
            self.observations[tiles], offsets, self.targets[members], self.weights[members], boxes
        )

    @classmethod
    def single(cls, observations: Ints, targets: Ints) -> Self:
        return cls(
            _padded(observations[None]), np.array([0, len(targets)]), targets, np.ones(len(targets))
        )


@dataclass(frozen=True)
class Tiler:
    search: NeighborSearch
    """Ranked by the keys alone."""
    size: int
    """Observations per tile."""
    pairs_sources: bool = False
    """Whether a set also has the nearest points, each with the wider support nearest to it.

    Where those supports are dense and have errors of their own, only such pairs reveal them.
    """
    overlap: float = _OVERLAP
    by_place: bool = False
    """Whether the tiles of one place share their sums over nodes, whatever their times."""

    @classmethod
    def of(cls, fitted: Estimates, size: int, *, widely_faded: bool = False) -> Self:
        store = fitted.store
        paired = len(set(store.areal.tolist())) > 1 and (fitted.parameters.owners != PROCESS).any()
        search = NeighborSearch(store, fitted.metric, Ranking("joint-random"))
        overlap = _WIDE_OVERLAP if widely_faded else _OVERLAP
        return cls(search, size, bool(paired), overlap, is_separable(fitted.parameters))

    def around(self, targets: Rows) -> Tiles:
        """A set for each target alone."""
        observations = self._observations(self.search.metric.scale(targets.centre))[ID]
        own = np.arange(len(targets) + 1)
        return Tiles(_padded(observations), own, own[:-1], np.ones(len(targets)))

    def tiles(self, targets: Rows) -> list[Tiles]:
        """Weights are not normalised. A target too wide for the lattice gets a set of its own."""
        metric, summary = self.search.metric, self.search.store.summary
        charts = list(Cells.each(targets.centre, metric, summary, self.overlap, self._reach))
        total, reach = np.zeros((2, len(targets)))
        for c in charts:
            total += np.bincount(c.target, c.weights, len(targets))
            reach += np.bincount(c.target, c.weights * c.reach[c.cell, 0], len(targets))
        radii, reach = self._radii(targets), reach / total
        wide = radii > TILE_RADIUS * reach
        half_spans = (targets.last_days - targets.first_days) / 2 * metric.speed
        for c in charts:
            wide[c.target[half_spans[c.target] > TILE_RADIUS * c.reach[c.cell, 1]]] = True
        found = []
        if len(own := np.flatnonzero(wide)):
            first, last = (days[own] for days in shortest_periods(charts, len(targets)))
            # A set that would still reach around the target serves it on all days of its cell.
            is_shared = np.hypot(radii[own], (last - first) / 2 * metric.speed) <= reach[own]
            is_shared &= half_spans[own] == 0
            days = np.where(is_shared, (first + last) / 2, targets.days[own])
            found = self._wide_tiles(_moved_to(days, targets.take(own)), own)
        for cells in charts:
            served = ~wide[cells.target] & (cells.weights > 0)
            used, counts = np.unique(cells.cell[served], return_counts=True)
            if len(used):
                middles = cells.middles[used]
                lattice = Tiles(
                    _padded(self._observations(middles)[ID]),
                    offsets_of(counts),
                    cells.target[served],
                    cells.weights[served],
                    cells.boxes[used],
                )
                middles[:, DAY] *= not self.by_place
                found.append(lattice.take(Tree.of(middles).ids))  # near tiles share pairs
        return found

    def _reach(self, middles: Floats) -> Floats:
        """About the distance to the last near observation, and to the last time of a capped site.

        A thinned search costs far less.
        """
        count, per_site = -(-self._near // 4), max(-(-self._per_site // 4), 2)
        return self.search.reach(middles, 1 << (KEY_BITS - 2), count, per_site)

    @property
    def _near(self) -> int:
        return self.size - sum(round(share * self.size) for _, share in _THINNED)

    @property
    def _per_site(self) -> int:
        return max(self.size // 8, 2)

    def _observations(self, middles: Floats) -> Ints:
        near = self.search.nearest(middles, NO_LIMIT, self.size, self._per_site)
        lists, taken = [near[..., : self._near]], self._near
        if self.pairs_sources:
            lists = [self._paired(middles), near[..., : self._near - 2 * self._pairs]]
        for halvings, share in _THINNED:
            # As many more as the previous list already holds of this thinned set.
            taken = round(share * self.size) + taken // 8
            lists.append(
                self.search.nearest(
                    middles, 1 << (KEY_BITS - halvings), taken, max(self._per_site // 4, 1)
                )
            )
        return first_distinct([*lists, near], self.size)

    @property
    def _pairs(self) -> int:
        return round(_PAIRED_SHARE * self.size)

    def _paired(self, middles: Floats) -> Ints:
        search = self.search
        points = replace(search, areal=False).nearest(
            middles, NO_LIMIT, self._pairs, self._per_site
        )
        ids, which = np.unique(
            np.where(points[ID] < 0, points[ID, :, :1], points[ID]), return_inverse=True
        )
        centres = search.metric.scale(search.store.gather(ids, as_points=True).centre)
        partners = replace(search, areal=True).nearest(centres, NO_LIMIT, 1, 1)[:, which, 0]
        return np.concatenate([points, partners], axis=2)

    def _radii(self, targets: Rows) -> Floats:
        """From the centre to the farthest node."""
        offsets = targets.node_centres - np.repeat(targets.centre, targets.node_counts, axis=0)
        scaled = offsets @ self.search.metric.scale(np.eye(4))
        squares = np.einsum("ij,ij->i", scaled, scaled)
        return np.sqrt(np.maximum.reduceat(squares, targets.offsets[:-1]))

    def _probes(self, targets: Rows) -> tuple[Floats, Ints]:
        """Points that stand for the nodes near them, target by target; and their offsets.

        A target is quartered until each node lies among a probe's nearest few observations.
        """
        scale = self.search.metric.scale
        owner = np.repeat(np.arange(len(targets)), targets.node_counts)
        centres, sides = scale(targets.centre), np.maximum(self._radii(targets), 1e-6)
        nodes, found = scale(targets.node_centres) - centres[owner], []
        for halvings in range(_MOST_QUARTERINGS + 1):
            cells = np.floor(nodes * (2**halvings / sides[owner, None]) + 1e-9).astype(np.int64)
            keys = hash_columns(owner, *cells.T)
            _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
            means = np.transpose([np.bincount(cell, axis) / np.bincount(cell) for axis in nodes.T])
            probes, apart = centres[owner[first]] + means, nodes - means[cell]
            reach = self.search.reach(probes, NO_LIMIT, _NEAR_A_PROBE // 4, _NEAR_A_PROBE // 12)
            distances = np.column_stack([np.linalg.norm(apart, axis=1), np.abs(apart[:, DAY])])
            is_left = (distances > reach[cell]).any(axis=1) & (halvings < _MOST_QUARTERINGS)
            is_done = np.bincount(cell, is_left) == 0
            found.append((owner[first][is_done], probes[is_done]))
            nodes, owner = nodes[~is_done[cell]], owner[~is_done[cell]]
            if not len(nodes):
                break
        owners, probes = map(np.concatenate, zip(*found, strict=True))
        return probes[np.argsort(owners, kind="stable")], offsets_of(np.bincount(owners))

    def _wide_tiles(self, wide: Rows, numbers: Ints) -> list[Tiles]:
        """The usual set at the centre, then every probe's nearest, second nearest, and so on."""
        shapes = np.rint(self._radii(wide) * 1e3), wide.node_counts, wide.first_days, wide.last_days
        keys = hash_columns(place_keys(wide), *shapes)
        _, first, alike = np.unique(keys, return_index=True, return_inverse=True)
        distinct, sets = wide.take(first), []
        central = self._observations(self.search.metric.scale(distinct.centre))
        probes, offsets = self._probes(distinct)
        for number, own in enumerate(np.split(probes, offsets[1:-1])):
            if len(own) > _MOST_PROBES:
                own = np.random.default_rng(0).choice(own, _MOST_PROBES, replace=False)
            near = self.search.nearest(own, NO_LIMIT, _NEAR_A_PROBE, _NEAR_A_PROBE // 3)
            lists = [central[:, [number]], near.transpose(0, 2, 1).reshape(2, 1, -1)]
            ids = first_distinct(lists, max(_MOST_FOR_A_WIDE_TARGET, self.size))[ID, 0]
            sets.append(_padded(ids[None, ids >= 0], 4 * PANEL)[0])
        served, starts = numbers[np.argsort(alike, kind="stable")], offsets_of(np.bincount(alike))
        sizes, found = np.array(list(map(len, sets))), []
        for size in np.unique(sizes):
            offsets, members = members_of(starts, same := np.flatnonzero(sizes == size))
            observations = np.array([sets[number] for number in same])
            found.append(Tiles(observations, offsets, served[members], np.ones(len(members))))
        return found


def _moved_to(days: Floats, rows: Rows) -> Rows:
    centre, nodes = rows.centre.copy(), rows.nodes.copy()
    nodes[:, DAY] -= np.repeat(rows.days, rows.node_counts)
    nodes[:, DAY] += np.repeat(days, rows.node_counts)
    centre[:, DAY] = days
    return replace(rows, centre=centre, nodes=nodes)


def _padded(observations: Ints, multiple: int = PANEL) -> Ints:
    missing = round_up(observations.shape[1], multiple) - observations.shape[1]
    return np.pad(observations, ((0, 0), (0, missing)), constant_values=-1)
