"""Predict one batch of targets: the task that workers run."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.covariances import JITTER, Covariances, gains_from_single_precision
from scalefuse.fusion.likelihood.evaluation import is_exact
from scalefuse.fusion.likelihood.few_sites import excess_site_variance, sites_if_few
from scalefuse.fusion.likelihood.sums import SumsRequest
from scalefuse.fusion.model.field_types import ESTIMATE
from scalefuse.fusion.model.parameters import SITE_VARIANCE
from scalefuse.fusion.model.transforms import FAR_OUTSIDE, Transform, summarise
from scalefuse.fusion.model.trend import invert_information
from scalefuse.fusion.neighbors.ordering import Ranking
from scalefuse.fusion.neighbors.search import NeighborSearch
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.kriging import TileKriging
from scalefuse.fusion.predict.targets import Batch
from scalefuse.fusion.predict.tiles import Tiler, Tiles
from scalefuse.fusion.rows.build import RowMaker
from scalefuse.fusion.rows.covariates import Features
from scalefuse.fusion.rows.hashing import hash_columns, hash_places, hash_sites, normalised
from scalefuse.store.observations import ROW_BITS
from scalefuse.store.records import recorded
from scalefuse.store.rows import Rows

_TILE_PER_NEIGHBOR, _SMALLEST_TILE, _LARGEST_TILE = 8, 128, 1024
_DESIGN_ENTRIES_AT_ONCE = 6_000_000
JITTERED = (
    f"needed a jitter of {JITTER:g} of the variance, as duplicate sites without error variance do"
)


@recorded("Prediction")
@dataclass(frozen=True)
class Prediction:
    values: dict[str, Floats]
    notes: Counter[str]
    """Targets that are NaN, or were otherwise unusual, by reason."""


@dataclass(frozen=True)
class Predictor:
    """All that a worker needs of a fitted model."""

    maker: RowMaker
    kriging: TileKriging
    tiler: Tiler | None
    """None where every target can use every observation."""
    linear_information: Floats
    transform: Transform
    sources: dict[str, float]
    """In order, with the typical error variance of those that give one per row."""
    site_variances: Floats
    """Of each source and the process, whether or not the kriging's covariance holds them."""
    estimated_site_variances: tuple[int, ...]
    """The numbers of the sources whose site variance was estimated."""
    only_time: int | None

    @classmethod
    def of(cls, fitted: Estimates) -> Self:
        setup, store, model = fitted.setup, fitted.store, fitted.setup.model
        description, summary = store.description, store.summary
        exact = model.prediction_neighbors is None and is_exact(model, len(store))
        size = (
            len(store)
            if exact
            else model.prediction_neighbors or default_tile_size(model.neighbors)
        )
        search = NeighborSearch(store, fitted.metric, Ranking("joint-random"))
        single = size < len(store) and gains_from_single_precision(len(store), int(summary.nodes))
        timeless = summary.has_one_time and any(c.time_range == ESTIMATE for c in model.covariance)
        row_errors = summary.error_variances / np.maximum(summary.counts, 1)
        errors, parameters = fitted.standard_errors["sources"], fitted.parameters.with_process()
        kriged, information = SumsRequest(parameters, fitted.trend, None), fitted.linear_information
        # A store that has lost observations, or gained sites, no longer bears the estimates out.
        known = fitted.site_offsets
        if known and len(store) >= fitted.observations > size and known.offsets.covers(store):
            kriged, information = known.offsets.given(kriged, known.values), known.information
        return cls(
            RowMaker(
                Features.of(setup, description.categories),
                description.node_spacing,
                setup.domain.min_coverage,
            ),
            TileKriging(store, kriged.parameters, kriged.trend, fitted.jitter, single),
            Tiler(search, size) if size < len(store) else None,
            information,
            setup.variable.scale,
            dict(zip(setup.sources, row_errors.tolist(), strict=True)),
            parameters.sources[:, SITE_VARIANCE],
            tuple(
                n for n, name in enumerate(setup.sources) if "site_variance" in errors.get(name, {})
            ),
            int(summary.period[0]) if timeless else None,
        )

    def rows(self, batch: Batch) -> tuple[Rows, Ints, Counter[str]]:
        """The targets that can be predicted, which entries they are, and why others cannot."""
        places, notes = normalised(batch.places), Counter[str]()
        placed = np.isfinite(places.x) & np.isfinite(places.y)
        usable = placed[batch.place] & (True if batch.time is None else ~np.isnat(batch.time))
        notes["are NaN: they have no coordinates or no time"] = int((~usable).sum())
        if self.only_time is not None and batch.time is not None:
            same_time = batch.time.astype(np.int64) == self.only_time
            notes["are NaN: there is no time_range for other times"] = int(
                (usable & ~same_time).sum()
            )
            usable &= same_time
        entries, places = np.flatnonzero(usable), places.take(placed)
        place = (np.cumsum(placed) - 1)[batch.place[entries]]
        time, duration = (None if a is None else a[entries] for a in (batch.time, batch.duration))
        rows, kept, lacking = self.maker.make(
            places, place, time, duration, {n: c[entries] for n, c in batch.columns.items()}
        )
        for term, count in zip(*np.unique(lacking, return_counts=True), strict=True):
            cause = (
                "lie outside the area of domain.crs"
                if term < 0
                else f"have no covariate value for {self.maker.features.terms[term].text}"
            )
            notes[f"are NaN: they {cause}"] += int(count)
        name, entries = batch.as_seen_by, entries[kept]
        site = hash_sites(
            name or "",
            hash_places(places)[place[kept]],
            None if batch.names is None else batch.names[entries],
        )
        source = len(self.sources) if name is None else list(self.sources).index(name)
        error_variance = np.full(len(kept), 0.0 if name is None else self.sources[name])
        rows = replace(
            rows, source=np.full(len(kept), source), site=site, error_variance=error_variance
        )
        if self.site_variances[source] and (known := sites_if_few(self.kriging.store, source)):
            rows = replace(rows, site=np.where(known.elsewhere(rows), hash_columns(site), site))
        return rows, entries, notes

    def tiles(self, rows: Rows) -> list[Tiles]:
        if self.tiler is not None:
            return self.tiler.tiles(rows)
        counts = enumerate(self.kriging.store.counts)
        ids = np.concatenate([(block << ROW_BITS) + np.arange(count) for block, count in counts])
        return [Tiles.single(ids, np.arange(len(rows)))]

    def new_site_variance(self, rows: Rows) -> Floats:
        """What the kriging leaves out at sites that the rows' sources have not observed."""
        added, in_kriging = np.zeros(len(rows)), self.kriging.parameters.sources[:, SITE_VARIANCE]
        for source in np.flatnonzero(self.site_variances).tolist():
            own, variance = rows.source == source, self.site_variances[source]
            if own.any() and (known := sites_if_few(self.kriging.store, source)):
                excess = excess_site_variance(len(known)) * (
                    source in self.estimated_site_variances
                )
                added[own & ~np.isin(rows.site, known.sites)] = (
                    variance * (1 + excess) - in_kriging[source]
                )
        return added

    def prior(self, rows: Rows) -> tuple[Floats, Floats]:
        """Latent mean and standard deviation from the mean terms alone."""
        parameters, trend, own = self.kriging.parameters, self.kriging.trend, np.arange(len(rows))
        variance = Covariances(parameters, rows.centre[0]).between(
            rows, own, own
        ) + self.new_site_variance(rows)
        variance += self.site_variances[rows.source] * np.isin(rows.site, trend.sites)
        return replace(trend, offsets=0 * trend.offsets).mean(rows, parameters), np.sqrt(variance)

    def latent(self, rows: Rows, notes: Counter[str]) -> tuple[Floats, Floats]:
        """Mean and standard deviation on the transformed scale, as by universal kriging."""
        kriged = self.kriging.blend(rows, self.tiles(rows))
        covariance, blind = invert_information(self.linear_information)
        variance = kriged.variance + (
            (kriged.unexplained_design @ covariance) * kriged.unexplained_design
        ).sum(axis=1)
        variance += self.new_site_variance(rows)
        mean = self.kriging.trend.mean(rows, self.kriging.parameters) + kriged.mean
        unknown = (np.abs(kriged.unexplained_design @ blind) > 1e-5).any(axis=1)
        notes["are NaN: their mean terms differ in a way that the observations' never do"] += int(
            unknown.sum()
        )
        notes[JITTERED] += len(rows) * kriged.jittered
        return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, np.sqrt(variance))


def predict_batch(batch: Batch, predictor: Predictor) -> Prediction:
    rows, entries, notes = predictor.rows(batch)
    mean, sd = np.full((2, len(batch.place)), np.nan)
    at_once = _DESIGN_ENTRIES_AT_ONCE // (1 + len(predictor.kriging.trend))
    for first in range(0, len(rows), at_once):
        part = np.arange(first, min(first + at_once, len(rows)))
        some = rows if len(part) == len(rows) else rows.take(part)
        mean[entries[part]], sd[entries[part]] = predictor.latent(some, notes)
    notes[FAR_OUTSIDE] += int(predictor.transform.is_far_outside(mean, sd).sum())
    return Prediction(summarise(mean, sd, predictor.transform), +notes)


def default_tile_size(neighbors: int | str) -> int:
    return int(
        np.clip(
            _TILE_PER_NEIGHBOR * (30 if neighbors == "all" else int(neighbors)),
            _SMALLEST_TILE,
            _LARGEST_TILE,
        )
    )
