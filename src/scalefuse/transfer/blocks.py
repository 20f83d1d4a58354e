"""Blocks: the coarse units, and how much of each fine cell lies in each of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import Self, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.geometry.crs import is_geographic, reproject
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.overlap import cut_by_cells, equal_area_y, plane_areas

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

    fine: Grid
    outlines: Array

    def overlap(self, window: Window) -> Overlap:
        part = self.fine.window(*window)
        return Overlap.of_pieces(*cut_by_cells(self.outlines, part), plane_areas(part).ravel())


def outer(vectors: list[Floats]) -> Floats:
    return reduce(np.multiply.outer, vectors)
