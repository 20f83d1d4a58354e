"""Find the shift of each block that makes its fine cells average to its mean, within limits.

Cells that straddle blocks tie the shifts together, and clipping makes the problem non-linear.
In each pass the tiles settle the blocks that they enclose. The tiles' edges move from pass to
pass, so that every small block gets its turn; a Newton step moves those too large for any tile.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np
from scipy import sparse

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.downscaling.clipped_shifts import solve_response
from scalefuse.downscaling.tiles import Balance, Scene, Step, balance
from scalefuse.errors import InputError
from scalefuse.progress import progress_bar
from scalefuse.transfer.blocks import Window

_MOST_PASSES = 200
_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Tiling:
    windows: list[Window]
    touched: list[Ints]
    """Each window's blocks."""

    def enclosed(self, count: int) -> Bools:
        """Which of all `count` blocks lie wholly in one window."""
        return np.bincount(np.concatenate(self.touched), minlength=count) == 1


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

    def advance(
        self, tiles: list[tuple[Ints, Balance]], enclosed: Bools, large: Bools, linear: bool
    ) -> None:
        """The tiles have settled the `enclosed` blocks; no tile ever encloses the `large` ones."""
        correction = self.step.correction.copy()
        sums = np.zeros(len(correction))
        for blocks, tile in tiles:
            sums[blocks] += tile.sums
            correction[blocks] += tile.shifts
        error = self.step.means[self.binding] - sums[self.binding] / self.area
        overshot, self.error = error * self.error < 0, error
        outer = ~enclosed[self.binding] | linear
        self.done = bool((np.abs(error[outer]) <= self.tolerance).all())
        if not self.done and linear:
            move, self.done = solve_response(self._response(tiles), self.area * error, 1e-14)
            self.error = error * (not self.done)
            correction[self.binding] += move
        elif not self.done and large[self.binding].any():
            self.move = self._cautious_move(self._response(tiles), overshot) * large[self.binding]
            correction[self.binding] += self.move
        self.step = replace(self.step, correction=correction)

    def _response(self, tiles: list[tuple[Ints, Balance]]) -> sparse.csr_array:
        """How the binding blocks' sums follow their corrections."""
        entries = [
            (tile.response.data, blocks[tile.response.row], blocks[tile.response.col])
            for blocks, tile in tiles
        ]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = (len(self.step.correction),) * 2
        response = sparse.csr_array((values, (rows, columns)), shape=shape)
        return response[self.binding][:, self.binding]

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
    tilings, count = _tilings(scene, touched, runner), scene.layout.sizes.size
    large = ~np.any([tiling.enclosed(count) for tiling in tilings], axis=0)
    for tiling in islice(cycle(tilings), _MOST_PASSES):
        if not (unfinished := [search for search in searches if not search.done]):
            break
        enclosed = tiling.enclosed(count)
        jobs = [
            (search.step.cut_to(blocks), window, enclosed[blocks], search.tolerance / 10)
            for search in unfinished
            for blocks, window in zip(tiling.touched, tiling.windows, strict=True)
        ]
        results = runner.stream(balance, jobs, scene)
        with progress_bar("Matching the means", len(unfinished)) as advance:
            for search in unfinished:
                parts = [(blocks, next(results)) for blocks in tiling.touched]
                search.advance(parts, enclosed, large, scene.limits.unbounded)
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


def _tilings(scene: Scene, touched: list[Ints], runner: Runner) -> list[Tiling]:
    """Along each of n axes, a small block is cut by one tiling at most, so n + 1 are enough."""
    tilings, count = [Tiling(scene.layout.windows(), touched)], len(scene.layout.fine_sizes) + 1
    if len(touched) > 1 and not scene.limits.unbounded:
        for number in range(1, count):
            windows = scene.layout.windows(offset=number / count)
            tilings.append(Tiling(windows, runner.map(_blocks_in, windows, scene)))
    return tilings


def _blocks_in(window: Window, scene: Scene) -> Ints:
    return scene.layout.overlap(window).blocks
