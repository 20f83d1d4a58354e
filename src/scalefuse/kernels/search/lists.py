"""A query's list of nearest points, and the pool of those that wait to join it."""

from typing import NamedTuple

import numpy as np
from numba import njit

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import inlined, subroutine
from scalefuse.kernels.search.tree import RANK, SITE
from scalefuse.kernels.simd import count_if_less, element, load, repeat, store

GOLDEN = 0x61C8864680B583EB
_SINGLES = 16
_KEY, _STAMP, _COUNT, _LAST = range(4)


class Pool(NamedTuple):
    waiting: Ints
    """Points of the tree, in any order."""
    waiting_distances: Floats
    rounded: Floats
    """Two rows of singles: those distances, and how many of them are less than each."""
    tied: Ints
    distances: Floats
    tags: Ints
    """These two have the list, and behind it the waiting points in order."""
    sites: Ints
    """A hash table of the list's sites. Its last row has the stamp of the slots in use."""
    per_site: int


@njit
def new_pool(wanted: int, room: int, per_site: int) -> Pool:
    slots = 8 << int(np.log2(wanted + room)) if per_site < wanted else 0
    return Pool(
        np.empty(room, np.int64),
        np.empty(room),
        np.empty((2, room + 2 * _SINGLES), np.float32),
        np.empty(room, np.int64),
        np.empty(wanted + room + 2),
        np.empty((wanted + room + 2, 3), np.int64),
        np.zeros((slots + 1, 4), np.int64),
        per_site,
    )


@inlined
def _slot_of(sites: Ints, site: int) -> int:
    last = len(sites) - 2
    slot, stamp = (site * GOLDEN >> 32) & last, element(sites, 4 * (last + 1) + _STAMP)
    while element(sites, 4 * slot + _STAMP) == stamp and element(sites, 4 * slot + _KEY) != site:
        slot = (slot + 1) & last
    return slot


@inlined
def farthest_of_site(pool: Pool, site: int, nearest: Floats) -> float:
    """As of the last `merge`: infinite unless the site has its full share. -1 is no site."""
    if site == -1:
        return np.inf
    sites, slot = pool.sites, np.uint64(_slot_of(pool.sites, site))
    is_full = (sites[slot, _STAMP] == sites[-1, _STAMP]) & (sites[slot, _COUNT] >= pool.per_site)
    return element(nearest, sites[slot, _LAST]) if is_full else np.inf


@subroutine
def merge(pool: Pool, waiting: int, tags: Ints, filled: int, nearest: Floats, lists: Ints) -> int:
    """So many `waiting` points join a list of `filled`. Returns how many it then has."""
    distances, own, sites, wanted = pool.distances, pool.tags, pool.sites, len(nearest)
    for n in range(np.uint64(filled)):
        distances[n] = nearest[n]
        for tag in range(3):
            own[n, tag] = lists[tag, n]
    distances[filled] = distances[filled + 1 + waiting] = np.inf
    _sort_waiting(pool, waiting, tags, filled + 1)
    sites[-1, _STAMP] += 1
    old, new, count, stamp = 0, filled + 1, 0, sites[-1, _STAMP]
    for _ in range(filled + waiting):
        a, b = element(distances, old), element(distances, new)
        is_old = a < b or (a == b and element(own, 3 * old + RANK) <= element(own, 3 * new + RANK))
        source, old, new = np.uint64(old if is_old else new), old + is_old, new + (not is_old)
        if pool.per_site < wanted:
            slot = np.uint64(_slot_of(sites, own[source, SITE]))
            held = sites[slot, _COUNT] * (sites[slot, _STAMP] == stamp)
            if held >= pool.per_site:
                continue
            sites[slot, _KEY], sites[slot, _STAMP] = own[source, SITE], stamp
            sites[slot, _COUNT], sites[slot, _LAST] = held + 1, count
        nearest[np.uint64(count)] = distances[source]
        for tag in range(3):
            lists[tag, np.uint64(count)] = own[source, tag]
        count += 1
        if count == wanted:
            break
    return count


@inlined
def _sort_waiting(pool: Pool, count: int, tags: Ints, first: int) -> None:
    """Each goes after as many as are nearer. Counting them takes no branch that could be missed."""
    rounded, distances, own, row = pool.rounded, pool.distances, pool.tags, pool.rounded.shape[1]
    for n in range(np.uint64(count)):
        rounded[0, n], pool.tied[n] = pool.waiting_distances[n], 0
    for n in range(0, count, 2 * _SINGLES):
        low, high = load(rounded, n), load(rounded, n + _SINGLES)
        before_low = before_high = repeat(rounded, 0.0)
        for other in range(count):
            before_low = count_if_less(before_low, element(rounded, other), low)
            before_high = count_if_less(before_high, element(rounded, other), high)
        store(rounded, row + n, before_low)
        store(rounded, row + n + _SINGLES, before_high)
    for n in range(np.uint64(count)):
        distance, point = pool.waiting_distances[n], np.uint64(pool.waiting[n])
        before, rank = np.int64(rounded[1, n]), tags[RANK, point]
        slot = first + before + element(pool.tied, before)
        pool.tied[np.uint64(before)] += 1
        while slot > first + before:
            ahead = np.uint64(slot - 1)
            if distances[ahead] < distance or (
                distances[ahead] == distance and own[ahead, RANK] < rank
            ):
                break
            distances[np.uint64(slot)] = distances[ahead]
            for tag in range(3):
                own[np.uint64(slot), tag] = own[ahead, tag]
            slot -= 1
        distances[np.uint64(slot)] = distance
        for tag in range(3):
            own[np.uint64(slot), tag] = tags[tag, point]
