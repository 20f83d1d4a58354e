"""Block kriging of perturbed readings, with the variograms refitted to every realisation.

Between classes a and b the model is `(nugget_a + nugget_b) / 2 + variance * (1 - correlation)`.
One signal with a nugget for each class is a valid covariance whatever the fit returns.

Everything is a plain loop, because array expressions would take ten seconds to compile.
"""

import numba
import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel

_step = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})


@kernel
def semivariances(readings: Floats, first: Ints, second: Ints, cell: Ints, pairs: Ints) -> Floats:
    """For each row of readings, the semivariance in each cell of pairs of sensors."""
    found = np.zeros((len(readings), len(pairs)))
    for row in range(len(readings)):
        for pair in range(len(cell)):
            difference = readings[row, first[pair]] - readings[row, second[pair]]
            found[row, cell[pair]] += difference * difference
        for k in range(len(pairs)):
            found[row, k] /= 2 * pairs[k]
    return found


@kernel
def krige_draws(
    readings: Floats,
    classes: Ints,
    least_nuggets: Floats,
    moments: Floats,
    normal: Floats,
    correlations: tuple[Floats, Floats, Floats],
) -> tuple[float, float]:
    """The mean estimate and mean variance over the rows of `readings`.

    `normal` (ranges, terms, terms) and `moments` (rows, ranges, terms) are the least-squares
    equations of each class's nugget above its least, then the variance. `correlations` has, for
    each range, those between the sensors, with the block, and within the block.
    """
    between, with_block, within = correlations
    size, terms = len(classes), normal.shape[1]
    work, fitted = np.zeros((size + 3, size)), np.zeros((2, terms))
    estimate = variance = 0.0
    for row in range(len(readings)):
        best = _fit_best_range(normal, moments[row], fitted[0], fitted[1])
        sill, trace = fitted[1, terms - 1], 0.0
        for term in range(terms):
            trace += 1e-8 * fitted[1, term]
        for i in range(size):
            for j in range(i + 1):
                work[i, j] = sill * between[best, i, j]
            work[i, i] += least_nuggets[classes[i]] + fitted[1, classes[i]] + trace
            work[size, i], work[size + 1, i] = readings[row, i], sill * with_block[best, i]
            work[size + 2, i] = 1.0
        _factorise(work)
        values, cross, ones = work[size], work[size + 1], work[size + 2]
        shortfall, precision = 1 - _dot(ones, cross, size), _dot(ones, ones, size)
        estimate += _dot(cross, values, size) + shortfall * _dot(ones, values, size) / precision
        variance += sill * within[best] - _dot(cross, cross, size)
        variance += shortfall * shortfall / precision
    return estimate / len(readings), variance / len(readings)


@_step
def _dot(one: Floats, other: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    return total


@_step
def _factorise(work: Floats) -> None:
    """Cholesky's factor in the lower triangle; the rows below it are solved against it."""
    for j in range(work.shape[1]):
        pivot = work[j]
        root = np.sqrt(pivot[j] - _dot(pivot, pivot, j))
        for i in range(j + 1, len(work)):
            work[i, j] = (work[i, j] - _dot(work[i], pivot, j)) / root


@_step
def _fit_best_range(normal: Floats, moments: Floats, trial: Floats, kept: Floats) -> int:
    """Non-negative least squares at each range, by coordinate descent from the last solution."""
    terms, best, most = len(trial), 0, -np.inf
    for i in range(terms):
        trial[i] = 0.0
    for at in range(len(normal)):
        gain = 0.0
        for _ in range(2000):
            progress = gain = 0.0
            for i in range(terms):
                curvature = normal[at, i, i]
                if curvature > 0:
                    rest = moments[at, i] - _dot(normal[at, i], trial, terms)
                    step = max(rest / curvature, -trial[i])
                    trial[i] += step
                    progress += step * (2 * rest - step * curvature)
            for i in range(terms):
                gain += trial[i] * (2 * moments[at, i] - _dot(normal[at, i], trial, terms))
            if progress <= 1e-10 * abs(gain):
                break
        if gain > most:
            best, most = at, gain
            for i in range(terms):
                kept[i] = trial[i]
    return best
