"""Covariances in a long record at fixed places.

If every component is separable, the sums over nodes are needed once per pair of places, and the
fading with time once per lag.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.covariances import Covariances, Pairs
from scalefuse.fusion.covariance.workspace import lanes, round_up, scratch
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.rows.places import distinct_places
from scalefuse.kernels import layout as at
from scalefuse.kernels.covariance.lags import fill_slopes, fill_values, number_place_pairs
from scalefuse.store.rows import Rows

_MOST_PLACES, _MOST_TICKS = 4096, 20_000
_MILLISECONDS_PER_DAY = 86_400_000
_FADED = 60.0
"""In time ranges. Fading stops there, short of the slow subnormal numbers."""


def is_separable(parameters: p.Parameters) -> bool:
    """Of a model that changes in time. Mixing weights may change too, so they rule it out."""
    return bool(
        parameters.separable.all() and not parameters.static.all() and not parameters.is_mixed
    )


@dataclass(frozen=True)
class Record:
    """Rows by their places and evenly spaced times, and the pairs of places that some sets have."""

    rows: Rows
    places: Rows
    place: Ints
    ticks: Ints
    days_per_tick: float
    number: Ints
    pairs: Pairs

    @classmethod
    def of(cls, rows: Rows, members: Ints) -> Self | None:
        """None if the rows span time, or their places or times hardly repeat."""
        since = np.rint((rows.days - rows.days.min()) * _MILLISECONDS_PER_DAY).astype(np.int64)
        tick = max(int(np.gcd.reduce(since)), 1)
        if since.max() > _MOST_TICKS * tick or (rows.first_days != rows.last_days).any():
            return None
        places, place = distinct_places(rows)
        if len(places) > min(_MOST_PLACES, 0.75 * len(rows)):
            return None
        number = np.zeros((len(places), len(places)), np.int32)
        left, right = np.empty((2, len(places) * (len(places) + 1) // 2), np.int32)
        count = number_place_pairs(members, place, number, left, right)
        pairs = Pairs.listed(left[:count], right[:count])
        return cls(rows, places, place, since // tick, tick / _MILLISECONDS_PER_DAY, number, pairs)


class ByPlace:
    """The tables of a separable model. They are in double precision."""

    def __init__(self, record: Record, covariances: Covariances) -> None:
        self._indices = record.place, record.ticks, record.number
        parameters, places = covariances.parameters, record.places
        count, (of_components, of_sources) = len(parameters.kinds), covariances.columns
        found, in_space = _in_space(record, covariances)
        shares = found[:, in_space[:, p.VARIANCE]]
        left, right = (side[at.FIRST_PAIR :] for side in (record.pairs.left, record.pairs.right))
        offset_of = np.where(places.site[left] == places.site[right], places.source[left], -1)
        lags = np.arange(record.ticks.max() + 1) * record.days_per_tick
        scaled = np.minimum(
            np.outer(lags, np.sqrt(covariances.components[:, at.PER_SQUARE_DAY])), _FADED
        )
        fades, lasting = np.exp(-scaled), np.ones(len(lags))

        offsets = np.append(parameters.sources[:, p.SITE_VARIANCE], 0)[offset_of]
        columns = [
            *zip(shares.T, fades.T, strict=True),
            *[(offsets, lasting)] * bool(offsets.any()),
        ]
        self._shares, self._fades = _tables(columns, 4)
        self._noise = covariances.noise(record.rows)
        if covariances.unknowns is None:
            return

        # A gain's derivative has a part for each component, since each fades at its own rate.
        parts: list[tuple[int, Floats, Floats]] = []
        for j, which in np.argwhere(of_components >= 0):
            in_time = which == p.TIME_RANGE
            slope = shares[:, j] if in_time else found[:, in_space[j, which]]
            parts.append(
                (of_components[j, which], slope, fades[:, j] * (scaled[:, j] if in_time else 1))
            )
        noise_columns = np.full(len(of_sources), -1)
        for source, (by_noise, by_offset, by_gain) in enumerate(of_sources):
            if by_noise >= 0:
                noise_columns[source] = len(parts)
                parts.append((by_noise, np.zeros(len(left)), lasting))
            if by_offset >= 0:
                parts.append((by_offset, 1.0 * (offset_of == source), lasting))
            owned = 1.0 * (places.source[left] == source) + (places.source[right] == source)
            for j in range(count if by_gain >= 0 else 0):
                if parameters.kinds[j].owner == p.PROCESS:
                    slope = shares[:, j] * owned / parameters.sources[source, p.GAIN]
                    parts.append((by_gain, slope, fades[:, j]))
        tables = _tables([part[1:] for part in parts], lanes(np.float64))
        self._slopes = (*tables, noise_columns[record.rows.source])
        self.to_unknowns = np.eye(len(covariances.unknowns))[[part[0] for part in parts]]
        """Sums the derivatives' parts into a column for each unknown."""

    def values(self, members: Ints) -> tuple[Floats, Ints]:
        """Of the sets' entries, and each entry's place among them; in scratch memory."""
        shape = len(members), members.shape[1] * (members.shape[1] + 1) // 2
        values = scratch("values", shape[0] * shape[1])
        fill_values(members, *self._indices, self._shares, self._fades, self._noise, values)
        return values, np.arange(len(values), dtype=np.int32).reshape(shape)

    def jacobian(self, members: Ints) -> Floats:
        """A row for each of the `values`, and a column for each part."""
        slopes, size = self._slopes[0], members.shape[1]
        shape = len(members) * size * (size + 1) // 2, slopes.shape[1]
        jacobian, nothing = scratch("jacobian", shape), np.empty((0, 2, size))
        fill_slopes(members, *self._indices, *self._slopes, nothing, np.zeros(shape[1]), jacobian)
        return jacobian

    def gradient(self, members: Ints, vectors: Floats) -> Floats:
        """The sum of `v' dK b` over the sets, for each unknown."""
        slopes = self._slopes[0]
        parts = np.zeros(slopes.shape[1])
        fill_slopes(members, *self._indices, *self._slopes, vectors, parts, slopes[:0])
        return parts[: len(self.to_unknowns)] @ self.to_unknowns


def _in_space(record: Record, covariances: Covariances) -> tuple[Floats, Ints]:
    """Derivatives at no lag for each pair of places, and their columns by component.

    The one by the logarithm of a component's variance is its share of the covariance.
    """
    parameters, places = covariances.parameters, record.places
    free, frozen = covariances.columns[0][:, :-1] >= 0, parameters.components.copy()
    free[:, [p.VARIANCE, p.TIME_RANGE]], frozen[:, p.TIME_RANGE] = (True, False), np.inf
    wanted = Unknowns(parameters, free, np.zeros(parameters.sources.shape, bool), np.empty((2, 0)))
    timeless = Covariances(
        replace(parameters, components=frozen), places.centre[0], unknowns=wanted
    )
    found = timeless.of_pairs(places, timeless.records(places), record.pairs)[1]
    return found[at.FIRST_PAIR :], wanted.component_columns


def _tables(columns: list[tuple[Floats, Floats]], multiple: int) -> tuple[Floats, Floats]:
    """By pair of places and by lag, padded with zeros."""
    by_pair, by_lag = (
        np.zeros((len(column), round_up(len(columns), multiple))) for column in columns[0]
    )
    for k, (of_pairs, of_lags) in enumerate(columns):
        by_pair[:, k], by_lag[:, k] = of_pairs, of_lags
    return by_pair, by_lag
