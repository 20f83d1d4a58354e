"""Find the shift of each block that makes its fine cells average to its mean, within limits.

Cells that straddle blocks tie the shifts together, and clipping makes the problem non-linear.
In each pass the tiles settle the blocks that they enclose, and a Newton step moves the others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.downscaling.settling import solve_response
from scalefuse.downscaling.tiles import Balance, Scene, Step, balance
from scalefuse.errors import InputError
from scalefuse.progress import progress_bar

_MOST_PASSES = 200
_TOLERANCE = 1e-13


class Search:
    """One time's corrections so far."""

    def __init__(self, step: Step, area: Floats, scale: float) -> None:
        self.step, self.tolerance = step, _TOLERANCE * scale
        self.binding = np.flatnonzero(np.isfinite(step.means))
        self.area, self.done = area[self.binding], not len(self.binding)
        self.error: Floats = np.zeros(len(self.binding))
        self.move: Floats = np.zeros(len(self.binding))
        self.radius = np.zeros_like(self.move)
        self.patience = np.zeros(len(self.binding), int)

    def advance(self, tiles: list[tuple[Ints, Balance]], enclosed: Bools, linear: bool) -> None:
        count, correction = len(enclosed), self.step.correction.copy()
        sums, entries = np.zeros(count), []
        for blocks, tile in tiles:
            sums[blocks] += tile.sums
            correction[blocks] += tile.shifts
            entries.append(
                (tile.response.data, blocks[tile.response.row], blocks[tile.response.col])
            )
        error = self.step.means[self.binding] - sums[self.binding] / self.area
        overshot, self.error = error * self.error < 0, error
        outer = ~enclosed[self.binding] | linear
        self.done = bool((np.abs(error[outer]) <= self.tolerance).all())
        if not self.done:
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            response = sparse.csr_array((values, (rows, columns)), shape=(count, count))
            response = response[self.binding][:, self.binding]
            if linear:
                self.move, self.done = solve_response(response, self.area * error, 1e-14)
                self.error = error * (not self.done)
            else:
                self.move = self._cautious_move(response, overshot) * outer
            correction[self.binding] += self.move
        self.step = replace(self.step, correction=correction)

    def _cautious_move(self, response: sparse.csr_array, overshot: Bools) -> Floats:
        """Newton's, within a radius that an overshoot halves and steady progress widens."""
        moved, size = np.abs(self.move), np.abs(self.error)
        self.patience = np.where(overshot, 2, self.patience - 1)
        wider = np.where(self.patience < 0, np.maximum(3 * moved, self.radius), self.radius)
        free = response.diagonal() / self.area
        first = np.where(self.radius == 0, size / np.maximum(free, 0.1) * 2, size)
        self.radius = np.maximum(np.where(overshot, moved / 2, wider), first)
        ridge = sparse.diags_array(1e-9 * self.area)
        newton = solve_response(response + ridge, self.area * self.error, 1e-6)[0]
        return np.clip(newton, -self.radius, self.radius)


def keep_means(
    searches: list[Search],
    scene: Scene,
    touched: list[Ints],
    runner: Runner,
    name: Callable[[int, int], str],
) -> list[Step]:
    """`touched` lists each tile's blocks; `name` names a block at a time."""
    tiles = list(zip(touched, scene.layout.windows(), strict=True))
    enclosed = np.bincount(np.concatenate(touched), minlength=scene.layout.sizes.size) == 1
    for _ in range(_MOST_PASSES):
        if not (unfinished := [search for search in searches if not search.done]):
            break
        jobs = [
            (search.step.cut_to(blocks), window, enclosed[blocks], search.tolerance / 10)
            for search in unfinished
            for blocks, window in tiles
        ]
        results = runner.stream(balance, jobs, scene)
        with progress_bar("Matching the means", len(unfinished)) as advance:
            for search in unfinished:
                parts = [(blocks, next(results)) for blocks in touched]
                search.advance(parts, enclosed, scene.limits.unbounded)
                advance()
    for number, search in enumerate(searches):
        if (miss := np.abs(search.error).max(initial=0)) > 1e3 * search.tolerance:
            worst = search.binding[np.abs(search.error).argmax()]
            raise InputError(
                f"the mean of {name(number, worst)} cannot be kept (it stays off by {miss:.3g}): "
                "the fine cells that it shares with its neighbours are pressed against the limits. "
                "Use a fine grid that nests in the coarse one, wider limits or a weaker relation."
            )
    return [search.step for search in searches]
