"""Daily use, checked against reading everything again and predicting from the same model."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cluster.cases import START, edit, snapshot, write_days

import scalefuse
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore
from scalefuse.store.versions import read_attributes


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
        assert now[Path("model.json")] == files[Path("model.json")]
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


def revise(job, day, file="probes-000.csv", change=2.0):
    table = pd.read_csv(job.parent / file, float_precision="round_trip")
    table.loc[table.time == str((START + pd.Timedelta(days=day)).date()), "sm"] += change
    table.to_csv(job.parent / file, index=False)


def assert_same_observations(out):
    """As in the copy that `predicted_whole` read anew."""
    found, whole = (
        ObservationStore.open(Location.of(folder / "observations.zarr"))
        for folder in (out, out.with_name("whole"))
    )
    np.testing.assert_equal(vars(found.read_all()), vars(whole.read_all()))
    for name in ("counts", "period", "box", "mean", "scatter"):
        np.testing.assert_allclose(*(getattr(s.summary, name) for s in (found, whole)), rtol=1e-9)
    assert description(out) == description(out.with_name("whole"))
    former = read_attributes(found.location)["former_blocks"]
    assert set((found.location / "blocks").children()) == {*found.names, *former, "zarr.json"}


@pytest.mark.parametrize("steps", [["run"], ["ingest", "predict"]])
def test_rereading_takes_revisions_and_redoes_their_layers(cli, job, out, finished, steps):
    def update():
        for step in steps:
            reread = ["--reread", 2] * (step != "predict")
            outcome = cli(step, job, "--out", out, "--append", *reread)
            assert outcome.status == 0, outcome.err

    for new, file in ((8, "probes-000.csv"), (9, "probes-008.csv")):
        before = estimate(out)
        revise(job, new - 1, file)
        write_days(job.parent, [new])
        update()
        after, first = estimate(out), new - 2
        xr.testing.assert_identical(after[:first], before[:first])
        assert (after[new - 1] - before[new - 1]).mean() > 0.2
        whole = predicted_whole(cli, job, out)
        xr.testing.assert_allclose(after[first:], whole[first:], rtol=0, atol=1e-9)
        assert_same_observations(out)
    files = snapshot(out)
    update()
    assert snapshot(out) == files


def test_rereading_after_plain_appends_and_from_the_job_file(cli, job, out, finished):
    edit(job, 'value = "sm"', 'value = "sm"\ndrop_wild = false')
    revise(job, 7, change=1e12)  # taken in once, it must leave no trace in the store's moments
    assert cli("ingest", job, "--out", out, "--append", "--reread", 1).status == 0
    revise(job, 7, change=-1e12)
    write_days(job.parent, [8])
    assert cli("ingest", job, "--out", out, "--append").status == 0
    job.write_text(f"{job.read_text()}\n[updates]\nreread = 1000000\n")
    scalefuse.run(job, out=out, append=True)
    xr.testing.assert_allclose(estimate(out), predicted_whole(cli, job, out), rtol=0, atol=1e-9)
    assert_same_observations(out)


def test_rereading_redoes_the_layers_of_a_source_that_lags(cli, job, out, finished):
    write_days(job.parent, [8, 9, 10], ["probes"])
    cli("run", job, "--out", out, "--append")
    write_days(job.parent, [8], ["radar"])
    assert "kept 8 times" in cli("run", job, "--out", out, "--append", "--reread", 1).err


def as_of_the_first_release(out):
    root = out / "observations.zarr/zarr.json"
    group = json.loads(root.read_text())
    group["attributes"].pop("revisions", None)
    origin = group["attributes"]["origin"]
    origin["files"] = origin.pop("stamps", None) or origin["files"]
    origin.pop("file_names", None)
    del group["attributes"]["archive"]
    del group["attributes"]["origin"]["method"]
    shutil.rmtree(root.with_name("archive"))
    group["attributes"]["origin"]["release"] = "0.0.9"
    root.write_text(json.dumps(group))
    for block in out.glob("observations.zarr/blocks/*/zarr.json"):
        block.write_text(json.dumps(json.loads(block.read_text()) | {"attributes": {}}))


@pytest.mark.parametrize("upgraded", [False, True])
def test_days_whose_files_are_gone_are_dropped_only_when_asked(cli, job, out, finished, upgraded):
    write_days(job.parent, [8, 9])
    cli("run", job, "--out", out, "--append")
    (job.parent / "radar-000.csv").unlink()
    if upgraded:
        as_of_the_first_release(out)
    before = snapshot(out)
    for words in (["run"], ["fit"], ["ingest", "--fresh"], ["run", "--append", "--reread", 10]):
        outcome = cli(*words, job, "--out", out)
        assert outcome.status == 2 and "--drop-days" in outcome.err
        assert "8 days (2021-03-01 to 2021-03-08) of radar" in outcome.err
        assert snapshot(out) == before
    assert cli("ingest", job, "--out", out, "--append", "--reread", 2).status == 0
    assert description(out)["radar"]["observations"] == 10 * 24
    assert cli("ingest", job, "--out", out, "--drop-days").status == 0
    assert description(out)["radar"]["observations"] == 2 * 24


@pytest.mark.parametrize(
    ("old", "new", "status"),
    [
        ("[domain]", "[domain]\nstart = 2021-03-09", 0),
        ("[domain]", "[domain]\nstart = 2021-03-08", 2),
        ("[sources.radar]", "[sources.renamed]", 2),
        ('step = "1 d"', 'step = "2 d"', 2),
    ],
)
def test_only_days_that_the_job_asks_for_can_be_lost(cli, job, out, old, new, status):
    write_days(job.parent, [8, 9])
    cli("ingest", job, "--out", out)
    (job.parent / "radar-000.csv").unlink()
    edit(job, old, new)
    assert cli("ingest", job, "--out", out).status == status


def test_other_steps_and_corrected_files_lose_no_days(cli, job, out):
    for step in ("1 d", "5 d", "6 h", "1 d"):
        job.write_text(re.sub('step = ".*"', f'step = "{step}"', job.read_text()))
        assert cli("ingest", job, "--out", out).status == 0
        as_of_the_first_release(out)
    cli("ingest", job, "--out", out)
    write_days(job.parent, [0, 1, 2, 3, 5])
    assert cli("ingest", job, "--out", out).status == 0
    assert "goes with --append" in cli("ingest", job, "--out", out, "--reread", 2).err
