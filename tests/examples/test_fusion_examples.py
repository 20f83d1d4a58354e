import runpy
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import tomli_w
import xarray as xr

import scalefuse as sf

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


@pytest.mark.parametrize(("name", "stations"), [("hawaii", 6465), ("cookfarm", 22281)])
def test_the_larger_examples_map_plausible_values(cli, shared, tmp_path, name, stations):
    """Without their validation, which refits many times."""
    job = tomllib.loads(SCRIPT["job_for"](EXAMPLES / name / "job.toml", shared / "data" / name))
    (tmp_path / "job.toml").write_text(tomli_w.dumps(job | {"validation": {}}))
    assert cli("run", tmp_path / "job.toml", "--out", tmp_path / "out").status == 0
    fitted = sf.load(tmp_path / "out")
    assert fitted.converged and fitted.store.summary.counts[0] == stations
    estimate = xr.open_zarr(tmp_path / "out/map.zarr").estimate.values
    assert 0.4 < pd.notna(estimate).mean() < 0.9
    assert pd.Series(estimate.ravel()).dropna().between(0.05, 0.7).all()
