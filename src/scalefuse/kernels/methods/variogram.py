"""Loops over pairs of points and pairs of nodes, for variograms and kriging."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel

_RUN = 1024


@kernel
def bin_point_pairs(
    rows: Ints,
    points: Floats,
    first: Floats,
    second: Floats,
    edges: Floats,
    headings: Floats,
    least_cosine: float,
    robust: bool,
) -> Floats:
    """Per bin `lower < h <= upper`: pairs, summed distance, summed product of differences.

    `points` has a row for each axis, and is sorted by the first. Each of `rows` pairs with the
    later points. With `headings` (a unit vector per point), only pairs along them count. If
    `robust`, the roots of the absolute differences are summed instead.
    """
    xs, ys, zs = points[0], points[1], points[2]
    bins, low, cutoff = len(edges) - 1, edges[0], edges[-1]
    sums, per_metre = np.zeros((bins, 3)), bins / (cutoff - low)
    lengths, near = np.empty(_RUN), np.empty(_RUN, np.uint32)
    for i in rows:
        start = i + 1
        while start < len(xs) and xs[start] - xs[i] <= cutoff * (1 + 1e-9):
            run = slice(start, min(start + _RUN, len(xs)))
            x, y, z, one, other = xs[run], ys[run], zs[run], first[run], second[run]
            # Three short loops: the first is vectorised, and the second has no branch to guess.
            for j in range(len(x)):
                dx, dy, dz = x[j] - xs[i], y[j] - ys[i], z[j] - zs[i]
                lengths[j] = np.sqrt(dx * dx + dy * dy + dz * dz)
            count = 0
            for j in range(len(x)):
                near[count] = j
                count += (lengths[j] > low) & (lengths[j] <= cutoff)
            for found in range(count):
                j = near[found]
                h = lengths[j]
                if len(headings):
                    ux = headings[i, 0] + headings[start + j, 0]
                    uy = headings[i, 1] + headings[start + j, 1]
                    uz = headings[i, 2] + headings[start + j, 2]
                    along = (x[j] - xs[i]) * ux + (y[j] - ys[i]) * uy + (z[j] - zs[i]) * uz
                    if along * along < (least_cosine * h) ** 2 * (ux * ux + uy * uy + uz * uz):
                        continue
                k = min(int((h - low) * per_metre), bins - 1)
                while h <= edges[k]:
                    k -= 1
                while h > edges[k + 1]:
                    k += 1
                sums[k, 0] += 1
                sums[k, 1] += h
                apart = first[i] - one[j]
                sums[k, 2] += np.sqrt(abs(apart)) if robust else apart * (second[i] - other[j])
            start += _RUN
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
