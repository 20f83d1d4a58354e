"""Covariance of pairs of supports and its derivatives, a pack of pairs at a time."""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels import layout as at
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.correlation import correlation
from scalefuse.kernels.records import gather_nodes
from scalefuse.kernels.simd import lanes_of, load, packs_to_rows, repeat, sqrt, store


@kernel
def pair_covariances(
    order: Ints,
    left: Ints,
    right: Ints,
    records: Floats,
    offsets: Ints,
    source: Ints,
    site: Ints,
    noise: Floats,
    components: Floats,
    tables: Floats,
    sources: Floats,
    component_columns: Ints,
    source_columns: Ints,
    values: Floats,
    jacobian: Floats,
    packs: Floats,
    work: Floats,
) -> None:
    """Fill `values` and, if it has columns, `jacobian`, for the pairs in `order`.

    The covariance is that of observations: it includes gains, site offsets and `noise`. For the
    two largest supports, `packs` needs a pack per field of each node, and `work` needs
    4 + components packs per node, then one per column of the Jacobian, then 4 more.
    """
    lanes, fields, columns = lanes_of(records), records.shape[1], jacobian.shape[1]
    count = len(components)
    spare, sums = work[: 4 * lanes], work[4 * lanes : (4 + columns) * lanes]
    nodes = work[(4 + columns) * lanes :]
    small, large, starts = (
        np.empty(lanes, np.int64),
        np.empty(lanes, np.int64),
        np.empty(lanes, np.int64),
    )
    values[0], values[1] = 0.0, 1.0
    for column in range(columns):
        jacobian[0, column] = jacobian[1, column] = 0.0

    for first in range(0, len(order), lanes):
        for k in range(lanes):
            pair = order[min(first + k, len(order) - 1)]
            a, b = left[pair], right[pair]
            swap = offsets[a + 1] - offsets[a] > offsets[b + 1] - offsets[b]
            small[k], large[k] = (b, a) if swap else (a, b)
        split = gather_nodes(records, offsets, small, starts, packs, 0)
        end = split + gather_nodes(records, offsets, large, starts, packs, split)
        total = repeat(records, 0.0)
        for column in range(columns):
            store(sums, column * lanes, total)
        for j in range(count):
            _scale_nodes(packs, fields, end, components, j, nodes)
            family = int(components[j, at.FAMILY])
            if columns:
                total += _sum_with_derivatives(
                    packs,
                    fields,
                    nodes,
                    split,
                    end,
                    components,
                    j,
                    tables[j],
                    spare,
                    component_columns,
                    sums,
                )
            elif family == at.EXPONENTIAL:  # compiled apart, with no choice left in the loop
                total += _sum(
                    packs, fields, nodes, split, end, count, j, at.EXPONENTIAL, tables[j], spare
                )
            else:
                total += _sum(packs, fields, nodes, split, end, count, j, family, tables[j], spare)
        if columns:
            _mixing_derivatives(packs, fields, nodes, end, components, component_columns, sums)
        store(spare, 0, total)

        for k in range(lanes):
            pair, a, b = order[min(first + k, len(order) - 1)], small[k], large[k]
            value = np.float64(spare[k])
            if columns:
                _source_derivatives(value, a, b, source, site, sources, source_columns, sums, k)
            if site[a] == site[b]:
                value += sources[source[a], at.SITE_VARIANCE] + (noise[a] if a == b else 0.0)
            values[pair], starts[k] = value, pair * columns
        for column in range(0, columns, lanes):
            packs_to_rows(jacobian, starts, column, sums, column * lanes)


@inlined
def _scale_nodes(
    packs: Floats, fields: int, end: int, components: Floats, j: int, nodes: Floats
) -> None:
    """Coordinates in component j's ranges, and a cleared sum, for each node."""
    lanes = lanes_of(packs)
    for i in range(end):
        record, node = i * fields * lanes, i * (4 + len(components)) * lanes
        y = load(packs, record + at.Y * lanes)
        store(nodes, node, load(packs, record) * components[j, at.XX] + y * components[j, at.XY])
        store(nodes, node + lanes, y * components[j, at.YY])
        store(nodes, node + 2 * lanes, load(packs, record + at.Z * lanes) * components[j, at.ZZ])
        store(nodes, node + 3 * lanes, load(packs, record + at.TIME * lanes) * components[j, at.TT])
        store(nodes, node + (4 + j) * lanes, repeat(packs, 0.0))


@inlined
def _coordinates(nodes: Floats, node: int) -> tuple[Any, Any, Any, Any]:
    lanes = lanes_of(nodes)
    x, y = load(nodes, node), load(nodes, node + lanes)
    return x, y, load(nodes, node + 2 * lanes), load(nodes, node + 3 * lanes)


@inlined
def _sum(
    packs: Floats,
    fields: int,
    nodes: Floats,
    split: int,
    end: int,
    count: int,
    j: int,
    family: int,
    table: Floats,
    spare: Floats,
) -> Any:
    lanes, total = lanes_of(packs), repeat(packs, 0.0)
    for i in range(split):
        x, y, z, t = _coordinates(nodes, i * (4 + count) * lanes)
        inner = repeat(packs, 0.0)
        for k in range(split, end):
            dx, dy, dz, dt = _coordinates(nodes, k * (4 + count) * lanes)
            dx, dy, dz, dt = dx - x, dy - y, dz - z, dt - t
            rho = correlation(sqrt(dx * dx + dy * dy + dz * dz + dt * dt), family, table, spare)[0]
            inner += rho * load(packs, (k * fields + at.AMPLITUDE + j) * lanes)
        total += inner * load(packs, (i * fields + at.AMPLITUDE + j) * lanes)
    return total


@inlined
def _sum_with_derivatives(
    packs: Floats,
    fields: int,
    nodes: Floats,
    split: int,
    end: int,
    components: Floats,
    j: int,
    table: Floats,
    spare: Floats,
    columns: Ints,
    sums: Floats,
) -> Any:
    """Also leaves each node's correlation with the other support, for the mixing derivatives."""
    lanes, stride = lanes_of(packs), (4 + len(components)) * lanes_of(packs)
    family, anisotropic = int(components[j, at.FAMILY]), columns[j, at.BY_STRETCH] >= 0
    total = by_range = by_time_range = by_stretch = by_shear = by_smoothness = repeat(packs, 0.0)
    for i in range(split):
        x, y, z, t = _coordinates(nodes, i * stride)
        own = load(packs, (i * fields + at.AMPLITUDE + j) * lanes)
        inner = repeat(packs, 0.0)
        for k in range(split, end):
            dx, dy, dz, dt = _coordinates(nodes, k * stride)
            dx, dy, dz, dt = dx - x, dy - y, dz - z, dt - t
            in_space, in_time = dx * dx + dy * dy + dz * dz, dt * dt
            rho, slope, change = correlation(sqrt(in_space + in_time), family, table, spare)
            other = load(packs, (k * fields + at.AMPLITUDE + j) * lanes)
            inner += rho * other
            slot = k * stride + (4 + j) * lanes
            store(nodes, slot, load(nodes, slot) + rho * own)
            slope *= own * other
            by_range += slope * in_space
            by_time_range += slope * in_time
            if anisotropic:
                by_stretch += slope * (dy * dy - dx * dx)
                by_shear -= slope * dx * dy
            if family == at.TABULATED:
                by_smoothness += change * own * other
        store(nodes, i * stride + (4 + j) * lanes, inner)
        total += inner * own
    by_shear *= components[j, at.XX] / components[j, at.YY]
    _put(sums, columns[j, at.BY_VARIANCE], total)
    _put(sums, columns[j, at.BY_RANGE], by_range)
    _put(sums, columns[j, at.BY_TIME_RANGE], by_time_range)
    _put(sums, columns[j, at.BY_STRETCH], by_stretch)
    _put(sums, columns[j, at.BY_SHEAR], by_shear)
    _put(sums, columns[j, at.BY_SMOOTHNESS], by_smoothness)
    return total


@inlined
def _put(sums: Floats, column: int, pack: Any) -> None:
    if column >= 0:
        store(sums, column * lanes_of(sums), pack)


@inlined
def _mixing_derivatives(
    packs: Floats,
    fields: int,
    nodes: Floats,
    end: int,
    components: Floats,
    columns: Ints,
    sums: Floats,
) -> None:
    """A node's amplitude l changes with score j as `amplitude_l * ([l == j] - weight_j)`."""
    lanes, count = lanes_of(packs), len(components)
    terms = components.shape[1] - at.MIXING_COEFFICIENTS - 1
    if terms < 0:
        return
    for i in range(end):
        record, node = (i * fields + at.AMPLITUDE) * lanes, (i * (4 + count) + 4) * lanes
        whole = repeat(packs, 0.0)
        for j in range(count):
            whole += load(packs, record + j * lanes) * load(nodes, node + j * lanes)
        for j in range(count):
            start = columns[j, at.BY_MIXING] * lanes
            if start < 0:
                continue
            by_score = load(packs, record + j * lanes) * load(nodes, node + j * lanes)
            by_score -= whole * load(packs, record + (count + j) * lanes)
            store(sums, start, load(sums, start) + by_score)
            for k in range(terms):
                slot, term = start + (k + 1) * lanes, load(packs, record + (2 * count + k) * lanes)
                store(sums, slot, load(sums, slot) + by_score * term)


@inlined
def _source_derivatives(
    value: float,
    a: int,
    b: int,
    source: Ints,
    site: Ints,
    sources: Floats,
    columns: Ints,
    sums: Floats,
    k: int,
) -> None:
    lanes = lanes_of(sums)
    for owner in (source[a], source[b]):
        if columns[owner, at.GAIN] >= 0:
            sums[columns[owner, at.GAIN] * lanes + k] += value / sources[owner, at.GAIN]
    if site[a] == site[b]:
        if columns[source[a], at.SITE_VARIANCE] >= 0:
            sums[columns[source[a], at.SITE_VARIANCE] * lanes + k] = 1.0
        if a == b and columns[source[a], at.ERROR_VARIANCE] >= 0:
            sums[columns[source[a], at.ERROR_VARIANCE] * lanes + k] = 1.0
