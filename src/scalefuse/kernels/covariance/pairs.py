"""Find the distinct pairs of supports that a list of sets needs."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel
from scalefuse.kernels.covariance.outlines import OFFSETS
from scalefuse.kernels.layout import FIRST_PAIR


@kernel
def index_pairs(members: Ints, rows: int, entries: Ints, left: Ints, right: Ints) -> int:
    """Number each distinct pair once, and return how many numbers were used.

    Each row of `members` is a set in ascending order, padded in front with -1. `entries`
    receives the pair of each cell in the set's lower triangle, row by row; `left` and `right`
    receive each pair's supports.
    """
    sets, size = members.shape
    first_use = np.zeros(rows + 3, np.int64)
    for s in range(sets):
        for position in range(size):
            first_use[members[s, position] + 3] += 1
    for row in range(1, rows + 3):
        first_use[row] += first_use[row - 1]
    uses = np.empty((sets * size, 2), np.int32)
    for s in range(sets):
        for position in range(size):
            use = first_use[members[s, position] + 2]
            uses[use, 0], uses[use, 1] = s, position
            first_use[members[s, position] + 2] += 1

    # Index 0 stands for padding. A partner's number is current if it was given in this row's turn.
    number, done = np.zeros(rows + 1, np.int32), np.zeros(rows + 1, np.bool_)
    count = FIRST_PAIR
    for owner in members.ravel():  # near sets follow each other, so near pairs get near numbers
        if done[owner + 1]:
            continue
        done[owner + 1], turn = True, count
        for use in range(first_use[owner + 1], first_use[owner + 2]):
            held, place = np.uint64(uses[use, 0]), np.int64(uses[use, 1])
            start = place * (place + 1) // 2
            if owner < 0:
                for other in range(place + 1):
                    entries[held, start + other] = other == place
                continue
            for other in range(place + 1):
                partner = np.uint64(members[held, np.uint64(other)] + 1)
                known = number[partner]
                fresh = (known < turn) & (partner != 0)  # without a branch, which would be random
                known = count if fresh else known
                number[partner] = known
                right[np.uint64(count)] = partner
                count += fresh
                entries[held, np.uint64(start + other)] = known
        for pair in range(turn, count):
            left[pair] = owner
            right[pair] -= 1
    return count


@kernel
def use_stand_ins(left: Ints, right: Ints, table: Floats) -> None:
    """Add the number of rows to each side of a pair that lies beyond its reach from the other.

    A row of `table` has a centre of four coordinates in metres, a radius, an error variance and a
    reach. The reach is longer towards a more precise partner.
    """
    for pair in range(FIRST_PAIR, len(left)):
        a, b, apart = np.uint64(left[pair]), np.uint64(right[pair]), 0.0
        for axis in range(4):
            apart += (table[a, axis] - table[b, axis]) ** 2
        apart, noise = np.sqrt(apart), min(table[a, 5], table[b, 5])
        from_b, from_a = max(apart - table[b, 4], 0.0), max(apart - table[a, 4], 0.0)
        left[pair] += len(table) * (from_b**2 * noise > table[a, 6] ** 2 * table[a, 5])
        right[pair] += len(table) * (from_a**2 * noise > table[b, 6] ** 2 * table[b, 5])


@kernel
def order_by_size(
    left: Ints, right: Ints, offsets: Ints, zones: Floats, apart: float, order: Ints
) -> int:
    """List the pairs so that neighbours in the list have about as many nodes as each other.

    If there are `zones`, pairs that are so many times their radii `apart` come last. Returns where
    those begin.
    """
    classes = 40
    size_class = np.empty(len(offsets) - 1, np.int32)
    for row in range(len(size_class)):
        size_class[row] = min(int(3 * np.log2(offsets[row + 1] - offsets[row]) + 0.5), classes - 1)
    few, far = int(3 * np.log2(OFFSETS) + 0.5), classes * classes
    groups, start = np.empty(len(left), np.uint16), np.zeros(far + 2, np.int64)
    for pair in range(FIRST_PAIR, len(left)):
        one, other = np.uint64(left[pair]), np.uint64(right[pair])
        a, b = size_class[one], size_class[other]
        group = min(a, b) * classes + max(a, b)
        if len(zones) and a + b > few:
            squared = 0.0
            for axis in range(3):
                squared += (zones[one, axis] - zones[other, axis]) ** 2
            is_far = squared > (apart * (zones[one, 3] + zones[other, 3])) ** 2
            group += is_far * (far - group)
        groups[pair] = group
        start[np.uint64(group + 1)] += 1
    for group in range(far + 1):
        start[group + 1] += start[group]
    first_far = start[far]
    for pair in range(FIRST_PAIR, len(left)):
        order[np.uint64(start[groups[pair]])] = pair
        start[groups[pair]] += 1
    return int(first_far)
