"""Files as earlier releases wrote them still open, and newer ones are refused."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import scalefuse
from scalefuse.fusion.fit.checkpoint import read_checkpoint
from scalefuse.location import Location
from scalefuse.store.versions import VERSIONS
from scalefuse.targets.maps import is_whole_map

SAMPLE = Path(__file__).parents[1] / "samples/version-1"
RECORDS = {
    "observations": "observations.zarr/zarr.json",
    "map": "map.zarr/zarr.json",
    "model": "model.json",
    "folder": ".scalefuse/folder.json",
    "checkpoint": ".scalefuse/checkpoint.json",
    "receipt": ".scalefuse/receipts/model.json.json",
}


@pytest.fixture
def sample(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "sample")


def dense_answer(model, x, y, day):
    """Simple kriging at a point, from the sample's table alone."""
    rows = pd.read_csv(SAMPLE / "probes.csv", parse_dates=["time"])
    (component,), (mean,) = model["model"]["covariance"], model["model"]["coefficients"]
    points = np.vstack([np.c_[rows.x, rows.y, rows.time.dt.day], [x, y, day]]) / [2000, 2000, 3]
    covariance = component["variance"] * np.exp(-np.linalg.norm(points - points[:, None], axis=2))
    weights = np.linalg.solve(covariance[:-1, :-1] + 0.01 * np.eye(len(rows)), covariance[:-1, -1])
    return mean + weights @ (rows.sm - mean)


def test_the_model_and_observations_predict_the_dense_answer():
    place = pd.DataFrame({"x": [700.0], "y": [300.0], "time": ["2021-03-02"]})
    found = scalefuse.load(SAMPLE / "out").predict(scalefuse.Target(path=place)).estimate.values
    model = json.loads((SAMPLE / "out/model.json").read_text())
    assert found[0] == pytest.approx(dense_answer(model, 700, 300, 2), abs=1e-9)


def test_the_observations_open_in_plain_zarr():
    store = zarr.open_group(SAMPLE / "out/observations.zarr", mode="r")
    block = store["blocks"][store.attrs["blocks"]["name"][0]]
    values = block["reals"][block["reals"].attrs["columns"].index("value")]
    assert sorted(values) == sorted(pd.read_csv(SAMPLE / "probes.csv").sm)
    assert set(block["text"][0]) == {"north", "south", "west"}


def test_the_map_opens_and_can_be_extended(cli, sample):
    assert is_whole_map(Location.of(sample / "out/map.zarr"))
    before = xr.open_zarr(sample / "out/map.zarr").load()
    assert before.estimate.shape == (3, 2, 2) and np.isfinite(before.sd).all()
    with (sample / "probes.csv").open("a") as table:
        table.write("2021-03-04,west,100,900,0.3\n")
    for step in ("ingest", "predict"):
        assert cli(step, sample / "job.toml", "--out", sample / "out", "--append").status == 0
    after = xr.open_zarr(sample / "out/map.zarr")
    assert after.sizes["time"] == 4
    xr.testing.assert_equal(after.isel(time=slice(3)).drop_vars("time_bnds"), before)


def test_a_checkpoint_of_another_method_starts_the_fit_again():
    file = SAMPLE / "out" / RECORDS["checkpoint"]
    assert read_checkpoint(Location.of(file), json.loads(file.read_text())["fingerprint"]) == []


@pytest.mark.parametrize("kind", VERSIONS)
def test_a_newer_version_is_refused_and_left_alone(cli, sample, kind):
    file = sample / "out" / RECORDS[kind]
    content = json.loads(file.read_text())
    header = content.get("attributes", content)
    assert (header["scalefuse_format"], header["format_version"]) == (kind, 1)
    header["format_version"] = VERSIONS[kind] + 1
    file.write_text(json.dumps(content))
    job = sample / "job.toml"
    job.write_text(job.read_text().replace("error_variance = 0.01", "error_variance = 0.02"))
    outcome = cli("run", job, "--out", sample / "out")
    assert outcome.status == 2 and "newer" in outcome.err and "Upgrade scalefuse" in outcome.err
    assert json.loads(file.read_text()) == content


def test_version_2_predicts_what_it_did_when_it_was_written():
    """But for the order of its terms: what it wrote is 0.0008 sd from the exact evidence's."""
    sample = SAMPLE.with_name("version-2")
    written, fitted = pd.read_csv(sample / "out/sites.csv"), scalefuse.load(sample / "out")
    found = fitted.predict(scalefuse.Target(path=sample / "sites.csv", as_seen_by="probes"))
    for name in ("estimate", "sd", "site_sd"):
        assert (np.abs(found[name] - written[name]) < 2e-3 * written["sd"].to_numpy()).all()
