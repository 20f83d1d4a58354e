"""Simulated stations under a whole grid: the default job beside GPBoost's nearest model.

That is one exponential in space and time with 30 neighbours, pixels as points, and a shift for the
satellite. Both fit, and predict the held-out points with their variances.
"""

import argparse
import logging
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import results
from benchmarks.grid_cases import predict, write_case
from benchmarks.measuring import REFERENCE_DATA, require


def by_gpboost(folder: Path) -> pd.DataFrame:
    import gpboost

    stations, points = (
        pd.read_csv(folder / f"{name}.csv", parse_dates=["time"]) for name in ("stations", "points")
    )
    pixels = xr.load_dataset(folder / "satellite.nc").to_dataframe().dropna().reset_index()
    rows = pd.concat([stations.assign(shift=0.0), pixels.assign(shift=1.0)])

    def coordinates(table: pd.DataFrame) -> np.ndarray:
        days = (table["time"] - rows["time"].min()).dt.days
        return np.column_stack([days, table["x"] / 1e5, table["y"] / 1e5])

    model = gpboost.GPModel(
        gp_coords=coordinates(rows),
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    model.fit(rows["sm"].to_numpy(), X=np.column_stack([np.ones(len(rows)), rows["shift"]]))
    found = model.predict(
        gp_coords_pred=coordinates(points),
        X_pred=np.tile([1.0, 0.0], (len(points), 1)),
        predict_var=True,
        predict_response=False,
    )
    return pd.DataFrame({"estimate": found["mu"], "sd": np.sqrt(found["var"])})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="78,20,220", help="SIDE,DAYS,STATIONS")
    arguments, record = results.parse(parser, "grid_peer")
    require(REFERENCE_DATA / "acceptance", "the folder that holds make_grid_case.py")
    logging.getLogger("scalefuse").setLevel("ERROR")
    with tempfile.TemporaryDirectory() as scratch:
        write_case(folder := Path(scratch), arguments.case, 101, with_best=False)
        truth = pd.read_csv(folder / "truth.csv")["sm"].to_numpy()
        for name, method in {"scalefuse": predict, "gpboost": by_gpboost}.items():
            began, found = time.process_time(), method(folder)
            error = found["estimate"].to_numpy() - truth
            figures = {
                "seconds": time.process_time() - began,
                "rmse": np.sqrt(np.mean(error**2)),
                "coverage": 100 * np.mean(np.abs(error) < 1.959964 * found["sd"].to_numpy()),
            }
            print(name, ", ".join(f"{key} {value:.4g}" for key, value in figures.items()))
            record(name, **figures, version=version(name))


if __name__ == "__main__":
    main()
