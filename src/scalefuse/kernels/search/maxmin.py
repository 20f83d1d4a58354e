"""Exact maximum-minimum-distance ordering."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.search.tree import squared_distance, squared_gap


@kernel
def order_maxmin(
    points: Floats, rank: Ints, spans: Ints, boxes: Floats, first: int, order: Ints
) -> None:
    """From `first`, take each time the point farthest from those taken; ties go to the lower rank.

    Every node of the tree knows its farthest point, so the root names the next one, and a node
    is entered only if the new point can come nearer to it than that.
    """
    first_leaf = len(spans) // 2
    clearance = np.full(len(points), np.inf)
    farthest = np.empty(len(spans), np.int64)
    for node in range(1, len(spans)):
        farthest[node] = spans[node, 0]
    visited = np.empty(len(spans), np.int64)
    latest = first
    for step in range(len(points)):
        order[step] = latest
        visited[0], count, position = 1, 1, 0
        while position < count:
            node = visited[position]
            position += 1
            if node < first_leaf:
                for child in range(2 * node, 2 * node + 2):
                    visited[count] = child
                    count += squared_gap(boxes, child, points, latest) <= clearance[farthest[child]]
        clearance[latest] = -1.0
        for position in range(count - 1, -1, -1):
            node = visited[position]
            if node < first_leaf:
                best = _farther(clearance, rank, farthest[2 * node], farthest[2 * node + 1])
            else:
                best = spans[node, 0]
                for i in range(spans[node, 0], spans[node, 1]):
                    clearance[i] = min(clearance[i], squared_distance(points, i, points, latest))
                    best = _farther(clearance, rank, best, i)
            farthest[node] = best
        latest = farthest[1]


@inlined
def _farther(clearance: Floats, rank: Ints, i: int, j: int) -> int:
    one, other = np.uint64(i), np.uint64(j)
    tied = (clearance[one] == clearance[other]) & (rank[one] <= rank[other])
    return i if (clearance[one] > clearance[other]) | tied else j
