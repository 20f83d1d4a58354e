"""Curvilinear grids, which list the centre of every cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.geometry.crs import is_geographic, metres_per_unit, positions
from scalefuse.geometry.date_line import narrowest_span
from scalefuse.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells that reach halfway to their neighbours' centres."""

    crs: str
    x: Floats
    """By row and column; NaN where a cell has no place."""
    y: Floats
    spacing: float
    """Metres between typical neighbours."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_search"}

    @cached_property
    def _search(self) -> tuple[Floats, Ints, Any]:
        from scipy.spatial import KDTree

        centres = positions(self.x, self.y, self.crs, self.crs)
        placed = np.flatnonzero(np.isfinite(centres).all(axis=-1))
        return centres, placed, KDTree(centres.reshape(-1, 3)[placed])

    def locate(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Find the cell that holds each point.

        Args:
            x: In the mesh's own system.
            y: Likewise.

        Returns:
            Rows and columns; both -1 outside the mesh.
        """
        centres, placed, tree = self._search
        points = positions(x, y, self.crs, self.crs)
        known = np.isfinite(points).all(axis=1)
        distance, nearest = tree.query(points[known])
        cell = np.column_stack(np.unravel_index(placed[nearest], self.x.shape))
        down, across = (self._step(centres, cell, axis) for axis in (0, 1))
        # The offset from the nearest centre, in rows and columns: cells need not be square.
        offset, normal = points[known] - centres[*cell.T], np.cross(down, across)
        with np.errstate(invalid="ignore", divide="ignore"):
            sides = np.stack([np.cross(offset, across), np.cross(down, offset)], axis=1)
            steps = (sides * normal[:, None]).sum(axis=2) / (normal**2).sum(axis=1)[:, None]
        is_near = np.where(
            np.isfinite(steps).all(axis=1),
            distance < np.linalg.norm(down, axis=1) + np.linalg.norm(across, axis=1),
            distance < self.spacing / np.sqrt(2),
        )
        cell += np.rint(np.nan_to_num(steps).clip(-2, 2)).astype(np.int64)
        inside = is_near & ((cell >= 0) & (cell < self.x.shape)).all(axis=1)
        found = np.full((len(points), 2), -1)
        found[known] = np.where(inside[:, None], cell, -1)
        return found[:, 0], found[:, 1]

    def _step(self, centres: Floats, cell: Ints, axis: int) -> Floats:
        before, after = cell.copy(), cell.copy()
        before[:, axis] = np.maximum(cell[:, axis] - 1, 0)
        after[:, axis] = np.minimum(cell[:, axis] + 1, self.x.shape[axis] - 1)
        return (centres[*after.T] - centres[*before.T]) / (after - before)[:, [axis]]

    def covering_grid(self) -> Grid:
        """Cover the mesh with upright cells.

        Returns:
            A grid in the same system, with cells of the mesh's typical size.
        """
        known = np.isfinite(self.x + self.y)
        x, y = self.x[known], self.y[known]
        west, east = narrowest_span(x, x) if is_geographic(self.crs) else (x.min(), x.max())
        width, height = (
            self.spacing / float(m) for m in metres_per_unit(self.crs, np.array(np.median(y)))
        )
        bounds = west - width / 2, y.min() - height / 2, east + width / 2, y.max() + height / 2
        return Grid.covering(bounds, width, height, self.crs)
