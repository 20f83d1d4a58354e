"""One record per node, holding all that a covariance needs of it."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.layout import (
    AMPLITUDE,
    GAIN,
    MIXING_COEFFICIENTS,
    OWNER,
    PATTERN_GAIN,
    PER_SQUARE_DAY,
    PROCESS,
    SITE,
    TIME,
    VARIANCE,
)
from scalefuse.kernels.simd import lanes_of, rows_to_packs


@kernel
def fill_records(
    nodes: Floats,
    offsets: Ints,
    source: Ints,
    site: Ints,
    origin: Floats,
    turn: Floats,
    standard: Floats,
    components: Floats,
    sources: Floats,
    records: Floats,
) -> None:
    """`nodes` has rows (x, y, z, time, weight, mixing terms). A last record stays weightless.

    The rows of `turn` are the records' axes in space.
    Records hold the terms less `standard[0]`, over `standard[1]`, so the mixing derivatives are
    by the coefficients of those standardised terms.
    """
    count = len(components)
    mixed = components.shape[1] > MIXING_COEFFICIENTS
    terms = nodes.shape[1] - 5
    share, deviation = np.ones(count), np.empty(count)
    process = process_count(components)
    for j in range(count):
        deviation[j] = np.sqrt(components[j, VARIANCE])
    for row in range(len(source)):
        gain = sources[source[row], GAIN]
        for node in range(offsets[row], offsets[row + 1]):
            x, y = nodes[node, 0] - origin[0], nodes[node, 1] - origin[1]
            z = nodes[node, 2] - origin[2]
            for axis in range(3):
                records[node, axis] = x * turn[axis, 0] + y * turn[axis, 1] + z * turn[axis, 2]
            records[node, TIME] = nodes[node, 3] - origin[3]
            records[node, SITE] = site[row]
            if mixed:
                _softmax(nodes, node, components, share, process)
                for j in range(count):
                    records[node, AMPLITUDE + count + j] = share[j]
                for k in range(terms):
                    term = (nodes[node, 5 + k] - standard[0, k]) / standard[1, k]
                    records[node, AMPLITUDE + 2 * count + k] = term
            for j in range(count):
                loading = gain if j < process else 1.0 * (components[j, OWNER] == source[row])
                if j < process and components[j, PER_SQUARE_DAY] == 0:
                    loading *= sources[source[row], PATTERN_GAIN]
                records[node, AMPLITUDE + j] = nodes[node, 4] * share[j] * deviation[j] * loading
    for field in range(records.shape[1]):
        records[len(nodes), field] = 0.0


@inlined
def process_count(components: Floats) -> int:
    count = 0
    for j in range(len(components)):
        count += components[j, OWNER] == PROCESS
    return count


@inlined
def _softmax(nodes: Floats, node: int, components: Floats, share: Floats, count: int) -> None:
    highest, total = -np.inf, 0.0
    for j in range(count):
        score = components[j, MIXING_COEFFICIENTS]
        for k in range(nodes.shape[1] - 5):
            score += components[j, MIXING_COEFFICIENTS + 1 + k] * nodes[node, 5 + k]
        share[j] = score
        highest = max(highest, score)
    for j in range(count):
        share[j] = np.exp(share[j] - highest)
        total += share[j]
    for j in range(count):
        share[j] = share[j] / total if share[j] > 1e-12 else 0.0  # avoids subnormal products


@subroutine
def gather_nodes(
    records: Floats, offsets: Ints, rows: Ints, starts: Ints, packs: Floats, first_slot: int
) -> int:
    """Put node i of `rows[k]` in lane k of slot `first_slot + i`; return the slots used.

    A slot is a pack for each field of a record. Short supports get weightless nodes.
    """
    lanes, fields = lanes_of(records), records.shape[1]
    fewest, most = len(records), 0
    for k in range(lanes):
        row = np.uint64(rows[k])
        count, starts[k] = offsets[row + np.uint64(1)] - offsets[row], offsets[row] * fields
        fewest, most = min(fewest, count), max(most, count)
    for i in range(most):
        if i >= fewest:
            for k in range(lanes):
                if offsets[rows[k]] + i >= offsets[rows[k] + 1]:
                    starts[k] = (len(records) - 1 - i) * fields
        for field in range(0, fields, lanes):
            slot = ((first_slot + i) * fields + field) * lanes
            rows_to_packs(records, starts, i * fields + field, packs, slot)
    return most
