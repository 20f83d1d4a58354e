"""What a second command skips, redoes and refuses."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cluster.cases import edit, results, snapshot, write_days

import scalefuse

RESULTS = {"observations.zarr", "model.json", "sites.csv", "map.zarr"}


def redone(outcome):
    assert outcome.status == 0, outcome.err
    return {name for name in RESULTS if f"{name} is up to date" not in outcome.err}


def test_an_unchanged_job_is_not_run_again(cli, job, out, finished):
    before = snapshot(out)
    assert redone(cli("run", job, "--out", out)) == set()
    assert snapshot(out) == before


def test_fresh_does_every_step_again(cli, job, out, finished, expected):
    outcome = cli("run", job, "--out", out, "--fresh")
    assert redone(outcome) == RESULTS and "Resuming" not in outcome.err
    assert results(out) == expected


def test_the_steps_alone_give_the_same_bits(cli, job, out, expected):
    assert cli("fit", job, "--out", out).status == 0
    assert cli("predict", job, "--out", out).status == 0
    assert results(out) == expected
    assert "up to date" in cli("ingest", job, "--out", out).err


@pytest.mark.parametrize(
    ("file", "old", "new", "touched"),
    [
        ("job.toml", '"4 km"', '"2 km"', {"map.zarr"}),
        ("sites.csv", "500,700", "600,700", {"sites.csv"}),
        ("job.toml", "neighbors = 10", "neighbors = 9", RESULTS - {"observations.zarr"}),
        ("job.toml", "= 48", "= 64", RESULTS - {"observations.zarr"}),
        ("job.toml", '"2 km"', '"1.5 km"', RESULTS),
        ("job.toml", '"1 d"', '"1 d"\nend = 2021-03-06', RESULTS),
        ("radar-000.csv", "2021-03-08", "2021-03-09", RESULTS),
    ],
)
def test_a_change_redoes_what_it_touches(
    cli, job, out, finished, tmp_path, file, old, new, touched
):
    edit(job.parent / file, old, new)
    assert redone(cli("run", job, "--out", out)) == touched
    cli("run", job, "--out", tmp_path / "anew")
    assert results(out) == results(tmp_path / "anew")


def test_a_file_rewritten_with_its_old_size_and_date_is_noticed(cli, job, out, finished):
    file = job.parent / "radar-000.csv"
    before = file.stat()
    edit(file, "2021-03-08", "2021-03-09")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert redone(cli("run", job, "--out", out)) == RESULTS


def test_a_touched_file_is_read_again_but_not_fitted_again(cli, job, out, finished):
    (job.parent / "radar-000.csv").touch()
    assert redone(cli("run", job, "--out", out)) == {"observations.zarr"}


@pytest.mark.parametrize("name", ["observations.zarr", "map.zarr"])
def test_a_store_that_lost_a_chunk_is_made_again(cli, job, out, finished, expected, name):
    next(file for file in (out / name).rglob("0") if file.is_file()).unlink()
    assert redone(cli("run", job, "--out", out)) == {name}
    assert results(out) == expected


def test_a_damaged_model_is_refused_by_predict_and_replaced_by_run(
    cli, job, out, finished, expected
):
    (out / "model.json").write_bytes((out / "model.json").read_bytes()[:200])
    assert "not a whole model" in cli("predict", job, "--out", out).err
    assert redone(cli("run", job, "--out", out)) == {"model.json"}
    assert results(out) == expected


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("neighbors = 10", "neighbors = 9", "model.neighbors = 10"),
        ('additive_bias = "estimate"', "", "sources.radar.additive_bias"),
        ('step = "1 d"', 'step = "2 d"', "domain.step"),
        ("[targets.sites]", '[[model.covariance]]\nkind = "matern"\n[targets.sites]', "covariance"),
    ],
)
def test_predict_refuses_a_model_of_other_settings(cli, job, out, finished, old, new, named):
    before = snapshot(out)
    edit(job, old, new)
    outcome = cli("predict", job, "--out", out)
    assert outcome.status == 2 and named in outcome.err and "scalefuse fit" in outcome.err
    assert snapshot(out) == before


def test_predict_honours_an_edited_target_and_needs_no_sources(cli, job, out, finished):
    edit(job, '"4 km"', '"2 km"')
    (job.parent / "radar-000.csv").unlink()
    assert cli("predict", job, "--out", out).status == 0
    assert xr.open_zarr(out / "map.zarr").estimate.shape == (35, 4, 6)


def test_predict_says_when_the_inputs_have_changed(cli, job, out, finished):
    write_days(job.parent, [8])
    outcome = cli("predict", job, "--out", out)
    assert outcome.status == 0 and "inputs have changed" in outcome.err


def test_bad_input_found_last_leaves_every_earlier_result(cli, job, out, finished):
    before = snapshot(out)
    write_days(job.parent, [8])
    # Only laying out the last map finds that its cells have too many nodes.
    job.write_text(job.read_text() + '[targets.vast]\nresolution = "500 km"\n')
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and "targets.vast" in outcome.err and "Log-likelihood" in outcome.err
    assert snapshot(out) == before

    edit(job, '"500 km"', '"5 km"')
    assert redone(cli("run", job, "--out", out)) == set()  # the drafts were kept
    assert json.loads((out / "model.json").read_text())["observations"] == 9 * 36
    assert not (out / ".scalefuse/drafts").exists()


def test_bad_input_leaves_no_new_folder(cli, job, out):
    edit(job, 'value = "sm"', 'value = "moisture"')
    assert cli("run", job, "--out", out).status == 2
    assert not out.exists()


def test_a_foreign_folder_is_refused_and_an_empty_one_taken(cli, job, out):
    out.mkdir()
    (out / "model.json").write_text("mine")
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and "'model.json'" in outcome.err and "empty folder" in outcome.err
    assert [file.name for file in out.iterdir()] == ["model.json"]
    assert "is a file" in cli("run", job, "--out", out / "model.json").err
    (out / "model.json").rename(out / ".DS_Store")
    assert cli("run", job, "--out", out).status == 0


@pytest.mark.parametrize(
    "name", ["sites.csv", "map.zarr/notes", "observations.zarr/notes", "model.json"]
)
def test_a_users_file_in_our_folder_is_never_replaced(cli, job, out, finished, name):
    own = out / name
    if "/" in name:
        shutil.rmtree(own.parent)
        own.parent.mkdir()
    own.write_text('{"mine": 1}')
    before = snapshot(out)
    outcome = cli("run", job, "--out", out, "--fresh")
    assert outcome.status == 2 and "not written by scalefuse" in outcome.err
    assert snapshot(out) == before


def test_an_output_that_is_also_an_input_is_refused(cli, job, out, finished):
    edit(job, '"sites.csv"', '"../out/sites.csv"')
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and "is an input of this job" in outcome.err


def test_a_folder_from_save_is_ours(cli, job, out, finished, tmp_path, expected):
    scalefuse.load(out).save(tmp_path / "saved")
    assert cli("run", job, "--out", tmp_path / "saved").status == 0
    assert results(tmp_path / "saved") == expected


def test_a_dry_run_counts_and_writes_nothing(cli, job, out):
    outcome = cli("run", job, "--out", out, "--dry-run")
    lines = {
        line.split("  ")[0]: line.split("  ", 1)[1].strip() for line in outcome.out.splitlines()
    }
    assert lines["source probes"] == "96 observations"
    assert lines["observations"] == f"288, with {96 + 192 * 9:,} nodes"
    assert lines["partitions"].startswith("2,")
    assert lines["map.zarr"].startswith("210 predictions (35 x 2 x 3) in 2 chunks")
    assert {"memory to fit", "output size"} <= set(lines)
    assert not out.exists()


def test_a_dry_run_of_many_pieces_tries_a_few(cli, job, monkeypatch):
    monkeypatch.setattr("scalefuse.readers.sources._MOST_FILES_IN_A_PIECE", 1)
    for day in range(10):
        write_days(job.parent, [day])
    assert "about 240 observations" in cli("run", job, "--dry-run").out


@pytest.mark.parametrize("options", [(), ("--dry-run",)])
def test_a_metre_grid_over_a_continent_is_refused_before_reading(cli, job, out, options):
    edit(job, '"4 km"', '"1 m"')
    edit(job, "12000, 8000", "4e6, 2e6")
    outcome = cli("run", job, "--out", out, *options)
    assert outcome.status == 2 and "coarser resolution" in outcome.err
    assert "observations" not in outcome.err and not out.exists()


@pytest.mark.parametrize("options", [(), ("--dry-run",)])
def test_the_exact_model_of_a_large_table_is_refused(cli, tmp_path, out, options):
    x, y, value = np.random.default_rng(0).uniform(0, 1e6, (3, 210_000))
    pd.DataFrame({"x": x, "y": y, "value": value}).to_parquet(tmp_path / "many.parquet")
    job = tmp_path / "job.toml"
    job.write_text('domain.crs = "local"\nsources.a.path = "many.parquet"\nmodel.neighbors = "all"')
    outcome = cli("run", job, "--out", out, *options)
    assert outcome.status == 2 and "210,000" in outcome.err and "such as 30" in outcome.err
    assert not out.exists()
