"""What a tile's targets have to do with the places of its set."""

from typing import NamedTuple

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel, subroutine
from scalefuse.kernels.covariance.lags import Lookup
from scalefuse.kernels.kriging.triangular import PANEL, four_rows, less_products
from scalefuse.kernels.layout import FIRST_PAIR
from scalefuse.kernels.simd import decay, element, gather, larger, load, repeat, store

_HALF = PANEL // 2


class TargetLookup(NamedTuple):
    """Of a separable model: a covariance is each component's share, faded by the lag."""

    place: Ints
    ticks: Floats
    """Of each target, on the observations' clock."""
    number: Ints
    """Of the pair, by the place of the observation and of the target."""
    shares: Floats
    """A row for each component."""
    rates: Floats
    """Of their fading, per tick."""


NO_TARGET_LOOKUP = TargetLookup(
    np.empty(0, np.int64), np.empty(0), np.empty((0, 0), np.int32), np.empty((0, 0)), np.empty(0)
)


@subroutine
def list_labels(members: Ints, label: Ints, position: Ints, distinct: Ints) -> int:
    """The `distinct` labels of the members, and each one's `position` there. Returns how many."""
    count = 0
    for row in members:
        own = label[row] if row >= 0 else -1
        if own >= 0 and (position[own] >= count or distinct[position[own]] != own):
            position[own], distinct[count] = count, own
            count += 1
    return count


@kernel
def number_target_pairs(
    members: Ints, place: Ints, offsets: Ints, target_place: Ints, number: Ints, sides: Ints
) -> int:
    """Fill the zeroed `number` for the pairs that tiles have, list their `sides`, and count them.

    Tile i has `target_place[offsets[i]:offsets[i + 1]]`.
    """
    count, own = FIRST_PAIR, np.arange(len(target_place))
    near, wanted = np.zeros((2, len(number)), np.int64), np.zeros((2, number.shape[1]), np.int64)
    for tile in range(len(members)):
        served = own[offsets[tile] : offsets[tile + 1]]
        targets = list_labels(served, target_place, wanted[0], wanted[1])
        for a in near[1, : list_labels(members[tile], place, near[0], near[1])]:
            for b in wanted[1, :targets]:
                if not number[np.uint64(a), np.uint64(b)]:
                    number[a, b], sides[0, count], sides[1, count] = count, a, b
                    count += 1
    return count


@subroutine
def look_up_targets(
    members: Ints,
    lookup: Lookup,
    times: Ints,
    position: Ints,
    targets: Ints,
    wanted: TargetLookup,
    starts: Ints,
    fades: Floats,
    panel: Floats,
) -> None:
    """The members' covariances with sixteen `targets`. Their ticks have a `position` in `times`."""
    count, places = len(wanted.rates), wanted.number.shape[1]
    for half in range(0, PANEL, _HALF):
        for k in range(_HALF):
            starts[k], panel[0, half + k] = (
                wanted.place[targets[half + k]],
                wanted.ticks[targets[half + k]],
            )
        own = load(panel, half)
        for n in range(len(times)):
            lag = larger(own - times[n], times[n] - own)
            for j in range(count):
                store(fades, (n * count + j) * _HALF, decay(lag * wanted.rates[j]))
        for r in range(len(members)):
            total, row = repeat(panel, 0.0), members[r]
            if row >= 0:
                first = element(lookup.place, row) * places
                faded = element(position, element(lookup.ticks, row)) * count
                for j in range(count):
                    shares = gather(wanted.shares[j], wanted.number, starts, first)
                    total += shares * load(fades, (faded + j) * _HALF)
            store(panel, r * PANEL + half, total)


@subroutine
def copy_effects(places: Ints, effects: Floats, copies: Floats) -> None:
    """Those of a set's places, as a panel for each sixteen columns."""
    for n in range(len(places)):
        for column in range(0, effects.shape[1], _HALF):
            to = (column // PANEL * len(places) + n) * PANEL + column % PANEL
            store(copies, to, load(effects, places[n] * effects.shape[1] + column))


@subroutine
def sum_by_place(
    members: Ints, place: Ints, position: Ints, panel: Floats, fades: Floats, by_place: Floats
) -> None:
    """The panel's weights, times each target's number in `fades`."""
    for n in range(0, by_place.size, _HALF):
        store(by_place, n, repeat(panel, 0.0))
    for r in range(len(members)):
        if members[r] >= 0 and place[members[r]] >= 0:
            for half in range(0, PANEL, _HALF):
                n = position[place[members[r]]] * PANEL + half
                weights = load(panel, r * PANEL + half) * load(fades, half)
                store(by_place, n, load(by_place, n) + weights)


@subroutine
def subtract_effects(by_place: Floats, copies: Floats, rows: Ints, of_effects: Floats) -> None:
    """From these rows of `of_effects`, what the weights `by_place` make of the copied effects."""
    count, width, last = len(by_place), of_effects.shape[1], len(rows) - 1
    for column in range(0, width, PANEL):
        for k in range(0, len(rows), 4):
            a, b = rows[k] * width + column, rows[min(k + 1, last)] * width + column
            c, d = rows[min(k + 2, last)] * width + column, rows[min(k + 3, last)] * width + column
            left = four_rows(of_effects, a, b, c, d)
            low, high = less_products(left, count, copies, column * count, by_place, (k, 1, PANEL))
            for n in range(min(4, len(rows) - k)):
                store(of_effects, (a, b, c, d)[n], low[n])
                store(of_effects, (a, b, c, d)[n] + _HALF, high[n])
