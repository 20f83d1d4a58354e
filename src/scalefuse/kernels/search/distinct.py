"""The distinct rows among lists of neighbours: ids and ranks, of shape (2, queries, slots)."""

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.search.nearest import ID, RANK

_GOLDEN = 0x61C8864680B583EB


@inlined
def _slot(own: int, ids: Ints, stamps: Ints, stamp: int) -> int:
    """Of a hash table whose length is a power of 2, and whose slots in use have this stamp."""
    slot = (own * _GOLDEN >> 32) & (len(ids) - 1)
    while stamps[slot] == stamp and ids[slot] != own:
        slot = (slot + 1) & (len(ids) - 1)
    return slot


@kernel
def keep_distinct(found: Ints, kept: Ints) -> None:
    """For each query, the first that differ."""
    ids, asked_by = np.full((2, 8 << int(np.log2(found.shape[2]))), -1)
    for q in range(found.shape[1]):
        count = 0
        for n in range(found.shape[2]):
            own = found[ID, q, n]
            slot = _slot(own, ids, asked_by, q)
            if own >= 0 and asked_by[slot] != q and count < kept.shape[2]:
                ids[slot], asked_by[slot] = own, q
                kept[ID, q, count], kept[RANK, q, count] = own, found[RANK, q, n]
                count += 1


@kernel
def number_distinct(found: Ints, numbers: Ints) -> Ints:
    """The ids and ranks over all queries. `numbers` receives each slot's position there, or -1."""
    distinct, count = np.empty((2, numbers.size), np.int64), 0
    ids, used, position = np.zeros((3, 0), np.int64)
    for q in range(found.shape[1]):
        if 2 * (count + found.shape[2]) > len(ids):
            ids, used, position = np.zeros((3, 8 << int(np.log2(count + found.shape[2]))), np.int64)
            for n in range(count):
                slot = _slot(distinct[ID, n], ids, used, 1)
                ids[slot], used[slot], position[slot] = distinct[ID, n], 1, n
        for n in range(found.shape[2]):
            own = found[ID, q, n]
            slot = _slot(own, ids, used, 1)
            if own >= 0 and not used[slot]:
                ids[slot], used[slot], position[slot] = own, 1, count
                distinct[ID, count], distinct[RANK, count] = own, found[RANK, q, n]
                count += 1
            numbers[q, n] = position[slot] if own >= 0 else -1
    return distinct[:, :count].copy()
