"""Kriging by tile: the targets of a tile share one set of observations and one factorisation."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.covariance.cross_covariance import cross_covariances, list_nodes
from scalefuse.kernels.covariance.merging import merged_cross_covariances
from scalefuse.kernels.covariance.records import gather_nodes
from scalefuse.kernels.kriging.triangular import PANEL, factorise, solve_panel, solve_transposed
from scalefuse.kernels.simd import lanes_of, load, repeat, store


@kernel
def krige_tiles(
    members: Ints,
    seen: Ints,
    entries: Ints,
    values: Floats,
    records: Floats,
    offsets: Ints,
    site: Ints,
    place: Ints,
    data: Floats,
    tile_offsets: Ints,
    targets: Ints,
    fades: Floats,
    target_records: Floats,
    target_offsets: Ints,
    target_site: Ints,
    site_variance: float,
    near: Ints | None,
    components: Floats,
    tables: Floats,
    factor: Floats,
    panels: Floats,
    packs: Floats,
    nodes: Floats,
    cross: Floats,
    run: Floats,
    results: Floats,
    effects: Floats,
    of_effects: Floats,
) -> float:
    """For each target of each tile: `c' inv(K) c`, then `c' inv(K) data`. Returns the least pivot.

    `seen` has the rows whose nodes the targets meet: the members, or their stand-ins.
    Sets are padded to a multiple of 16. A target shares `site_variance` with the observations of
    its own site. `panels` has one panel, and one more per 16 columns of `data`; `nodes` has room
    for a set's nodes, and each of the two rows of `cross` a pack for each of them. With room
    for their numbers in `near`, targets are merged to one node where they are far away.

    `effects` has a row of whole panels for each `place`. A target's row `of_effects` receives what
    its kriging weights make of them, times its `fades` in each tile.
    """
    size, lanes, fields = members.shape[1], lanes_of(records), records.shape[1]
    panel = panels[0]
    rows, starts = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    ends = np.zeros(size + 1, np.int64)
    every = np.arange(len(nodes))
    least_pivot = 1.0
    places, slot = np.empty(size, np.int64), np.zeros(len(effects), np.int64)
    by_place = np.empty((size, PANEL))
    for tile in range(len(members)):
        own = members[tile]
        least_pivot = min(least_pivot, factorise(entries[tile], values, size, factor, panel))
        for group in range(1, len(panels)):
            _whiten_data(own, data, (group - 1) * PANEL, factor, panels[group])
        list_nodes(seen[tile], records, offsets, nodes, ends)
        end = tile_offsets[tile + 1]
        for first in range(tile_offsets[tile], end, PANEL):
            for shift in range(0, PANEL, lanes):
                for k in range(lanes):
                    rows[k] = targets[min(first + shift + k, end - 1)]
                slots = gather_nodes(target_records, target_offsets, rows, starts, packs, 0)
                if first + shift >= end:
                    pass  # the surplus lanes repeat the earlier ones
                elif near is not None and len(near) and slots > 1:
                    merged_cross_covariances(
                        nodes,
                        every,
                        near,
                        ends[size],
                        packs,
                        fields,
                        slots,
                        components,
                        tables,
                        run,
                        cross,
                    )
                else:
                    cross_covariances(
                        nodes,
                        every,
                        ends[size],
                        packs,
                        fields,
                        (0, slots),
                        components,
                        tables,
                        run,
                        cross[0],
                    )
                for r in range(size):
                    total = repeat(cross, 0.0)
                    for node in range(ends[r], ends[r + 1]):
                        total += load(cross, node * lanes)
                    store(panel, r * PANEL + shift, total)
                    if site_variance > 0 and own[r] >= 0:
                        for k in range(lanes):
                            panel[r, shift + k] += site_variance * (
                                target_site[rows[k]] == site[own[r]]
                            )
            solve_panel(factor, size, panel)
            _inner_products(panels, first, results)
            if len(effects):
                solve_transposed(factor, size, panel)
                count = _sum_by_place(own, place, panel, slot, places, by_place)
                for k in range(min(PANEL, end - first)):
                    summed = of_effects[targets[first + k]]
                    _add_effects(places, count, by_place, k, fades[first + k], effects, summed)
    return least_pivot


@subroutine
def _sum_by_place(
    members: Ints, place: Ints, panel: Floats, slot: Ints, places: Ints, by_place: Floats
) -> int:
    """Returns how many `places` the members have; `slot` receives each one's position there."""
    count = 0
    for r in range(len(members)):
        own = place[members[r]] if members[r] >= 0 else -1
        if own < 0:
            continue
        if slot[own] >= count or places[slot[own]] != own:
            slot[own], places[count] = count, own
            for k in range(PANEL):
                by_place[count, k] = 0.0
            count += 1
        for k in range(PANEL):
            by_place[slot[own], k] += panel[r, k]
    return count


@subroutine
def _add_effects(
    places: Ints, count: int, weights: Floats, k: int, fade: float, effects: Floats, total: Floats
) -> None:
    width, half = effects.shape[1], PANEL // 2
    for column in range(0, width, PANEL):
        low = high = repeat(effects, 0.0)
        for n in range(count):
            first, weight = places[np.uint64(n)] * width + column, weights[np.uint64(n), k]
            low += load(effects, first) * weight
            high += load(effects, first + half) * weight
        store(total, column, load(total, column) + low * fade)
        store(total, column + half, load(total, column + half) + high * fade)


@inlined
def _whiten_data(members: Ints, data: Floats, first: int, factor: Floats, panel: Floats) -> None:
    for r in range(len(members)):
        for c in range(PANEL):
            used = members[r] >= 0 and first + c < data.shape[1]
            panel[r, c] = data[members[r], first + c] if used else 0.0
    solve_panel(factor, len(members), panel)


@inlined
def _inner_products(panels: Floats, first: int, results: Floats) -> None:
    """Writes all 16 lanes: later targets overwrite the surplus, and `results` has room for it."""
    for c in range(len(results)):
        a = b = repeat(results, 0.0)
        for r in range(panels.shape[1]):
            low, high = load(panels, r * PANEL), load(panels, r * PANEL + 8)
            if c == 0:
                a, b = a + low * low, b + high * high
            else:
                entry = panels[np.uint64(1 + (c - 1) // PANEL), r, np.uint64((c - 1) % PANEL)]
                a, b = a + low * entry, b + high * entry
        store(results, c * results.shape[1] + first, a)
        store(results, c * results.shape[1] + first + 8, b)
