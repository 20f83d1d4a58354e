"""The distinct rows among lists of neighbours: ids and ranks, of shape (2, queries, slots)."""

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.kernels.compile import inlined, kernel
from scalefuse.kernels.search.lists import GOLDEN
from scalefuse.kernels.search.tree import ID, RANK
from scalefuse.kernels.simd import element


@inlined
def _slot(own: int, positions: Ints, ids: Ints) -> int:
    """Of a hash table of positions among the `ids`, or -1. Its length is a power of 2."""
    slot = (own * GOLDEN >> 32) & (len(positions) - 1)
    while element(positions, slot) >= 0 and element(ids, element(positions, slot)) != own:
        slot = (slot + 1) & (len(positions) - 1)
    return slot


@kernel
def keep_distinct(found: Ints, kept: Ints) -> None:
    """For each query, the first that differ."""
    positions = np.empty(8 << int(np.log2(kept.shape[2])), np.int32)
    for q in range(found.shape[1]):
        ids, count, positions[:] = kept[ID, q], 0, -1
        for n in range(found.shape[2]):
            own = found[ID, q, n]
            slot = _slot(own, positions, ids)
            if own >= 0 and positions[slot] < 0:
                positions[slot], ids[count], kept[RANK, q, count] = count, own, found[RANK, q, n]
                count += 1
                if count == len(ids):
                    break


@kernel
def number_distinct(found: Ints, distinct: Ints, count: int, numbers: Ints, first: int) -> int:
    """Add to the `count` ids and ranks in `distinct`, and return how many there are then.

    These lists come as the search leaves them, of shape (queries, 3, slots). From column `first`
    on, `numbers` receives each slot's position among the distinct, or -1.
    """
    ids, slots, positions = distinct[ID], found.shape[2], np.empty(0, np.int32)
    for q in range(len(found)):
        if 4 * (count + slots) > len(positions):
            positions = np.full(16 << int(np.log2(count + slots)), -1, np.int32)
            for n in range(count):
                positions[_slot(ids[n], positions, ids)] = n
        for n in range(np.uint64(slots)):
            own = found[q, ID, n]
            slot = np.uint64(_slot(own, positions, ids))
            if own >= 0 and positions[slot] < 0:
                positions[slot], ids[count], distinct[RANK, count] = count, own, found[q, RANK, n]
                count += 1
            numbers[q, np.uint64(first) + n] = positions[slot]
    return count


@kernel
def hash_patterns(marks: Ints, time: Ints, members: Ints, factors: Ints, hashes: Ints) -> None:
    """Of each set's `marks`, less the `time` of its last member. Padding counts as 0."""
    for s in range(len(members)):
        own, total = element(time, members[s, -1]), 0
        for n in range(np.uint64(members.shape[1])):
            if members[s, n] >= 0:
                total += (element(marks, members[s, n]) - own) * factors[n]
        hashes[s] = total
