import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr

import scalefuse as sf

pytestmark = pytest.mark.system
EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
SCRIPT = runpy.run_path(str(EXAMPLES / "run_job.py"))


def test_delaware_runs_and_its_intervals_are_honest(shared, tmp_path, monkeypatch):
    arguments = [
        EXAMPLES / "delaware/job.toml",
        shared / "data/delaware",
        "--out",
        tmp_path / "out",
    ]
    monkeypatch.setattr("sys.argv", ["run_job.py", *map(str, arguments)])
    SCRIPT["main"]()
    scores = pd.read_csv(tmp_path / "out/validation.csv").set_index(["hold_out", "method"])
    assert 0.88 <= scores.coverage["sites"]["fusion"] <= 0.99
    estimate = xr.open_zarr(tmp_path / "out/map.zarr").estimate.mean(["time", "x"]).values
    assert 0.1 < estimate[0] < estimate[-1] < 0.45  # the sandy south is the drier end


def run_without_refitting(cli, shared, folder, name, **map_keys):
    """The model, its map, and its scores at held-out sites."""
    job = tomllib.loads(SCRIPT["job_for"](EXAMPLES / name / "job.toml", shared / "data" / name))
    job["targets"]["map"] |= map_keys
    job["validation"] |= {"refit": False, "hold_out": "sites", "max_scored": 3000}
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    assert cli("run", folder / "job.toml", "--out", folder / "out").status == 0
    fitted, scores = sf.load(folder / "out"), pd.read_csv(folder / "out/validation.csv")
    assert fitted.converged
    return fitted, xr.open_zarr(folder / "out/map.zarr").load(), scores.set_index("method")


def test_hawaii_is_mapped_on_land_and_wetter_after_the_hurricane(cli, shared, tmp_path):
    fitted, mapped, scores = run_without_refitting(
        cli, shared, tmp_path, "hawaii", end="2018-08-28"
    )
    assert fitted.store.summary.counts[0] == 6465
    square_km = mapped.estimate[0].count().item() * (0.02 * 111.2) ** 2 * np.cos(np.radians(19.6))
    assert 1 < square_km / 10_430 < 1.1  # the island's area; cells on the coast count whole
    island = mapped.estimate.mean(["lat", "lon"])
    # Lane's rain fell from 22 to 26 August.
    assert island.sel(time=slice("2018-08-24", "2018-08-28")).min() > island[:6].max()
    # The edges of tiles would show as kinks in each day's departure from the mean.
    departure = (mapped.latent_mean - mapped.latent_mean.mean("time")) / mapped.latent_sd.mean()
    kinks = [float(abs(departure.diff(axis, 2)).quantile(0.99)) for axis in ("lat", "lon")]
    assert max(kinks) < 0.04
    assert scores.rmse["fusion"] < scores.rmse["inverse distance"]
    assert scores.site_r["fusion"] > 0.3 and scores.coverage["fusion"] > 0.9


def test_cook_farm_matches_inverse_distance_and_maps_its_stations(cli, shared, tmp_path):
    fitted, mapped, scores = run_without_refitting(cli, shared, tmp_path, "cookfarm")
    assert fitted.store.summary.counts[0] == 22281
    assert scores.rmse["fusion"] < min(0.042, 1.02 * scores.rmse["inverse distance"])
    assert scores.r["fusion"] > 0.8 and 0.9 < scores.coverage["fusion"] < 0.98
    held = pd.read_csv(tmp_path / "out/validation/held_out.csv", parse_dates=["time"])
    held = held[(held.method == "fusion") & held.time.isin(mapped.time.values)]
    where = {axis: held[axis].to_xarray() for axis in ("time", "y", "x")}
    missed = mapped.estimate.sel(where, method="nearest").values - held.value
    assert len(held) > 10 and np.sqrt((missed**2).mean()) < 1.2 * scores.rmse["fusion"]
