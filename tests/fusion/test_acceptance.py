"""Jobs whose answers come from an independent dense calculation."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr


def run_case(kind, seed, shared, cli, folder):
    case = shared / "acceptance" / kind
    if seed:
        structured, _, size = kind.rpartition("-")
        case, script = folder / "case", shared / f"acceptance/make_{structured or 'case'}.py"
        command = [sys.executable, "-B", script, size, case, "--seed", str(seed)]
        subprocess.run(command, check=True)
    out = folder / "out"
    assert cli("run", case / "job.toml", "--out", out).status == 0
    model, summary = (
        json.loads(path.read_text())
        for path in (out / "model.json", case / "expected/summary.json")
    )
    assert model["observations"] == summary["observations"]
    assert model["converged"]
    tables = [
        (pd.read_csv(out / file.name), pd.read_csv(file)) for file in case.glob("expected/*.csv")
    ]
    maps = xr.open_zarr(out / "map.zarr"), xr.load_dataset(case / "expected/map.nc")
    for ours, expected in tables:
        pd.testing.assert_frame_equal(ours.iloc[:, :4], expected.iloc[:, :4])
    for axis in ("time", "y", "x"):
        np.testing.assert_array_equal(maps[0][axis], maps[1][axis])
    return model["log_likelihood"] - summary["log_likelihood"], model, (*tables, maps)


@pytest.mark.parametrize("seed", [None, 7])
@pytest.mark.parametrize("kind", ["exact", "structured-exact"])
def test_exact(kind, seed, shared, cli, tmp_path):
    error, _, results = run_case(kind, seed, shared, cli, tmp_path)
    assert abs(error) < 1e-6
    for ours, expected in results:
        for name in ("latent_mean", "latent_sd"):
            np.testing.assert_allclose(ours[name], expected[name], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "seed"), [("regional", None), ("structured-long", None), ("structured-long", 7)]
)
def test_on_defaults(kind, seed, shared, cli, tmp_path):
    error, model, results = run_case(kind, seed, shared, cli, tmp_path)
    assert abs(error) / model["observations"] < 0.012
    for ours, expected in results:
        mean_error = np.asarray((ours.latent_mean - expected.latent_mean) / expected.latent_sd)
        assert np.sqrt(np.mean(mean_error**2)) < 0.1
        assert np.sqrt(np.mean(np.asarray(ours.latent_sd / expected.latent_sd - 1) ** 2)) < 0.01
