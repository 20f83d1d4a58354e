"""Readings that only say on which side of a limit the value lies: dry days, "<0.5", ">20"."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.observed.cavities import Cavities
from scalefuse.fusion.observed.views import Reworked, on_scale
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.fusion.rows.working import AS_READ, Working
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import KEY_BITS, Rows
from scalefuse.thresholds import SPIKE_SHARE

_LEAST_SHARE = 1e-4
"""Of a variance, that a limit takes or leaves. Single precision then keeps a cavity's digits."""
_LEAST_KEPT, _MARGINAL_ROUNDS = 0.05, 100


def beyond(mean: Floats, variance: Floats, limit: Floats, side: Floats) -> tuple[Floats, ...]:
    """Of a normal law cut to one side of a limit: the log of its chance, its mean and variance."""
    from scipy import special

    sd = np.sqrt(variance)
    inside = side * (mean - limit) / sd
    log_chance = special.log_ndtr(inside)
    hazard = np.exp(-(inside**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
    taken = np.clip(hazard * (hazard + inside), _LEAST_SHARE, 1 - _LEAST_SHARE)
    return log_chance, mean + side * sd * hazard, variance * (1 - taken)


@dataclass(frozen=True, eq=False)
class Censored:
    """A store's censored rows by ascending name, and the Gaussian that stands for each limit."""

    index: PlaceIndex
    source: Ints
    limit: Floats
    side: Floats
    """-1 if the latent value lies below the limit, and 1 if above."""
    error_variance: Floats
    """The row's own."""
    doubt: Floats
    """The odds that the reading is wrong, as when a gauge is read a day late."""
    precision: Floats
    pull: Floats
    """The working value times the `precision`."""

    @classmethod
    def of(
        cls, store: ObservationStore, transform: Transform, doubted: Sequence[int], runner: Runner
    ) -> tuple[Self, Working] | None:
        """Also a draw for each, by its source's law alone. None if no reading is censored."""
        parts, plain = zip(*runner.map(_sort_block, store.blocks, store, transform), strict=True)
        names, source, limit, side, variance = map(np.concatenate, zip(*parts, strict=True))
        if not len(names) or (len(names) == len(store) and np.isfinite(limit).all()):
            return None  # limits alone have no scale, so they are taken as values
        if not len(others := pd.concat(plain)):
            raise InputError(
                f"no value is {transform.domain_text}, as the {transform.name} transform needs. "
                'Set variable.transform = "auto".'
            )
        # A zero has no logarithm, but it lies below all readings that have one.
        ends = np.where(side < 0, others["min"].min(), others["max"].max())
        limit, blank = np.where(np.isfinite(limit), limit, ends), 0.0 * side
        doubt = np.isin(source, doubted) * SPIKE_SHARE
        columns: tuple[Array, ...] = source, limit, side, variance, doubt, blank, blank
        order = np.argsort(names)
        index = PlaceIndex(names[order], np.arange(len(names)))
        found = cls(index, *(column[order] for column in columns))
        mean, spread = found._marginals(others, len(store.summary.counts))[:, found.source]
        every = Cavities(np.arange(len(found)), mean, spread)
        return found.given(every, 1), found.drawn(every)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def names(self) -> Ints:
        return self.index.keys

    @cached_property
    def working(self) -> Working:
        variance = 1 / self.precision
        below, above = self.limit[self.side < 0], self.limit[self.side > 0]
        span = below.min(initial=np.inf), above.max(initial=-np.inf)
        return Working(self.index, self.pull * variance, self.error_variance + variance, span)

    def given(self, cavities: Cavities, share: float) -> Self:
        """With these rows' Gaussians moved by a share of the way to what the cavities call for."""
        rows, mean, variance = cavities
        _, cut_mean, cut_variance = self._cut(cavities)
        wanted = 1 / cut_variance - 1 / variance
        precision, pull = self.precision.copy(), self.pull.copy()
        precision[rows] += share * (wanted - precision[rows])
        pull[rows] += share * (cut_mean * wanted + (cut_mean - mean) / variance - pull[rows])
        return replace(self, precision=precision, pull=pull)

    def mismatch(self, cavities: Cavities) -> float:
        """Of the posterior means from those under the limits, in sd; its fourth-power mean.

        Most dry days are beyond doubt, and must not hide those that are not.
        """
        rows, mean, variance = cavities
        working = (mean / variance + self.pull[rows]) / (1 / variance + self.precision[rows])
        squares = (working - self._cut(cavities)[1]) ** 2 / variance
        return float(squares @ squares / max(len(rows), 1)) ** 0.25

    def correction(self, cavities: Cavities) -> float:
        """From the log-likelihood of the working values to that of the limits."""
        rows, mean, variance = cavities
        total = variance + 1 / self.precision[rows]
        squares = (self.working.latent[rows] - mean) ** 2 / total
        return float(np.sum(self._cut(cavities)[0] + (np.log(2 * np.pi * total) + squares) / 2))

    def drawn(self, every: Cavities) -> Working:
        """An ordinary reading from beyond each limit."""
        from scipy import special

        sd, uniform = np.sqrt(every.variance), (self.names % 2**KEY_BITS + 0.5) / 2.0**KEY_BITS
        log_chance = beyond(every.mean, every.variance, self.limit, self.side)[0]
        inside = special.ndtri_exp(log_chance + np.log(uniform))
        return Working(self.index, every.mean - self.side * sd * inside, self.error_variance)

    def _cut(self, cavities: Cavities) -> tuple[Floats, ...]:
        """As `beyond`, allowing that the reading is wrong."""
        rows, mean, variance = cavities
        log_chance, cut_mean, cut_variance = beyond(
            mean, variance, self.limit[rows], self.side[rows]
        )
        with np.errstate(divide="ignore"):
            log_either = np.logaddexp(log_chance, np.log(self.doubt[rows]))
        sound, shift, taken = (
            np.exp(log_chance - log_either),
            cut_mean - mean,
            variance - cut_variance,
        )
        # Doubt can widen a law, which no Gaussian reading does.
        taken = sound * np.maximum(taken - (1 - sound) * shift**2, _LEAST_KEPT * taken)
        return (
            log_either,
            mean + sound * shift,
            variance - np.maximum(taken, _LEAST_SHARE * variance),
        )

    def _marginals(self, others: pd.DataFrame, sources: int) -> Floats:
        """Each source's mean and variance, were its readings independent; by the EM algorithm."""
        kinds = pd.DataFrame({"source": self.source, "limit": self.limit, "side": self.side})
        weights = kinds.value_counts()
        source, limit, side = (weights.index.get_level_values(n).to_numpy() for n in kinds)
        owner = np.concatenate([others.index.to_numpy(), source])
        counts = np.concatenate([others["count"], weights])
        total = np.maximum(np.bincount(owner, counts, sources), 1)
        width = max(others["max"].max(), limit.max()) - min(others["min"].min(), limit.min())
        means, variances = limit, 0 * limit + (width or 1.0) ** 2 / 100
        for _ in range(_MARGINAL_ROUNDS):
            first = np.concatenate([others["mean"], means])
            mean = np.bincount(owner, counts * first, sources) / total
            second = np.concatenate([others["variance"], variances]) + (first - mean[owner]) ** 2
            variance = np.bincount(owner, counts * second, sources) / total
            _, means, variances = beyond(mean[source], variance[source], limit, side)
        return np.array([mean, variance])


def on_the_scale(
    store: ObservationStore, transform: Transform, doubted: Sequence[int], runner: Runner
) -> tuple[ObservationStore, Censored | None]:
    """In the store, a censored reading is a draw from beyond its limit."""
    censored, drawn = Censored.of(store, transform, doubted, runner) or (None, AS_READ)
    if censored is None and transform.name == "identity":
        return store, None
    return Reworked.of(store, drawn, transform).summarised(runner), censored


def sides_of(rows: Rows, transform: Transform) -> Floats:
    """A reading beyond a limit is an ordinary one: its source has an error, or other units."""
    value, (low, high) = np.clip(rows.value, *transform.domain), transform.extremes
    return np.select([value == low, value == high], [-1.0, 1.0], rows.side)


def _sort_block(
    block: int, store: ObservationStore, transform: Transform
) -> tuple[tuple[Floats | Ints, ...], pd.DataFrame]:
    """Its censored rows; and by source, moments of the others."""
    rows = store.read(block)
    latent, side = on_scale(rows, transform), sides_of(rows, transform)
    own = side != 0
    by_source = pd.Series(latent[~own]).groupby(rows.source[~own])
    others = by_source.agg(["count", "mean", "min", "max"]).assign(variance=by_source.var(ddof=0))
    columns = rows.names, rows.source, latent, side, rows.error_variance
    return tuple(column[own] for column in columns), others
