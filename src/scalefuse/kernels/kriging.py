"""Kriging by tile: the targets of a tile share one set of observations and one factorisation."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.cross_covariance import covariance_with_targets, scale_targets
from scalefuse.kernels.records import gather_nodes
from scalefuse.kernels.simd import lanes_of, load, repeat, store
from scalefuse.kernels.triangular import PANEL, factorise, solve_panel


@kernel
def krige_tiles(
    members: Ints,
    entries: Ints,
    values: Floats,
    scaled: Floats,
    offsets: Ints,
    site: Ints,
    data: Floats,
    tile_offsets: Ints,
    targets: Ints,
    target_records: Floats,
    target_offsets: Ints,
    target_site: Ints,
    site_variance: float,
    components: Floats,
    tables: Floats,
    factor: Floats,
    panels: Floats,
    packs: Floats,
    work: Floats,
    results: Floats,
) -> float:
    """For each target of each tile: `c' inv(K) c`, then `c' inv(K) data`. Returns the least pivot.

    Sets are padded to a multiple of 16. `panels` has one panel, and one more per 16 columns of
    `data`. A target shares `site_variance` with the observations of its own site.
    """
    size, lanes, fields = members.shape[1], lanes_of(scaled), target_records.shape[1]
    panel, spare, nodes = panels[0], work[: 4 * lanes], work[4 * lanes :]
    rows, starts = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    least_pivot = 1.0
    for tile in range(len(members)):
        least_pivot = min(least_pivot, factorise(entries[tile], values, size, factor, panel))
        for group in range(1, len(panels)):
            _whiten_data(members[tile], data, (group - 1) * PANEL, factor, panels[group])
        end = tile_offsets[tile + 1]
        for first in range(tile_offsets[tile], end, PANEL):
            for shift in range(0, PANEL, lanes):
                for k in range(lanes):
                    rows[k] = targets[min(first + shift + k, end - 1)]
                slots = gather_nodes(target_records, target_offsets, rows, starts, packs, 0)
                scale_targets(packs, fields, slots, components, nodes)
                for r in range(size):
                    row = members[tile, r]
                    if row < 0 or first + shift >= end:
                        store(panel, r * PANEL + shift, repeat(scaled, 0.0))
                        continue
                    pack = covariance_with_targets(
                        scaled, offsets, row, nodes, slots, components, tables, spare
                    )
                    store(panel, r * PANEL + shift, pack)
                    if site_variance > 0:
                        for k in range(lanes):
                            panel[r, shift + k] += site_variance * (
                                target_site[rows[k]] == site[row]
                            )
            solve_panel(factor, size, panel)
            _inner_products(panels, first, results)
    return least_pivot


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
