"""The global EASE-Grid 2.0 grids, by name or recognised from their cell centres."""

import re
from functools import cache

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, unknown_name
from scalefuse.geometry.crs import LOCAL, LONLAT, is_rotated, reproject
from scalefuse.geometry.grid import Grid

EASE2_CRS = "EPSG:6933"
_M36 = 36032.220840584
_GRIDS = {  # columns, rows, metres; coarsest first, because 9 km centres are 3 km centres too
    "EASE2_M36": (964, 406, _M36),
    "EASE2_M25": (1388, 584, 25025.26),
    "EASE2_M09": (3856, 1624, _M36 / 4),
    "EASE2_M03": (11568, 4872, _M36 / 12),
    "EASE2_M01": (34704, 14616, _M36 / 36),
}
GRID_NAMES = tuple(_GRIDS)
_SPELLING = re.compile(r"ease(?:grid)?(?:20(?=m?\d)|2)m?(\d\d?)(?:km)?")
# Centres stored in single precision, or rounded by an exporter, are off by a few metres.
_TOLERANCE_IN_CELLS = 4e-3


def grid_name(text: str) -> str | None:
    """The standard spelling, or None if `text` names no grid."""
    squeezed = re.sub(r"[^a-z0-9]", "", text.lower())
    match = _SPELLING.fullmatch(squeezed)
    name = f"EASE2_M{int(match[1]):02d}" if match else None
    return name if name in _GRIDS else None


@cache
def named_grid(name: str) -> Grid:
    """Row 0 is the northernmost, as in the products."""
    standard = grid_name(name)
    if standard is None:
        raise InputError(unknown_name("grid", name, _GRIDS))
    columns, rows, size = _GRIDS[standard]
    x_edges = (np.arange(columns + 1) - columns / 2) * size
    return Grid(EASE2_CRS, x_edges, (rows / 2 - np.arange(rows + 1)) * size)


def grid_with_centres(x: Floats, y: Floats, crs: str) -> Grid | None:
    """The coarsest named grid that has a cell centre at every one of these points."""
    if crs == LOCAL or not len(x) or is_rotated(crs):
        return None
    x, y = reproject(x, y, crs, EASE2_CRS)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    for name, (_, _, size) in _GRIDS.items():
        if np.abs(np.concatenate([x, y]) / size % 1 - 0.5).max() < _TOLERANCE_IN_CELLS:
            return named_grid(name)
    return None


def snap_to_named_grid(x: Floats, y: Floats, crs: str = LONLAT) -> Grid | None:
    """The true cells, if these axes hold the centres of adjacent cells of a named grid."""
    if min(len(x), len(y)) < 2:
        return None
    cross_x = np.concatenate([x, np.full(len(y), x[0])])
    cross_y = np.concatenate([np.full(len(x), y[0]), y])
    whole = grid_with_centres(cross_x, cross_y, crs)
    if whole is None:
        return None
    rows, columns = whole.locate(*reproject(cross_x, cross_y, crs, EASE2_CRS))
    edges = []
    for cells, all_edges in ((columns[: len(x)], whole.x_edges), (rows[len(x) :], whole.y_edges)):
        steps = np.diff(cells)
        if cells.min() < 0 or abs(steps[0]) != 1 or (steps != steps[0]).any():
            return None
        edges.append(all_edges[cells.min() : cells.max() + 2][:: steps[0]])
    return Grid(EASE2_CRS, *edges)
