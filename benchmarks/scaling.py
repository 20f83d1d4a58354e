"""Time against size, and memory against a cap, on simulated data and worker processes.

`days`: the continent at 15 and at 150 days. `points`: 10 million points through planning and one
likelihood. Workers have 2 GB each, and the script fails if one of them is ever restarted.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import wait

import scalefuse as sf
from benchmarks.measuring import REFERENCE_DATA, median_seconds, require
from scalefuse.cluster.connect import connect
from scalefuse.cluster.spec import Cluster
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.likelihood.sums import SumsRequest
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.outputs import write_map
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.fusion.result.model_file import read_model, write_model
from scalefuse.job.schema import Job, read_job
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore

DAYS = (15, 150)
ROWS_PER_FILE = 250_000


def peak_gigabytes() -> float:
    """Of this process. Unlike getrusage's, Linux's own figure leaves out the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


@contextmanager
def capped_workers(workers: int) -> Iterator[Any]:
    with connect(cluster=Cluster(workers=workers, memory="2 GB")) as runner:
        runner.client.wait_for_workers(workers)
        before = runner.client.run(os.getpid)
        yield runner
        if runner.client.run(os.getpid) != before:
            sys.exit("failed: a worker was restarted")
        peak = max(runner.client.run(peak_gigabytes).values())
    print(f"peak memory: {peak:.2f} GB in a worker, {peak_gigabytes():.2f} GB in the client")


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def planned(runner: Any, store: ObservationStore, setup: Setup, guide: Any) -> Likelihood:
    likelihood = Planner(runner, store, setup.model).likelihood(guide)
    wait(likelihood.partitions)
    return likelihood


def describe(store: ObservationStore, likelihood: Likelihood, runner: Any) -> None:
    stored = sum(file["size"] for file in store.location.files().values())
    held = sum(runner.client.nbytes([p.key for p in likelihood.partitions], summary=False).values())
    print(
        f"{len(store):,} observations in {len(store.names):,} partitions: "
        f"{stored / len(store):.0f} bytes each stored, {held / len(store):.0f} held"
    )


def make_continents(folder: Path, make_case: Path, workers: int) -> None:
    """Both cases, and the 15-day fit whose parameters both are timed at."""
    for days in DAYS:
        if not (folder / f"{days}/job.toml").exists():
            require(make_case, "the case generator")
            words = [make_case, "continent", folder / str(days), "--days", str(days)]
            subprocess.run([sys.executable, *words], check=True)
    if not (folder / "model.json").exists():
        job, out = read_job(Location.of(folder / "15/job.toml")), Location.of(folder)
        with connect(workers=workers, small=True) as runner:
            fitted = fit_store(job, ingest(job, out / "fitted.zarr", runner), runner)
        write_model(fitted, out / "model.json")


@dataclass(frozen=True)
class Continent:
    case: Path
    job: Job
    fitted: sf.FittedModel
    likelihood: Likelihood
    requests: dict[str, SumsRequest]
    seconds: dict[str, float]


def plan_continent(case: Path, runner: Any) -> Continent:
    job, out, seconds = read_job(Location.of(case / "job.toml")), Location.of(case), {}
    store, seconds["ingest"] = timed(ingest, job, out / "observations.zarr", runner)
    fitted = read_model(Location.of(case.parent / "model.json"), store, job)
    likelihood, seconds["planning"] = timed(planned, runner, store, job, fitted.parameters)
    describe(store, likelihood, runner)
    start = Start.of(job, store, *runner.map(measure_scales, [store]))
    requests = {
        name: SumsRequest(fitted.parameters, start.trend, unknowns, True)
        for name, unknowns in (("likelihood", None), ("with derivatives", start.unknowns))
    }
    return Continent(case, job, fitted, likelihood, requests, seconds)


def time_likelihoods(short: Continent, long: Continent) -> None:
    """By turns, so that a drift in the machine's speed falls on both alike."""
    for name, rounds in (("likelihood", 3), ("with derivatives", 1)):
        turns = [short, short, *[long, short, short] * rounds]
        runs = [(one, timed(one.likelihood.evaluate, one.requests[name])[1]) for one in turns]
        for one in (short, long):
            one.seconds[name] = float(np.median([seconds for own, seconds in runs if own is one]))
    for one in (short, long):
        one.likelihood.partitions.clear()


def time_map(continent: Continent, runner: Any, map_share: float) -> None:
    job, fitted, out = continent.job, continent.fitted, Location.of(continent.case)
    target = job.targets["map"]
    west, south, east, north = target.bounds
    middle = np.array([west + east, south + north]) / 2
    half = np.array([east - west, north - south]) / 2
    bounds = np.r_[middle - half * map_share**0.5, middle + half * map_share**0.5]
    grid = resolve_target(target.model_copy(update={"bounds": tuple(bounds)}), job, fitted.store)
    arguments = (grid, Predictor.of(fitted), job.variable, out / "map.zarr", runner)
    continent.seconds["map"] = timed(write_map, *arguments)[1]
    size = sum(file["size"] for file in (out / "map.zarr").files().values())
    print(f"map of {grid.shape}: {size / np.prod(grid.shape):.0f} bytes a prediction")


def days(arguments: argparse.Namespace, folder: Path) -> None:
    make_continents(folder, arguments.make_case, arguments.workers)
    if arguments.prepare:
        return
    with capped_workers(arguments.workers) as runner:
        print("warming up")  # loading the kernels would flatter the ratios
        warm = plan_continent(folder / "15", runner)
        for request in warm.requests.values():
            warm.likelihood.evaluate(request)
        time_map(warm, runner, 0.01)
        del warm
        continents = [plan_continent(folder / str(count), runner) for count in DAYS]
        time_likelihoods(*continents)
        for continent in continents:
            time_map(continent, runner, arguments.map_share)
        short, long = (continent.seconds for continent in continents)
        few, many = (
            median_seconds(lambda n=tasks: runner.map(abs, range(n))) for tasks in (2, 1000)
        )
    for name in short:
        print(
            f"{name}: {short[name]:.2f} s, then {long[name]:.2f} s: {long[name] / short[name]:.1f}x"
        )
    print(f"an empty round: {few * 1e3:.0f} ms, and {many - few:.2f} ms for each further task")


def make_points(folder: Path, count: int) -> None:
    """Scattered over 4,000 by 2,000 km and a year."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count // ROWS_PER_FILE):
        if not (file := folder / f"{number:04d}.parquet").exists():
            random = np.random.default_rng(number)
            x, y, day = random.uniform(0, [[4e6], [2e6], [365]], (3, ROWS_PER_FILE))
            value = np.sin(x / 2e5 + day / 9) * np.cos(y / 3e5) + random.normal(0, 0.3, len(x))
            moment = np.datetime64("2020-01-01") + day.astype("timedelta64[D]")
            pd.DataFrame({"x": x, "y": y, "time": moment, "value": value}).to_parquet(file)


def points(arguments: argparse.Namespace, folder: Path) -> None:
    files = folder / f"points-{arguments.points}"
    make_points(files, arguments.points)
    if arguments.prepare:
        return
    setup = Setup(
        domain=sf.Domain(crs="local"),
        sources={"points": sf.Source(path=str(files), error_variance=0.09, site_variance=0)},
        model=sf.Model(covariance=[sf.Covariance(variance=0.3, range="200 km", time_range="9 d")]),
    )
    with capped_workers(arguments.workers) as runner:
        store, ingesting = timed(ingest, setup, Location.of(folder / "points.zarr"), runner)
        start = Start.of(setup, store, *runner.map(measure_scales, [store]))
        parameters = start.unknowns.template
        likelihood, planning = timed(planned, runner, store, setup, parameters)
        describe(store, likelihood, runner)
        found, summing = timed(
            likelihood.evaluate, SumsRequest(parameters, start.trend, None, False)
        )
        print(f"ingest {ingesting:.1f} s, planning {planning:.1f} s, likelihood {summing:.1f} s")
        print(f"log-likelihood per observation: {found.log_likelihood / len(store):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = REFERENCE_DATA / "acceptance/make_case.py"
    parser.add_argument("make_case", nargs="?", type=Path, default=default)
    parser.add_argument("--only", choices=["days", "points"])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--points", type=int, default=10_000_000)
    parser.add_argument("--map-share", type=float, default=1.0, help="of the area, in the middle")
    parser.add_argument("--folder", type=Path, help="keep the cases here, and reuse them")
    parser.add_argument("--prepare", action="store_true", help="only make the cases")
    arguments = parser.parse_args()
    if arguments.only is None:  # a process each, so that each has its own peak memory
        for part in ("days", "points"):
            words = [sys.executable, "-m", "benchmarks.scaling", *sys.argv[1:], "--only", part]
            subprocess.run(words, check=True)
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).absolute()
        {"days": days, "points": points}[arguments.only](arguments, folder)


if __name__ == "__main__":
    main()
