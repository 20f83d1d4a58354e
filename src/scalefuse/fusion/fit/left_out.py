"""Predict a sample of the stations' readings, each as if its station did not exist."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.lasting import LastingPart
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.tiles import Tiler
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.fusion.rows.places import distinct_places
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import KEY_BITS, Rows

_FEWEST_TIMES, _READINGS_PER_TASK = 10, 600
_SET_SIZE = 128


@dataclass(frozen=True)
class LeftOut:
    readings: Rows
    """In order of time, so that a task's sets have much in common."""
    stations: list[int]
    """Their sources."""
    radius: float

    @classmethod
    def of(
        cls,
        store: ObservationStore,
        stations: list[int],
        runner: Runner,
        most: int = thresholds.CHECKED_READINGS,
    ) -> Self | None:
        share = most / store.summary.counts[stations].sum()
        found = list(filter(None, runner.map(_sample, store.blocks, store, stations, share)))
        if not found:
            return None
        rows = Rows.join(found)
        if store.summary.repeats[stations].any():  # each of these takes a solve for the effects
            rows = rows.take(
                np.flatnonzero(np.isin(rows.site, np.unique(rows.site)[: thresholds.CHECKED_SITES]))
            )
        radius = thresholds.SAME_STATION * float(np.linalg.norm(store.summary.sides))
        return cls(rows.take(np.lexsort([rows.key, rows.time])), stations, radius)

    def squared_errors(self, fitted: Estimates, likelihood: Likelihood) -> Floats:
        """In the user's units; 0 for a reading that cannot be predicted."""
        estimate = fitted.scale.moments(*self.latent(fitted, likelihood, _SET_SIZE))[0]
        return np.nan_to_num(estimate - self.readings.value) ** 2

    def latent(self, fitted: Estimates, likelihood: Likelihood, size: int) -> Floats:
        """Each reading's mean and sd, from sets of so many observations."""
        rows, offsets = self.readings, None
        if likelihood.lasting:
            fitted, offsets = self._with_offsets(fitted, likelihood)
        predictor, tiler = Predictor.of(fitted, likelihood.runner), Tiler.of(fitted, size)
        parts = np.array_split(np.arange(len(rows)), -(-len(rows) // _READINGS_PER_TASK))
        task = replace(self, readings=rows.take(parts[0][:1]))
        shared = task, predictor, tiler, offsets
        predicted = likelihood.runner.map(_predict, map(rows.take, parts), *shared)
        return np.hstack(predicted)

    def _with_offsets(
        self, fitted: Estimates, likelihood: Likelihood
    ) -> tuple[Estimates, "_Offsets"]:
        request = SumsRequest(fitted.parameters, fitted.trend, None, jitter=fitted.jitter)
        posterior, evidence = likelihood.posterior(request, thresholds.PROBES_IN_FITTING)
        places, sites = posterior.places.rows, distinct_places(self.readings)[0]
        near = np.flatnonzero(np.isin(places.source, self.stations))
        own = near[self.is_at(places, near[None], sites).any(axis=0)]
        terms, solved = posterior.from_terms[own].toarray().T, posterior.solve(evidence)
        means = posterior.means(terms)
        precision = terms[own] - posterior.explained(terms, means)
        excess = evidence[own, 0] - terms.T @ solved.means[:, 0]
        lasting = LastingPart.of(posterior.places, fitted.parameters, solved)
        return replace(fitted, lasting=lasting), _Offsets(
            own, places.take(own), means, precision, excess
        )

    def is_at(self, others: Rows, which: Ints, targets: Rows) -> Bools:
        """Whether the `others` that each target lists are of its own station."""
        apart = np.linalg.norm(others.places[which] - targets.places[:, None], axis=2)
        same = (apart <= self.radius) | (others.site[which] == targets.site[:, None])
        return same & np.isin(others.source[which], self.stations)


@dataclass(frozen=True)
class _Offsets:
    """A further offset at each of these places, of infinite variance, voids their records."""

    numbers: Ints
    places: Rows
    means: Floats
    """Of the effects, for a column that is 1 at one place."""
    precision: Floats
    excess: Floats
    """The precision times the offsets' estimates."""

    def voiding(self, is_out: Bools, pulls: Floats) -> tuple[Floats, Floats]:
        """What each target's mean and variance gain. Both tables have a column for each place."""
        out = np.argsort(~is_out, axis=1, kind="stable")[:, : is_out.sum(axis=1).max()]
        is_own, pulls = np.take_along_axis(is_out, out, 1), np.take_along_axis(pulls, out, 1)
        precisions = self.precision[out[:, :, None], out[:, None]]
        precisions = np.where(
            is_own[:, :, None] & is_own[:, None], precisions, np.eye(out.shape[1])
        )
        levers = np.linalg.solve(precisions, (pulls * is_own)[..., None])[..., 0]
        return (levers * self.excess[out]).sum(axis=1), (levers * pulls).sum(axis=1)


def _sample(block: int, store: ObservationStore, stations: list[int], share: float) -> Rows:
    """Whole times where there are many, as those share their neighbours."""
    rows = store.read(block)
    by_time = share * len(np.unique(rows.time)) >= _FEWEST_TIMES / len(store.blocks) ** 0.5
    chosen = (hash_columns(rows.time) if by_time else rows.key) < min(share, 2) * 2**KEY_BITS
    return rows.take(np.flatnonzero(chosen & np.isin(rows.source, stations)))


def _predict(
    targets: Rows, left_out: LeftOut, predictor: Predictor, tiler: Tiler, offsets: _Offsets | None
) -> Floats:
    sets, kriging = tiler.around(targets), predictor.kriging
    ids, which = np.unique(
        np.where(sets.observations < 0, sets.observations[:, :1], sets.observations),
        return_inverse=True,
    )
    own = left_out.is_at(kriging.store.gather(ids, as_points=True), which, targets)
    tiles = replace(sets, observations=np.where(own, -1, sets.observations))
    new = replace(targets, site=hash_columns(targets.site))
    if offsets is None or kriging.lasting is None:
        kriged = kriging.blend(new, [tiles])
    else:
        # An offset's column is that of its place's effect, but no target has it.
        lasting, every = kriging.lasting, np.arange(len(offsets.places))
        unit = 1.0 * (np.arange(len(lasting.places))[:, None] == offsets.numbers)
        kriging = replace(kriging, lasting=lasting.with_further(unit - offsets.means))
        kriged = kriging.blend(new, [tiles])
        assert kriged.of_further is not None
        pulls = kriged.of_further - lasting.further(lasting.with_further(unit).own(new).effects)
        shift, variance = offsets.voiding(
            left_out.is_at(offsets.places, every[None], targets), pulls
        )
        kriged = replace(kriged, mean=kriged.mean + shift, variance=kriged.variance + variance)
    return np.array(predictor.finish(new, kriged, Counter()))
