"""Blocks: the coarse units, and how much of each fine cell lies in each of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import Self, TypeAlias

import numpy as np
import shapely
import xarray as xr
from scipy import sparse

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.geometry.crs import is_geographic, reproject
from scalefuse.geometry.grid import Grid

Window: TypeAlias = tuple[slice, ...]
_TILE_CELLS = 2**20


@dataclass(frozen=True)
class Overlap:
    """What a window of fine cells shares with the blocks that it touches."""

    blocks: Ints
    """Positions among all blocks, flattened."""
    areas: sparse.coo_array
    """A row for each of `blocks`, a column for each cell."""
    cell_areas: Floats

    @classmethod
    def of_pieces(cls, block: Ints, cell: Ints, area: Floats, cell_areas: Floats) -> Self:
        touched, row = np.unique(block, return_inverse=True)
        shape = (len(touched), len(cell_areas))
        return cls(touched, sparse.coo_array((area, (row, cell)), shape=shape), cell_areas)

    def total(self, values: Floats) -> Floats:
        """Area-weighted sums by block, of cells along the last axis."""
        sums = self.areas @ values.reshape(-1, values.shape[-1]).T
        return np.reshape(sums.T, (*values.shape[:-1], len(self.blocks)))

    def spread(self, by_block: Floats) -> Floats:
        """Each cell's blend of its blocks' values, by its share in each."""
        return np.reshape(self.areas.T @ by_block, -1) / self.cell_areas


@dataclass(frozen=True, eq=False)
class Blocks(ABC):
    fine_sizes: dict[Hashable, int]
    """The fine dimensions that the blocks replace."""
    sizes: xr.DataArray
    """Each block's whole area, length or duration, on the blocks' own coordinates."""

    @abstractmethod
    def overlap(self, window: Window) -> Overlap: ...

    def tile_shape(self) -> tuple[int, ...]:
        side = round(_TILE_CELLS ** (1 / len(self.fine_sizes)))
        return tuple(min(side, size) for size in self.fine_sizes.values())

    def windows(
        self, chunks: tuple[tuple[int, ...], ...] | None = None, *, offset: float = 0.0
    ) -> list[Window]:
        """The given chunks, or tiles of about a million cells, moved by `offset` of their side."""
        if chunks is None:
            pairs = zip(self.fine_sizes.values(), self.tile_shape(), strict=True)
            cuts = [
                sorted({0, *range(int(offset * side) if side < size else 0, size, side), size})
                for size, side in pairs
            ]
        else:
            cuts = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
        return list(product(*([slice(*pair) for pair in pairwise(along)] for along in cuts)))


@dataclass(frozen=True, eq=False)
class AxisBlocks(Blocks):
    """Blocks whose sides run along the fine dimensions."""

    shared: list[sparse.csc_array]
    lengths: list[Floats]

    def overlap(self, window: Window) -> Overlap:
        blocks, row, cell, area = (np.zeros(1, int), np.zeros(1, int), np.zeros(1, int), np.ones(1))
        for shared, part in zip(self.shared, window, strict=True):
            pieces = shared[:, part].tocoo()
            touched, local = np.unique(pieces.row, return_inverse=True)
            blocks = np.add.outer(blocks * shared.shape[0], touched).ravel()
            row = np.add.outer(row * len(touched), local).ravel()
            cell = np.add.outer(cell * pieces.shape[1], pieces.col).ravel()
            area = np.outer(area, pieces.data).ravel()
        cell_areas = outer([a[part] for a, part in zip(self.lengths, window, strict=True)]).ravel()
        areas = sparse.coo_array((area, (row, cell)), shape=(len(blocks), len(cell_areas)))
        return Overlap(blocks, areas, cell_areas)


@dataclass(frozen=True, eq=False)
class ZoneBlocks(Blocks):
    """Blocks given by a label on each fine cell."""

    zone: Ints
    """-1 outside all zones."""
    lengths: list[Floats]

    def overlap(self, window: Window) -> Overlap:
        cell_areas = outer([a[part] for a, part in zip(self.lengths, window, strict=True)]).ravel()
        zone = self.zone[window].ravel()
        cell = np.flatnonzero(zone >= 0)
        return Overlap.of_pieces(zone[cell], cell, cell_areas[cell], cell_areas)


@dataclass(frozen=True, eq=False)
class WarpedBlocks(Blocks):
    """The cells of a grid in another coordinate system, where areas are measured."""

    fine: Grid
    coarse: Grid

    def overlap(self, window: Window) -> Overlap:
        from scalefuse.kernels.methods.cover import cut_mesh

        part, crs = self.fine.window(*window), self.coarse.crs
        x, y = reproject(*np.meshgrid(part.x_edges, part.y_edges), part.crs, crs)
        x_edges, y_edges = self.coarse.x_edges, equal_area_y(self.coarse.y_edges, crs)
        cell, row, column, area, whole = cut_mesh(
            x, equal_area_y(y, crs), np.sort(x_edges), np.sort(y_edges), 360.0 * is_geographic(crs)
        )
        down, across = self.coarse.shape
        row = row if y_edges[0] < y_edges[-1] else down - 1 - row
        column = column if x_edges[0] < x_edges[-1] else across - 1 - column
        return Overlap.of_pieces(row * across + column, cell, area, np.where(whole > 0, whole, 1))


@dataclass(frozen=True, eq=False)
class PolygonBlocks(Blocks):
    """Polygons, in the fine grid's plane of equal areas. They may overlap."""

    x_edges: Floats
    y_edges: Floats
    outlines: Array

    def overlap(self, window: Window) -> Overlap:
        y, x = (
            edges[part.start : part.stop + 1]
            for edges, part in zip((self.y_edges, self.x_edges), window, strict=True)
        )
        cell_areas = np.abs(np.outer(np.diff(y), np.diff(x)))
        cells = np.arange(cell_areas.size).reshape(cell_areas.shape)
        cells = cells[:: 1 if y[0] < y[-1] else -1, :: 1 if x[0] < x[-1] else -1]
        x, y = np.sort(x), np.sort(y)
        pieces = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        near = shapely.intersects(self.outlines, shapely.box(x[0], y[0], x[-1], y[-1]))
        for block in np.flatnonzero(near):
            part, areas = _cover(self.outlines[block], x, y)
            whole = np.minimum(cell_areas.ravel()[cells[part]], self.outlines[block].area)
            inside = areas > 1e-9 * whole
            pieces.append((np.full(inside.sum(), block), cells[part][inside], areas[inside]))
        owner, cell, area = map(np.concatenate, zip(*pieces, strict=True))
        return Overlap.of_pieces(owner, cell, area, cell_areas.ravel())


def _cover(outline: shapely.Geometry, x: Floats, y: Floats) -> tuple[Window, Floats]:
    """The cells under the outline's bounding box, and its area in each."""
    from scalefuse.kernels.methods.cover import add_ring

    west, south, east, north = outline.bounds
    left, top = max(int(x.searchsorted(west)) - 1, 0), max(int(y.searchsorted(south)) - 1, 0)
    x, y = x[left : x.searchsorted(east) + 1], y[top : y.searchsorted(north) + 1]
    areas = np.zeros((len(y) - 1, len(x) - 1))
    polygons = shapely.get_parts(shapely.orient_polygons(outline, exterior_cw=True))
    for ring in shapely.get_rings(polygons):
        add_ring(*shapely.get_coordinates(ring).T.copy(), x, y, areas)
    return (slice(top, top + len(y) - 1), slice(left, left + len(x) - 1)), areas


def equal_area_y(y: Floats, crs: str) -> Floats:
    """Latitudes stretched so that areas on the plane are in proportion to those on the sphere."""
    if not is_geographic(crs):
        return y
    return np.where(np.isfinite(y), np.degrees(np.sin(np.radians(np.clip(y, -90, 90)))), np.nan)


def outer(vectors: list[Floats]) -> Floats:
    return reduce(np.multiply.outer, vectors)
