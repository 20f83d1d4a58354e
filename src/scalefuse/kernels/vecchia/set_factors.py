"""Cholesky factors of eight conditioning sets at once, one in each lane.

`factor` holds a pack per entry, `size` to a row: the covariance's lower triangle, then a row for
each column of data, then three rows of room.
"""

from typing import Any

from scalefuse.arrays import Floats
from scalefuse.kernels.compile import subroutine
from scalefuse.kernels.layout import TINY_PIVOT
from scalefuse.kernels.simd import larger, load, repeat, smaller, sqrt, store

LANES = 8


@subroutine
def factorise_sets(factor: Floats, size: int, columns: int) -> Any:
    """Cholesky in place, with the diagonal inverted; the data's rows come out whitened.

    Returns the least pivot, relative to its diagonal entry.
    """
    stride = size * LANES
    least = repeat(factor, 1.0)
    for j in range(size):
        top, place = j * stride, j * LANES
        diagonal = load(factor, top + place)
        inverse = diagonal
        for start in range(top, (size + columns) * stride, 4 * stride):
            a, b = load(factor, start + place), load(factor, start + stride + place)
            c = load(factor, start + 2 * stride + place)
            d = load(factor, start + 3 * stride + place)
            for k in range(0, place, LANES):
                shared = load(factor, top + k)
                a -= shared * load(factor, start + k)
                b -= shared * load(factor, start + stride + k)
                c -= shared * load(factor, start + 2 * stride + k)
                d -= shared * load(factor, start + 3 * stride + k)
            if start == top:
                least = smaller(larger(a / diagonal, 0.0), least)
                inverse = 1.0 / sqrt(larger(a, diagonal * TINY_PIVOT))
                store(factor, start + place, inverse)
            else:
                store(factor, start + place, a * inverse)
            store(factor, start + stride + place, b * inverse)
            store(factor, start + 2 * stride + place, c * inverse)
            store(factor, start + 3 * stride + place, d * inverse)
    return least


@subroutine
def last_row_of_inverse(factor: Floats, size: int, last_row: Floats) -> None:
    for r in range(size):
        store(last_row, r * LANES, repeat(factor, 1.0 if r == size - 1 else 0.0))
    solve_backwards(factor, size, last_row)


@subroutine
def solve_backwards(factor: Floats, size: int, vector: Floats) -> None:
    """`vector = inv(L') vector`."""
    for r in range(size - 1, -1, -1):
        solved = load(vector, r * LANES) * load(factor, (r * size + r) * LANES)
        store(vector, r * LANES, solved)
        for c in range(r):
            rest = load(vector, c * LANES) - solved * load(factor, (r * size + c) * LANES)
            store(vector, c * LANES, rest)
