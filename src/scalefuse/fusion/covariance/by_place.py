"""Covariances in a long record at fixed places.

If every component is separable, the sums over nodes are needed once per pair of places, and the
fading with time once per lag.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.covariance.covariances import Covariances, Pairs
from scalefuse.fusion.covariance.workspace import lanes, scratch, widened
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.rows.places import distinct_places
from scalefuse.kernels import layout as at
from scalefuse.kernels.covariance.lags import (
    NO_LOOKUP,
    Lookup,
    add_weights,
    fill_slopes,
    fill_table,
    number_place_pairs,
)
from scalefuse.kernels.kriging.by_place import TargetLookup, number_target_pairs
from scalefuse.store.rows import MILLISECONDS_PER_DAY, Rows

_MOST_PLACES, _MOST_TICKS = 4096, 20_000
_FADED = 60.0
"""In time ranges. Fading stops there, short of the slow subnormal numbers."""
_ONE = -1
"""Stands for a column of ones."""
_kept = Cache(waits=False, megabytes=128)


def is_separable(parameters: p.Parameters) -> bool:
    """Of a model that changes in time. Mixing weights may change too, so they rule it out."""
    return bool(
        parameters.separable.all() and not parameters.static.all() and not parameters.is_mixed
    )


class Entries(NamedTuple):
    """The covariances within sets: `values[numbers]`, unless there is a `lookup`."""

    numbers: Ints = np.empty((0, 0), np.int32)
    values: Floats = np.empty(0)
    lookup: Lookup = NO_LOOKUP


@dataclass(frozen=True)
class Record:
    """Rows by their places and evenly spaced times, and the pairs of places that some sets have."""

    rows: Rows
    places: Rows
    place: Ints
    ticks: Ints
    """These two and `number` are padded as a `Lookup` needs."""
    days_per_tick: float
    number: Ints
    pairs: Pairs

    @classmethod
    def of(
        cls, rows: Rows, members: Ints, by_outlines: bool, most_per_row: float = 0.75
    ) -> Self | None:
        """None if the rows span time, or their places or times hardly repeat."""
        since = np.rint((rows.days - rows.days.min()) * MILLISECONDS_PER_DAY).astype(np.int64)
        tick = int(np.gcd.reduce(since)) or MILLISECONDS_PER_DAY
        if since.max() > _MOST_TICKS * tick or (rows.first_days != rows.last_days).any():
            return None
        places, place = distinct_places(rows)
        if len(places) > min(_MOST_PLACES, most_per_row * len(rows)):
            return None
        number = np.zeros((len(places) + 1,) * 2, np.int32)
        left, right = np.zeros((2, at.FIRST_PAIR + len(places) * (len(places) + 1) // 2), np.int32)
        count = number_place_pairs(members, place, number, left, right)
        pairs = Pairs(left[:count].copy(), right[:count].copy(), by_outlines)
        padded = np.append(place, len(places)), np.append(since // tick, 0)
        return cls(rows, places, *padded, tick / MILLISECONDS_PER_DAY, number, pairs)

    def suits(self, parameters: p.Parameters) -> bool:
        return _keep_their_loadings(self.rows, self.places, self.place[:-1], parameters)

    @cached_property
    def kinds_of_pairs(self) -> Ints:
        """0 for padding. Else, counting from 1: the two sources, and whether it is one site."""
        places, left, right = self.places, self.pairs.left, self.pairs.right
        sources = places.source[left] * (places.source.max() + 1) + places.source[right]
        kinds = 1 + 2 * sources + (places.site[left] == places.site[right])
        kinds[: at.FIRST_PAIR] = 0
        return kinds.astype(np.int32)

    @cached_property
    def identity(self) -> tuple[int, ...]:
        """Of all that the sums over nodes take from it."""
        sides = (hash(side.tobytes()) for side in (self.pairs.left, self.pairs.right))
        return self.pairs.by_outlines, *self.places.identity, *sides


def _keep_their_loadings(rows: Rows, places: Rows, place: Ints, parameters: p.Parameters) -> bool:
    """Not if a slope's term changes at a place."""
    own, first = parameters.loadings(rows), parameters.loadings(places)
    return all(np.allclose(own[j], first[j][place], 1e-9, 1e-9) for j in own)


class ByPlace:
    """The tables of a separable model. They are in double precision, and in scratch memory."""

    def __init__(
        self,
        record: Record,
        covariances: Covariances,
        next_wanted: Unknowns | None = None,
        single: bool = False,
    ) -> None:
        """The sums over nodes are kept for a second pass with the `next_wanted` derivatives.

        They alone may be taken in `single` precision.
        """
        parameters, self._record = covariances.parameters, record
        count, (of_components, of_sources) = len(parameters.kinds), covariances.columns
        found, in_space = _in_space(record, parameters, covariances.unknowns or next_wanted, single)
        # By kind of pair: its two sources, and the source whose offsets it shares, or -1.
        kinds = np.arange(record.kinds_of_pairs.max() + 1) - 1
        left, right = np.divmod(kinds // 2, record.places.source.max() + 1)
        offset_of = np.where((kinds >= 0) & (kinds % 2 == 1), left, -1)
        offsets = np.append(parameters.sources[:, p.SITE_VARIANCE], 0)[offset_of]
        has_offsets = offsets.any() or (of_sources[:, p.SITE_VARIANCE] >= 0).any()
        shares, whole = in_space[:, p.VARIANCE], np.ones(len(kinds))
        self._rates = np.sqrt(covariances.components[:, at.PER_SQUARE_DAY]) * record.days_per_tick
        rates = np.append(self._rates, np.zeros(int(has_offsets)))
        scaled = np.minimum(np.outer(np.arange(record.ticks.max() + 1), rates), _FADED)
        fades = _in_packs(np.exp(-scaled))
        columns = [(column, whole) for column in shares] + [(_ONE, offsets)] * bool(has_offsets)
        table, noise = self._table("shares", found, columns), covariances.noise(record.rows)
        lookup = Lookup(
            record.place, record.ticks, record.number, table, fades, np.append(noise, 1)
        )
        self.entries = Entries(lookup=lookup)
        if covariances.unknowns is None:
            return

        # A part is its unknown; a column of `found`, and its factors by kind of pair; its column
        # of the fades; and whether it has their derivative instead.
        # A gain's derivative has a part for each component, since each fades at its own rate.
        parts: list[tuple[int, tuple[int, Floats], int, bool]] = []
        for j, which in np.argwhere(of_components >= 0):
            in_time = which == p.TIME_RANGE
            column = shares[j] if in_time else in_space[j, which]
            parts.append((of_components[j, which], (column, whole), j, in_time))
        noise_parts = np.full(len(of_sources), -1)
        for source, (by_noise, by_offset, *_) in enumerate(of_sources):
            if by_noise >= 0:
                noise_parts[source] = len(parts)
                parts.append((by_noise, (_ONE, 0 * whole), 0, False))
            if by_offset >= 0:
                parts.append((by_offset, (_ONE, 1.0 * (offset_of == source)), count, False))
            owned = 1.0 * (left == source) + (right == source)
            for gain, scaled_by_it in ((p.GAIN, True), (p.PATTERN_GAIN, parameters.static)):
                for j in np.flatnonzero((parameters.owners == p.PROCESS) & scaled_by_it).tolist():
                    if (by_gain := of_sources[source, gain]) >= 0:
                        slope = shares[j], owned / parameters.sources[source, gain]
                        parts.append((by_gain, slope, j, False))
        unknown, slopes, self._fade_of, self._in_time = map(list, zip(*parts, strict=True))
        self._by_time_range = fades * _in_packs(scaled)
        by_lag = np.where(
            self._in_time, *(f[:, self._fade_of] for f in (self._by_time_range, fades))
        )
        table = self._table("slopes", found, slopes)
        self._slopes = lookup._replace(shares=table, fades=_in_packs(by_lag))
        self._noise_parts = noise_parts[record.rows.source]
        self.to_unknowns = np.eye(len(covariances.unknowns))[unknown]
        """Sums the derivatives' parts into a column for each unknown."""

    def _table(self, name: str, found: Floats, columns: list[tuple[int, Floats]]) -> Floats:
        which, factors = zip(*columns, strict=True)
        by_kind, kinds = _in_packs(np.transpose(factors)), self._record.kinds_of_pairs
        table = scratch(name, (len(found), by_kind.shape[1]))
        fill_table(found, np.array(which), kinds, by_kind, table)
        return table

    def jacobian(self, members: Ints) -> tuple[Entries, Floats]:
        """A row for each of these sets' entries, and a column for each part."""
        size = members.shape[1] * (members.shape[1] + 1) // 2
        jacobian = scratch("jacobian", (len(members) * size, self._slopes.shares.shape[1]))
        fill_slopes(members, self._slopes, self._noise_parts, jacobian)
        numbers = np.arange(len(jacobian), dtype=np.int32).reshape(-1, size)
        return self.entries._replace(numbers=numbers), jacobian

    def gradient(self, members: Ints, vectors: Floats) -> Floats:
        """For each unknown, the sum of `v' dK b` over these sets and their vectors."""
        lookup, count = self.entries.lookup, len(self.to_unknowns)
        of_pairs, of_rows = scratch("weights", lookup.shares.shape), np.zeros(len(lookup.noise))
        of_pairs[:], in_time = 0, np.zeros(of_pairs.shape[1])
        add_weights(members, lookup, self._by_time_range, vectors, of_pairs, in_time, of_rows)
        in_space = (self._slopes.shares.T @ of_pairs)[np.arange(count), self._fade_of]
        parts = np.where(self._in_time, in_time[self._fade_of], in_space)
        parts += np.bincount(self._noise_parts + 1, of_rows[:-1], count + 1)[1:]
        return parts @ self.to_unknowns

    def with_targets(
        self, members: Ints, targets: Rows, offsets: Ints, served: Ints, covariances: Covariances
    ) -> TargetLookup | None:
        """Set i meets the targets `served[offsets[i]:offsets[i + 1]]`; None if any spans time."""
        record, parameters = self._record, covariances.parameters
        places, place = distinct_places(targets)
        is_steady = _keep_their_loadings(targets, places, place, parameters)
        if not is_steady or (targets.first_days != targets.last_days).any():
            return None
        number = np.zeros((len(record.places), len(places)), np.int32)
        most = min(number.size, len(served) * members.shape[1]) + at.FIRST_PAIR
        sides = scratch("sides", (2, most), np.int32)
        count = number_target_pairs(members, record.place, offsets, place[served], number, sides)
        sides[:, : at.FIRST_PAIR] = 0
        sides[1, :count] += len(record.places)
        felt = np.isin(parameters.owners, [p.PROCESS, *np.unique(places.source)])
        found, columns = _sums_over_nodes(
            Rows.join([record.places, places]),
            Pairs(sides[0, :count], sides[1, :count], record.pairs.by_outlines),
            parameters.only(felt),
            np.zeros(parameters.components[felt].shape, bool),
            covariances.dtype == np.float32,
        )
        shares = scratch("shares of targets", (len(columns), count))
        shares[:] = found.T[: len(columns)]
        ticks = (targets.days - record.rows.days.min()) / record.days_per_tick
        # Rounding would otherwise decide whether a component without memory is shared.
        is_whole = np.abs(ticks - np.rint(ticks)) * record.days_per_tick * MILLISECONDS_PER_DAY < 1
        ticks = np.where(is_whole, np.rint(ticks), ticks)
        return TargetLookup(place, ticks, number, shares, self._rates[felt])


def _in_space(
    record: Record, parameters: p.Parameters, unknowns: Unknowns | None, single: bool
) -> tuple[Floats, Ints]:
    """`_sums_over_nodes` for the record's pairs. With `unknowns`, they are kept."""
    free = unknowns.of_components if unknowns else np.zeros(parameters.components.shape, bool)
    sums = partial(_sums_over_nodes, record.places, record.pairs, parameters, free, single)
    if not unknowns:
        return sums()

    def copied() -> tuple[Floats, Ints]:
        of_pairs, columns = sums()
        return of_pairs.copy(), columns

    return _kept.latest(record.identity, (single, parameters.identity, free.tobytes()), copied)


def _sums_over_nodes(
    places: Rows, pairs: Pairs, parameters: p.Parameters, free: Bools, single: bool
) -> tuple[Floats, Ints]:
    """Derivatives at no lag for each pair, in scratch memory; and their columns by component.

    The one by the logarithm of a component's variance is its share of the covariance.
    """
    frozen, free = parameters.components.copy(), free.copy()
    free[:, [p.VARIANCE, p.TIME_RANGE]] = True, False
    frozen[~parameters.static, p.TIME_RANGE] = 1  # any will do, as places have no time
    kinds = tuple(replace(kind, separable=False) for kind in parameters.kinds)
    model = replace(parameters, components=frozen, kinds=kinds)
    wanted = Unknowns(model, free, np.zeros(parameters.sources.shape, bool), np.empty((2, 0)))
    timeless = Covariances.attempts(model, places, single, unknowns=wanted)[0]
    return timeless.of_pairs(places, timeless.records(places), pairs)[1], wanted.component_columns


def _in_packs(table: Floats) -> Floats:
    return widened(table, lanes(np.float64))
