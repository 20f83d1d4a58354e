"""Find the shift of each block that makes its fine cells average to its mean, within bounds.

Cells that straddle blocks tie the shifts together, and clipping makes the problem non-linear.
So this is Newton's method on all blocks at once; each round is one pass over the tiles.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.downscaling.tiles import Scene, Step, balance
from scalefuse.errors import InputError
from scalefuse.progress import progress_bar

_MOST_PASSES = 100
_TOLERANCE = 1e-13


class Search:
    """One time's corrections so far."""

    def __init__(self, step: Step, area: Floats, scale: float) -> None:
        self.step, self.tolerance = step, _TOLERANCE * scale
        self.binding = np.flatnonzero(np.isfinite(step.means))
        self.area, self.done = area[self.binding], not len(self.binding)
        self.error, self.move = np.zeros(len(self.binding)), np.zeros(len(self.binding))
        self.radius = np.zeros(len(self.binding))

    def advance(self, sums: Floats, response: sparse.csr_array, linear: bool) -> None:
        error = self.step.means[self.binding] - sums[self.binding] / self.area
        overshot, self.error = error * self.error < 0, error
        if np.abs(error).max() <= self.tolerance:
            self.done = True
            return
        response = response[self.binding][:, self.binding]
        if not linear:
            response = response + sparse.diags_array(self.area * self._damping(response, overshot))
        unit = sparse.diags_array(1 / np.sqrt(response.diagonal()))
        scaled, unsolved = cg(
            unit @ response @ unit, unit @ (self.area * error), rtol=1e-14, maxiter=1000
        )
        self.move, correction = unit @ scaled, self.step.correction.copy()
        correction[self.binding] += self.move
        self.step, self.done = replace(self.step, correction=correction), linear and not unsolved

    def _damping(self, response: sparse.csr_array, overshot: Floats) -> Floats:
        """Where few cells are off the bounds, keeps a move within a radius that overshooting halves."""
        moved, error = np.abs(self.move), np.abs(self.error)
        self.radius = np.maximum(
            np.where(overshot, moved / 2, np.maximum(8 * moved, self.radius)), error
        )
        free = response.diagonal() / self.area
        return np.where(free > 0.3, 0, error / np.maximum(self.radius, 1e-300)) + 1e-12


def keep_means(
    searches: list[Search],
    scene: Scene,
    touched: list[Ints],
    runner: Runner,
    name: Callable[[int, int], str],
) -> list[Step]:
    """`touched` lists each tile's blocks; `name` names a block at a time."""
    windows, count = scene.layout.windows(), scene.layout.sizes.size
    for _ in range(_MOST_PASSES):
        if not (unfinished := [search for search in searches if not search.done]):
            break
        tiles = list(zip(touched, windows, strict=True))
        jobs = [(s.step.cut_to(blocks), window) for s in unfinished for blocks, window in tiles]
        results = runner.stream(balance, jobs, scene)
        with progress_bar("Matching the means", len(jobs)) as advance:
            for search in unfinished:
                sums, entries = np.zeros(count), []
                for blocks in touched:
                    part, response = next(results)
                    sums[blocks] += part
                    entries.append((response.data, blocks[response.row], blocks[response.col]))
                    advance()
                values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
                whole = sparse.csr_array((values, (rows, columns)), shape=(count, count))
                search.advance(sums, whole, scene.limits.unbounded)
    for number, search in enumerate(searches):
        worst = int(np.abs(search.error).argmax()) if not search.done else None
        if worst is not None and abs(search.error[worst]) > 1e3 * search.tolerance:
            raise InputError(
                f"the mean of {name(number, search.binding[worst])} cannot be kept (it stays off "
                f"by {abs(search.error[worst]):.3g}): fine cells that it shares with its "
                "neighbours would have to cross the bounds. Use a fine grid that nests in the "
                "coarse one, or wider bounds."
            )
    return [search.step for search in searches]
