"""A fitted model as workers need it: from targets to their latent mean and sd."""

from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.cache import Cache
from scalefuse.cluster.connect import connect
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.covariance.covariances import JITTER, Covariances, gains_from_single_precision
from scalefuse.fusion.effects.places import sources_to_ask
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import is_exact
from scalefuse.fusion.likelihood.few_sites import excess_site_variance, sites_if_few
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.field_types import ESTIMATE
from scalefuse.fusion.model.parameters import (
    ERROR_VARIANCE,
    GAIN,
    PROCESS,
    RANGE,
    SITE_VARIANCE,
    VARIANCE,
    Parameters,
)
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.model.trend import invert_information
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.fusion.predict.allowance import Allowance
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.kriging import Blended, TileKriging
from scalefuse.fusion.predict.lasting import LastingPart
from scalefuse.fusion.predict.observing import as_observed
from scalefuse.fusion.predict.tiles import Tiler, Tiles
from scalefuse.fusion.rows.build import Nodes, RowMaker
from scalefuse.fusion.rows.covariates import Features
from scalefuse.fusion.rows.hashing import hash_columns, hash_places, hash_sites, normalised
from scalefuse.fusion.rows.places import distinct_places
from scalefuse.geometry.nodes import WithinRange
from scalefuse.store.observations import ROW_BITS, ObservationStore
from scalefuse.store.records import encode
from scalefuse.store.rows import Rows
from scalefuse.store.versions import fingerprint
from scalefuse.targets.batches import Batch

_solved = Cache(waits=False, megabytes=400)
JITTERED = (
    f"needed a jitter of {JITTER:g} of the variance, as duplicate sites without error variance do"
)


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
    parameters: Parameters
    """The whole model, with the process as a last source."""
    estimated_site_variances: tuple[int, ...]
    """The numbers of the sources whose site variance was estimated."""
    only_time: int | None
    station: int | None
    """The source whose readings `site_sd` is about."""
    allowance: Allowance

    @classmethod
    def of(cls, fitted: Estimates, runner: Runner | None = None) -> Self:
        """The `runner` makes the pass that lasting effects need; by default, the current client."""
        fitted = as_observed(fitted, runner)
        setup, store, model = fitted.setup, fitted.store, fitted.setup.model
        description, summary = store.description, store.summary
        exact = model.prediction_neighbors is None and is_exact(model, len(store))
        usual = default_tile_size(model.neighbors)
        size = model.prediction_neighbors or fitted.tile_size or usual
        widely_faded = fitted.fades_widely or (fitted.tile_size or usual) > usual
        tiled = not exact and size < len(store)
        single = tiled and gains_from_single_precision(len(store), int(summary.nodes))
        timeless = summary.has_one_time and any(c.time_range == ESTIMATE for c in model.covariance)
        row_errors = summary.error_variances / np.maximum(summary.counts, 1)
        errors, parameters = fitted.standard_errors["sources"], fitted.parameters.with_process()
        kriging = TileKriging(store, parameters, fitted.trend, fitted.jitter, single, tiled)
        if tiled and (lasting := _lasting_part(fitted, runner)):
            kriging = replace(
                kriging, parameters=lasting.places.split(parameters)[1], lasting=lasting
            )
        return cls(
            RowMaker(
                Features.of(setup, description),
                description.node_spacing or _within_range(parameters),
                setup.domain.min_coverage,
            ),
            kriging,
            Tiler.of(fitted, size, widely_faded=widely_faded) if tiled else None,
            fitted.linear_information,
            fitted.scale,
            dict(zip(setup.sources, row_errors.tolist(), strict=True)),
            parameters,
            tuple(
                n for n, name in enumerate(setup.sources) if "site_variance" in errors.get(name, {})
            ),
            int(summary.period[0]) if timeless else None,
            next(iter(fitted.stations), None),
            fitted.allowance,
        )

    @property
    def step(self) -> np.timedelta64 | None:
        return self.maker.features.step

    def sees_steps(self, batch: Batch) -> bool:
        """Whether its spans are made of steps, and not each one reading of a source of spans."""
        if batch.as_seen_by is None or batch.duration is None:
            return True
        source = list(self.sources).index(batch.as_seen_by)
        return self.step is not None and not _reports_spans(self.kriging.store, source)

    def nodes(self, batch: Batch) -> tuple[Nodes, Ints, Counter[str]]:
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
        if batch.kept is not None:
            placed, usable = placed & batch.kept, usable & batch.kept[batch.place]
        entries, places = np.flatnonzero(usable), places.take(placed)
        place = (np.cumsum(placed) - 1)[batch.place[entries]]
        time, duration = (None if a is None else a[entries] for a in (batch.time, batch.duration))
        nodes, kept, lacking = self.maker.make(
            places, place, time, duration, {n: c[entries] for n, c in batch.columns.items()}
        )
        for term, count in zip(*np.unique(lacking, return_counts=True), strict=True):
            cause = (
                "lie outside the area of domain.crs"
                if term < 0
                else f"have no covariate value for {self.maker.features.terms[term].text}"
            )
            notes[f"are NaN: they {cause}"] += int(count)
        for term, gap in zip(self.maker.features.moments, nodes.rows.gaps.T, strict=False):
            cure = "so they get its mean effect and a wider sd"
            notes[f"have no covariate value for {term.text}, {cure}"] += int((gap > 0.5).sum())
        name, entries = batch.as_seen_by, entries[kept]
        site = hash_sites(
            name or "",
            hash_places(places)[place[kept]],
            None if batch.names is None else batch.names[entries],
        )
        source = len(self.sources) if name is None else list(self.sources).index(name)
        error_variance = np.full(len(kept), 0.0 if name is None else self.sources[name])
        rows = replace(
            nodes.rows, source=np.full(len(kept), source), site=site, error_variance=error_variance
        )
        if name is not None and (known := sites_if_few(self.kriging.store, source)):
            rows = replace(rows, site=np.where(known.elsewhere(rows), hash_columns(site), site))
        return replace(nodes, rows=rows), entries, notes

    def tiles(self, rows: Rows) -> list[Tiles]:
        if self.tiler is not None:
            return self.tiler.tiles(rows)
        counts = enumerate(self.kriging.store.counts)
        ids = np.concatenate([(block << ROW_BITS) + np.arange(count) for block, count in counts])
        return [Tiles.single(ids, np.arange(len(rows)))]

    def new_site_variance(self, rows: Rows) -> Floats:
        """What the kriging leaves out at sites that the rows' sources have not observed."""
        added = np.zeros(len(rows))
        for source in self.estimated_site_variances:
            own, variance = rows.source == source, self.parameters.sources[source, SITE_VARIANCE]
            if own.any() and (known := sites_if_few(self.kriging.store, source)):
                added[own & ~np.isin(rows.site, known.sites)] = variance * excess_site_variance(
                    len(known)
                )
        return added

    def error_variance(self, rows: Rows) -> Floats:
        """Of all errors of the rows' sources, as at a new site."""
        parameters, owners = self.parameters, self.parameters.owners
        totals = parameters.sources[:, [ERROR_VARIANCE, SITE_VARIANCE]].sum(axis=1)
        np.add.at(
            totals, owners[owners != PROCESS], parameters.components[owners != PROCESS, VARIANCE]
        )
        totals[:-1] += list(self.sources.values())
        return totals[rows.source] + self.new_site_variance(rows)

    def hidden_variance(self, rows: Rows) -> Floats:
        """That of the `allowance`, over each target of the process. A reading has it anyway."""
        if not self.allowance.hidden_variance or (rows.source < len(self.sources)).all():
            return np.zeros(len(rows))
        own, hidden = np.arange(len(rows)), self.allowance.hidden(self.parameters)
        return Covariances(hidden, rows.centre[0]).between(rows, own, own)

    def variances(self, rows: Rows, kriged: Blended) -> tuple[Floats, Floats]:
        """As if the covariance were known; and with the `allowance`'s inflation."""
        covariance, design = (
            invert_information(self.linear_information)[0],
            kriged.unexplained_design,
        )
        known = kriged.variance + ((design @ covariance) * design).sum(axis=1)
        known += self.new_site_variance(rows)
        of_process = np.maximum(known - self.error_variance(rows), 0)
        return known, known + (self.allowance.inflation - 1) * of_process

    def station_variance(self, rows: Rows) -> Floats:
        """What the errors of a new station's reading add to targets of the process."""
        if self.station is None:
            return np.zeros(len(rows))
        seen = replace(rows, source=np.full(len(rows), self.station), site=rows.site * 0 - 1)
        return np.maximum(self.error_variance(seen) - self.hidden_variance(rows), 0)

    def variance_within(self, rows: Rows, prior_variance: Floats) -> Floats:
        """Of the process from point to point of each target, before any observation."""
        return _variance_within(self.parameters, rows, prior_variance)

    def changing_within(self, rows: Rows) -> Floats:
        """Likewise without the lasting effects, for targets of one instant."""
        changing, places = self.kriging.parameters, rows
        own: Ints = np.arange(len(rows))
        if not (changing.is_mixed or changing.loadings(rows)):
            places, own = distinct_places(rows)
        each = np.arange(len(places))
        prior = Covariances(changing, places.centre[0]).between(places, each, each)
        return _variance_within(changing, places, prior)[own]

    def trend_within(self, nodes: Nodes) -> Floats:
        """At each node, less its target's."""
        trend, parameters, rows = self.kriging.trend, self.parameters, nodes.rows
        if not nodes.terms.shape[1] and (rows.first_days == rows.last_days).all():
            return np.zeros(len(rows.nodes))
        if not trend.effects and not parameters.gaps:  # a line needs no rows for the nodes
            slopes, gains = parameters.coefficients[1:], parameters.sources[rows.source, GAIN]
            return (nodes.terms @ slopes - (rows.terms @ slopes)[nodes.owner]) * gains[nodes.owner]
        return trend.mean(nodes.points(), parameters) - trend.mean(rows, parameters)[nodes.owner]

    def prior(self, rows: Rows) -> tuple[Floats, Floats]:
        """Latent mean and standard deviation from the mean terms alone."""
        own = np.arange(len(rows))
        variance = Covariances(self.parameters, rows.centre[0]).between(rows, own, own)
        variance += self.new_site_variance(rows)
        return self.kriging.trend.mean(rows, self.parameters), np.sqrt(variance)

    def latent(self, rows: Rows, notes: Counter[str]) -> Floats:
        """On the transformed scale: mean and sd as by universal kriging, and prior variance."""
        found, count = np.empty((3, len(rows))), -(-len(rows) // self.kriging.targets_at_once)
        # A place's times share most of their work.
        order = Tree.of(rows.centre * [1, 1, 1, 0]).ids if count > 1 else np.arange(len(rows))
        for part in np.array_split(order, count) if count else ():
            some = rows.take(part) if count > 1 else rows
            kriged = self.kriging.blend(some, self.tiles(some))
            found[:, part] = *self.finish(some, kriged, notes), kriged.prior_variance
        return found

    def finish(self, rows: Rows, kriged: Blended, notes: Counter[str]) -> tuple[Floats, Floats]:
        """Add the trend, and its uncertainty."""
        blind = invert_information(self.linear_information)[1]
        variance = self.variances(rows, kriged)[1] + self.hidden_variance(rows)
        mean = self.kriging.trend.mean(rows, self.kriging.parameters) + kriged.mean
        unknown = (np.abs(kriged.unexplained_design @ blind) > 1e-5).any(axis=1)
        notes["are NaN: their mean terms differ in a way that the observations' never do"] += int(
            unknown.sum()
        )
        notes[JITTERED] += len(rows) * kriged.jittered
        return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, np.sqrt(variance))


def _variance_within(parameters: Parameters, rows: Rows, prior_variance: Floats) -> Floats:
    if len(rows.nodes) == len(rows):
        return np.zeros(len(rows))
    process = parameters.only(parameters.owners == PROCESS)
    at_points = process.components[:, VARIANCE].sum()
    if process.is_mixed or process.loadings(rows):
        at_nodes = process.weights_at_nodes(rows) ** 2 @ process.components[:, VARIANCE]
        at_points = np.add.reduceat(at_nodes * rows.node_weights, rows.offsets[:-1])
    return np.maximum(at_points - prior_variance, 0)


def _reports_spans(store: ObservationStore, source: int) -> bool:
    """Whether most of its readings last several steps, in the first block that has any."""
    is_areal = list(store.description.sources.values())[source].shape != "point"
    for rows in map(store.read, np.flatnonzero(store.areal == is_areal).tolist()):
        if (own := rows.source == source).any():
            return bool(np.mean((rows.last_days > rows.first_days)[own]) > 0.5)
    return False


def _within_range(parameters: Parameters) -> WithinRange:
    """The process's components count by how fast they make values differ."""
    table = parameters.components[parameters.owners == PROCESS]
    return WithinRange(
        float(table[:, VARIANCE].sum() / (table[:, VARIANCE] / table[:, RANGE]).sum())
    )


def _lasting_part(fitted: Estimates, runner: Runner | None) -> LastingPart | None:
    """From one pass over all observations. A process keeps the latest."""
    store, parameters, trend = fitted.store, fitted.parameters, fitted.trend
    if fitted.lasting or not sources_to_ask(parameters, store):
        return fitted.lasting

    def solve() -> list[LastingPart]:
        with nullcontext(runner) if runner else connect(small=True) as workers:
            planner = Planner(workers, store, fitted.setup.model, fitted.lasting_sources)
            if not planner.lasting(parameters):
                return []
            planner = planner.with_neighbors(
                planner.neighbors_for_evidence(fitted.approximation_error)
            )
            request = SumsRequest(parameters, trend, None, jitter=fitted.jitter)
            posterior, evidence = planner.likelihood(parameters).posterior(
                request, thresholds.PROBES_IN_PREDICTION
            )
            return [LastingPart.of(posterior.places, parameters, posterior.solve(evidence))]

    numbers = parameters, *vars(trend).values(), fitted.jitter, fitted.approximation_error
    model = fitted.setup.model.model_dump(include={"neighbors", "ordering", "neighbor_distance"})
    key = fingerprint(store.identity, encode(numbers), model, fitted.lasting_sources)
    return next(iter(_solved(key, solve)), None)


def default_tile_size(neighbors: int | str) -> int:
    return int(
        np.clip(
            thresholds.TILE_PER_NEIGHBOR * (30 if neighbors == "all" else int(neighbors)),
            thresholds.SMALLEST_TILE,
            thresholds.LARGEST_TILE,
        )
    )
