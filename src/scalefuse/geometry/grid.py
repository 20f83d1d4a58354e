"""Rectilinear grids of cells."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.crs import (
    LOCAL,
    is_geographic,
    is_rotated,
    metres_per_unit,
    parse_crs,
    same_crs,
    wrap_longitude,
)
from scalefuse.geometry.footprints import Footprints

Bounds = tuple[float, float, float, float]
"""West, south, east, north."""


def edges_from_centres(centres: Floats) -> Floats:
    if len(centres) < 2:
        raise InputError("a grid axis with one cell has no cell size. Give the support as a size.")
    centres = np.asarray(centres, float)
    inner = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells between edges that run either way along each axis, evenly or not."""

    crs: str
    x_edges: Floats
    y_edges: Floats
    labels: tuple[Array, Array] | None = field(default=None, kw_only=True)
    """A file's own y and x. Outputs carry them, because xarray aligns on every bit."""

    @classmethod
    def covering(cls, bounds: Bounds, width: float, height: float, crs: str) -> Self:
        """Cells from the south-west corner; the last ones may reach past the bounds."""
        west, south, east, north = bounds
        across, down = np.maximum(
            np.ceil([(east - west) / width - 1e-6, (north - south) / height - 1e-6]), 1
        )
        return cls(crs, west + np.arange(across + 1) * width, south + np.arange(down + 1) * height)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_edges) - 1, len(self.x_edges) - 1

    @property
    def x(self) -> Floats:
        return (self.x_edges[:-1] + self.x_edges[1:]) / 2

    @property
    def y(self) -> Floats:
        return (self.y_edges[:-1] + self.y_edges[1:]) / 2

    @property
    def bounds(self) -> Bounds:
        x, y = self.x_edges, self.y_edges
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def dimensions(self) -> tuple[str, str]:
        if is_rotated(self.crs):
            return "rlat", "rlon"
        return ("lat", "lon") if is_geographic(self.crs) else ("y", "x")

    def matches(self, other: "Grid") -> bool:
        """Whether the cells are the same, to a hundredth of one."""
        pairs = ((self.x_edges, other.x_edges), (self.y_edges, other.y_edges))
        return (
            self.shape == other.shape
            and same_crs(self.crs, other.crs)
            and all(np.abs(a - b).max() < 0.01 * np.abs(np.diff(a)).min() for a, b in pairs)
        )

    def window(self, rows: slice, columns: slice) -> Self:
        top, bottom, _ = rows.indices(self.shape[0])
        left, right, _ = columns.indices(self.shape[1])
        edges = self.x_edges[left : right + 1], self.y_edges[top : bottom + 1]
        labels = self.labels and (self.labels[0][top:bottom], self.labels[1][left:right])
        return type(self)(self.crs, *edges, labels=labels)

    def labelled(self, y: Array, x: Array) -> Self:
        """With these as its `labels`, if each lies inside its cell."""
        pairs = ((y, self.y_edges), (x, self.x_edges))
        inside = all(((at - edges[:-1]) * (at - edges[1:]) < 0).all() for at, edges in pairs)
        return replace(self, labels=(y, x)) if inside else self

    def footprints(self, rows: Ints | None = None, columns: Ints | None = None) -> Footprints:
        """The given cells, or all of them row by row."""
        if rows is None or columns is None:
            rows, columns = np.indices(self.shape).reshape(2, -1)
        width, height = np.abs(np.diff(self.x_edges)), np.abs(np.diff(self.y_edges))
        x, y = self.x[columns], self.y[rows]
        return Footprints(self.crs, "pixel", x, y, width[columns], height[rows])

    def locate(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Row and column of the cell that holds each point; both -1 outside the grid."""
        if is_geographic(self.crs):
            with np.errstate(invalid="ignore"):
                x = wrap_longitude(x, self.bounds[0])
        rows, columns = _cell_along(self.y_edges, y), _cell_along(self.x_edges, x)
        outside = (rows < 0) | (columns < 0)
        rows[outside] = columns[outside] = -1
        return rows, columns

    def coords(self) -> dict[str, Any]:
        """The CF coordinates of the grid.

        Returns:
            Its two axes and the scalar `crs`, as the `coords` of an xarray object.
        """
        axes: dict[str, Any] = {name: (name, *axis) for name, axis in self.cf_axes().items()}
        return axes | {"crs": ((), 0, self.cf_grid_mapping())}

    def cf_axes(self) -> dict[str, tuple[Floats, dict[str, Any]]]:
        """Cell centres and CF attributes, by dimension."""
        y, x = self.labels or (self.y, self.x)
        if is_rotated(self.crs):
            return {
                "rlat": (y, {"standard_name": "grid_latitude", "units": "degrees", "axis": "Y"}),
                "rlon": (x, {"standard_name": "grid_longitude", "units": "degrees", "axis": "X"}),
            }
        if is_geographic(self.crs):
            return {
                "lat": (y, {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}),
                "lon": (x, {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}),
            }
        metres = float(metres_per_unit(self.crs, np.zeros(1))[0][0])
        units = "m" if metres == 1 else f"{metres!r} m"
        return {
            name: (
                values,
                {
                    "standard_name": f"projection_{name}_coordinate",
                    "units": units,
                    "axis": name.upper(),
                },
            )
            for name, values in (("y", y), ("x", x))
        }

    def cf_grid_mapping(self) -> dict[str, Any]:
        """Attributes of the `crs` variable."""
        if self.crs == LOCAL:
            return {"crs_wkt": 'LOCAL_CS["local",UNIT["metre",1]]'}
        return parse_crs(self.crs).to_cf()


def _cell_along(edges: Floats, values: Floats) -> Ints:
    """A point on an inner edge belongs to the cell on its greater side."""
    cells = len(edges) - 1
    ascending = edges if edges[0] < edges[-1] else edges[::-1]
    inside = (values >= ascending[0]) & (values <= ascending[-1])
    size = (ascending[-1] - ascending[0]) / cells
    if len(values) > cells and np.abs(np.diff(ascending) - size).max() * cells < size / 2:
        # On an even axis a division is at most one cell off, and far quicker than a search.
        guess = np.where(inside, values - ascending[0], 0) / size
        index = np.minimum(guess.astype(np.int64), cells - 1)
        index -= values < ascending[index]
        index += values >= ascending[index + 1]
    else:
        index = np.searchsorted(ascending, values, side="right") - 1
    index = np.minimum(index, cells - 1)
    return np.where(inside, index if ascending is edges else cells - 1 - index, -1)
