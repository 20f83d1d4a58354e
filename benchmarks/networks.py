"""Speed of network upscaling and of large variograms.

    python -m benchmarks.networks [TXSON_FOLDER]

The folder holds the ISMN zip that examples/upscale_txson.py describes. Needs PyKrige.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import command
from scalefuse.geometry.crs import reproject
from scalefuse.geometry.named_grids import EASE2_CRS, named_grid
from scalefuse.geostat import Variogram, sample_variogram, simulate_field
from scalefuse.readers import SourceOptions, concatenate, read_source
from scalefuse.upscaling import upscale
from scalefuse.upscaling.methods import METHODS

LIMIT_SECONDS = 10
NODES = 20
EVERY = 10
"""PyKrige's loop is timed on every tenth hour."""


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def command_seconds(*arguments: object) -> float:
    """From start to exit, reading and writing included."""
    with tempfile.TemporaryDirectory() as folder:
        words = [
            sys.executable,
            "-m",
            "scalefuse",
            "upscale",
            *arguments,
            "--out",
            f"{folder}/o.csv",
        ]
        run = partial(subprocess.run, list(map(str, words)), check=True, capture_output=True)
        return timed(run)[0]


def hourly_series(archive: Path) -> None:
    rows = concatenate(read_source(SourceOptions(path=archive)))
    x, y = reproject(rows.footprints.x, rows.footprints.y, rows.footprints.crs, EASE2_CRS)
    table = pd.DataFrame({"time": rows.time, "x": x, "y": y, "sm": rows.value})
    print(f"TxSON: {table.time.nunique()} hours, {len(table)} readings; whole command")
    for method in [name for name in METHODS if name != "perturbed-kriging"]:
        precision = ["--error-sd", 0.02] * (method == "filtered-kriging")
        seconds = command_seconds(archive, "--grid", "EASE2_M36", "--method", method, *precision)
        print(f"  {method:17} {seconds:5.2f} s, {seconds / LIMIT_SECONDS:.2f} of {LIMIT_SECONDS} s")
    against_pykrige(table)


def against_pykrige(table: pd.DataFrame) -> None:
    """One variogram and one set of block points for both, from tables in memory."""
    from pykrige.ok import OrdinaryKriging

    grid = named_grid("EASE2_M36")
    (row,), (column,) = grid.locate(table.x.to_numpy()[:1], table.y.to_numpy()[:1])
    west, south, east, north = bounds = grid.window(
        slice(row, row + 1), slice(column, column + 1)
    ).bounds
    share = (np.indices((NODES, NODES)).reshape(2, -1) + 0.5) / NODES
    nodes = west + share[0] * (east - west), south + share[1] * (north - south)
    model = Variogram(variance=0.002, range=5000, nugget=0.003)
    parameters = {"psill": model.variance, "range": 3 * model.range, "nugget": model.nugget}
    hours = [
        (at, *hour[["x", "y", "sm"]].to_numpy().T)
        for at, hour in list(table.groupby("time"))[::EVERY]
    ]

    def loop() -> pd.Series:
        found = {
            at: OrdinaryKriging(x, y, sm, "exponential", parameters)
            .execute("points", *nodes)[0]
            .mean()
            for at, x, y, sm in hours
            if len(sm) > 2
        }
        return pd.Series(found)

    ours, series = timed(
        lambda: upscale(table, crs=EASE2_CRS, bounds=bounds, variogram=model, nodes=NODES)
    )
    theirs, expected = timed(loop)
    theirs *= len(series) / len(expected)
    apart = (series.set_index("time").estimate[expected.index] - expected).abs().max()
    print(
        f"block kriging: {ours:.2f} s; PyKrige {theirs:.1f} s (from {len(expected)} hours); "
        f"{theirs / ours:.0f} times as fast; estimates differ by at most {apart:.0e}"
    )


def perturbed_survey() -> None:
    random = np.random.default_rng(0)
    points = random.uniform(0, 4000, (180, 2))
    error_sd = np.repeat([0.010, 0.015, 0.020], [50, 50, 80])
    field = simulate_field(points, Variogram(variance=1e-3, range=700), mean=0.26, seed=random)[0]
    columns = {"x": points[:, 0], "y": points[:, 1], "sm": random.normal(field, error_sd)}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns | {"sigma": error_sd}).to_csv(f"{folder}/survey.csv", index=False)
        options = ["--bounds", "0,0,4000,4000", "--error-sd", "sigma", "--draws", 5000]
        seconds = command_seconds(f"{folder}/survey.csv", "--method", "perturbed-kriging", *options)
    print(
        f"5000 perturbed draws of 180 simulated sensors, whole command: {seconds:.2f} s, "
        f"{seconds / LIMIT_SECONDS:.2f} of {LIMIT_SECONDS} s"
    )


def write_record(folder: Path, years: range) -> None:
    """A file for each year of 300 simulated sensors' hours."""
    random = np.random.default_rng(0)
    sites = pd.DataFrame(random.uniform(0, 1e4, (300, 2)), columns=["x", "y"])
    for year in years:
        hours = pd.DataFrame({"time": pd.date_range(str(2000 + year), periods=8760, freq="h")})
        table = hours.merge(sites, how="cross")
        table["sm"] = random.normal(0.25, 0.04, len(table))
        table.to_parquet(folder / f"{year}.parquet", row_group_size=500_000)


def long_record() -> None:
    costs = []
    # A command inherits this process's peak memory, so another one writes the files.
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as apart:
        (folder := Path(scratch) / "record").mkdir()
        for years in (range(3), range(3, 12)):
            apart.submit(write_record, folder, years).result()
            options = ("--bounds", "0,0,1e4,1e4", "--workers", 2, "--out", f"{scratch}/o.csv")
            costs.append(command("upscale", folder, *options))
            print(f"{years.stop * 8760 * 300:,} simulated readings: {costs[-1]}")
    print(
        f"4 times the record takes {costs[1].gigabytes / costs[0].gigabytes:.2f} times the memory"
    )


def large_variogram() -> None:
    random = np.random.default_rng(0)
    points, values = random.uniform(0, 1e5, (100_000, 2)), random.normal(size=100_000)
    sample_variogram(points[:100], values[:100])
    tracemalloc.start()
    seconds, sample = timed(lambda: sample_variogram(points, values))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"variogram of 100,000 simulated points: {sample.pairs.sum():.2e} pairs in {seconds:.1f} s "
        f"and {peak / 1e6:.0f} MB, {peak / (points.nbytes + values.nbytes):.1f} times the input"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    beside = Path(__file__).resolve().parents[2] / "shared" / "data" / "txson"
    parser.add_argument("txson", nargs="?", type=Path, default=beside)
    archives = sorted(parser.parse_args().txson.glob("*.zip"))
    long_record()
    if archives:
        hourly_series(archives[0])
    else:
        print("TxSON is skipped: give the folder of its zip.")
    perturbed_survey()
    large_variogram()


if __name__ == "__main__":
    main()
