"""Kriging by tile: the targets of a tile share one set of observations and one factorisation."""

from typing import NamedTuple

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.covariance.cross_covariance import cross_covariances, list_nodes
from scalefuse.kernels.covariance.lags import Lookup, eight_entries, note_member
from scalefuse.kernels.covariance.merging import merged_cross_covariances
from scalefuse.kernels.covariance.records import gather_nodes
from scalefuse.kernels.kriging.by_place import (
    TargetLookup,
    copy_effects,
    list_labels,
    look_up_targets,
    subtract_effects,
    sum_by_place,
)
from scalefuse.kernels.kriging.triangular import (
    PANEL,
    factorise_panel,
    less_products,
    solve_panel,
    solve_transposed,
)
from scalefuse.kernels.simd import element, lanes_of, load, repeat, store


class ByNodes(NamedTuple):
    """What it takes to sum the covariances of observations and targets over their nodes."""

    seen: Ints
    """For each tile, the rows whose nodes the targets meet: its members, or their stand-ins."""
    records: Floats
    offsets: Ints
    target_records: Floats
    target_offsets: Ints
    near: Ints
    """With room for the numbers of a set's nodes, targets are merged where they are far away."""
    components: Floats
    tables: Floats
    packs: Floats
    nodes: Floats
    cross: Floats
    """Two rows, with a pack for each of the `nodes` of a set."""
    run: Floats


_NUMBERS, _TABLE = np.empty(0, np.int64), np.empty((0, 0))
NO_NODES = ByNodes(
    np.empty((0, 0), np.int32), _TABLE, _NUMBERS, _TABLE, _NUMBERS, _NUMBERS,
    _TABLE, np.empty((0, 0, 0)), np.empty(0), _TABLE, _TABLE, _TABLE,
)  # fmt: skip


@kernel
def krige_tiles(
    members: Ints,
    entries: Ints,
    values: Floats,
    lookup: Lookup,
    errors: Floats,
    site: Ints,
    place: Ints,
    data: Floats,
    tile_offsets: Ints,
    targets: Ints,
    fades: Floats,
    wanted: TargetLookup,
    by_nodes: ByNodes,
    target_site: Ints,
    site_variance: float,
    factor: Floats,
    panels: Floats,
    results: Floats,
    effects: Floats,
    rows_of_effects: Ints,
    of_effects: Floats,
) -> float:
    """For each target of each tile: `c' inv(K) c`, then `c' inv(K) data`. Returns the least pivot.

    K is `values[entries]`, or from a `lookup`. Or it is `by_nodes`, if there are `errors`: each
    row's noise and site variance. c is `by_nodes` unless a lookup is `wanted`.
    Sets are padded to a multiple of 16. A target shares `site_variance` with the observations of
    its own site. `data` has whole panels, and `panels` as many and one more.

    `effects` has a row of whole panels for each `place`. A target's row `of_effects` loses what
    its kriging weights make of them, times its `fades` in each tile.
    """
    size, panel, least_pivot = members.shape[1], panels[0], 1.0
    rows, starts = np.empty(PANEL, np.int64), np.empty(PANEL, np.int64)
    ends, every = np.zeros(size + 1, np.int64), np.arange(len(by_nodes.nodes))
    own, room = np.empty((3, size), np.int64), np.empty(PANEL)
    places, of_place = np.empty(size, np.int64), np.zeros(len(effects), np.int64)
    times, of_time = np.empty(size, np.int64), np.zeros(len(lookup.fades), np.int64)
    by_place, copies = np.empty((size, PANEL)), np.empty(size * effects.shape[1])
    faded, count, instants = np.empty(size * len(wanted.rates) * PANEL), 0, 0
    for tile in range(len(members)):
        near = members[tile]
        if len(wanted.place):
            instants = list_labels(near, lookup.ticks, of_time, times)
        else:
            list_nodes(
                by_nodes.seen[tile], by_nodes.records, by_nodes.offsets, by_nodes.nodes, ends
            )
        for top in range(0, size, PANEL):
            if len(lookup.place):
                _look_up_rows(near, top, lookup, own, panel)
            elif len(errors):
                for k in range(PANEL):
                    rows[k] = max(near[top + k], 0)
                of_rows, above = (by_nodes.records, by_nodes.offsets), top + PANEL
                _sum_nodes(by_nodes, of_rows, ends[: above + 1], every, rows, PANEL, starts, panel)
                _add_errors(near, top, errors, site, panel)
            else:
                _gather_rows(entries[tile], values, top, panel)
            least_pivot = min(least_pivot, factorise_panel(factor, top, panel, room))
        for group in range(1, len(panels)):
            _whiten_data(near, data, (group - 1) * PANEL, factor, panels[group])
        if len(effects):
            count = list_labels(near, place, of_place, places)
            copy_effects(places[:count], effects, copies)
        end = tile_offsets[tile + 1]
        for first in range(tile_offsets[tile], end, PANEL):
            served = min(PANEL, end - first)
            for k in range(PANEL):
                rows[k] = targets[min(first + k, end - 1)]
            if len(wanted.place):
                look_up_targets(
                    near, lookup, times[:instants], of_time, rows, wanted, starts, faded, panel
                )
            else:
                of_targets = by_nodes.target_records, by_nodes.target_offsets
                _sum_nodes(by_nodes, of_targets, ends, every, rows, served, starts, panel)
            for r in range(size if site_variance > 0 else 0):
                for k in range(PANEL if near[r] >= 0 else 0):
                    panel[r, k] += site_variance * (target_site[rows[k]] == site[near[r]])
            solve_panel(factor, size, panel)
            _inner_products(panels, first, results)
            if len(effects):
                solve_transposed(factor, size, panel)
                for k in range(PANEL):
                    room[k], rows[k] = fades[min(first + k, end - 1)], rows_of_effects[rows[k]]
                sum_by_place(near, place, of_place, panel, room, by_place[:count])
                subtract_effects(by_place[:count], copies, rows[:served], of_effects)
    return least_pivot


@subroutine
def _gather_rows(entries: Ints, values: Floats, top: int, panel: Floats) -> None:
    """Sixteen rows of the triangle, as the panel's columns."""
    for k in range(PANEL):
        start = (top + k) * (top + k + 1) // 2
        for column in range(top + k + 1):
            panel[np.uint64(column), k] = element(values, element(entries, start + column))
        for column in range(top + k + 1, top + PANEL):
            panel[column, k] = 0.0


@subroutine
def _add_errors(members: Ints, top: int, errors: Floats, site: Ints, panel: Floats) -> None:
    """To the covariances of sixteen rows; and make padding independent."""
    for k in range(PANEL):
        row = members[top + k]
        for r in range(top + PANEL if row < 0 else 0):
            panel[r, k] = 0.0
        for r in range(top + k + 1 if row >= 0 and errors[row, 1] > 0 else 0):
            panel[r, k] += errors[row, 1] * (members[r] >= 0 and site[members[r]] == site[row])
        panel[top + k, k] += errors[row, 0] if row >= 0 else 1.0


@subroutine
def _look_up_rows(members: Ints, top: int, lookup: Lookup, own: Ints, panel: Floats) -> None:
    for row in range(top, top + PANEL):
        note_member(lookup, members[row], own, row)
    for column in range(top + PANEL):
        for half in (0, PANEL // 2):
            store(panel, column * PANEL + half, eight_entries(lookup, own, column, 0, top + half))
    for k in range(PANEL):
        panel[top + k, k] += lookup.noise[members[top + k]]


@subroutine
def _sum_nodes(
    given: ByNodes,
    of_targets: tuple[Floats, Ints],
    ends: Ints,
    every: Ints,
    targets: Ints,
    served: int,
    starts: Ints,
    panel: Floats,
) -> None:
    """The covariances of a set, whose nodes are listed, with sixteen targets."""
    (records, offsets), (near, components, tables, packs, nodes, cross, run) = of_targets, given[5:]
    lanes, fields, count = lanes_of(records), records.shape[1], ends[-1]
    for shift in range(0, PANEL, lanes):
        slots = gather_nodes(records, offsets, targets[shift:], starts, packs, 0)
        if shift >= served:
            pass  # the surplus lanes repeat the earlier ones
        elif len(near) and slots > 1:
            merged_cross_covariances(
                nodes, every, near, count, packs, fields, slots, components, tables, run, cross
            )
        else:
            cross_covariances(
                nodes, every, count, packs, fields, (0, slots), components, tables, run, cross[0]
            )
        for r in range(len(ends) - 1):
            total = repeat(cross, 0.0)
            for node in range(ends[r], ends[r + 1]):
                total += load(cross, node * lanes)
            store(panel, r * PANEL + shift, total)


@inlined
def _whiten_data(members: Ints, data: Floats, first: int, factor: Floats, panel: Floats) -> None:
    for r in range(len(members)):
        for half in (0, PANEL // 2):
            own = load(data, max(members[r], 0) * data.shape[1] + first + half)
            store(panel, r * PANEL + half, own if members[r] >= 0 else repeat(panel, 0.0))
    solve_panel(factor, len(members), panel)


@subroutine
def _inner_products(panels: Floats, first: int, results: Floats) -> None:
    """Writes all 16 lanes: later targets overwrite the surplus, and `results` has room for it."""
    size, width, zero = panels.shape[1], results.shape[1], repeat(results, 0.0)
    a = b = zero
    for r in range(0, size * PANEL, PANEL):
        a, b = a + load(panels, r) * load(panels, r), b + load(panels, r + 8) * load(panels, r + 8)
    store(results, first, a)
    store(results, first + 8, b)
    for c in range(0, len(results) - 1, 4):
        zeros, steps = (
            (zero, zero, zero, zero),
            ((1 + c // PANEL) * size * PANEL + c % PANEL, 1, PANEL),
        )
        low, high = less_products((zeros, zeros), size, panels, 0, panels, steps)
        for n in range(min(4, len(results) - 1 - c)):
            store(results, (1 + c + n) * width + first, zero - low[n])
            store(results, (1 + c + n) * width + first + 8, zero - high[n])
