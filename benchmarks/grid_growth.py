"""Time and memory of the default job under 10,000 and 100,000 simulated pixels, for 20 days.

The smaller job runs before and after the larger. The script fails beyond the limits below.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import results
from benchmarks.grid_cases import write_case
from benchmarks.measuring import REFERENCE_DATA, command, require

SMALL, LARGE = "100,20,360", "317,20,3600"
MOST_GROWTH, MOST_GIGABYTES = 12, 8


def run(folder: Path, case: str) -> pd.Series:
    """Ingest, fit, prediction at the held-out points, and the report."""
    out = Path(tempfile.mkdtemp(dir=folder))
    cost = command("run", folder / case / "job.toml", "--out", out)
    found, truth = pd.read_csv(out / "points.csv"), pd.read_csv(folder / case / "truth.csv")["sm"]
    rmse = np.sqrt(np.mean((found["estimate"] - truth) ** 2))
    coverage = truth.between(found["lower"], found["upper"]).mean()
    print(f"{case}: {cost}; RMSE {rmse:.4f}, coverage {coverage:.1%}", flush=True)
    return pd.Series(vars(cost) | {"coverage": 100 * coverage})


def main() -> None:
    _, record = results.parse(argparse.ArgumentParser(description=__doc__), "grid_growth")
    require(REFERENCE_DATA / "acceptance", "the folder that holds make_grid_case.py")
    with tempfile.TemporaryDirectory() as scratch:
        for case in (SMALL, LARGE):
            write_case(Path(scratch) / case, case, 101, with_best=False)
        before, large, after = (run(Path(scratch), case) for case in (SMALL, LARGE, SMALL))
    small = (before + after) / 2
    growth = (large / small).drop("coverage")
    for row, figures in {"small": small, "large": large, "ratio": growth}.items():
        record(row, **figures)
    print("Growth:", ", ".join(f"{name} {factor:.1f}" for name, factor in growth.items()))
    if growth.max() > MOST_GROWTH or large.gigabytes > MOST_GIGABYTES:
        sys.exit(f"beyond {MOST_GROWTH} times, or {MOST_GIGABYTES} GB")


if __name__ == "__main__":
    main()
