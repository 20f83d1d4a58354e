"""Nearest neighbours among the points ranked before a query, one tree after another.

A node stands for its eight descendants three levels down, which are tested at once, as are a leaf's
points. Those within reach wait in a pool, and join the list together.
"""

from typing import Any, NamedTuple

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel, subroutine
from scalefuse.kernels.search.lists import Pool, farthest_of_site, merge, new_pool
from scalefuse.kernels.search.tree import RANK, SITE, squared_gap
from scalefuse.kernels.simd import (
    element,
    lanes_at_most,
    lanes_below,
    larger,
    load,
    lowest_bit,
    repeat,
    store,
    unfused_product,
)

LANES, LEAF_POINTS = 8, 64
"""At most; each has a bit of one number."""
_MOST_WAITING = 128
_FINITE = float(np.finfo(np.float64).max)
_BEYOND_THE_LAST = 1.5
"""A query first looks so far, in squares of the reach of the one before it."""
_ROUNDING = 1e-6


class Columns(NamedTuple):
    """A tree with its tables transposed, and each row padded by a leaf's worth."""

    points: Floats
    tags: Ints
    spans: Ints
    boxes: Floats
    labels: Ints


@kernel
def box_is_needed(
    boxes: Floats, box: int, least_rank: int, queries: Floats, limits: Ints, distances: Floats
) -> bool:
    """Whether a box could hold a point that improves any query's list."""
    for q in range(len(queries)):
        if least_rank < limits[q] and squared_gap(boxes, box, queries, q) <= distances[q, -1]:
            return True
    return False


@kernel
def improve_nearest(
    tree: Columns, queries: Floats, limits: Ints, per_site: int, distances: Floats, found: Ints
) -> None:
    """Merge this tree's points into each query's list; at most `per_site` may share a site.

    `found[q]` has rows of ids, ranks and sites, nearest first, and `distances[q]` is squared,
    infinite in empty slots. Ties go to the lower rank, so the lists do not depend on how the points
    are split into trees.
    """
    wanted, root, guess, last = distances.shape[1], tree.boxes.T[1:2].copy(), np.inf, np.inf
    pool = new_pool(wanted, min(3 * wanted, _MOST_WAITING) + LEAF_POINTS, per_site)
    stack, gaps = np.empty(256, np.int64), np.empty(256 + LEAF_POINTS)
    for q in range(len(queries)):
        bound = distances[q, wanted - 1]
        if squared_gap(root, 0, queries, q) > bound or tree.labels[0, 1] >= limits[q]:
            continue
        inner, outer = -1.0, guess if 2 * guess < bound else bound
        while inner < bound:
            ring = inner, outer
            _search_ring(
                tree, queries[q], limits[q], ring, pool, stack, gaps, distances[q], found[q]
            )
            bound = distances[q, wanted - 1]
            inner, outer = outer, bound
        is_steady = abs(bound - last) < _ROUNDING * bound
        guess, last = bound * (1 + _ROUNDING if is_steady else _BEYOND_THE_LAST), bound


@subroutine
def _search_ring(
    tree: Columns,
    query: Floats,
    limit: int,
    ring: tuple[float, float],
    pool: Pool,
    stack: Ints,
    gaps: Floats,
    nearest: Floats,
    lists: Ints,
) -> None:
    """Among the points beyond the first squared distance, and within the second."""
    (inner, outer), wanted = ring, len(nearest)
    first_leaf = (tree.spans.shape[1] - LEAF_POINTS) // 2
    filled = wanted if nearest[wanted - 1] < np.inf else _count_finite(nearest)
    is_capped, top = pool.per_site < wanted, first_leaf
    own = len(stack)  # beyond the stack's, `gaps` has room for those of one node or leaf
    is_guessed = outer < nearest[wanted - 1]  # then the reach will hardly shrink
    while top > LANES:
        top //= LANES
    if is_capped:
        merge(pool, 0, tree.tags, filled, nearest, lists)
    stack[0], gaps[0], depth, waiting = 0, 0.0, 1, 0  # node 0 stands for the `top` level
    while depth:
        depth -= 1
        node, gap = element(stack, depth), element(gaps, depth)
        if gap > outer:
            continue
        if is_capped and node and gap > farthest_of_site(pool, tree.labels[1, node], nearest):
            continue
        if node < first_leaf:
            first, squares = LANES * node if node else top, repeat(gaps, 0.0)
            for axis in range(4):
                low = load(tree.boxes, axis * tree.boxes.shape[1] + first) - query[axis]
                high = query[axis] - load(tree.boxes, (4 + axis) * tree.boxes.shape[1] + first)
                apart = larger(larger(low, high), 0.0)
                squares += unfused_product(apart, apart)
            near = lanes_at_most(squares, outer) & lanes_below(tree.labels, first, limit)
            near &= -1 if node else (1 << top) - 1
            store(gaps, own, squares)
            lowest = depth if is_capped or not is_guessed else own
            while near:  # the nearest ends on top
                k, slot = lowest_bit(near), depth
                gap = element(gaps, own + k)
                while slot > lowest and element(gaps, slot - 1) < gap:
                    to, slot = np.uint64(slot), slot - 1
                    stack[to], gaps[to] = element(stack, slot), element(gaps, slot)
                stack[np.uint64(slot)], gaps[np.uint64(slot)] = first + k, gap
                depth, near = depth + 1, near & (near - 1)
            continue
        start, near = element(tree.spans, node), 0
        size = element(tree.spans, tree.spans.shape[1] + node) - start
        for shift in range(0, size, LANES):
            squares = _squared_distances(tree.points, start + shift, query)
            within = lanes_at_most(squares, min(outer, _FINITE)) & ~lanes_at_most(squares, inner)
            earlier = lanes_below(tree.tags, RANK * tree.tags.shape[1] + start + shift, limit)
            near |= (within & earlier) << shift
            store(gaps, own + shift, squares)
        near &= ~(-2 << (size - 1))
        while near:
            k, near = lowest_bit(near), near & (near - 1)
            distance, to = element(gaps, own + k), np.uint64(waiting)
            pool.waiting_distances[to], pool.waiting[to] = distance, start + k
            site = element(tree.tags, SITE * tree.tags.shape[1] + start + k) if is_capped else -1
            waiting += distance <= farthest_of_site(pool, site, nearest)
        would_bound = outer == np.inf and waiting > max(wanted - filled, wanted // 4)
        if would_bound or waiting + LEAF_POINTS > len(pool.waiting):
            filled, waiting = merge(pool, waiting, tree.tags, filled, nearest, lists), 0
            outer = min(outer, nearest[wanted - 1])
    if waiting:
        merge(pool, waiting, tree.tags, filled, nearest, lists)


@inlined
def _count_finite(ascending: Floats) -> int:
    count = 0
    while ascending[count] < np.inf:
        count += 1
    return count


@inlined
def _squared_distances(points: Floats, first: int, query: Floats) -> Any:
    """Unfused, so that every processor finds the same ties."""
    squares = repeat(points, 0.0)
    for axis in range(4):
        apart = load(points, axis * points.shape[1] + first) - query[axis]
        squares += unfused_product(apart, apart)
    return squares
