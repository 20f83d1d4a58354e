"""Time and memory of the default job at ten times the pixels, and at ten times the days.

The data are simulated. The smallest job runs before and after the others, each in a new process
with two worker processes. The script fails if a cost grows by more than the limit below.
"""

import argparse
import logging
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import scalefuse as sf
from benchmarks import results
from benchmarks.capped import capped_workers, peak_gigabytes
from benchmarks.grid_cases import write_case
from benchmarks.measuring import REFERENCE_DATA, require

CASES = {"small": "100,20,360", "wide": "317,20,3600", "long": "100,200,360"}
"""Pixels across, days and stations."""
WORKERS, MEMORY, MOST_GROWTH = 2, "4 GB", 12


def measure(case: Path) -> pd.Series:
    """Ingest, fit, prediction at the held-out points, and the report."""
    logging.getLogger("scalefuse").setLevel("ERROR")
    out = Path(tempfile.mkdtemp(dir=case.parent))
    with capped_workers(WORKERS, MEMORY) as runner:
        began = time.perf_counter()
        sf.run(case / "job.toml", out=out)
        used = sum(runner.client.run(time.process_time).values()) + time.process_time()
        costs = {
            "seconds": time.perf_counter() - began,
            "core_seconds": used,
            "client": peak_gigabytes(),
            "worker": max(runner.client.run(peak_gigabytes).values()),
        }
    found, truth = pd.read_csv(out / "points.csv"), pd.read_csv(case / "truth.csv")["sm"]
    rmse = np.sqrt(np.mean((found["estimate"] - truth) ** 2))
    coverage = 100 * truth.between(found["lower"], found["upper"]).mean()
    return pd.Series(costs | {"rmse": rmse, "coverage": coverage})


def in_a_new_process(case: Path) -> pd.Series:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, case).result()


def main() -> None:
    _, record = results.parse(argparse.ArgumentParser(description=__doc__), "grid_growth")
    require(REFERENCE_DATA / "acceptance", "the folder that holds make_grid_case.py")
    with tempfile.TemporaryDirectory() as scratch:
        for name, case in CASES.items():
            write_case(Path(scratch, name), case, 101, with_best=False)
        found = pd.DataFrame({name: in_a_new_process(Path(scratch, name)) for name in CASES})
        found["small"] = (found["small"] + in_a_new_process(Path(scratch, "small"))) / 2
    print(found.to_string(float_format="{:.4g}".format))
    for name, figures in found.items():
        record(name, **figures)
    if (found.max(axis=1) > MOST_GROWTH * found["small"]).any():
        sys.exit(f"a cost grew more than {MOST_GROWTH} times")


if __name__ == "__main__":
    main()
