"""Learned effects on simulated truth, and what covariates cost on real soil moisture.

The simulated cases are the reference data's `make_grid_case.py 16 30 30`. Each kind of dirt stands
beside its control, which is the same case without it.
"""

import argparse
import importlib
import logging
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import scalefuse as sf
from benchmarks import results
from benchmarks.league import play
from benchmarks.league_sets import Entry, load
from benchmarks.measuring import REFERENCE_DATA, require

CONTROLS = {"season": "none", "covariate-bias": "none", "nonlinear": "linear", "noise": "none"}
_SIDE, _DAYS, _STATIONS, _NOISE_COVARIATES = 16, 30, 30, 5
_CRS = "EPSG:5070"


def simulated(dirt: str, seed: int, folder: Path) -> dict[str, float]:
    """With "noise", the clean case names five covariates of white noise."""
    sys.path.insert(0, str(REFERENCE_DATA / "acceptance"))
    generator = importlib.import_module("make_grid_case")
    generator.make(_SIDE, _DAYS, _STATIONS, folder, seed, "none" if dirt == "noise" else dirt)
    covariates: dict[str, xr.DataArray | Path] = {p.stem: p for p in folder.glob("veg.nc")}
    for number in range(_NOISE_COVARIATES * (dirt == "noise")):
        cells = np.random.default_rng([seed, number]).normal(size=[_SIDE * generator.PER_PIXEL] * 2)
        covariates[f"noise{number}"] = generator.grid("noise", cells, generator.CELL)["noise"]
    biases = {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
    began = time.process_time()
    fitted = sf.fit(
        {
            "stations": sf.Source(folder / "stations.csv", value="sm", crs=_CRS),
            "satellite": sf.Source(folder / "satellite.nc", value="sm", crs=_CRS, **biases),
        },
        covariates={name: sf.Covariate(path, crs=_CRS) for name, path in covariates.items()},
        model=sf.Model(mean=list(covariates)),
        crs=_CRS,
        step="1 d",
    )
    found = fitted.predict(sf.Target(path=folder / "points.csv", crs=_CRS)).to_dataframe()
    truth = pd.read_csv(folder / "truth.csv")["sm"].to_numpy()
    return {
        "rmse": np.sqrt(np.mean((found["estimate"] - truth) ** 2)),
        "coverage": 100 * np.mean((found["lower"] <= truth) & (truth <= found["upper"])),
        "seconds": time.process_time() - began,
    }


def print_simulated(kinds: list[str], seeds: list[int], record: results.Recorder) -> None:
    scores = {}
    for dirt in dict.fromkeys(name for kind in kinds for name in (CONTROLS[kind], kind)):
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                scores[dirt, seed] = simulated(dirt, seed, Path(folder))
            print(dirt, seed, pd.Series(scores[dirt, seed]).round(4).to_dict(), file=sys.stderr)
    table = pd.DataFrame(scores).T
    print("| Simulated | RMSE over the control's | Worst | Coverage % | Lowest | CPU over it |")
    print("|---|--:|--:|--:|--:|--:|")
    for kind in kinds:
        own, over = table.loc[kind], table.loc[kind] / table.loc[CONTROLS[kind]]
        print(
            f"| {kind} | {over['rmse'].mean():.3f} | {over['rmse'].max():.3f} "
            f"| {own['coverage'].mean():.1f} | {own['coverage'].min():.1f} "
            f"| {over['seconds'].mean():.1f} |"
        )
        record(
            kind,
            seeds=seeds,
            over_control=over["rmse"].mean(),
            worst_over_control=over["rmse"].max(),
            coverage=own["coverage"].mean(),
            worst_coverage=own["coverage"].min(),
            control_worst_coverage=table.loc[CONTROLS[kind], "coverage"].min(),
        )


def with_soil_and_weather(entry: Entry) -> Entry:
    """Clay, sand, NDVI and rain. The last two are of the nearest pixel that SMAP has here."""
    folder = REFERENCE_DATA / "data/league/conus-scan-smap"
    pixels, weather = (pd.read_csv(folder / name) for name in ("pixels.csv", "nldas_daily.csv.gz"))
    weather = weather.merge(pixels[["pixel", "lon", "lat"]]).rename(columns={"date": "time"})
    weather["time"] = pd.to_datetime(weather["time"])
    covariates = {name: folder / f"subsoil_{name}.tif" for name in ("clay", "sand")} | {
        "ndvi": pixels.set_index(["lat", "lon"])["ndvi"].to_xarray(),
        "rain": weather.set_index(["time", "lat", "lon"])["rain"].to_xarray(),
    }
    return replace(entry, covariates=covariates, mean=list(covariates))


def with_noise(entry: Entry) -> Entry:
    """Five more columns, each a random number for every station."""
    sites, which = np.unique(entry.stations["site"].to_numpy(str), return_inverse=True)
    draws = np.random.default_rng(0).normal(size=(_NOISE_COVARIATES, len(sites)))
    columns = {f"noise{number}": draw[which] for number, draw in enumerate(draws)}
    return replace(entry, stations=entry.stations.assign(**columns), mean=[*entry.mean, *columns])


def print_real(folds: int, record: results.Recorder) -> None:
    print("| Real stations, held out | RMSE | Over that without | Coverage % | Seconds over it |")
    print("|---|--:|--:|--:|--:|")
    for title, name, change in (
        ("US soil, with clay, sand, NDVI and rain", "us-soil-moisture", with_soil_and_weather),
        ("Trentino, with five columns of noise", "trentino", with_noise),
    ):  # fmt: skip
        entry = load(name)
        (plain, before), (rows, seconds) = (
            play(own, folds, with_alone=False) for own in (entry, change(entry))
        )
        without, rmse = (np.sqrt(np.mean((r["estimate"] - r["value"]) ** 2)) for r in (plain, rows))
        coverage = 100 * rows["value"].between(rows["lower"], rows["upper"]).mean()
        print(
            f"| {title} | {rmse:#.4g} | {rmse / without:.3f} | {coverage:.1f} "
            f"| {seconds / before:.1f} |"
        )
        record(name, over_without=rmse / without, coverage=coverage)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dirt", nargs="*", choices=CONTROLS, default=list(CONTROLS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104, 105])
    parser.add_argument("--folds", type=int, default=5, help="of the real sets; 0 leaves them out")
    arguments, record = results.parse(parser, "effects", "dirt", "seeds", "folds")
    if arguments.record and arguments.folds not in (0, parser.get_default("folds")):
        parser.error("--record needs all the folds, or none.")
    require(REFERENCE_DATA / "acceptance", "the folder that holds make_grid_case.py")
    logging.getLogger("scalefuse").setLevel("ERROR")
    if arguments.dirt:
        print_simulated(arguments.dirt, arguments.seeds, record)
    if arguments.folds:
        print_real(arguments.folds, record)


if __name__ == "__main__":
    main()
