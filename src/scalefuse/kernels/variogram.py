"""Loops over pairs of points and pairs of nodes, for variograms and kriging."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel


@kernel
def bin_point_pairs(
    rows: Ints,
    points: Floats,
    first: Floats,
    second: Floats,
    edges: Floats,
    headings: Floats,
    least_cosine: float,
) -> Floats:
    """Per bin `lower < h <= upper`: pairs, summed distance, summed product of differences.

    Each of `rows` pairs with the later points, which are sorted by their first coordinate.
    With `headings` (a unit vector per point), only pairs that lie along them count.
    """
    bins = len(edges) - 1
    sums = np.zeros((bins, 3))
    cutoff, per_metre = edges[-1], bins / (edges[-1] - edges[0])
    ends = np.searchsorted(points[:, 0], points[rows, 0] + cutoff * (1 + 1e-9), side="right")
    for row, i in enumerate(rows):
        x, y, z = points[i]
        for j in range(i + 1, ends[row]):
            dx, dy, dz = points[j, 0] - x, points[j, 1] - y, points[j, 2] - z
            h = np.sqrt(dx * dx + dy * dy + dz * dz)
            if h > cutoff or h <= edges[0]:
                continue
            if len(headings):
                ux = headings[i, 0] + headings[j, 0]
                uy = headings[i, 1] + headings[j, 1]
                uz = headings[i, 2] + headings[j, 2]
                length = np.sqrt(ux * ux + uy * uy + uz * uz)
                if abs(dx * ux + dy * uy + dz * uz) < least_cosine * h * length:
                    continue
            k = min(int((h - edges[0]) * per_metre), bins - 1)
            while h <= edges[k]:
                k -= 1
            while h > edges[k + 1]:
                k += 1
            sums[k, 0] += 1
            sums[k, 1] += h
            sums[k, 2] += (first[i] - first[j]) * (second[i] - second[j])
    return sums


@kernel
def node_pairs(
    left: tuple[Ints, Floats, Floats],
    right: tuple[Ints, Floats, Floats],
    left_rows: Ints,
    right_rows: Ints,
    total: int,
) -> tuple[Floats, Floats]:
    """Distance and weight of every pair of nodes, for one pair of supports after another.

    `left` and `right` are offsets, node positions and node weights.
    """
    (left_offsets, a, a_weight), (right_offsets, b, b_weight) = left, right
    distance, weight = np.empty(total), np.empty(total)
    at = 0
    for pair in range(len(left_rows)):
        one, other = left_rows[pair], right_rows[pair]
        for i in range(left_offsets[one], left_offsets[one + 1]):
            for j in range(right_offsets[other], right_offsets[other + 1]):
                dx, dy, dz = a[i, 0] - b[j, 0], a[i, 1] - b[j, 1], a[i, 2] - b[j, 2]
                distance[at] = np.sqrt(dx * dx + dy * dy + dz * dz)
                weight[at] = a_weight[i] * b_weight[j]
                at += 1
    return distance, weight
