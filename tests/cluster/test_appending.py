"""Daily use, checked against reading everything again and predicting from the same model."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from cluster.cases import edit, snapshot, write_days


def estimate(out):
    with xr.open_zarr(out / "map.zarr") as grid:
        return grid.estimate.load()


def predicted_whole(cli, job, out):
    copy = shutil.copytree(out, out.with_name("whole"), dirs_exist_ok=True)
    for step in ("ingest", "predict"):
        assert cli(step, job, "--out", copy).status == 0
    return estimate(copy)


def description(out):
    root = json.loads((out / "observations.zarr/zarr.json").read_text())
    return root["attributes"]["description"]["sources"]


def test_new_days_extend_the_map_and_leave_the_past(cli, job, out):
    edit(job, "end = 2021-04-04\n", "")
    cli("run", job, "--out", out)
    for days in ([8], [9, 10]):
        before, files = estimate(out), snapshot(out)
        write_days(job.parent, days)
        outcome = cli("run", job, "--out", out, "--append")
        assert outcome.status == 0 and f"New in radar: {24 * len(days)} observations" in outcome.err

        after, now = estimate(out), snapshot(out)
        assert str(after.time.values[-1])[:10] == f"2021-03-{days[-1] + 1:02d}"
        xr.testing.assert_identical(after[: len(before)], before)
        whole = predicted_whole(cli, job, out)
        xr.testing.assert_allclose(after[len(before) :], whole[len(before) :], rtol=0, atol=1e-9)
        kept = [file for file in files if "blocks" in file.parts or file.name == "model.json"]
        assert all(now[file] == files[file] for file in kept)
    assert description(out)["radar"]["observations"] == 11 * 24


def test_forecasts_are_predicted_again_once_observed(cli, job, out, finished):
    before = estimate(out)
    write_days(job.parent, [8, 9])
    edit(job, "2021-04-04", "2021-04-06")
    for step in ("ingest", "predict"):
        assert cli(step, job, "--out", out, "--append").status == 0
    after = estimate(out)
    xr.testing.assert_identical(after[:8], before[:8])
    assert np.abs(after[8:10] - before[8:10]).max() > 0.05
    xr.testing.assert_allclose(after[8:], predicted_whole(cli, job, out)[8:], rtol=0, atol=1e-9)


def test_appending_twice_changes_nothing(cli, job, out, finished):
    write_days(job.parent, [8])
    cli("run", job, "--out", out, "--append")
    before = snapshot(out)
    assert "map.zarr is up to date" in cli("run", job, "--out", out, "--append").err
    assert snapshot(out) == before


def test_a_source_that_lags_catches_up_and_old_files_may_go(cli, job, out, finished):
    write_days(job.parent, [8, 9], ["probes"])
    cli("ingest", job, "--out", out, "--append")
    write_days(job.parent, [8], ["radar"])
    (job.parent / "radar-000.csv").unlink()
    assert cli("ingest", job, "--out", out, "--append").status == 0
    counts = {
        name: (s["observations"], s["last_time"][:10]) for name, s in description(out).items()
    }
    assert counts == {"probes": (120, "2021-03-10"), "radar": (216, "2021-03-09")}


def test_a_plain_run_after_appending_is_a_whole_new_one(cli, job, out, finished, tmp_path):
    write_days(job.parent, [8])
    cli("run", job, "--out", out, "--append")
    for folder in (out, tmp_path / "anew"):
        cli("run", job, "--out", folder)
    xr.testing.assert_identical(estimate(out), estimate(tmp_path / "anew"))


@pytest.mark.parametrize(
    ("step", "old", "new", "cause"),
    [
        ("ingest", '"2 km"', '"3 km"', "sources.radar.support"),
        ("run", "neighbors = 10", "neighbors = 9", "model.neighbors"),
        ("predict", '"4 km"', '"2 km"', "another target"),
        ("predict", "start = 2021-03-01", "start = 2021-03-02", "do not begin with"),
    ],
)
def test_appending_to_something_else_is_refused(cli, job, out, finished, step, old, new, cause):
    before = snapshot(out)
    write_days(job.parent, [8])
    edit(job, old, new)
    outcome = cli(step, job, "--out", out, "--append")
    assert outcome.status == 2 and cause in outcome.err
    assert snapshot(out) == before


def test_a_bad_new_file_leaves_the_store(cli, job, out, finished):
    before = snapshot(out)
    (job.parent / "radar-008.csv").write_text("time,x,y,other\n2021-03-09,1,1,1\n")
    assert cli("run", job, "--out", out, "--append").status == 2
    assert snapshot(out) == before
