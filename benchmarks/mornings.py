"""The cost of one `run --append`, with its report, as a simulated record grows."""

import argparse
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from benchmarks import results
from benchmarks.measuring import command

START, SIDE, PIXEL, FITTED_DAYS = pd.Timestamp("2019-01-01"), 360e3, 36e3, 20
JOB = """
domain = { crs = "local", step = "1 d" }
variable = { name = "simulated" }
sources.stations = { path = "stations/*.csv", value = "value" }
targets.sites = { path = "sites.csv" }
targets.map = { resolution = "12 km", bounds = [0, 0, 360000, 360000] }

[sources.satellite]
path = "satellite/*.csv"
value = "value"
support = "36 km"
additive_bias = "estimate"
"""


def simulated_days(stations: int, *, is_rain: bool = False) -> Iterator[dict[str, pd.DataFrame]]:
    """A lasting pattern, weather on two scales, offsets and noise. Half the pixels are seen."""
    random = np.random.default_rng(0)
    pixels = np.mgrid[PIXEL / 2 : SIDE : PIXEL, PIXEL / 2 : SIDE : PIXEL].reshape(2, -1).T
    places = np.vstack([random.uniform(0, SIDE, (stations, 2)), pixels])
    roots = [np.linalg.cholesky(np.exp(-cdist(places, places) / r)) for r in (60e3, 300e3, 50e3)]
    lasting, *weather = (root @ random.standard_normal(len(places)) for root in roots)
    is_station = np.arange(len(places)) < stations
    lasting = (lasting + 0.4 * random.standard_normal(len(places))) * (0.2 if is_rain else 1)
    for day in range(10**5):
        for field, root, kept in zip(weather, roots[1:], (0.85, 0.6), strict=True):
            field[:] = kept * field + np.sqrt(1 - kept**2) * root @ random.standard_normal(
                len(field)
            )
        values = lasting + weather[0] + 0.5 * weather[1] + 0.3 * ~is_station
        values += random.normal(0, np.where(is_station, 0.15, 0.4))
        values = (4 * np.maximum(values - 0.3, 0) ** 2).round(1) if is_rain else values.round(3)
        rows = pd.DataFrame(places, columns=["x", "y"]).assign(
            time=START + pd.Timedelta(days=day), value=values
        )
        named = rows[is_station].assign(site=[f"S{n:03d}" for n in range(stations)])
        yield {"stations": named, "satellite": rows[~is_station][random.random(len(pixels)) < 0.5]}


def deliver(folder: Path, day: dict[str, pd.DataFrame]) -> None:
    for name, rows in day.items():
        (folder / name).mkdir(exist_ok=True)
        rows.to_csv(folder / name / f"{rows['time'].iloc[0]:%Y-%m-%d}.csv", index=False)


def last_layer(out: Path) -> xr.Dataset:
    with xr.open_zarr(out / "map.zarr") as found:
        return found.isel(time=-1).load()


def disagreement(job: Path, out: Path) -> dict[str, float]:
    """Of the last layer with a prediction that passes over the whole record; in sd."""
    whole, last = out.with_name("whole"), last_layer(out)
    shutil.copytree(out, whole)
    alone = job.with_name("last.toml")
    start = f"start = {last.time.dt.date.item()}, "
    alone.write_text(
        job.read_text()
        .replace("{ resolution", f"{{ {start}resolution")
        .replace("targets.sites", "#")
    )
    command("predict", alone, "--out", whole, "--workers", 1)
    truth = last_layer(whole)
    shutil.rmtree(whole)
    apart = (last.latent_mean - truth.latent_mean) / truth.latent_sd
    return {
        "rms": float((apart**2).mean()) ** 0.5,
        "most": float(abs(apart).max()),
        "most_of_sd": float(abs(last.latent_sd / truth.latent_sd - 1).max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="+", default=[20, 200, 2000])
    parser.add_argument("--stations", type=int, default=60)
    parser.add_argument("--rain", action="store_true")
    parser.add_argument("--tidy", action="store_true", help="delete the files once they are read")
    parser.add_argument("--folder", type=Path, help="a new folder that keeps the results")
    arguments, record = results.parse(parser, "mornings")
    days = simulated_days(arguments.stations, is_rain=arguments.rain)
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(exist_ok=not arguments.folder)
        job, out, count, costs = folder / "job.toml", folder / "out", 0, []
        job.write_text(JOB.replace('"simulated"', '"simulated rain"') if arguments.rain else JOB)
        (folder / "sites.csv").write_text("x,y\n" + "".join(f"{n}e4,2e5\n" for n in range(1, 21)))

        def run(until: int, *more: str) -> float:
            nonlocal count
            if arguments.tidy:
                for file in folder.glob("s*/*.csv"):
                    file.unlink()
            for day in islice(days, until - count):
                deliver(folder, day)
            count = until
            return command("run", job, "--out", out, "--workers", 1, *more).core_seconds

        run(FITTED_DAYS - 1)
        for length in arguments.days:
            run(length, "--append")
            costs.append(statistics.median(run(length + n, "--append") for n in (1, 2, 3)))
            found = {"core_seconds": costs[-1], "ratio": costs[-1] / costs[0]}
            found |= disagreement(job, out)
            print(f"{length} days:", *(f"{name} {v:.3f}" for name, v in found.items()), flush=True)
            record(str(length), **found)


if __name__ == "__main__":
    main()
