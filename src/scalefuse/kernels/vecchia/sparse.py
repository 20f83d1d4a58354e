"""Sparse matrices applied to many columns at once. A dense row is a whole number of panels."""

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel
from scalefuse.kernels.simd import load, repeat, store
from scalefuse.kernels.vecchia.set_factors import LANES

PANEL = 2 * LANES


@kernel
def multiply(starts: Ints, columns: Ints, values: Floats, dense: Floats, product: Floats) -> None:
    """For a matrix in compressed rows."""
    width = dense.shape[1]
    for row in range(len(starts) - 1):
        for first in range(0, width, PANEL):
            low = high = repeat(dense, 0.0)
            for entry in range(starts[row], starts[row + 1]):
                other = columns[entry] * width + first
                low += load(dense, other) * values[entry]
                high += load(dense, other + LANES) * values[entry]
            store(product, row * width + first, low)
            store(product, row * width + first + LANES, high)


@kernel
def solve_factor(
    order: Ints, starts: Ints, columns: Ints, values: Floats, transposed: bool, dense: Floats
) -> None:
    """In place, for compressed rows that are triangular in that `order` and end on the diagonal."""
    width = dense.shape[1]
    for turn in range(len(order)):
        row = order[len(order) - 1 - turn] if transposed else order[turn]
        last = starts[row + 1] - 1
        scale = 1 / values[last]
        for first in range(0, width, PANEL):
            own = row * width + first
            low, high = load(dense, own), load(dense, own + LANES)
            for entry in range(starts[row], starts[row] if transposed else last):
                other = columns[entry] * width + first
                low -= load(dense, other) * values[entry]
                high -= load(dense, other + LANES) * values[entry]
            low, high = low * scale, high * scale
            store(dense, own, low)
            store(dense, own + LANES, high)
            for entry in range(starts[row], last if transposed else starts[row]):
                other = columns[entry] * width + first
                store(dense, other, load(dense, other) - low * values[entry])
                store(dense, other + LANES, load(dense, other + LANES) - high * values[entry])
