"""Write a simulated continent: a job, its inputs, and the truth in `expected/`.

3,780 by 2,124 km, with 116 stations and two satellites (36 and 25 km) that give about 6,700
observations a day. Three components are mixed by four covariates, and every parameter is free.
The map has 9 km cells, and runs five days past the observations.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from scipy import special

from scalefuse.arrays import Bools, Floats
from scalefuse.geometry.grid import Grid
from scalefuse.simulation.region import CRS, Instrument, RandomField, Region

SIZE, STATIONS, TARGET_SITES, FORECAST_DAYS = (3780e3, 2124e3), 116, 200, 5
INTERCEPT = -1.71
MEAN = {"log(lai)": 0.08, "exp(-rain / 3.3)": -0.35, "exp(-elevation / 342.6)": 0.17}
COMPONENTS = ((0.4, 60e3, 8.0), (0.6, 250e3, 12.0), (0.5, 500e3, 6.0))
"""Variance, range in metres and time range in days."""
MIXING = {
    "intercept": (0, -1.2, 0.3),
    "lai": (0, 0.5, -0.3),
    "rain": (0, 0.08, 0.05),
    "clay": (0, 0.02, -0.04),
    "elevation": (0, -0.0005, 0.0008),
}
INSTRUMENTS = {
    "stations": Instrument(0.002),
    "smap": Instrument(0.026, pixel=36e3),
    "smos": Instrument(0.023, additive_bias=-0.003, multiplicative_bias=0.15, pixel=25e3),
}
_SWATHS = {"smap": (0.0, 0.4), "smos": (0.3, 0.33)}
"""Where in the orbit's period each swath starts, and the share of it that is seen."""


class Continent(Region):
    corner, cell, start, instruments = np.array([-1890e3, 540e3]), 9e3, "2017-07-06", INSTRUMENTS

    def _populate(self) -> None:
        plants, soil, hills = (
            RandomField(self.random, (300e3, 1)).over_cells(self.grid, 1)[0] for _ in range(3)
        )
        storms = RandomField(self.random, (250e3, 3), waves=400).over_cells(self.grid, self.days)
        self.covariates = {
            "lai": np.exp(0.1 + 0.5 * plants),
            "rain": 8 * (storms + 0.3).clip(0),
            "clay": 40 * special.expit(0.7 * soil - 0.3),
            "elevation": 450 * np.exp(0.7 * hills),
        }
        self._fields = [RandomField(self.random, given[1:], waves=5000) for given in COMPONENTS]

    def _combine(self, cells: tuple, fields: list[Floats]) -> Floats:
        at = {name: values[..., *cells] for name, values in self.covariates.items()}
        terms = (np.log(at["lai"]), np.exp(-at["rain"] / 3.3), np.exp(-at["elevation"] / 342.6))
        mean = INTERCEPT + sum(b * term for b, term in zip(MEAN.values(), terms, strict=True))
        mixed, total = 0, 0
        for k, field in enumerate(fields):
            weight = np.exp(sum(slopes[k] * at.get(name, 1) for name, slopes in MIXING.items()))
            mixed, total = mixed + weight * COMPONENTS[k][0] ** 0.5 * field, total + weight
        return mean + mixed / total

    def _swath(self, name: str, pixels: Grid, days: int) -> Bools:
        phase, share = _SWATHS[name]
        track = (pixels.x - self.corner[0] + 0.2 * (pixels.y[:, None] - self.corner[1])) / 2600e3
        return (track + phase + 0.37 * np.arange(days)[:, None, None]) % 1 < share


def _job(continent: Continent) -> dict:
    sources = {}
    for name, errs in INSTRUMENTS.items():
        path = f"{name}.nc" if errs.pixel else f"{name}.csv"
        # Plain noise alone, as in the published model, in keys that release 0.1.0 reads too.
        noise = {"error_variance": "estimate", "site_variance": 0}
        sources[name] = {"path": path, "value": "soil_moisture", **noise}
        if errs.multiplicative_bias:
            sources[name] |= {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
    start, end = continent.times[[0, -1]].date
    grid = {"resolution": "9 km", "bounds": list(continent.grid.bounds), "start": start, "end": end}
    return {
        "variable": {"name": "simulated soil moisture", "units": "m3 m-3", "transform": "logit"},
        "domain": {"crs": CRS, "step": "1 d", "node_spacing": "9 km"},
        "sources": sources,
        "covariates": {n: {"path": "covariates.nc", "value": n} for n in continent.covariates},
        "model": {
            "mean": list(MEAN),
            "mixing": list(continent.covariates),
            "covariance": [{"kind": "exponential"} for _ in COMPONENTS],
        },
        "targets": {"sites": {"path": "sites.csv"}, "map": grid},
    }


def write_continent(folder: Path, *, days: int = 15, seed: int = 1) -> Path:
    """Simulate the case.

    Args:
        folder: Receives `job.toml`, its inputs, and `latent_truth` in `expected/map.nc` and
            `expected/sites.csv`.
        days: How many have observations.
        seed: The same seed and days give the same case.

    Returns:
        The job file, which is written last.
    """
    continent = Continent(seed, size=SIZE, days=days + FORECAST_DAYS)
    (folder / "expected").mkdir(parents=True, exist_ok=True)
    observed = continent.observe(STATIONS, days)
    observed.pop("stations").to_csv(folder / "stations.csv", index=False)
    for name, rasters in (observed | {"covariates": continent.covariate_rasters()}).items():
        rasters.to_netcdf(folder / f"{name}.nc")
    sites = continent.sites(TARGET_SITES, "T")
    table = pd.DataFrame({"time": continent.times}).merge(sites, how="cross")
    table.to_csv(folder / "sites.csv", index=False)
    table["latent_truth"] = continent.truth_at(sites).ravel()
    table.to_csv(folder / "expected/sites.csv", index=False)
    truth = {"latent_truth": continent.truth_on(continent.grid)}
    continent.dataset(continent.grid, truth, continent.days).to_netcdf(folder / "expected/map.nc")
    (folder / "job.toml").write_text(tomli_w.dumps(_job(continent)))
    return folder / "job.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", type=int, default=15, help="with observations")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(write_continent(arguments.folder, days=arguments.days, seed=arguments.seed))


if __name__ == "__main__":
    main()
