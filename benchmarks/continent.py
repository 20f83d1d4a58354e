"""The whole run on a simulated continent, against one likelihood by the published method."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import scalefuse as sf
from benchmarks import results
from benchmarks.continent_case import write_continent
from benchmarks.measuring import command, likelihood_seconds
from benchmarks.plain_method import plain_likelihood_seconds
from scalefuse.cluster.connect import connect


def report_quality(case: Path, out: Path, fitted: sf.FittedModel) -> dict[str, float]:
    ours = xr.open_zarr(out / "map.zarr").load()
    truth = xr.load_dataset(case / "expected/map.nc").latent_truth
    covered = (np.abs(ours.latent_mean - truth) <= 1.959964 * ours.latent_sd).mean()
    print(f"converged: {fitted.converged}, in {fitted.iterations} steps")
    print(f"95 % intervals cover {float(covered):.1%} of {truth.size:,} pixel-days")
    figures = {"coverage": 100 * float(covered), "roughest": 0.0}
    for name, values in fitted.values["sources"].items():
        for key, error in fitted.standard_errors["sources"][name].items():
            print(f"{name}.{key}: {values[key]:.4f} +- {error or 0:.4f}")
            figures |= {f"{name}_{key}": values[key], f"{name}_{key}_se": error}
    # A seam would make one line of the grid rougher than the lines beside it, day after day.
    for across, along in (("x", "y"), ("y", "x")):
        roughness = np.sqrt((ours.latent_mean.diff(across, 2) ** 2).mean(["time", along]))
        excess = roughness / roughness.rolling({across: 9}, center=True).median()
        print(f"roughest line across {across}: {float(excess.max()):.2f} times its neighbours")
        figures["roughest"] = max(figures["roughest"], float(excess.max()))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=15, help="with observations")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--pairs", type=int, default=3, help="of runs on one worker and on all")
    parser.add_argument("--folder", type=Path, help="keep the case and the results here")
    arguments, record = results.parse(parser, "continent", "pairs")
    with tempfile.TemporaryDirectory() as temporary:
        folder, workers = arguments.folder or Path(temporary), arguments.workers
        case, out, job = folder / "case", folder / "out", folder / "case/job.toml"
        if not job.exists():
            write_continent(case, days=arguments.days)
        run = partial(command, "run", job, "--out", out, "--fresh", "--workers")
        run(workers)  # compiles whatever has not been compiled yet
        # By turns, since the machine's speed drifts.
        pairs = [(run(1), run(workers)) for _ in range(arguments.pairs)]
        gains = sorted(one.seconds / several.seconds for one, several in pairs)
        alone, whole = pairs[-1]
        fitted = sf.load(out)
        with connect(workers=workers) as runner:
            plain = plain_likelihood_seconds(fitted, runner)
            ours = likelihood_seconds(job, fitted, runner, single_precision=True)
        print(f"one likelihood by the plain method: {plain:.0f} s")
        print(
            f"one of ours: {ours[0]:.2f} s, {plain / ours[0]:.0f}x; with derivatives {ours[1]:.2f} "
            "s"
        )
        print(f"the whole run: {whole}, {whole.seconds / plain:.2f} of the plain likelihood")
        print(f"on one worker: {alone}")
        print(f"{workers} workers against one: {', '.join(f'{gain:.2f}x' for gain in gains)}")
        record(
            "run",
            observations=fitted.observations,
            plain_seconds=plain,
            likelihood_seconds=ours[0],
            steps=fitted.iterations,
            seconds=whole.seconds,
            gigabytes=whole.gigabytes,
            gain_of_two_workers=np.median(gains),
            **report_quality(case, out, fitted),
        )


if __name__ == "__main__":
    main()
