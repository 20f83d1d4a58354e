"""Kriging of tiles: prepares the arrays for the kernel, and calls it."""

from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.by_place import ByPlace, Entries, Record, is_separable
from scalefuse.fusion.covariance.covariances import (
    JITTER,
    SINGLE_PRECISION_PIVOT,
    SINGULAR_PIVOT,
    Covariances,
)
from scalefuse.fusion.covariance.stand_ins import StandIns
from scalefuse.fusion.covariance.workspace import lanes, scratch
from scalefuse.fusion.factor.factor import in_panels
from scalefuse.fusion.likelihood.few_sites import KnownSites
from scalefuse.fusion.model.parameters import SITE_VARIANCE, Parameters
from scalefuse.fusion.model.trend import Trend
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.predict.lasting import LastingPart
from scalefuse.fusion.predict.tiles import Tiles
from scalefuse.fusion.rows.places import NO_PLACES, place_keys
from scalefuse.kernels import layout as at
from scalefuse.kernels.kriging.by_place import NO_TARGET_LOOKUP
from scalefuse.kernels.kriging.tiles import NO_NODES, ByNodes, krige_tiles
from scalefuse.kernels.kriging.triangular import PANEL
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_ENTRIES_AT_ONCE, _SEPARABLE_ENTRIES_AT_ONCE = 56_000_000, 7_000_000
"""Only tiles that share pairs of rows gain from being many. An entry takes 4 bytes."""
_RESULTS_AT_ONCE = 28_000_000


@dataclass(frozen=True)
class Blended:
    mean: Floats
    """Of the residual from the trend."""
    variance: Floats
    unexplained_design: Floats
    """The part of each target's design that the kriging weights leave over."""
    jittered: bool
    prior_variance: Floats
    of_tiles: Floats
    """The `variance` if the lasting effects were known."""
    of_effects: Floats | None = None
    """Each target's error from the lasting effects, as loadings on standard normal variables."""
    of_further: Floats | None = None
    """What the tiles leave of each target's own value, for the effects' further columns."""


@dataclass(frozen=True)
class TileKriging:
    store: ObservationStore
    parameters: Parameters
    """Without what is in `lasting`."""
    trend: Trend
    jitter: float
    single_precision: bool
    uses_stand_ins: bool
    lasting: LastingPart | None = None

    @property
    def targets_at_once(self) -> int:
        """As many as keep `blend` within about 200 megabytes."""
        return max(_RESULTS_AT_ONCE // (20 + 4 * len(self.trend) + self._effects.shape[1]), 1)

    @property
    def _effects(self) -> Floats:
        return self.lasting.effects if self.lasting else np.empty((0, 0))

    def blend(self, targets: Rows, all_tiles: list[Tiles]) -> Blended:
        """The weighted mean over each target's tiles."""
        own = self.lasting.own(targets) if self.lasting else None
        of_effects = own.effects if own else np.empty((len(targets), 0))
        whole = np.zeros(len(targets))
        for tiles in all_tiles:
            whole += np.bincount(tiles.targets, tiles.weights, len(targets))
        sums, jittered = np.zeros((3 + len(self.trend), len(targets))), False
        entries = _SEPARABLE_ENTRIES_AT_ONCE if is_separable(self.parameters) else _ENTRIES_AT_ONCE
        for tiles in all_tiles:
            at_once = max(2 * entries // tiles.observations.shape[1] ** 2, 1)
            for batch in np.array_split(np.arange(len(tiles)), -(-len(tiles) // at_once)):
                part = tiles.take(batch)
                used, local = np.unique(part.targets, return_inverse=True)
                part = replace(part, targets=local, weights=part.weights / whole[part.targets])
                results, needed_jitter = self._krige(targets.take(used), part, used, of_effects)
                jittered |= needed_jitter
                for total, result in zip(sums, results, strict=True):
                    total[used] += np.bincount(local, part.weights * result)
        prior, blended = sums[0], sums[1:]
        of_tiles, spread, further = blended[0].copy(), None, None
        if own and self.lasting:
            (spread, kriged), further = (
                self.lasting.split(of_effects),
                self.lasting.further(of_effects),
            )
            blended[0] += own.rest + np.einsum("ij,ij->i", spread, spread)
            blended[1:] += kriged.T
            prior += own.prior
        variance, mean, *explained = blended
        design = (
            self.trend.design(targets, self.parameters)
            - np.reshape(explained, (-1, len(targets))).T
        )
        return Blended(
            mean, np.maximum(variance, 0), design, jittered, prior, of_tiles, spread, further
        )

    def _krige(
        self, targets: Rows, tiles: Tiles, used: Ints, of_effects: Floats
    ) -> tuple[Floats, bool]:
        """Rows of the prior and posterior variance and the kriged columns.

        The `used` rows `of_effects` lose the kriged effects.
        """
        sets, before = Partition.of_sets(self.store, tiles.observations), of_effects[used]
        for jitter in sorted({self.jitter, JITTER}):
            for covariances in Covariances.attempts(
                self.parameters, sets.rows, self.single_precision, jitter=jitter
            ):
                results, least_pivot = self._solve(
                    sets, targets, tiles, covariances, used, of_effects
                )
                if least_pivot > (
                    SINGLE_PRECISION_PIVOT if covariances.dtype == np.float32 else SINGULAR_PIVOT
                ):
                    own = np.arange(len(targets))
                    prior = Covariances(
                        self.parameters, covariances.origin, covariances.dtype
                    ).between(targets, own, own)
                    results[0] = prior[tiles.targets] - results[0]
                    return np.vstack([prior[tiles.targets], results]), jitter > self.jitter
                of_effects[used] = before
        raise InputError(
            "the observations' covariance is singular. Give the sources an error_variance above 0."
        )

    def _solve(
        self,
        sets: Partition,
        targets: Rows,
        tiles: Tiles,
        covariances: Covariances,
        used: Ints,
        of_effects: Floats,
    ) -> tuple[Floats, float]:
        rows, members, size = sets.rows, sets.members, sets.members.shape[1]
        elsewhere = KnownSites.among(rows.site, rows.places).elsewhere(targets)
        targets = replace(targets, site=np.where(elsewhere, -1, targets.site))
        record, wanted, by_nodes, errors = None, None, NO_NODES, np.empty((0, 2))
        if is_separable(self.parameters):
            record = Record.of(rows, members, sets.by_outlines, most_per_row=1)
        if record and record.suits(self.parameters):
            tables = ByPlace(record, covariances, single=covariances.dtype == np.float32)
            entries = tables.entries
            wanted = tables.with_targets(
                members, targets, tiles.offsets, tiles.targets, covariances
            )
            if wanted is None:
                by_nodes = self._by_nodes(sets, targets, tiles, covariances)[0]
        elif sets.is_of_points:  # a pair is then quicker to work out than to find again
            entries, by_nodes = Entries(), self._by_nodes(sets, targets, tiles, covariances)[0]
            offsets = self.parameters.sources[rows.source, SITE_VARIANCE]
            errors = np.column_stack([covariances.noise(rows), offsets])
        else:
            by_nodes, far = self._by_nodes(sets, targets, tiles, covariances)
            pairs, numbers = sets.pairs()
            if far and not covariances.uses_outlines(pairs):
                pairs = far.in_pairs(pairs)
            values = covariances.of_pairs(far.rows if far else rows, by_nodes.records, pairs)[0]
            entries = Entries(numbers, values)
        place = (self.lasting.places.index if self.lasting else NO_PLACES).find(place_keys(rows))
        data = self.trend.columns(rows, self.parameters)
        results = np.empty((1 + data.shape[1], len(tiles.targets) + PANEL))
        least_pivot = krige_tiles(
            members, *entries, errors, rows.site, place, in_panels(data),
            tiles.offsets, tiles.targets, tiles.weights, wanted or NO_TARGET_LOOKUP, by_nodes,
            targets.site, self.parameters.sources[targets.source[0], SITE_VARIANCE],
            scratch("factor", (size, size + 8)),  # padded, so that rows share no cache set
            scratch("panels", (1 + -(-data.shape[1] // PANEL), size, PANEL)),
            results, self._effects, used, of_effects,
        )  # fmt: skip
        return results[:, :-PANEL], least_pivot

    def _by_nodes(
        self, sets: Partition, targets: Rows, tiles: Tiles, covariances: Covariances
    ) -> tuple[ByNodes, StandIns | None]:
        rows, seen, dtype = sets.rows, sets.members, covariances.dtype
        sites = np.union1d(rows.site, targets.site)
        far = StandIns.of(rows, covariances, sites) if self.uses_stand_ins else None
        if far and tiles.boxes is not None:
            seen = far.seen_from(tiles.boxes, seen)
        records = far.records if far else covariances.records(rows, "observed", sites)
        packs = (int(targets.node_counts.max()) + 1) * lanes(dtype)
        nodes = int(rows.node_counts[sets.members].sum(axis=1).max())
        # A smoother field is known so well that merging a target's nodes would show.
        merges = dtype == np.float32 and covariances.is_rough
        return ByNodes(
            seen, records, (far.rows if far else rows).offsets,
            covariances.records(targets, "targets", sites), targets.offsets,
            np.empty(nodes * merges, np.int64), covariances.components, covariances.tables,
            scratch("packs of targets", packs * records.shape[1], dtype),
            scratch("nodes", (nodes, at.AMPLITUDE + len(covariances.components)), dtype),
            scratch("cross", (2, nodes * lanes(dtype)), dtype), covariances.run(),
        ), far  # fmt: skip
