"""The folders of earlier releases, with every kind of target, go on being used as they are."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scalefuse
from scalefuse.job.steps import reporting, run
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore
from scalefuse.store.versions import FITTING_METHOD, VERSIONS, fingerprint

SAMPLES = sorted((Path(__file__).parents[1] / "samples").glob("release-*"))
LEARNED = [sample / "learned" for sample in SAMPLES if (sample / "learned").exists()]
MAPS, TABLES = ("map", "pixels", "spans"), ("sites", "visits", "fields")


@pytest.fixture(params=SAMPLES, ids=lambda sample: sample.name)
def sample(request):
    return request.param


@pytest.fixture
def copy(sample, tmp_path):
    return shutil.copytree(sample, tmp_path / "copy")


@pytest.fixture
def command(cli, copy, monkeypatch):
    monkeypatch.setattr(reporting, "write_report", lambda *_: None)

    def call(*words):
        outcome = cli(*words, copy / "job.toml", "--out", copy / "out", "--workers", 1)
        assert outcome.status == 0, outcome.err
        return outcome.err

    return call


def estimates(folder):
    maps = {name: xr.open_zarr(folder / f"out/{name}.zarr").estimate.values for name in MAPS}
    return maps | {name: pd.read_csv(folder / f"out/{name}.csv").estimate for name in TABLES}


def model(folder):
    return (folder / "out/model.json").read_bytes()


def stored_values(folder):
    store = ObservationStore.open(Location.of(folder / "out/observations.zarr"))
    rows = store.read_all()
    return sorted(rows.value[rows.source == 0])


def test_the_formats_that_are_written_now_have_a_sample():
    files = {"observations": "observations.zarr/zarr.json", "map": "map.zarr/zarr.json"}
    for kind, file in (files | {"model": "model.json"}).items():
        roots = [json.loads((sample / "out" / file).read_text()) for sample in SAMPLES]
        versions = [root.get("attributes", root)["format_version"] for root in roots]
        assert VERSIONS[kind] in versions, f"{kind}: run tests/samples/write_sample.py"


@pytest.mark.parametrize("step", ["predict", "run"])
def test_the_stored_model_gives_every_target_again(sample, copy, command, step):
    command(step)
    assert model(copy) == model(sample)
    for name, written in estimates(sample).items():
        np.testing.assert_allclose(estimates(copy)[name], written, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("folder", LEARNED, ids=lambda folder: folder.parent.name)
def test_a_model_with_learned_effects_predicts_what_it_did(folder):
    written, target = pd.read_csv(folder / "out/visits.csv"), folder / "visits.csv"
    found = scalefuse.load(folder / "out").predict(scalefuse.Target(path=target))
    assert (np.abs(found.latent_mean - written.latent_mean) < 0.05 * written.latent_sd).all()
    np.testing.assert_allclose(found.latent_sd, written.latent_sd, rtol=0.02)


@pytest.mark.parametrize("keeps_old_rows", [True, False])
def test_an_update_goes_on_from_what_is_stored(sample, copy, command, keeps_old_rows):
    rows = pd.read_csv(copy / "probes.csv")
    new = rows[-6:].assign(time="2021-03-05", sm=[0.2, 0.21, 0.22, 0.23, 0.24, 23.5])
    pd.concat([rows[: len(rows) * keeps_old_rows], new]).to_csv(copy / "probes.csv", index=False)
    said = command("run", "--append")
    assert "wild values (1) were left out: 23.5" in said
    assert model(copy) == model(sample)
    assert stored_values(copy) == sorted([*rows.sm, *new.sm[:5]])
    before, after = estimates(sample), estimates(copy)
    for name in MAPS:
        np.testing.assert_array_equal(after[name][:-1], before[name])
        assert len(xr.open_zarr(copy / f"out/{name}.zarr").time_bnds) == len(after[name])
    assert [len(after[name]) for name in TABLES] == [10, 3, 5]


def test_rereading_lets_go_of_an_old_row_only_when_asked(cli, copy, command):
    rows = pd.read_csv(copy / "probes.csv")[:-1]
    rows.to_csv(copy / "probes.csv", index=False)
    words = ("ingest", "--append", "--reread", 1)
    outcome = cli(*words, copy / "job.toml", "--out", copy / "out")
    if outcome.status:  # a store without an archive cannot tell why the row is gone
        assert "1 day (2021-03-04) of probes at 1 site ('F')" in outcome.err
        command(*words, "--drop-days")
    assert stored_values(copy) == sorted(rows.sm)


def as_if_written_here(copy):
    """Give the store the hash of the files that its release would have taken in this folder."""
    root = copy / "out/observations.zarr/zarr.json"
    group, files = json.loads(root.read_text()), [copy / "probes.csv", copy / "radar.nc"]
    origin, stamps = group["attributes"]["origin"], []
    for file in files:
        info = Location.of(file).filesystem()[0].info(str(file))
        keys = ("size", "mtime", *["created"] * (origin.get("release") == "0.1.0"))
        stamps.append([(str(file), " ".join(str(info[key]) for key in keys))])
    checksums = [[zlib.crc32(file.read_bytes()) for file in files]]
    origin["files"] = fingerprint(stamps, *checksums * (origin.get("release") != "0.1.0"))
    root.write_text(json.dumps(group))


def test_nothing_is_read_or_fitted_again_until_that_is_asked_for(copy, command, monkeypatch):
    as_if_written_here(copy)
    monkeypatch.setattr(run, "FITTING_METHOD", FITTING_METHOD + 1)
    monkeypatch.setattr("scalefuse.job.fingerprints.READING_METHOD", 99)
    said = command("run")
    assert "observations.zarr is up to date" in said and "model.json is up to date" in said
    assert "`scalefuse ingest` would read it again" in said and "would fit it again" in said
    assert "probes: 24 observations" in command("ingest")
    assert "model.json is up to date" in command("run")
    assert "Log-likelihood" in command("fit")


def test_a_changed_job_is_fitted_again(copy, command):
    job = copy / "job.toml"
    job.write_text(job.read_text().replace('"3 km"', '"4 km"'))
    command("run")
    assert scalefuse.load(copy / "out").values["model"]["covariance"][0]["range"] == "4 km"


def test_the_release_number_makes_nothing_out_of_date(command, monkeypatch):
    command("run")
    monkeypatch.setattr("scalefuse.job.fingerprints.release", lambda: "99.0")
    assert command("run").count("is up to date") == 2 + len(MAPS) + len(TABLES)


def test_an_old_table_is_ours_even_without_its_receipt(copy, command):
    shutil.rmtree(copy / "out/.scalefuse")
    command("predict")
    assert "site_sd" in pd.read_csv(copy / "out/sites.csv")
