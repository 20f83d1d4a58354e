"""The Vecchia terms: each observation's density given its neighbours, eight at a time.

With the set's covariance `K = L L'` and its own row last, `b` is the last row of `inv(L)`, so
that `b'z` is the standardised residual. Derivatives follow Guinness (2021), "Gaussian process
learning via Fisher scoring of Vecchia's approximation", through `u = inv(L) dK b`.
"""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel, subroutine
from scalefuse.kernels.covariance.lags import Lookup, look_up_sets
from scalefuse.kernels.simd import gather, lane, load, load_doubles, repeat, store
from scalefuse.kernels.vecchia.places import add_trace, spread_uncertainty, whiten
from scalefuse.kernels.vecchia.set_factors import LANES, factorise_sets, last_row_of_inverse


@kernel
def sum_conditionals(
    members: Ints,
    entries: Ints,
    values: Floats,
    lookup: Lookup,
    jacobian: Floats,
    data: Floats,
    place: Ints,
    root: Floats,
    weights: Floats,
    slopes: Floats,
    products: Floats,
    by_log_variance: Floats,
    by_products: Floats,
    information: Floats,
    factor: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Add every term to the sums; return the summed log variances and the least relative pivot.

    The sets' covariances are `values[entries]`, unless there is a `lookup`.
    `products` sums the outer product of the standardised columns of `data`. With a Jacobian,
    `by_log_variance` and `information` receive the log variances' derivatives and the Fisher
    information, and `by_products[c, d] + by_products[d, c]` is the derivative of `products[c, d]`.
    `factor` holds (size + columns + 3) * size packs, and `work` size * (1 + Jacobian packs).

    Rows may have a `place` with an uncertain effect. A `root` of the effects' posterior covariance
    adds their share to the derivatives of the log variances.

    Any `weights` receive each term's b, and any `slopes` its derivatives by the Jacobian's columns.
    """
    terms, size = members.shape
    columns = data.shape[1]
    last_row, whitened = work[: size * LANES], work[size * LANES :]
    log_variances, least_pivot, starts = 0.0, 1.0, np.empty(LANES, np.int64)
    used, residuals = np.empty(columns + 1, np.int64), np.empty(columns + 1)
    squares, spread = np.empty(columns * LANES), np.zeros(size * LANES)
    room, lasting = np.empty(root.shape[1]), len(root) > 0
    own = np.empty((3, size * LANES), np.int64)
    for first in range(0, terms, LANES):
        if len(lookup.place):
            look_up_sets(members, first, lookup, own, factor)
        else:
            _gather_sets(members, entries, values, first, starts, factor)
        _append_data(members, data, first, factor)
        pivots = factorise_sets(factor, size, columns)
        _column_squares(factor, size, squares)
        if jacobian.shape[1] > 0 or len(weights) > 0:
            last_row_of_inverse(factor, size, last_row)
        if lasting:
            for k in range(min(LANES, terms - first)):
                spread_uncertainty(members[first + k], place, root, last_row, k, room, spread)
            whiten(factor, size, spread)
        for k in range(min(LANES, len(weights) - first)):
            for r in range(size):
                weights[first + k, r] = last_row[r * LANES + k]
        for k in range(min(LANES, terms - first)):
            least_pivot = min(least_pivot, lane(pivots, k))
            log_variances -= 2 * np.log(factor[(size * size - 1) * LANES + k])
            count = 0
            for c in range(
                columns
            ):  # most columns of a design with categories are 0 in any one set
                used[count], residuals[count] = c, factor[((size + c + 1) * size - 1) * LANES + k]
                count += squares[c * LANES + k] != 0
            for c in range(count):
                for d in range(count):
                    products[used[c], used[d]] += residuals[c] * residuals[d]
            for column in range(0, jacobian.shape[1], LANES):
                if column < len(information):
                    _whiten_derivative(
                        entries, first + k, jacobian, column, factor, size, last_row, k, whitened
                    )
                    if len(slopes):
                        _slope_of_weights(whitened, column, factor, size, k, slopes[first + k])
                    if lasting:
                        add_trace(whitened, column, size, k, spread, by_log_variance)
                    _add_derivatives(
                        whitened,
                        column,
                        factor,
                        size,
                        k,
                        used[:count],
                        by_log_variance,
                        by_products,
                        information,
                    )
    return log_variances, least_pivot


@subroutine
def _gather_sets(
    members: Ints, entries: Ints, values: Floats, first: int, starts: Ints, factor: Floats
) -> None:
    terms, size = members.shape
    entry, width = 0, entries.shape[1]
    for k in range(LANES):
        starts[k] = min(first + k, terms - 1) * width
    for r in range(size):
        for c in range(r + 1):
            store(factor, (r * size + c) * LANES, gather(values, entries, starts, entry + c))
        entry += r + 1


@subroutine
def _append_data(members: Ints, data: Floats, first: int, factor: Floats) -> None:
    """Its columns, as further rows of the triangles."""
    terms, size = members.shape
    for k in range(LANES if data.shape[1] else 0):
        term = min(first + k, terms - 1)
        for r in range(size):
            row = members[term, r]
            for c in range(data.shape[1]):
                factor[np.uint64(((size + c) * size + r) * LANES + k)] = (
                    data[row, c] if row >= 0 else 0.0
                )


@subroutine
def _column_squares(factor: Floats, size: int, squares: Floats) -> None:
    for c in range(len(squares) // LANES):
        total = repeat(factor, 0.0)
        for entry in range((size + c) * size * LANES, (size + c + 1) * size * LANES, LANES):
            total += load(factor, entry) * load(factor, entry)
        store(squares, c * LANES, total)


@subroutine
def _whiten_derivative(
    entries: Ints,
    term: int,
    jacobian: Floats,
    column: int,
    factor: Floats,
    size: int,
    last_row: Floats,
    k: int,
    whitened: Floats,
) -> None:
    """`u` for the term in lane k. From here on, lanes are eight parameters."""
    base, width, entry = column * size, jacobian.shape[1], 0
    for r in range(size):
        weight, total = last_row[np.uint64(r * LANES + k)], repeat(factor, 0.0)
        for c in range(r):
            change = load_doubles(
                jacobian, entries[np.uint64(term), np.uint64(entry + c)] * width + column
            )
            total += change * last_row[np.uint64(c * LANES + k)]
            store(whitened, base + c * LANES, load(whitened, base + c * LANES) + change * weight)
        change = load_doubles(jacobian, entries[term, entry + r] * width + column)
        store(whitened, base + r * LANES, total + change * weight)
        entry += r + 1
    stride = size * LANES
    for r in range(0, size - 1, 2):  # two rows at once, for twice the work in flight
        row = r * stride + k
        upper, lower = load(whitened, base + r * LANES), load(whitened, base + (r + 1) * LANES)
        for c in range(0, r * LANES, LANES):
            solved = load(whitened, base + c)
            upper -= solved * factor[np.uint64(row + c)]
            lower -= solved * factor[np.uint64(row + stride + c)]
        upper *= factor[row + r * LANES]
        lower -= upper * factor[row + stride + r * LANES]
        store(whitened, base + r * LANES, upper)
        store(whitened, base + (r + 1) * LANES, lower * factor[row + stride + (r + 1) * LANES])
    if size % 2:
        last, row = (size - 1) * LANES, (size - 1) * stride + k
        total = load(whitened, base + last)
        for c in range(0, last, LANES):
            total -= load(whitened, base + c) * factor[np.uint64(row + c)]
        store(whitened, base + last, total * factor[row + last])


@subroutine
def _slope_of_weights(
    whitened: Floats, column: int, factor: Floats, size: int, k: int, slopes: Floats
) -> None:
    """The derivative of b is `-inv(L') u`, with the last of u halved."""
    base, width = column * size, slopes.shape[1]
    for r in range(size):
        share = -1.0 if r < size - 1 else -0.5
        store(slopes, r * width + column, load(whitened, base + r * LANES) * share)
    for r in range(size - 1, -1, -1):
        row = r * size * LANES + k
        solved = load(slopes, r * width + column) * factor[row + r * LANES]
        store(slopes, r * width + column, solved)
        for c in range(r):
            rest = load(slopes, c * width + column) - solved * factor[np.uint64(row + c * LANES)]
            store(slopes, c * width + column, rest)


@subroutine
def _add_derivatives(
    whitened: Floats,
    column: int,
    factor: Floats,
    size: int,
    k: int,
    used: Ints,
    by_log_variance: Floats,
    by_products: Floats,
    information: Floats,
) -> None:
    """Fills `information[p, q]` for the p up to the end of q's pack."""
    base, width, last = column * size, len(by_log_variance), (size - 1) * LANES
    own = load(whitened, base + last)
    store(by_log_variance, column, load(by_log_variance, column) + own)
    columns = len(by_products)
    for c in used:
        if c >= columns:
            break
        row = (size + c) * size * LANES + k
        total = own * (0.5 * factor[row + last])
        for r in range(0, last, LANES):
            total += load(whitened, base + r) * factor[np.uint64(row + r)]
        for d in used:
            if d >= columns:
                break
            slot = (c * columns + d) * width + column
            residual = factor[(size + d) * size * LANES + last + k]
            store(by_products, slot, load(by_products, slot) - total * residual)
    for p in range(0, min(column + LANES, len(information)), 4):
        other = (p - p % LANES) * size + p % LANES
        half = own * 0.5
        a, b = half * whitened[other + last], half * whitened[other + last + 1]
        c4, d4 = half * whitened[other + last + 2], half * whitened[other + last + 3]
        for r in range(0, last, LANES):
            shared = load(whitened, base + r)
            a += shared * whitened[np.uint64(other + r)]
            b += shared * whitened[np.uint64(other + r + 1)]
            c4 += shared * whitened[np.uint64(other + r + 2)]
            d4 += shared * whitened[np.uint64(other + r + 3)]
        slot = p * width + column
        store(information, slot, load(information, slot) + a)
        store(information, slot + width, load(information, slot + width) + b)
        store(information, slot + 2 * width, load(information, slot + 2 * width) + c4)
        store(information, slot + 3 * width, load(information, slot + 3 * width) + d4)
