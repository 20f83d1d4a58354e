"""Upscale the Texas Soil Observation Network to its 36 km SMAP cell, in full and from subsets.

    python examples/upscale_txson.py FOLDER [--plot FILE]

FOLDER holds a zip of TxSON's 5 cm soil moisture, 2019 to 2021, from the International Soil
Moisture Network (https://ismn.earth; free with registration, for non-commercial use). The network
is the work of Caldwell et al. (2019), doi:10.2136/vzj2019.04.0034.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import scalefuse as sf
from scalefuse.upscaling import compare_methods, upscale

CELL = {"grid": "EASE2_M36"}
ERROR_SD = 0.02  # m3/m3; assumed, for the two methods that need a precision
PLAIN = ["mean", "lse", "block-kriging", "lpe", "gslpe", "idwlpe", "ckt"]
WITH_PRECISION = ["perturbed-kriging", "filtered-kriging"]


def daily_table(folder: Path) -> pd.DataFrame:
    hourly = sf.read(folder / "*.zip")
    days = hourly.assign(time=hourly.time.dt.floor("D"))
    return days.groupby(["time", "site", "lon", "lat"], as_index=False).value.mean()


def all_scores(table: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Only two methods are given a precision; the others estimate the sensors' noise."""
    plain = compare_methods(table, reference=reference, method=PLAIN, **CELL)
    precise = compare_methods(
        table,
        reference=reference,
        method=WITH_PRECISION,
        error_sd=ERROR_SD,
        draws=20,
        **CELL,
    )
    return pd.concat([plain.scores, precise.scores]).set_index("method")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--subsets", type=int, default=20)
    parser.add_argument("--plot")
    given = parser.parse_args()
    table, random = daily_table(given.folder), np.random.default_rng(0)
    stations = table.site.unique()
    full = upscale(table, method="mean", **CELL)[["time", "estimate"]]
    print(
        f"All {len(stations)} stations on {len(full)} days, against their arithmetic mean (m3/m3)\n"
    )
    print(all_scores(table, full)[["bias", "rmse", "mean_sd"]].round(4).to_string())
    for count in (6, 12):
        subsets = [random.choice(stations, count, replace=False) for _ in range(given.subsets)]
        scores = pd.concat([all_scores(table[table.site.isin(s)], full) for s in subsets])
        means = scores.groupby("method", sort=False)[
            ["rmse", "ubrmse", "mean_sd", "coverage"]
        ].mean()
        print(f"\n{count} stations against the full network, mean of {given.subsets} subsets\n")
        print(means.round(4).to_string())
    if given.plot:
        sparse = table[table.site.isin(subsets[0])]
        compare_methods(sparse, reference=full, method=PLAIN, **CELL).plot().savefig(
            given.plot, dpi=80
        )


if __name__ == "__main__":
    main()
