"""Covariance of observations with a pack of targets."""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined
from scalefuse.kernels.correlation import correlation
from scalefuse.kernels.simd import lanes_of, load, repeat, sqrt, store


@inlined
def scale_targets(
    packs: Floats, fields: int, slots: int, components: Floats, nodes: Floats
) -> None:
    """Five packs per component and node: coordinates in that component's ranges, and amplitude."""
    lanes = lanes_of(packs)
    for j in range(len(components)):
        for i in range(slots):
            record, node = i * fields * lanes, (j * slots + i) * 5 * lanes
            y = load(packs, record + at.Y * lanes)
            store(
                nodes, node, load(packs, record) * components[j, at.XX] + y * components[j, at.XY]
            )
            store(nodes, node + lanes, y * components[j, at.YY])
            store(
                nodes, node + 2 * lanes, load(packs, record + at.Z * lanes) * components[j, at.ZZ]
            )
            store(
                nodes,
                node + 3 * lanes,
                load(packs, record + at.TIME * lanes) * components[j, at.TT],
            )
            store(nodes, node + 4 * lanes, load(packs, record + (at.AMPLITUDE + j) * lanes))


@inlined
def covariance_with_targets(
    scaled: Floats,
    offsets: Ints,
    row: int,
    nodes: Floats,
    slots: int,
    components: Floats,
    tables: Floats,
    spare: Floats,
) -> Any:
    """`scaled[j, node]` is an observation's node, laid out like the targets' `nodes`."""
    total = repeat(scaled, 0.0)
    for j in range(len(components)):
        family = int(components[j, at.FAMILY])
        if family == at.EXPONENTIAL:  # compiled apart, with no choice left in the loop
            total += _sum(scaled, offsets, row, nodes, slots, j, at.EXPONENTIAL, tables[j], spare)
        else:
            total += _sum(scaled, offsets, row, nodes, slots, j, family, tables[j], spare)
    return total


@inlined
def _sum(
    scaled: Floats,
    offsets: Ints,
    row: int,
    nodes: Floats,
    slots: int,
    j: int,
    family: int,
    table: Floats,
    spare: Floats,
) -> Any:
    lanes, total = lanes_of(scaled), repeat(scaled, 0.0)
    for i in range(slots):
        node = (j * slots + i) * 5 * lanes
        x, y = load(nodes, node), load(nodes, node + lanes)
        z, t = load(nodes, node + 2 * lanes), load(nodes, node + 3 * lanes)
        inner = repeat(scaled, 0.0)
        for k in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            dx, dy = x - scaled[j, k, 0], y - scaled[j, k, 1]
            dz, dt = z - scaled[j, k, 2], t - scaled[j, k, 3]
            rho = correlation(sqrt(dx * dx + dy * dy + dz * dz + dt * dt), family, table, spare)[0]
            inner += rho * scaled[j, k, 4]
        total += inner * load(nodes, node + 4 * lanes)
    return total
