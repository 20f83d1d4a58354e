"""A simulated region: covariates, true soil moisture, stations and two satellites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from scalefuse.arrays import Bools, Floats
from scalefuse.fusion.model.transforms import TRANSFORMS
from scalefuse.geometry.grid import Grid
from scalefuse.simulation.spectrum import random_waves

CRS, CORNER, START = "EPSG:5070", np.array([-450e3, 1350e3]), "2024-06-01"
CELL = 3e3
_logistic = TRANSFORMS["logit"].from_latent
MEAN = {"sqrt(rain)": 0.16, "log(lai)": 0.22, "elevation": -0.0007}
INTERCEPT = -0.95
MIXING_COEFFICIENTS = (2.0, -0.004)
"""The intercept, and the slope by elevation, of the second component: lowlands vary smoothly."""
COMPONENTS = ((0.12, 30e3, 6.0), (0.2, 220e3, 9.0))
"""Variance, range in metres and time range in days."""


@dataclass(frozen=True)
class Instrument:
    """How a source errs, on the logit scale."""

    error_variance: float
    site_variance: float = 0.0
    additive_bias: float = 0.0
    multiplicative_bias: float = 0.0
    pixel: float = 0.0


INSTRUMENTS = {
    "stations": Instrument(0.002, site_variance=0.01),
    "satellite_a": Instrument(0.012, pixel=36e3),
    "satellite_b": Instrument(0.02, additive_bias=-0.1, multiplicative_bias=0.15, pixel=25e3),
}


class RandomField:
    """Unit variance; lengths in metres from the region's corner, times in days."""

    def __init__(
        self,
        random: np.random.Generator,
        ranges: tuple[float, float],
        smoothness: float = 0.5,
        waves: int = 1500,
    ) -> None:
        frequency, phase, amplitude = random_waves(random, waves, smoothness, (0.1, 300))
        self.along_x, self.along_y = frequency[:, :2].T / ranges[0]
        self.in_time, self.weight = frequency[:, 3] / ranges[1], amplitude * np.exp(1j * phase)

    def _weights(self, days: int) -> np.ndarray:
        return self.weight * np.exp(1j * np.outer(np.arange(days), self.in_time))

    def at(self, x: Floats, y: Floats, days: int) -> Floats:
        in_space = np.exp(1j * (np.outer(self.along_x, x) + np.outer(self.along_y, y)))
        return (self._weights(days) @ in_space).real

    def over_cells(self, grid: Grid, days: int) -> Floats:
        """True averages: a wave's mean over a cell is its central value times a sinc."""
        (west, south, _, _), cell = grid.bounds, abs(grid.x_edges[1] - grid.x_edges[0])
        across, down = (
            (np.exp(1j * np.outer(centres, k)) * np.sinc(k * cell / 2 / np.pi)).astype("c8")
            for centres, k in ((grid.x - west, self.along_x), (grid.y - south, self.along_y))
        )
        weights = self._weights(days).astype("c8")
        return np.array([((down * day) @ across.T).real for day in weights], float)


class Region:
    """The same for the same arguments. True values are on the logit scale, by day.

    A subclass gives another design by its attributes, `_populate`, `_combine` and `_swath`.
    """

    corner, cell, start, instruments = CORNER, CELL, START, INSTRUMENTS

    def __init__(
        self, seed: int, *, size: tuple[float, float] = (540e3, 360e3), days: int = 15
    ) -> None:
        self.random = np.random.default_rng(seed)
        self.days, self.times = days, pd.date_range(self.start, periods=days)
        (west, south), (east, north) = self.corner.tolist(), (self.corner + size).tolist()
        self.grid = Grid.covering((west, south, east, north), self.cell, self.cell, CRS)
        self._populate()

    def _populate(self) -> None:
        """Draw the covariates and the fields."""
        random, days = self.random, self.days
        hills = RandomField(random, (70e3, 1), 1.1).over_cells(self.grid, 1)[0]
        plants = RandomField(random, (60e3, 1), 0.8).over_cells(self.grid, 1)[0]
        storms = RandomField(random, (70e3, 1.5), 2.5, 400).over_cells(self.grid, days)
        self.covariates = {
            "elevation": np.round(520 + 230 * (hills - hills.mean()) / hills.std()).clip(20),
            "lai": np.round(np.exp(0.3 + 0.45 * plants), 2),
            "rain": np.round(7 * np.maximum(storms, 0) ** 2, 1),
        }
        self._fields = [RandomField(random, (reach, memory)) for _, reach, memory in COMPONENTS]

    def _combine(self, cells: tuple, fields: list[Floats]) -> Floats:
        elevation, lai, rain = (values[..., *cells] for values in self.covariates.values())
        terms = (np.sqrt(rain), np.log(lai), elevation)
        mean = INTERCEPT + sum(b * term for b, term in zip(MEAN.values(), terms, strict=True))
        smooth = _logistic(MIXING_COEFFICIENTS[0] + MIXING_COEFFICIENTS[1] * elevation)
        parts = zip((1 - smooth, smooth), COMPONENTS, fields, strict=True)
        return mean + np.sum([weight * given[0] ** 0.5 * z for weight, given, z in parts], axis=0)

    @cached_property
    def _cells(self) -> Floats:
        return self._combine((), [field.over_cells(self.grid, self.days) for field in self._fields])

    def pixels(self, size: float) -> Grid:
        """As many whole ones as fit."""
        west, south, east, north = self.grid.bounds
        inside = (west, south, east - (east - west) % size, north - (north - south) % size)
        return Grid.covering(inside, size, size, CRS)

    def truth_on(self, pixels: Grid) -> Floats:
        down, across = (
            np.diff(np.clip(fine, coarse[:-1, None], coarse[1:, None])) / np.diff(coarse)[:, None]
            for fine, coarse in (
                (self.grid.y_edges, pixels.y_edges),
                (self.grid.x_edges, pixels.x_edges),
            )
        )
        return down @ self._cells @ across.T

    def truth_at(self, sites: pd.DataFrame) -> Floats:
        x, y = sites["x"].to_numpy(), sites["y"].to_numpy()
        fields = [
            field.at(x - self.corner[0], y - self.corner[1], self.days) for field in self._fields
        ]
        return self._combine(self.grid.locate(x, y), fields)

    def sites(self, count: int, prefix: str) -> pd.DataFrame:
        bounds = self.grid.bounds
        x, y = self.random.uniform(bounds[:2], bounds[2:], (count, 2)).round().T
        names = [f"{prefix}{number + 1:02d}" for number in range(count)]
        return pd.DataFrame({"station": names, "x": x, "y": y})

    def _measure(self, name: str, truth: Floats) -> Floats:
        errs = self.instruments[name]
        latent = (1 + errs.multiplicative_bias) * truth + errs.additive_bias
        latent += self.random.normal(0, errs.site_variance**0.5, truth.shape[1:])
        latent += self.random.normal(0, errs.error_variance**0.5, truth.shape)
        return _logistic(latent).round(4)

    def _swath(self, name: str, pixels: Grid, days: int) -> Bools:
        """The pixels that a satellite sees, by day."""
        track = (pixels.x + (0.25 if name == "satellite_a" else -0.25) * pixels.y[:, None]) / 700e3
        return (track + 0.38 * np.arange(days)[:, None, None]) % 1 < 0.5

    def observe(self, stations: int, days: int) -> dict[str, pd.DataFrame | xr.Dataset]:
        """Each instrument's values of `soil_moisture` on the first `days`."""
        sites = self.sites(stations, "S")
        table = pd.DataFrame({"time": self.times[:days]}).merge(sites, how="cross")
        table["soil_moisture"] = self._measure("stations", self.truth_at(sites)[:days]).ravel()
        observed: dict[str, pd.DataFrame | xr.Dataset] = {"stations": table}
        for name in [name for name, errs in self.instruments.items() if errs.pixel]:
            pixels = self.pixels(self.instruments[name].pixel)
            seen = self._swath(name, pixels, days)
            values = np.where(seen, self._measure(name, self.truth_on(pixels)[:days]), np.nan)
            observed[name] = self.dataset(pixels, {"soil_moisture": values}, days)
        return observed

    def covariate_rasters(self) -> xr.Dataset:
        return self.dataset(self.grid, self.covariates, self.days)

    def dataset(self, grid: Grid, variables: dict[str, Floats], days: int) -> xr.Dataset:
        axes = {name: (name, *axis) for name, axis in grid.cf_axes().items()}
        return xr.Dataset(
            {
                name: (("time", "y", "x")[-values.ndim :], values, {"grid_mapping": "crs"})
                for name, values in variables.items()
            }
            | {"crs": ((), 0, grid.cf_grid_mapping())},
            axes | {"time": self.times[:days]},
            {"title": "Simulated by scalefuse. These are not measurements."},
        )
