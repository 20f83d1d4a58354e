"""Means and totals of draws over polygons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import shapely
from scipy import sparse

from scalefuse.arrays import Array, Floats, Times
from scalefuse.errors import InputError
from scalefuse.geometry.crs import (
    LOCAL,
    LONLAT,
    is_geographic,
    metres_per_unit,
    parse_crs,
    reproject,
)
from scalefuse.geometry.grid import Grid
from scalefuse.readers import Sites


@dataclass(frozen=True)
class Basins:
    table: pd.DataFrame
    outlines: Array
    """In the grid's CRS."""

    @classmethod
    def of(cls, sites: Sites | None, grid: Grid) -> "Basins":
        """Without polygons, the whole grid is the one basin."""
        if sites is None:
            return cls(pd.DataFrame({"basin": ["all"]}), np.array([shapely.box(*grid.bounds)]))
        places = sites.footprints
        if places.outlines is None:
            raise InputError("basins must be polygons. Give a GeoJSON file of them.")
        moved = np.array([_in_crs_of(grid, outline, places.crs) for outline in places.outlines])
        if not shapely.intersects(moved, shapely.box(*grid.bounds)).any():
            raise InputError("no basin touches the grid. Check their coordinates and its bounds.")
        return cls(sites.table.reset_index(drop=True), moved)

    def sums(self, window: Grid, values: Floats) -> tuple[Floats, Floats]:
        """Over the cells that have values: value times area (draws, times, basins), and area."""
        areas = self._areas(window)
        known = np.isfinite(values[0])
        totals = np.array([np.where(known, draw, 0) @ areas for draw in values])
        return totals, known @ areas

    def _areas(self, window: Grid) -> sparse.csr_array:
        """Square metres of each cell in each basin."""
        x, y = window.x_edges, window.y_edges[:, None]
        cells = shapely.box(x[:-1], y[:-1], x[1:], y[1:]).ravel()
        basin, cell = shapely.STRtree(cells).query(self.outlines, "intersects")
        shapely.prepare(outlines := shapely.from_wkb(shapely.to_wkb(self.outlines)))  # own copies
        area, cut = shapely.area(cells[cell]), ~shapely.covers(outlines[basin], cells[cell])
        area[cut] = shapely.area(shapely.intersection(cells[cell[cut]], outlines[basin[cut]]))
        area *= _square_metres_per_unit(window)[cell]
        return sparse.csr_array((area, (cell, basin)), (len(cells), len(outlines)))

    def summarise(
        self, totals: Floats, areas: Floats, times: Times | None, thresholds: Sequence[float]
    ) -> pd.DataFrame:
        """A row per time and basin."""
        layer, basin = np.indices(areas.shape).reshape(2, -1)
        area = areas.ravel()
        means = totals.reshape(len(totals), -1) / np.where(area > 0, area, np.nan)
        lower, upper = np.quantile(means, [0.025, 0.975], axis=0, method="median_unbiased")
        spread = means.std(axis=0, ddof=1) if len(means) > 1 else area * np.nan
        of_mean = {"estimate": means.mean(axis=0), "sd": spread, "lower": lower, "upper": upper}
        columns: dict[str, Array] = {} if times is None else {"time": times[layer]}
        columns |= {"area_m2": area} | of_mean
        columns |= {f"total_{name}": values * area for name, values in of_mean.items()}
        for threshold in thresholds:
            above = (means > threshold).mean(axis=0)
            columns[probability_name(threshold)] = np.where(area > 0, above, np.nan)
        table = self.table.rename(columns={name: f"input_{name}" for name in columns})
        return table.iloc[basin].reset_index(drop=True).assign(**columns)


def probability_name(threshold: float) -> str:
    return f"probability_above_{threshold:.15g}"


def _in_crs_of(grid: Grid, outline: shapely.Geometry | None, crs: str) -> shapely.Geometry:
    if outline is None or outline.is_empty:
        return shapely.Polygon()

    def move(points: Floats) -> Floats:
        x, y = reproject(points[:, 0], points[:, 1], crs, grid.crs)
        if is_geographic(grid.crs):
            x = x - 360 * np.rint((x - grid.x.mean()) / 360)
        return np.column_stack([x, y])

    # Straight edges bend in another system.
    moved = shapely.transform(shapely.segmentize(outline, outline.length / 400), move)
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        return shapely.Polygon()
    return shapely.make_valid(moved)


def _square_metres_per_unit(grid: Grid) -> Floats:
    """On the ground, at each cell: most projections do not keep areas."""
    cells = grid.footprints()
    along_x, along_y = metres_per_unit(grid.crs, cells.y)
    if grid.crs == LOCAL or is_geographic(grid.crs):
        return along_x * along_y
    lon, lat = reproject(cells.x, cells.y, grid.crs, LONLAT)
    return along_x * along_y / pyproj.Proj(parse_crs(grid.crs)).get_factors(lon, lat).areal_scale
