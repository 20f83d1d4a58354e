"""Simulated stations under a whole satellite grid: the default job beside the best possible map.

The generator and the exact posterior mean under the true parameters are the reference data's
`make_grid_case.py` and `best_possible.py`. A case is SIDE,DAYS,STATIONS, and perhaps a variant.
"""

import argparse
import contextlib
import importlib
import io
import logging
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import scalefuse as sf
from benchmarks import results
from benchmarks.measuring import REFERENCE_DATA, require

CASES = (
    "22,20,20", "37,20,50", "78,20,220", "158,20,900",
    "22,20,10", "22,20,20,no-bias", "22,20,20,twice-the-bias", "22,20,20,useless",
)  # fmt: skip
VARIANTS = {
    "": {"GAIN": 0.7},
    "no-bias": {"BIAS": (1e-6, 300e3)},
    "twice-the-bias": {"BIAS": (0.05, 300e3)},
    "useless": {"GAIN": 0.0},
}
_COLUMNS = (
    "Case", "Seeds", "RMSE over the least", "Worst", "Over stations alone", "Worst",
    "Coverage %", "Lowest", "Core-seconds",
)  # fmt: skip


def write_case(folder: Path, case: str, seed: int, *, with_best: bool = True) -> None:
    sys.path.insert(0, str(REFERENCE_DATA / "acceptance"))
    generator = importlib.import_module("make_grid_case")
    side, days, stations, variant = [*case.split(","), ""][:4]
    with mock.patch.multiple(generator, **VARIANTS[variant]):
        generator.make(int(side), int(days), int(stations), folder, seed)
        if with_best:
            with contextlib.redirect_stdout(io.StringIO()):
                importlib.import_module("best_possible").solve(folder)


def predict(folder: Path, *, alone: bool = False) -> pd.DataFrame:
    crs, biases = "EPSG:5070", {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
    sources = {"stations": sf.Source(folder / "stations.csv", value="sm", crs=crs)}
    if not alone:
        sources["satellite"] = sf.Source(folder / "satellite.nc", value="sm", crs=crs, **biases)
    fitted = sf.fit(sources, crs=crs, step="1 d")
    return fitted.predict(sf.Target(path=folder / "points.csv", crs=crs)).to_dataframe()


def score(folder: Path) -> dict[str, float]:
    began, truth = time.process_time(), pd.read_csv(folder / "truth.csv")["sm"]
    fused = predict(folder)
    seconds = time.process_time() - began
    estimates = fused["estimate"], predict(folder, alone=True)["estimate"]
    rmse, alone, least = (
        np.sqrt(np.mean((estimate.to_numpy() - truth) ** 2))
        for estimate in (*estimates, pd.read_csv(folder / "best.csv")["sm"])
    )
    coverage = 100 * truth.between(fused["lower"].to_numpy(), fused["upper"].to_numpy()).mean()
    return {"least": rmse / least, "alone": rmse / alone, "coverage": coverage, "seconds": seconds}


def table_row(case: str, scores: pd.DataFrame) -> list[str]:
    mean, most = scores.mean(), scores.max()
    ratios = (f"{of[name]:.3f}" for name in ("least", "alone") for of in (mean, most))
    coverages = f"{mean['coverage']:.1f}", f"{scores['coverage'].min():.1f}"
    return [case, str(len(scores)), *ratios, *coverages, f"{mean['seconds']:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[301, 302, 303, 304, 305])
    parser.add_argument("--keep", type=Path, help="a folder in which to keep and reuse the cases")
    arguments, record = results.parse(parser, "grid_cases", "cases", "seeds")
    require(REFERENCE_DATA / "acceptance", "the folder that holds make_grid_case.py")
    logging.getLogger("scalefuse").setLevel("ERROR")
    print(f"| {' | '.join(_COLUMNS)} |\n|---|{'--:|' * (len(_COLUMNS) - 1)}")
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases or CASES:
            scores = []
            for seed in arguments.seeds:
                folder = (arguments.keep or Path(scratch)) / f"{case},{seed}"
                if not (folder / "best.csv").exists():
                    write_case(folder, case, seed)
                scores.append(score(folder))
                print(f"{folder.name}: {pd.Series(scores[-1]).round(3).to_dict()}", file=sys.stderr)
            table = pd.DataFrame(scores)
            print(f"| {' | '.join(table_row(case, table))} |", flush=True)
            record(
                case,
                seeds=arguments.seeds,
                **table.mean(),
                **table[["least", "alone"]].max().add_prefix("worst_"),
                worst_coverage=table["coverage"].min(),
            )


if __name__ == "__main__":
    main()
