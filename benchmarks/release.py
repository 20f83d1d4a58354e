"""Default jobs beside the last release, by turns: core-seconds through Python, and their errors.

The release is taken from this repository's history. Both have their kernels compiled first.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from benchmarks.grid_cases import write_case
from benchmarks.league_sets import load
from benchmarks.measuring import REFERENCE_DATA, require

RELEASE, ROOT = "e1f54c2", Path(__file__).resolve().parents[1]
_BIASED = {"additive_bias": "estimate", "multiplicative_bias": "estimate"}
_SOIL = {"name": "soil_moisture", "units": "m3 m-3"}
_FIT_AND_PREDICT = """
import sys, time, tomllib, scalefuse as sf
job, fit = tomllib.load(open(sys.argv[1], "rb")), sf.fit
settings = {"variable": sf.Variable(**job["variable"]), "domain": sf.Domain(**job["domain"])}
began = time.process_time()
fitted = fit({name: sf.Source(**keys) for name, keys in job["sources"].items()}, **settings)
between = time.process_time()
estimate = fitted.predict(sf.Target(**job["target"])).compute().estimate
print(between - began, time.process_time() - between, *estimate.values.ravel()[:10_000])
"""

Job = dict[str, Any]


def _grid_case(_: Path, folder: Path) -> Job:
    write_case(folder, "78,20,220", 0, with_best=False)
    own = {"value": "sm", "crs": "EPSG:5070"}
    return {
        "variable": {},
        "domain": {"crs": own["crs"], "step": "1 d"},
        "sources": {
            "stations": {"path": str(folder / "stations.csv"), **own},
            "satellite": {"path": str(folder / "satellite.nc"), **own, **_BIASED},
        },
        "target": {"resolution": "9 km"},
    }


def _fold(name: str, grid: str, variable: Job, domain: Job) -> Callable[[Path, Path], Job]:
    def write(data: Path, folder: Path) -> Job:
        fold = load(name, data).fold(0)
        fold.training.to_csv(folder / "training.csv", index=False)
        fold.held_out.drop(columns="value").to_csv(folder / "held-out.csv", index=False)
        fold.held_out["value"].to_csv(folder / "truth.txt", index=False, header=False)
        return {
            "variable": variable,
            "domain": domain,
            "sources": {
                "stations": {"path": str(folder / "training.csv"), "value": "value"},
                "grid": {"path": str(data / "league" / grid), **_BIASED},
            },
            "target": {"path": str(folder / "held-out.csv"), "as_seen_by": "stations"},
        }

    return write


def _long_coarse_map(data: Path, _: Path) -> Job:
    """84 cells of one degree on each of 731 days."""
    files, bounds = data / "league/conus-scan-smap", [-96, 31, -84, 38]
    return {
        "variable": _SOIL | {"transform": "logit"},
        "domain": {"step": "1 d", "bounds": bounds},
        "sources": {
            "stations": {"path": str(files / "scan_daily.csv.gz"), "value": "sm"},
            "grid": {"path": str(files / "smap_am_ease2_36km.nc"), **_BIASED},
        },
        "target": {"resolution": "1 deg", "bounds": bounds},
    }


JOBS = {
    "grid-case": _grid_case,
    "june": _fold(
        "us-grid-june", "conus-scan-smap-full/smap.nc", _SOIL,
        {"step": "1 d", "start": "2016-06-01", "end": "2016-06-30"},
    ),
    "radar": _fold(
        "german-radar", "germany-radar-rain/radar_1h.nc",
        {"name": "rain", "units": "mm", "limits": [0, np.inf]}, {},
    ),
    "us-soil": _fold(
        "us-soil-moisture", "conus-scan-smap/smap_am_ease2_36km.nc", _SOIL,
        {"step": "1 d", "start": "2016-04-01", "end": "2016-09-30"},
    ),
    "long-map": _long_coarse_map,
}  # fmt: skip


def write_job(name: str, data: Path, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "timed.toml").write_text(tomli_w.dumps(JOBS[name](data, folder)))
    return folder / "timed.toml"


def released_source(folder: Path) -> Path:
    if not (folder / "src").exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "src"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder / "src"


def measure(source: Path, job: Path) -> tuple[float, float, float]:
    """Core-seconds of the fit and of the prediction, and the RMSE if there is a truth."""
    printed = subprocess.check_output(
        [sys.executable, "-c", _FIT_AND_PREDICT, str(job)],
        env=os.environ | {"PYTHONPATH": str(source)},
        stderr=subprocess.DEVNULL,
    )
    fit, prediction, *estimates = np.loadtxt(io.BytesIO(printed))
    if not (truth := job.with_name("truth.txt")).exists():
        return fit, prediction, np.nan
    return fit, prediction, float(np.sqrt(np.nanmean((estimates - np.loadtxt(truth)) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; default all")
    parser.add_argument("--data", type=Path, default=REFERENCE_DATA / "data")
    parser.add_argument("--keep", type=Path, help="a folder for the release and its kernels")
    given = parser.parse_args()
    require(given.data, "the folder that holds league/")
    with tempfile.TemporaryDirectory() as temporary:
        folder, rows = given.keep or Path(temporary), {}
        sources = {RELEASE: released_source(folder), "today": ROOT / "src"}
        for source in sources.values():
            compiling = [sys.executable, "-m", "scalefuse.kernels.ahead"]
            subprocess.run(compiling, env=os.environ | {"PYTHONPATH": str(source)}, check=True)
        for name in given.jobs or JOBS:
            job = write_job(name, given.data.resolve(), folder / name)
            for version, source in sources.items():
                rows[name, version] = measure(source, job)
            old, new = (rows[name, version] for version in sources)
            rows[name, "ratio"] = tuple(np.divide(new, old))
            print(f"{name}: {sum(new[:2]) / sum(old[:2]):.2f} of the core-seconds", flush=True)
    print(pd.DataFrame(rows, index=["fit", "prediction", "RMSE"]).T.to_string(float_format="%.4g"))


if __name__ == "__main__":
    main()
