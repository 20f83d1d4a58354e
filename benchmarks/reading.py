"""Reading simulated station tables against pandas, and sampling a raster against xarray."""

import argparse
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import results
from scalefuse.readers import CovariateOptions, SourceOptions, open_raster, read_source

SITES = 100


def _seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def _table(path: Path, rows: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([-100, 30], [-90, 40], (SITES, 2)).T
    sites = pd.DataFrame({"station": [f"S{i}" for i in range(SITES)], "lon": lon, "lat": lat})
    days = pd.DataFrame({"time": pd.date_range("1990-01-01", periods=rows // SITES)})
    days.merge(sites, how="cross").assign(sm=rng.random(rows)).to_csv(path, index=False)
    ours = _seconds(partial(read_source, SourceOptions(path=path)))
    plain = _seconds(partial(pd.read_csv, path, parse_dates=["time"]))
    print(f"CSV of {rows:,} rows: {ours:.3f} s, {ours / plain:.2f} times pandas.read_csv")
    return {"seconds": ours, "ratio": ours / plain}


def _raster(path: Path, points: int) -> dict[str, float]:
    rng, axis = np.random.default_rng(0), np.arange(1000) / 100
    days = pd.date_range("2020-01-01", periods=10).to_numpy()
    cube = xr.DataArray(rng.random((10, 1000, 1000)), {"time": days, "lat": axis, "lon": axis})
    cube.to_netcdf(path)
    (lon, lat), time = rng.uniform(0, 9.9, (2, points)), rng.choice(days, points)
    raster = open_raster(CovariateOptions(path=path))
    ours = _seconds(partial(raster.sample, lon, lat, "EPSG:4326", time))
    at = {name: xr.DataArray(v) for name, v in {"lon": lon, "lat": lat, "time": time}.items()}
    plain = _seconds(partial(cube.sel, at, method="nearest"))
    print(f"Raster at {points:,} points: {ours:.3f} s, {ours / plain:.2f} times xarray's sel")
    return {"seconds": ours, "ratio": ours / plain}


def main() -> None:
    _, record = results.parse(argparse.ArgumentParser(description=__doc__), "reading")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            record(f"{rows}-rows", **_table(Path(folder) / "stations.csv", rows))
        record("raster", **_raster(Path(folder) / "cube.nc", 1_000_000))


if __name__ == "__main__":
    main()
