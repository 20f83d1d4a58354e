"""Filters and anomalies: each place is predicted at every step that they weigh."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from scalefuse import thresholds
from scalefuse.arrays import Floats, Ints, Times
from scalefuse.fusion.model.law import Law
from scalefuse.fusion.predict import persistence
from scalefuse.fusion.predict.averages import Moments, law_about, moments_at, site_sd_over
from scalefuse.fusion.predict.percentiles import chance_below, percentile_among
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.rows.hashing import hash_columns, hash_places, hash_sites
from scalefuse.store.rows import Rows
from scalefuse.targets.batches import Batch
from scalefuse.targets.weights import Timeline, Weights, scale_for, weighted_means

_DAY = np.timedelta64(1, "D")


def over_time(batch: Batch, predictor: Predictor) -> tuple[Moments, Floats]:
    """The moments under the filter, if there is one; and a row for each output of the baseline.

    Totals are still means over their steps.
    """
    extras = batch.extras
    moments = Moments.unknown(len(batch.place))
    compared = np.full((len(extras.comparisons), len(batch.place)), np.nan)
    for group in groups_of(batch, 2 * predictor.kriging.targets_at_once):
        if not (history := History.of(group, predictor)):
            continue
        entries, cell = group.entries, group.cells
        own = history.moments(history.weights.own)
        moments.put(entries, own.take(np.ravel_multi_index(cell, history.shape)))
        if extras.comparisons:
            compared[:, entries] = history.compared(extras.percentiles)[:, *cell]
    return moments, compared


def _places_of(batch: Batch) -> Ints:
    """A hash that is the same for entries that differ only in their time."""
    places = hash_places(batch.places)[batch.place]
    return hash_columns(hash_sites("", places, batch.names), places, *batch.columns.values())


@dataclass(frozen=True)
class Group:
    """Some places of a batch, with layers that lie whole steps apart."""

    places: Batch
    origin: np.datetime64
    weights: Weights
    entries: Ints
    """Those of the batch that it stands for."""
    cells: tuple[Ints, Ints]
    """The place and the layer of each."""

    @property
    def steps(self) -> Batch:
        """Each place in turn, at every step that is weighed."""
        timeline = self.places.extras.timeline
        assert timeline is not None
        return _at_times(self.places, self.origin + self.weights.steps * timeline.step)


def groups_of(batch: Batch, most_steps: int) -> Iterator[Group]:
    """As few places at a time as have about so many steps together."""
    timeline = batch.extras.timeline
    assert batch.time is not None and timeline is not None
    usable = ~np.isnat(batch.time) & (True if batch.kept is None else batch.kept[batch.place])
    phase, places = (batch.time - timeline.observed[0]) % timeline.step, _places_of(batch)
    periods = np.column_stack([batch.time.astype(np.int64), batch.step_counts(timeline.step)])
    for alike in np.unique(phase[usable]):
        entries = np.flatnonzero(usable & (phase == alike))
        layers, layer = np.unique(periods[entries], axis=0, return_inverse=True)
        times = layers[:, 0].astype("M8[ns]")
        weights = Weights.of(timeline, times, layers[:, 1])
        # In the batch's order, in which near places follow each other and share their tiles.
        _, first, place = np.unique(places[entries], return_index=True, return_inverse=True)
        first, place = np.sort(first), np.argsort(np.argsort(first))[place]
        at_once = max(most_steps // len(weights.steps), 1)
        for start in range(0, len(first), at_once):
            some = batch.take(entries[first[start : start + at_once]])
            own = np.flatnonzero((place >= start) & (place < start + at_once))
            yield Group(some, times[0], weights, entries[own], (place[own] - start, layer[own]))


def _at_times(places: Batch, times: Times) -> Batch:
    every = places.take(np.repeat(np.arange(len(places.place)), len(times)))
    return replace(every, time=np.tile(times, len(places.place)), duration=None)


@dataclass(frozen=True)
class History:
    """Some places at all steps. Arrays run by place first."""

    predictor: Predictor
    weights: Weights
    steps: Moments
    errors: persistence.Errors
    rows: Rows
    """One for each place."""
    step: float
    """In days."""

    @classmethod
    def of(cls, group: Group, predictor: Predictor) -> Self | None:
        """None if nothing can be predicted there."""
        places, origin, weights = group.places, group.origin, group.weights
        timeline, shape = places.extras.timeline, (len(places.place), len(weights.steps))
        assert timeline is not None
        batch, step = group.steps, timeline.step / _DAY
        nodes, entries, _ = predictor.nodes(batch)
        if not len(entries):
            return None
        latent, *parts = persistence.latent_with_errors(nodes.rows, predictor, Counter())
        steps = moments_at(batch, nodes, entries, latent, predictor)
        of_tiles, loadings = (np.zeros((len(batch.place), *part.shape[1:])) for part in parts)
        of_tiles[entries], loadings[entries] = parts[0], np.nan_to_num(parts[1], copy=False)
        # A place without any row borrows one, and stays NaN.
        first = np.searchsorted(entries, np.arange(shape[0]) * shape[1])
        rows = nodes.rows.take(np.minimum(first, len(entries) - 1))
        errors = persistence.Errors.of(
            weights.steps,
            loadings.reshape(*shape, -1),
            of_tiles.reshape(shape),
            _usual_covariances(places, origin, timeline, predictor),
            persistence.prior_covariances(rows, predictor, step),
            is_markov=persistence.is_markov(predictor.parameters),
        )
        steps = Moments(*(values.reshape(shape) for values in vars(steps).values()))
        return cls(predictor, weights, steps, errors, rows, step)

    @property
    def shape(self) -> tuple[int, int]:
        """Places and layers."""
        return len(self.rows), len(self.weights.own)

    def moments(self, periods: Ints) -> Moments:
        """Of these rows of the weights, place after place."""
        steps, weights = self.steps, self.weights.periods[periods]
        term = weights, self._scale(weights)
        sd, latent_sd = (np.sqrt(self.errors.variances(s, term)) for s in self._slopes)
        of_station = np.sqrt(np.maximum(steps.site_sd**2 - steps.sd**2, 0))
        squares = weights.multiply(weights)
        days = np.tile(self.step / squares.sum(axis=1), len(self.rows))
        site_sd = site_sd_over(
            days,
            self.rows.take(np.repeat(np.arange(len(self.rows)), len(periods))),
            sd.ravel(),
            self._mean(weights, of_station).ravel() ** 2,
            (np.nan_to_num(of_station**2) @ squares.T * term[1] ** 2).ravel(),
            self.predictor,
        )
        is_one_step = np.diff(weights.indptr) == 1
        centre = np.where(
            is_one_step, steps.centre[:, weights.indices[weights.indptr[:-1]]], np.nan
        )
        means = (self._mean(weights, values) for values in (steps.latent_mean, steps.estimate))
        found = np.array([next(means), latent_sd, centre, next(means), sd]).reshape(5, -1)
        return Moments(*np.where(np.isnan(found[3]), np.nan, [*found, site_sd]))

    def compared(self, percentiles: tuple[float, ...]) -> Floats:
        """The anomaly, its sd, the percentile and the chances; each by place and layer."""
        weights, (slopes, plain) = self.weights, self._slopes
        own, values = weights.periods[weights.own], self._mean(weights.periods, self.steps.estimate)
        anomaly = values[:, weights.own] - self._mean(weights.normals, self.steps.estimate)
        terms = (own, self._scale(own)), (weights.normals, -self._scale(weights.normals))
        layers = list(zip(weights.own, weights.peers, strict=True))
        found = [
            anomaly,
            np.sqrt(self.errors.variances(slopes, *terms)),
            np.transpose(
                [percentile_among(values[:, row], values[:, peers]) for row, peers in layers]
            ),
        ]
        if percentiles:
            every = self.moments(np.arange(values.shape[1]))
            law = law_about(every, self.predictor.transform)
            centre, width, whole = (
                each.reshape(values.shape) for each in (law.centre, law.width, every.latent_sd)
            )
            changing, whole = np.sqrt(self.errors.variances(plain, *terms)), whole[:, weights.own]
            share = np.divide(changing, whole, out=np.ones(self.shape), where=whole > 0)
            law = Law(law.transform, centre, width)
            chances = [
                chance_below(law, row, peers, share[:, layer], percentiles)
                for layer, (row, peers) in enumerate(layers)
            ]
            found += list(np.transpose(chances, (1, 2, 0)))
        return np.where(np.isnan(anomaly), np.nan, found)

    @cached_property
    def _known(self) -> Floats:
        return np.isfinite(self.steps.estimate) * 1.0

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """Of the steps by their latent values: in the user's units, and on the latent scale."""
        sd, latent_sd = self.steps.sd, self.steps.latent_sd
        return np.divide(sd, latent_sd, out=0 * self._known, where=latent_sd > 0), self._known

    def _scale(self, weights: Any) -> Floats:
        return scale_for(weights, self._known)

    def _mean(self, weights: Any, values: Floats) -> Floats:
        return weighted_means(weights, values, self._known)


def _usual_covariances(
    places: Batch, origin: np.datetime64, timeline: Timeline, predictor: Predictor
) -> Floats:
    """At times that depend on the observations alone, and not on what else is predicted."""
    first, last = (timeline.number(end, origin) for end in timeline.observed)
    steps = first + np.rint(np.array(thresholds.TIMES_OF_ERRORS) * (last - first)).astype(np.int64)
    nodes, entries, _ = predictor.nodes(_at_times(places, origin + steps * timeline.step))
    found = np.zeros((len(places.place), 1 + len(persistence.LAGS)))
    if len(entries):
        each = persistence.lagged_covariances(nodes.rows, predictor, timeline.step / _DAY)
        medians = pd.DataFrame(each).groupby(entries // len(steps)).median()
        found[medians.index] = medians
    return found
