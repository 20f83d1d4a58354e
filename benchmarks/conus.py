"""The real US example on worker processes capped at 2 GB, against threads of one process."""

import argparse
import json
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr

import scalefuse as sf
from benchmarks import results
from benchmarks.capped import capped_workers, peak_gigabytes
from benchmarks.measuring import REFERENCE_DATA, require

JOB = Path(__file__).resolve().parents[1] / "examples/conus/job.toml"


def write_job(data: Path, folder: Path, end: str | None) -> Path:
    """Without its [cluster], which is started here so that its workers can be measured."""
    job = tomllib.loads(JOB.read_text())
    del job["cluster"]
    for section in (*job["sources"].values(), *job["covariates"].values()):
        section["path"] = str(data.absolute() / section["path"])
    job["domain"] |= {"end": end} if end else {}
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def run(name: str, job: Path, workers: int | None) -> dict[str, float]:
    began, out = time.perf_counter(), job.parent / name
    fitted = sf.run(job, out=out, workers=workers)
    seconds = time.perf_counter() - began
    print(
        f"{name}: {seconds:.0f} s; {fitted.observations:,} observations, "
        f"{fitted.iterations} steps, converged: {fitted.converged}",
        flush=True,
    )
    return {"seconds": seconds, "observations": fitted.observations}


def differences(one: Path, other: Path) -> list[str]:
    models = [json.loads((out / "model.json").read_text()) for out in (one, other)]
    found = [key for key in models[0] if models[0][key] != models[1][key]]
    with xr.open_zarr(one / "map.zarr") as first, xr.open_zarr(other / "map.zarr") as second:
        filled = int(np.isfinite(first.estimate.values).sum())
        print(f"map of {first.estimate.shape}: {filled:,} values on land")
        return found + [name for name in first.data_vars if not first[name].equals(second[name])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = REFERENCE_DATA / "data/league/conus-scan-smap"
    parser.add_argument("data", nargs="?", type=Path, default=default)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--end", help="the last day, for a shorter trial than the two years")
    parser.add_argument("--folder", type=Path, help="a new folder that keeps the results")
    arguments, record = results.parse(parser, "conus")
    require(arguments.data, "the SCAN and SMAP data")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).absolute()
        folder.mkdir(exist_ok=not arguments.folder)
        job = write_job(arguments.data, folder, arguments.end)
        with capped_workers(arguments.workers) as runner:
            capped = run("capped", job, None)
            capped["worker_gigabytes"] = max(runner.client.run(peak_gigabytes).values())
        capped["client_gigabytes"] = peak_gigabytes()
        local = run("local", job, arguments.workers)
        if different := differences(folder / "capped", folder / "local"):
            sys.exit(f"failed: the two runs differ in {', '.join(different)}")
        print("the model and every value of the map are equal")
        record("capped", **capped)
        record("local", **local)


if __name__ == "__main__":
    main()
