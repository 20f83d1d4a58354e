"""Kriging of tiles: prepares the arrays for the kernel, and calls it."""

from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.covariances import (
    JITTER,
    SINGLE_PRECISION_PIVOT,
    SINGULAR_PIVOT,
    Covariances,
)
from scalefuse.fusion.covariance.workspace import lanes, scratch
from scalefuse.fusion.likelihood.few_sites import KnownSites
from scalefuse.fusion.model.parameters import SITE_VARIANCE, Parameters
from scalefuse.fusion.model.trend import Trend
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.predict.tiles import Tiles
from scalefuse.kernels import layout as at
from scalefuse.kernels.kriging.tiles import krige_tiles
from scalefuse.kernels.kriging.triangular import PANEL
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_ENTRIES_AT_ONCE = 24_000_000


@dataclass(frozen=True)
class Blended:
    mean: Floats
    """Of the residual from the trend."""
    variance: Floats
    unexplained_design: Floats
    """The part of each target's design that the kriging weights leave over."""
    jittered: bool


@dataclass(frozen=True)
class TileKriging:
    store: ObservationStore
    parameters: Parameters
    trend: Trend
    jitter: float
    single_precision: bool

    def blend(self, targets: Rows, all_tiles: list[Tiles]) -> Blended:
        """The weighted mean over each target's tiles."""
        sums, jittered = np.zeros((3 + len(self.trend), len(targets))), False
        for tiles in all_tiles:
            at_once = max(2 * _ENTRIES_AT_ONCE // tiles.observations.shape[1] ** 2, 1)
            for batch in np.array_split(np.arange(len(tiles)), -(-len(tiles) // at_once)):
                part = tiles.take(batch)
                used, local = np.unique(part.targets, return_inverse=True)
                results, needed_jitter = self._krige(
                    targets.take(used), replace(part, targets=local)
                )
                jittered |= needed_jitter
                for total, result in zip(sums, [1.0, *results], strict=True):
                    total[used] += np.bincount(local, part.weights * result)
        variance, mean, *explained = sums[1:] / sums[0]
        design = (
            self.trend.design(targets, self.parameters)
            - np.reshape(explained, (-1, len(targets))).T
        )
        return Blended(mean, np.maximum(variance, 0), design, jittered)

    def _krige(self, targets: Rows, tiles: Tiles) -> tuple[Floats, bool]:
        """Rows: the variance, the kriged residual, and the kriged design."""
        sets = Partition.of_sets(self.store, tiles.observations, tiles.observations)
        for jitter in sorted({self.jitter, JITTER}):
            for covariances in Covariances.attempts(
                self.parameters, sets.rows, self.single_precision, jitter=jitter
            ):
                results, least_pivot = self._solve(sets, targets, tiles, covariances)
                if least_pivot > (
                    SINGLE_PRECISION_PIVOT if covariances.dtype == np.float32 else SINGULAR_PIVOT
                ):
                    own = np.arange(len(targets))
                    prior = Covariances(
                        self.parameters, covariances.origin, covariances.dtype
                    ).between(targets, own, own)
                    results[0] = prior[tiles.targets] - results[0]
                    return results, jitter > self.jitter
        raise InputError(
            "the observations' covariance is singular. Give the sources an error_variance above 0."
        )

    def _solve(
        self, sets: Partition, targets: Rows, tiles: Tiles, covariances: Covariances
    ) -> tuple[Floats, float]:
        rows, size, dtype = sets.rows, sets.members.shape[1], covariances.dtype
        elsewhere = KnownSites.among(rows.site, rows.places).elsewhere(targets)
        targets = replace(targets, site=np.where(elsewhere, -1, targets.site))
        sites = np.union1d(rows.site, targets.site)
        (pairs, entries), records = sets.pairs(), covariances.records(rows, sites=sites)
        values, _ = covariances.of_pairs(rows, records, pairs)
        data = self.trend.columns(rows, self.parameters)
        target_records = covariances.records(targets, "targets", sites)
        results = np.empty((1 + data.shape[1], len(tiles.targets) + PANEL))
        packs = (int(targets.node_counts.max()) + 1) * lanes(dtype)
        nodes = int(rows.node_counts[sets.members].sum(axis=1).max())
        least_pivot = krige_tiles(
            sets.members, entries, values,
            records, rows.offsets, rows.site, data,
            tiles.offsets, tiles.targets, target_records, targets.offsets,
            targets.site,
            self.parameters.sources[targets.source[0], SITE_VARIANCE], dtype == np.float32,
            covariances.components, covariances.tables,
            scratch("factor", (size, size + 8)),  # padded, so that rows share no cache set
            scratch("panels", (1 + -(-data.shape[1] // PANEL), size, PANEL)),
            scratch("packs", packs * records.shape[1], dtype),
            scratch("nodes", (nodes, at.AMPLITUDE + len(covariances.components)), dtype),
            scratch("cross", (2, nodes * lanes(dtype)), dtype), covariances.run(),
            results,
        )  # fmt: skip
        return results[:, :-PANEL], least_pivot
