"""Time against size, and memory against a cap, on simulated data and worker processes.

By default the continent at 40 and at 400 days; with `--points`, that many points through planning
and one likelihood on workers of 2 GB each. The script fails if a worker is ever restarted.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import wait

import scalefuse as sf
from benchmarks import results
from benchmarks.capped import capped_workers, peak_gigabytes
from benchmarks.continent_case import write_continent
from scalefuse.arrays import Floats
from scalefuse.cluster.connect import connect
from scalefuse.cluster.worker_memory import give_back_memory
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.outputs import write_map
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.fusion.result.model_file import read_model, write_model
from scalefuse.job.schema import Job, read_job
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore

MOST_TIME, MOST_MEMORY = 12, 1.2
"""For ten times the data."""
ROWS_PER_FILE = 250_000


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def planned(runner: Any, store: ObservationStore, setup: Setup, guide: Any) -> Likelihood:
    likelihood = Planner(runner, store, setup.model).likelihood(guide)
    wait(likelihood.partitions)
    return likelihood


def describe(store: ObservationStore, likelihood: Likelihood, runner: Any) -> dict[str, float]:
    stored = sum(file["size"] for file in store.location.files().values())
    held = sum(runner.client.nbytes([p.key for p in likelihood.partitions], summary=False).values())
    print(
        f"{len(store):,} observations in {len(store.names):,} partitions: "
        f"{stored / len(store):.0f} bytes each stored, {held / len(store):.0f} held"
    )
    return {"observations": len(store), "stored": stored / len(store), "held": held / len(store)}


def make_continents(folder: Path, arguments: argparse.Namespace) -> None:
    """Both cases, and the fit to the smaller whose parameters both are timed at."""
    for days in (arguments.days, 10 * arguments.days):
        if not (folder / f"{days}/job.toml").exists():
            write_continent(folder / str(days), days=days)
    if not (folder / "model.json").exists():
        job, out = read_job(Location.of(folder / f"{arguments.days}/job.toml")), Location.of(folder)
        with connect(workers=arguments.workers, small=True) as runner:
            fitted = fit_store(job, ingest(job, out / "fitted.zarr", runner), runner)
        write_model(fitted, out / "model.json")


def time_steps(
    case: Path, runner: Any, map_share: float
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Seconds and the workers' core-seconds, from empty caches; and sizes."""

    def clocks() -> Floats:
        return np.array([time.perf_counter(), sum(runner.client.run(time.process_time).values())])

    def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Floats]:
        began = clocks()
        return function(*arguments), clocks() - began

    job, out, seconds = read_job(Location.of(case / "job.toml")), Location.of(case), {}
    for earlier in ("observations.zarr", "map.zarr"):
        (out / earlier).remove()
    give_back_memory()  # the client keeps what it worked out from equal observations
    runner.client.run(give_back_memory)
    store, seconds["ingest"] = timed(ingest, job, out / "observations.zarr", runner)
    fitted = read_model(Location.of(case.parent / "model.json"), store, job)
    likelihood, seconds["planning"] = timed(planned, runner, store, job, fitted.parameters)
    sizes = describe(store, likelihood, runner)
    start = Start.of(job, store, *runner.map(measure_scales, [store]))
    for name, unknowns in (("likelihood", None), ("with derivatives", start.unknowns)):
        request = SumsRequest(fitted.parameters, start.trend, unknowns, True)
        seconds[name] = timed(likelihood.evaluate, request)[1]
    del likelihood
    runner.client.run(give_back_memory)
    grid = middle_of_map(job, store, map_share)
    arguments = (grid, Predictor.of(fitted), job.variable, out / "map.zarr", runner)
    seconds["map"] = timed(write_map, *arguments)[1]
    size = sum(file["size"] for file in (out / "map.zarr").files().values())
    print(f"map of {grid.shape}: {size / np.prod(grid.shape):.0f} bytes a prediction", flush=True)
    return seconds, sizes | {"predicted": size / np.prod(grid.shape)}


def middle_of_map(job: Job, store: ObservationStore, share: float) -> Any:
    """On every observed day."""
    west, south, east, north = job.targets["map"].bounds
    middle = np.array([west + east, south + north]) / 2
    half = np.array([east - west, north - south]) / 2 * share**0.5
    changes = {"bounds": tuple(np.r_[middle - half, middle + half]), "end": None}
    return resolve_target(job.targets["map"].model_copy(update=changes), job, store)


def days(arguments: argparse.Namespace, folder: Path, record: results.Recorder) -> None:
    small, large = (folder / str(arguments.days * factor) for factor in (1, 10))
    with capped_workers(arguments.workers, arguments.memory) as runner:
        print("warming up")  # loading the kernels would flatter the ratios
        time_steps(small, runner, arguments.map_share / 10)
        before, small_sizes = time_steps(small, runner, arguments.map_share)
        peaks = [peak_gigabytes()]
        long, large_sizes = time_steps(large, runner, arguments.map_share)
        peaks.append(peak_gigabytes())
        # Before and after, so that a drift in the machine's speed falls on both sizes alike.
        after, _ = time_steps(small, runner, arguments.map_share)
    missed = []
    for name, (seconds, used) in long.items():
        short, used_less = (before[name] + after[name]) / 2
        print(
            f"{name}: {short:.2f} s, then {seconds:.2f} s: {seconds / short:.1f}x; "
            f"{used_less:.1f}, then {used:.1f} core-s: {used / used_less:.1f}x"
        )
        record(name, small=short, large=seconds, ratio=seconds / short, core_ratio=used / used_less)
        missed += [name] if seconds > MOST_TIME * short else []
    growth = peaks[1] / peaks[0]
    print(f"the client's peak: {peaks[0]:.3f} GB, then {peaks[1]:.3f} GB: {growth:.2f}x")
    record("client", small=peaks[0], large=peaks[1], ratio=growth)
    record("sizes", small_observations=small_sizes["observations"], **large_sizes)
    missed += ["the client's memory"] * (growth > MOST_MEMORY)
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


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


def prepare(folder: Path, arguments: argparse.Namespace) -> None:
    if arguments.points:
        make_points(folder / f"points-{arguments.points}", arguments.points)
    else:
        make_continents(folder, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--days", type=int, default=40, help="of the smaller continent")
    parser.add_argument("--memory", default="5 GB", help="of each worker, for the continents")
    parser.add_argument("--points", type=int, help="such as 10000000")
    parser.add_argument("--map-share", type=float, default=0.04, help="of the area, in the middle")
    parser.add_argument("--folder", type=Path, help="keep the cases here, and reuse them")
    parser.add_argument("--prepare", action="store_true", help="only make the cases")
    arguments, record = results.parse(parser, "scaling")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).absolute()
        # In a process of its own, or it would set this one's peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(prepare, folder, arguments).result()
        if arguments.prepare:
            return
        if arguments.points:
            points(arguments, folder)
        else:
            days(arguments, folder, record)


if __name__ == "__main__":
    main()
