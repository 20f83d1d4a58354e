"""Terrain attributes from a digital elevation model."""

import numpy as np
from scipy import ndimage

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, LONLAT, metres_per_unit, reproject
from scalefuse.geometry.grid import Grid

_LEAST_SLOPE = 1e-3
"""Keeps the inverse slope, the wetness index and the plan curvature finite on flats."""
_LOWNESS_CELLS = 11
_D8_CODES = {
    (0, 1): 1,
    (1, 1): 2,
    (1, 0): 4,
    (1, -1): 8,
    (0, -1): 16,
    (-1, -1): 32,
    (-1, 0): 64,
    (-1, 1): 128,
}
"""By the step in rows and columns."""
_SUN_STEPS = 48
_WINTER_DECLINATION = np.radians(23.44)


def terrain_attributes(
    elevation: Floats, grid: Grid, *, latitude: float | None = None
) -> dict[str, Floats]:
    """Perry and Niemann's covariates, from metres of height with NaN where there is none.

    The radiation index needs a `latitude`, which a grid in local metres does not know.
    """
    known = np.isfinite(elevation)
    if min(elevation.shape) < 3 or not known.any():
        raise InputError("a DEM needs heights in at least 3 x 3 cells.")
    along_x, along_y = metres_per_unit(grid.crs, grid.y)
    step_x = (np.mean(np.diff(grid.x)) * along_x)[:, None]
    step_y = (np.mean(np.diff(grid.y)) * along_y)[:, None]

    def gradient(surface: Floats) -> tuple[Floats, Floats]:
        return _difference(surface.T).T / step_x, _difference(surface) / step_y

    p, q = gradient(elevation)
    r, t = _second_difference(elevation.T).T / step_x**2, _second_difference(elevation) / step_y**2
    s = (gradient(p)[1] + gradient(q)[0]) / 2
    slope = np.hypot(p, q)
    floored = np.maximum(slope, _LEAST_SLOPE)
    cell_area = np.broadcast_to(np.abs(step_x * step_y), elevation.shape)
    area = _drained_area(elevation, step_x, step_y) / np.sqrt(cell_area)
    attributes = {
        "elevation": elevation,
        "slope": slope,
        "inverse_slope": 1 / floored,
        "profile_curvature": -(p * p * r + 2 * p * q * s + q * q * t)
        / (floored**2 * (1 + slope**2) ** 1.5),
        "plan_curvature": -(q * q * r - 2 * p * q * s + p * p * t) / floored**3,
        "drainage_area": area,
        "log_drainage_area": np.log(area),
        "wetness_index": np.log(area / floored),
        "lowness": _neighbourhood_mean(elevation) - elevation,
    }
    if latitude is None and grid.crs != LOCAL:
        middle = (np.array([axis.mean()]) for axis in (grid.x, grid.y))
        latitude = float(reproject(next(middle), next(middle), grid.crs, LONLAT)[1][0])
    if latitude is not None:
        attributes["radiation_index"] = _radiation_index(p, q, latitude)
    return {name: np.where(known, layer, np.nan) for name, layer in attributes.items()}


def _steps(surface: Floats) -> tuple[Floats, Floats]:
    """The rise from the row before, and to the row after."""
    rise = np.diff(surface, axis=0, prepend=np.nan, append=np.nan)
    return rise[:-1], rise[1:]


def _difference(surface: Floats) -> Floats:
    """Central between rows, and one-sided at edges and holes."""
    before, after = _steps(surface)
    sides = np.isfinite(before).astype(float) + np.isfinite(after)
    central = (np.nan_to_num(before) + np.nan_to_num(after)) / np.maximum(sides, 1)
    return np.where(np.isfinite(surface), central, np.nan)


def _second_difference(surface: Floats) -> Floats:
    before, after = _steps(surface)
    return np.nan_to_num(after - before)


def _drained_area(elevation: Floats, step_x: Floats, step_y: Floats) -> Floats:
    """Square metres that drain through each cell, its own included: D8, with depressions filled.

    pyflwdir sends water to the lowest neighbour, so its directions serve only across flats.
    """
    import pyflwdir

    known, (rows, columns) = np.isfinite(elevation), elevation.shape
    # Filling compares heights in single precision; ranks are exact there, whatever the heights.
    heights, rank = np.unique(elevation[known], return_inverse=True)
    every = len(heights) // 2**24 + 1
    ranks = np.full(elevation.shape, -1.0, np.float32)
    ranks[known] = rank // every
    filled, directions = pyflwdir.dem.fill_depressions(ranks, nodata=-1.0)
    level = np.where(known, heights[filled.astype(np.int64) * every], np.nan)
    around, steepest = np.pad(level, 1, constant_values=np.nan), np.zeros(level.shape)
    directions[known & ~ndimage.binary_erosion(known, np.ones((3, 3)))] = 0  # leaves at the edge
    for (down, across), code in _D8_CODES.items():
        beside = around[1 + down : 1 + down + rows, 1 + across : 1 + across + columns]
        fall = (level - beside) / np.hypot(down * step_y, across * step_x)
        directions[fall > steepest] = code
        steepest = np.fmax(steepest, fall)
    cell_area = np.abs(step_x * step_y) * np.ones(level.shape)
    return np.where(known, pyflwdir.from_array(directions, "d8").accuflux(cell_area), np.nan)


def _neighbourhood_mean(elevation: Floats) -> Floats:
    total, count = (
        ndimage.uniform_filter(layer, _LOWNESS_CELLS, mode="constant")
        for layer in (np.nan_to_num(elevation), np.isfinite(elevation).astype(float))
    )
    return total / np.maximum(count, 1e-9)


def _radiation_index(p: Floats, q: Floats, latitude: float) -> Floats:
    """A day's direct sunlight on the slope over that on the flat, without cast shadows.

    At the winter solstice, when aspect matters most; at the equinox where that day is dark.
    """
    phi = np.radians(latitude)
    declination = -np.copysign(_WINTER_DECLINATION, phi) * (abs(latitude) < 60)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    hours = ((np.arange(_SUN_STEPS) + 0.5) / _SUN_STEPS * 2 - 1) * sunset
    east = -np.cos(declination) * np.sin(hours)
    north = np.cos(phi) * np.sin(declination) - np.sin(phi) * np.cos(declination) * np.cos(hours)
    up = np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.cos(hours)
    lit = sum(np.maximum(u - p * e - q * n, 0) for e, n, u in zip(east, north, up, strict=True))
    return lit / np.sqrt(1 + p * p + q * q) / up.sum()
