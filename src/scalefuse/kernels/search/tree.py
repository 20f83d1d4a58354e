"""A k-d tree over four scaled coordinates, whose points have ranks and sites.

Node n has children 2n and 2n + 1; the root is 1. `spans[n]` is (start, end) in the tree's order,
`boxes[n]` the lower and upper corners, and `labels[n]` the least rank and the site that all its
points share, or -1. SciPy's tree cannot search among the points ranked before a query.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel

ID, RANK, SITE = range(3)
"""A point's tags."""


@kernel
def build_tree(
    points: Floats, rank: Ints, site: Ints, order: Ints, spans: Ints, boxes: Floats, labels: Ints
) -> None:
    """Sort `points` and `order` in place, halving each node along its widest axis."""
    first_leaf = len(spans) // 2
    spans[1, 0], spans[1, 1] = 0, len(points)
    for node in range(1, len(spans)):
        start, end = spans[node, 0], spans[node, 1]
        widest, width = 0, -1.0
        for axis in range(4):
            low, high = np.inf, -np.inf
            for i in range(start, end):
                low = min(low, points[np.uint64(i), axis])
                high = max(high, points[np.uint64(i), axis])
            boxes[node, axis], boxes[node, 4 + axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        if node < first_leaf:
            middle = (start + end) // 2
            _select(points, order, widest, start, end - 1, middle)
            spans[2 * node, 0], spans[2 * node, 1] = start, middle
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, end
    for node in range(len(spans) - 1, 0, -1):
        if node < first_leaf:
            least, shared = min(labels[2 * node, 0], labels[2 * node + 1, 0]), labels[2 * node, 1]
            shared = shared if shared == labels[2 * node + 1, 1] else -1
        else:
            least, shared = rank[order[spans[node, 0]]], site[order[spans[node, 0]]]
            for i in range(spans[node, 0], spans[node, 1]):
                least = min(least, rank[order[i]])
                shared = shared if shared == site[order[i]] else -1
        labels[node, 0], labels[node, 1] = least, shared


@inlined
def _select(points: Floats, order: Ints, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection: nothing before `middle` is greater than anything from it on."""
    while low < high:
        pivot, i, j = points[middle, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for a in range(4):
                    points[i, a], points[j, a] = points[j, a], points[i, a]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@inlined
def squared_gap(boxes: Floats, node: int, points: Floats, i: int) -> float:
    total = 0.0
    for axis in range(4):
        value = points[np.uint64(i), axis]
        gap = max(
            boxes[np.uint64(node), axis] - value, value - boxes[np.uint64(node), 4 + axis], 0.0
        )
        total += gap * gap
    return total


@inlined
def squared_distance(points: Floats, i: int, others: Floats, j: int) -> float:
    total = 0.0
    for axis in range(4):
        gap = points[np.uint64(i), axis] - others[np.uint64(j), axis]
        total += gap * gap
    return total


@kernel
def points_in_boxes(
    points: Floats, spans: Ints, boxes: Floats, wanted: Floats, offsets: Ints, found: Ints
) -> None:
    """List the points from each box's lower corner up to, but not on, its upper corner.

    `offsets` is always filled, `found` as far as it has room. If it has none at all, only whether
    a box has any point is looked up.
    """
    first_leaf, stack, count = len(spans) // 2, np.empty(128, np.int64), 0
    for box in range(len(wanted)):
        offsets[box], stack[0], depth = count, 1, 1
        while depth and (len(found) or count == offsets[box]):
            depth -= 1
            node, meets = stack[depth], True
            for axis in range(4):
                meets &= boxes[node, 4 + axis] >= wanted[box, axis]
                meets &= boxes[node, axis] < wanted[box, 4 + axis]
            if meets and node < first_leaf:
                stack[depth], stack[depth + 1] = 2 * node + 1, 2 * node
                depth += 2
            elif meets:
                for i in range(spans[node, 0], spans[node, 1]):
                    inside = True
                    for axis in range(4):
                        inside &= wanted[box, axis] <= points[i, axis] < wanted[box, 4 + axis]
                    if count < len(found):
                        found[count] = i
                    count += inside
    offsets[len(wanted)] = count
