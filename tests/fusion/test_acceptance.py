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
        case, script = folder / "case", shared / "acceptance/make_case.py"
        subprocess.run([sys.executable, script, kind, case, "--seed", str(seed)], check=True)
    out = folder / "out"
    assert cli("run", case / "job.toml", "--out", out).status == 0
    model, summary = (
        json.loads(path.read_text())
        for path in (out / "model.json", case / "expected/summary.json")
    )
    assert model["observations"] == summary["observations"]
    assert model["converged"]
    tables = pd.read_csv(out / "sites.csv"), pd.read_csv(case / "expected/sites.csv")
    maps = xr.open_zarr(out / "map.zarr"), xr.load_dataset(case / "expected/map.nc")
    pd.testing.assert_frame_equal(tables[0].iloc[:, :4], tables[1].iloc[:, :4])
    for axis in ("time", "y", "x"):
        np.testing.assert_array_equal(maps[0][axis], maps[1][axis])
    return model["log_likelihood"] - summary["log_likelihood"], model, (tables, maps)


@pytest.mark.parametrize("seed", [None, 7])
def test_exact(seed, shared, cli, tmp_path):
    error, _, results = run_case("exact", seed, shared, cli, tmp_path)
    assert abs(error) < 1e-6
    for ours, expected in results:
        for name in ("latent_mean", "latent_sd"):
            np.testing.assert_allclose(ours[name], expected[name], rtol=0, atol=1e-6)


def test_regional_on_defaults(shared, cli, tmp_path):
    error, model, results = run_case("regional", None, shared, cli, tmp_path)
    assert abs(error) / model["observations"] < 0.015
    for ours, expected in results:
        mean_error = np.asarray((ours.latent_mean - expected.latent_mean) / expected.latent_sd)
        assert np.sqrt(np.mean(mean_error**2)) < 0.15
        assert np.sqrt(np.mean(np.asarray(ours.latent_sd / expected.latent_sd - 1) ** 2)) < 0.03
