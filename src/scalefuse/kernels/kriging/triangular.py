"""Cholesky factors of a few hundred rows, and solves against sixteen columns at once.

A panel has shape (rows, 16). LAPACK would do, but SciPy's wrappers hold the GIL.
"""

from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.kernels.compile import inlined, subroutine
from scalefuse.kernels.layout import TINY_PIVOT
from scalefuse.kernels.simd import REGISTERS_HOLD_PACKS, element, load, store, transpose

PANEL, _HALF = 16, 8


@inlined
def four_rows(panel: Floats, a: int, b: int, c: int, d: int) -> tuple[Any, Any]:
    """The first halves of the panel rows that start at these elements, and the second halves."""
    low = load(panel, a), load(panel, b), load(panel, c), load(panel, d)
    a, b, c, d = a + _HALF, b + _HALF, c + _HALF, d + _HALF
    return low, (load(panel, a), load(panel, b), load(panel, c), load(panel, d))


@inlined
def _less(rows: Any, pack: Any, numbers: Floats, first: int, across: int) -> Any:
    return (
        rows[0] - pack * element(numbers, first),
        rows[1] - pack * element(numbers, first + across),
        rows[2] - pack * element(numbers, first + 2 * across),
        rows[3] - pack * element(numbers, first + 3 * across),
    )


@inlined
def less_products(
    rows: tuple[Any, Any],
    count: int,
    panel: Floats,
    start: int,
    numbers: Floats,
    steps: tuple[int, int, int],
) -> tuple[Any, Any]:
    """From `four_rows`, so many rows of a panel from element `start` on, each times four numbers.

    The `steps` are where those begin, from one of the four to the next, and from row to row.
    """
    (low, high), (first, across, down) = rows, steps
    for n in range(count):
        low = _less(low, load(panel, start + n * PANEL), numbers, first + n * down, across)
        if REGISTERS_HOLD_PACKS:
            pack = load(panel, start + n * PANEL + _HALF)
            high = _less(high, pack, numbers, first + n * down, across)
    # Both halves at once would spill from narrower registers, and take nearly twice as long.
    for n in range(0 if REGISTERS_HOLD_PACKS else count):
        pack = load(panel, start + n * PANEL + _HALF)
        high = _less(high, pack, numbers, first + n * down, across)
    return low, high


@inlined
def _from(panel: Floats, start: int, step: int) -> tuple[Any, Any]:
    return four_rows(panel, start, start + step, start + 2 * step, start + 3 * step)


@subroutine
def solve_panel(factor: Floats, rows: int, panel: Floats) -> None:
    """`panel = inv(L) panel` for the first `rows`, a multiple of 4. L's diagonal is inverted."""
    width = factor.shape[1]
    for top in range(0, rows, 4):
        start, corner = top * PANEL, top * (width + 1)
        left = _from(panel, start, PANEL)
        low, high = less_products(left, top, panel, 0, factor, (top * width, width, 1))
        _solve_four_rows(low, factor, (corner, width, 1), panel, start, PANEL)
        _solve_four_rows(high, factor, (corner, width, 1), panel, start + _HALF, PANEL)


@subroutine
def solve_transposed(factor: Floats, rows: int, panel: Floats) -> None:
    """`panel = inv(L') panel`."""
    width = factor.shape[1]
    for end in range(rows, 0, -4):
        start, corner = (end - 1) * PANEL, (end - 1) * (width + 1)
        left, steps = _from(panel, start, -PANEL), (corner + width, -1, width)
        low, high = less_products(left, rows - end, panel, end * PANEL, factor, steps)
        _solve_four_rows(low, factor, (corner, -1, -width), panel, start, -PANEL)
        _solve_four_rows(high, factor, (corner, -1, -width), panel, start + _HALF, -PANEL)


@inlined
def _solve_four_rows(
    left: Any, factor: Floats, steps: tuple[int, int, int], panel: Floats, start: int, step: int
) -> None:
    """`left` is what the rows solved before leave of these."""
    a, down, along = steps
    b, c, d = a + down, a + 2 * down, a + 3 * down
    v0 = left[0] * element(factor, a)
    v1 = (left[1] - v0 * element(factor, b)) * element(factor, b + along)
    v2 = left[2] - v0 * element(factor, c) - v1 * element(factor, c + along)
    v2 *= element(factor, c + 2 * along)
    v3 = left[3] - v0 * element(factor, d) - v1 * element(factor, d + along)
    v3 -= v2 * element(factor, d + 2 * along)
    store(panel, start, v0)
    store(panel, start + step, v1)
    store(panel, start + 2 * step, v2)
    store(panel, start + 3 * step, v3 * element(factor, d + 3 * along))


@subroutine
def factorise_panel(factor: Floats, top: int, panel: Floats, diagonal: Floats) -> float:
    """Rows `top` to `top + 16` of the factor, from those of the matrix as the panel's columns.

    Returns the least pivot, relative to its diagonal entry.
    """
    least = 1.0
    for k in range(PANEL):
        diagonal[k] = panel[top + k, k]
    solve_panel(factor, top, panel)
    for k in range(0, PANEL, 4):
        start = (top + k) * PANEL
        low, high = less_products(_from(panel, start, PANEL), top, panel, 0, panel, (k, 1, PANEL))
        for n in range(4):
            store(panel, start + n * PANEL, low[n])
            store(panel, start + n * PANEL + _HALF, high[n])
    for k in range(PANEL):
        row = top + k
        a, b = load(panel, row * PANEL), load(panel, row * PANEL + _HALF)
        for column in range(top, row):
            entry = element(panel, column * PANEL + k)
            a = a - load(panel, column * PANEL) * entry
            b = b - load(panel, column * PANEL + _HALF) * entry
        store(panel, row * PANEL, a)
        store(panel, row * PANEL + _HALF, b)
        pivot = panel[row, k] / diagonal[k]
        least = min(least, pivot if pivot > 0 else 0.0)
        inverse = factor[row, row] = 1 / np.sqrt(max(pivot, TINY_PIVOT) * diagonal[k])
        store(panel, row * PANEL, a * inverse)
        store(panel, row * PANEL + _HALF, b * inverse)
        for column in range(top, row):
            factor[np.uint64(row), np.uint64(column)] = element(panel, column * PANEL + k)
    for column in range(0, top, _HALF):
        for half in (0, _HALF):
            start = (top + half) * factor.shape[1] + column
            transpose(panel, column * PANEL + half, PANEL, factor, start, factor.shape[1])
    return least
