"""Where the cells of one grid lie among those of another, and values between cell centres."""

from typing import TypeAlias

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.geometry.crs import is_geographic, reproject, same_crs, wrap_longitude
from scalefuse.geometry.grid import Grid

Positions: TypeAlias = tuple[Floats, Floats]
"""Rows and columns that broadcast together; cell i spans i to i + 1."""


def positions_in(grid: Grid, x: Floats, y: Floats, crs: str) -> Positions:
    """For the mesh of `x` by `y` in `crs`. Points off the grid lie just beyond its ends."""
    x, y = x[None, :], y[:, None]
    if not same_crs(crs, grid.crs):
        x, y = reproject(*np.meshgrid(x.ravel(), y.ravel()), crs, grid.crs)
    if is_geographic(grid.crs):
        west, _, east, _ = grid.bounds
        with np.errstate(invalid="ignore"):
            x = wrap_longitude(x, (west + east) / 2 - 180)
    return _along(grid.y_edges, y), _along(grid.x_edges, x)


def _along(edges: Floats, values: Floats) -> Floats:
    sign, beyond = np.sign(edges[-1] - edges[0]), 1e-3
    count = len(edges) - 1
    found = np.interp(sign * values, sign * edges, np.arange(count + 1), -beyond, count + beyond)
    return np.nan_to_num(found, nan=-beyond)


def box_around(positions: Positions, shape: tuple[int, ...], margin: int) -> tuple[slice, slice]:
    """The cells that hold the positions, and `margin` more on each side."""
    rows, columns = (
        slice(max(int(along.min()) - margin, 0), min(int(along.max()) + margin + 1, size))
        for along, size in zip(positions, shape, strict=True)
    )
    return rows, columns


def bilinear(values: Floats, rows: Floats, columns: Floats) -> Floats:
    """Between the centres of the cells of `values`, and level beyond the outermost."""
    steps = []
    for along, size in zip((rows, columns), values.shape, strict=True):
        centred = np.clip(along - 0.5, 0, size - 1)
        before = centred.astype(int)
        steps.append((before, np.minimum(before + 1, size - 1), centred - before))
    (top, bottom, down), (left, right, across) = steps
    if rows.shape[1] == 1 and columns.shape[0] == 1:
        values = values.take(left[0], 1) * (1 - across) + values.take(right[0], 1) * across
        upper, lower = values[top[:, 0]], values[bottom[:, 0]]
    else:
        upper = values[top, left] * (1 - across) + values[top, right] * across
        lower = values[bottom, left] * (1 - across) + values[bottom, right] * across
    return upper + (lower - upper) * down
