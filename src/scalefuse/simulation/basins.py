"""Means and totals of draws over polygons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from scalefuse.arrays import Array, Floats
from scalefuse.errors import InputError
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.overlap import cut_by_cells, ground_areas, outlines_over, plane_areas
from scalefuse.readers import Sites
from scalefuse.targets.tables import beside


@dataclass(frozen=True)
class Basins:
    table: pd.DataFrame
    outlines: Array
    """On the grid's plane of equal areas."""

    @classmethod
    def of(cls, sites: Sites | None, grid: Grid) -> "Basins":
        """Without polygons, the whole grid is the one basin."""
        whole = outlines_over(grid, Footprints.of_polygons(shapely.box(*grid.bounds), grid.crs))
        if sites is None:
            return cls(pd.DataFrame({"basin": ["all"]}), whole)
        if sites.footprints.outlines is None:
            raise InputError("basins must be polygons. Give a file of them, such as GeoJSON.")
        moved = outlines_over(grid, sites.footprints)
        if not shapely.intersects(moved, whole).any():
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
        basin, cell, area = cut_by_cells(self.outlines, window)
        to_ground = ground_areas(window) / plane_areas(window).ravel()
        shape = len(to_ground), len(self.outlines)
        return sparse.csr_array((area * to_ground[cell], (cell, basin)), shape)

    def summarise(
        self, totals: Floats, areas: Floats, times: Array | None, thresholds: Sequence[float]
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
        return beside(self.table, basin, pd.DataFrame(columns))


def probability_name(threshold: float) -> str:
    return f"probability_above_{threshold:.15g}"
