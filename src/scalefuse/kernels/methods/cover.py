"""Exact areas that outlines share with the cells of a rectilinear grid. Edges ascend."""

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.kernels.compile import kernel


@kernel
def _mean_depth(low: float, high: float, depth: float) -> float:
    """The mean of `clip(y, 0, depth)` as y runs evenly from `low` to `high`."""
    if low >= depth:
        return depth
    if high <= low:
        return low
    start, end = max(low, 0.0), min(high, depth)
    return ((end - start) * (start + end) / 2 + (high - end) * depth) / (high - low)


@kernel
def add_ring(x: Floats, y: Floats, x_edges: Floats, y_edges: Floats, areas: Floats) -> None:
    """Add a closed ring's area in each cell: positive if it runs clockwise."""
    for k in range(len(x) - 1):
        if x[k] == x[k + 1]:
            continue
        slope = (y[k + 1] - y[k]) / (x[k + 1] - x[k])
        sign = 1.0 if x[k] < x[k + 1] else -1.0
        west, east = min(x[k], x[k + 1]), max(x[k], x[k + 1])
        column = max(int(np.searchsorted(x_edges, west)) - 1, 0)
        while column < len(x_edges) - 1 and x_edges[column] < east:
            left, right = max(west, x_edges[column]), min(east, x_edges[column + 1])
            one, other = y[k] + slope * (left - x[k]), y[k] + slope * (right - x[k])
            low, high = min(one, other), max(one, other)
            row = 0
            while row < len(y_edges) - 1 and y_edges[row] < high:
                floor = y_edges[row]
                depth = _mean_depth(low - floor, high - floor, y_edges[row + 1] - floor)
                areas[row, column] += sign * (right - left) * depth
                row += 1
            column += 1


@kernel
def _span(edges: Floats, values: Floats) -> tuple[int, int]:
    first = max(int(np.searchsorted(edges, values.min(), side="right")) - 1, 0)
    return first, min(int(np.searchsorted(edges, values.max())), len(edges) - 1)


@kernel
def cut_mesh(
    x: Floats, y: Floats, x_edges: Floats, y_edges: Floats, period: float
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """Cut the quadrilaterals between the corners `x`, `y` by a grid that repeats every `period`.

    Returns each piece's quadrilateral, row, column and area, and each quadrilateral's area.
    """
    down, across = x.shape[0] - 1, x.shape[1] - 1
    whole = np.zeros(down * across)
    owners, rows, columns, areas = [0][:0], [0][:0], [0][:0], [0.0][:0]
    ring_x, ring_y = np.empty(5), np.empty(5)
    for quad in range(down * across):
        i, j = divmod(quad, across)
        for k, (di, dj) in enumerate(((0, 0), (0, 1), (1, 1), (1, 0), (0, 0))):
            ring_x[k], ring_y[k] = x[i + di, j + dj], y[i + di, j + dj]
        if not np.isfinite(ring_x.sum() + ring_y.sum()):
            continue
        if period:
            for k in range(1, 5):
                ring_x[k] -= period * np.rint((ring_x[k] - ring_x[0]) / period)
            ring_x -= period * np.floor((ring_x.min() - x_edges[0]) / period)
        whole[quad] = 0.5 * abs(
            (ring_x[2] - ring_x[0]) * (ring_y[3] - ring_y[1])
            - (ring_x[3] - ring_x[1]) * (ring_y[2] - ring_y[0])
        )
        top, bottom = _span(y_edges, ring_y)
        for _ in range(2 if period and ring_x.max() > x_edges[0] + period else 1):
            left, right = _span(x_edges, ring_x)
            if left < right and top < bottom:
                cut = np.zeros((bottom - top, right - left))
                add_ring(ring_x, ring_y, x_edges[left : right + 1], y_edges[top : bottom + 1], cut)
                for (row, column), area in np.ndenumerate(cut):
                    if abs(area) > 1e-9 * whole[quad]:
                        owners.append(quad)
                        rows.append(top + row)
                        columns.append(left + column)
                        areas.append(abs(area))
            ring_x -= period
    return np.array(owners), np.array(rows), np.array(columns), np.array(areas), whole
