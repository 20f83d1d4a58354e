"""Nearest neighbours among the points ranked before a query, one tree after another."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.search.tree import squared_distance, squared_gap
from scalefuse.kernels.simd import load, store

ID, RANK, SITE = range(3)
_PACK = 8
"""Long lists are shifted so many slots at a time."""
_GOLDEN = 0x61C8864680B583EB
"""For Fibonacci hashing."""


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
    points: Floats,
    tags: Ints,
    spans: Ints,
    boxes: Floats,
    labels: Ints,
    queries: Floats,
    limits: Ints,
    per_site: int,
    distances: Floats,
    found: Ints,
) -> None:
    """Merge this tree's points into each query's list; at most `per_site` may share a site.

    `tags` has rows (id, rank, site). `found[q]` has the same three as rows, nearest first, and
    `distances[q]` is squared, infinite in empty slots. Ties go to the lower rank, so the lists do
    not depend on how the points are split into trees.
    """
    wanted, first_leaf = distances.shape[1], len(spans) // 2
    stack, gaps = np.empty(128, np.int64), np.empty(128)
    capped = per_site < wanted
    for q in range(len(queries)):
        stack[0], gaps[0], depth = 1, squared_gap(boxes, 1, queries, q), 1
        if gaps[0] > distances[q, wanted - 1]:  # as for most queries, and views cost more than this
            continue
        limit, nearest, lists = limits[q], distances[q], found[q]
        bound = nearest[wanted - 1]
        count = wanted if bound < np.inf else np.searchsorted(nearest, np.inf)
        while depth:
            depth -= 1
            node = stack[depth]
            if gaps[depth] > bound:
                continue
            if capped and labels[node, 1] >= 0:
                worst = _worst_if_full(lists, count, labels[node, 1], per_site)
                if worst >= 0 and gaps[depth] > nearest[worst]:
                    continue
            if node < first_leaf:
                near, far = 2 * node, 2 * node + 1
                near_gap = squared_gap(boxes, near, queries, q)
                far_gap = squared_gap(boxes, far, queries, q)
                if far_gap < near_gap:
                    near, far, near_gap, far_gap = far, near, far_gap, near_gap
                stack[depth], gaps[depth] = far, far_gap
                depth += labels[far, 0] < limit
                stack[depth], gaps[depth] = near, near_gap
                depth += labels[near, 0] < limit
                continue
            for i in range(np.uint64(spans[node, 0]), np.uint64(spans[node, 1])):
                distance, rank = squared_distance(points, i, queries, q), tags[i, RANK]
                if (distance > bound) | (rank >= limit):
                    continue
                slot = _worst_if_full(lists, count, tags[i, SITE], per_site) if capped else -1
                if slot < 0:
                    slot, count = min(count, wanted - 1), min(count + 1, wanted)
                if not _precedes(distance, rank, nearest, lists, slot):
                    continue
                while slot >= _PACK and _precedes(distance, rank, nearest, lists, slot - _PACK):
                    slot -= _PACK
                    store(nearest, slot + 1, load(nearest, slot))
                    for start in range(slot, 3 * wanted, wanted):
                        store(lists, start + 1, load(lists, start))
                while slot > 0 and _precedes(distance, rank, nearest, lists, slot - 1):
                    to, source = np.uint64(slot), np.uint64(slot - 1)
                    nearest[to] = nearest[source]
                    for tag in range(3):
                        lists[tag, to] = lists[tag, source]
                    slot -= 1
                nearest[slot] = distance
                for tag in range(3):
                    lists[tag, slot] = tags[i, tag]
                bound = nearest[wanted - 1]


@inlined
def _precedes(distance: float, rank: int, nearest: Floats, lists: Ints, slot: int) -> bool:
    other = nearest[np.uint64(slot)]
    return distance < other or (distance == other and rank < lists[RANK, slot])


@inlined
def _worst_if_full(lists: Ints, count: int, site: int, per_site: int) -> int:
    """The slot of the site's farthest point if it has its share, else -1."""
    held = 0
    for slot in range(count):
        held += lists[SITE, np.uint64(slot)] == site
    if held < per_site:
        return -1
    slot = count - 1
    while lists[SITE, slot] != site:
        slot -= 1
    return slot


@kernel
def keep_distinct(found: Ints, kept: Ints) -> None:
    """The first of each query's ids that differ, and their ranks; shapes (2, queries, slots)."""
    bits = int(np.log2(found.shape[2])) + 3
    ids, asked_by = np.empty(1 << bits, np.int64), np.full(1 << bits, -1)
    for q in range(found.shape[1]):
        count = 0
        for n in range(found.shape[2]):
            own = found[ID, q, n]
            slot = (own * _GOLDEN >> 64 - bits) & (len(ids) - 1)
            while asked_by[slot] == q and ids[slot] != own:
                slot = (slot + 1) & (len(ids) - 1)
            if own >= 0 and asked_by[slot] != q and count < kept.shape[2]:
                ids[slot], asked_by[slot] = own, q
                kept[ID, q, count], kept[RANK, q, count] = own, found[RANK, q, n]
                count += 1
