"""Whole runs with every file in a bucket of a mock S3 server on loopback."""

import logging
import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cluster.cases import START, edit, results, write_days
from cluster.crashes import Killed

import scalefuse as sf
from scalefuse.job.steps.run import open_run
from scalefuse.location import Location

pytestmark = pytest.mark.system

KEY, SECRET = "dummy-key-id", "dummy/secret-9f3"


@pytest.fixture(scope="module")
def options():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    pytest.importorskip("s3fs")
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", KEY)
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("NO_PROXY", "127.0.0.1")
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        yield {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
    server.stop()


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3, job, options):
    """Its URL. The job file reaches it with credentials of its own."""
    name = uuid.uuid4().hex
    s3.mkdir(name)
    table = "{ " + ", ".join(f'{key} = "{value}"' for key, value in options.items()) + " }"
    edit(job, 'value = "sm"', f'value = "sm"\nstorage_options = {table}')
    job.write_text(f"{job.read_text()}\n[output]\nstorage_options = {table}\n")
    return f"s3://{name}"


def upload(s3, job, bucket):
    for file in job.parent.iterdir():
        s3.pipe_file(f"{bucket}/case/{file.name}", file.read_bytes())
    return f"{bucket}/case/job.toml"


def download(s3, url, folder):
    s3.get(url, str(folder), recursive=True)
    return folder


def test_a_whole_run_gives_the_local_bits_and_no_credentials(
    cli, job, out, s3, bucket, expected, with_report
):
    job.write_text(f"{job.read_text()}\n[cluster]\nworkers = 2\n")
    outcome = cli("run", upload(s3, job, bucket), "--out", f"{bucket}/out")
    assert outcome.status == 0, outcome.err
    assert results(download(s3, f"{bucket}/out", out)) == expected
    written = b"".join(file.read_bytes() for file in out.rglob("*") if file.is_file())
    for credential in (KEY, SECRET):
        assert credential.encode() not in written and credential not in outcome.err


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_netcdf_sources_and_covariates_give_the_local_bits(cli, job, tmp_path, s3, bucket, kind):
    random = np.random.default_rng(0)
    cells = {"y": np.arange(1000.0, 8000, 2000), "x": np.arange(1000.0, 12000, 2000)}
    for day in pd.date_range(START, periods=3):
        layer = xr.DataArray(random.normal(size=(1, 4, 6)), {"time": [day], **cells}, name="sm")
        layer.to_netcdf(job.parent / f"sat_{day:%Y%m%d}.nc", format=kind)
    clay = xr.DataArray(random.normal(size=(4, 6)), cells, name="clay")
    clay.to_netcdf(job.parent / "clay.nc", format=kind)
    edit(job, "[model]", '[covariates.clay]\npath = "clay.nc"\n[model]\nmean = ["clay"]')
    edit(job, "[sources.radar]", '[sources.sat]\npath = "sat_*.nc"\n[sources.radar]')
    for name, path in (("local", job), ("remote", upload(s3, job, bucket))):
        outcome = cli("run", path, "--out", tmp_path / name)
        assert outcome.status == 0 and "sat: 72 observations" in outcome.err, outcome.err
    for name in ("sites.csv", "map.zarr/estimate/c/0/0/0"):
        assert (tmp_path / "remote" / name).read_bytes() == (tmp_path / "local" / name).read_bytes()


def test_a_targets_raster_is_reached_by_its_storage_options(
    tmp_path, s3, bucket, options, monkeypatch
):
    stations, satellite = sf.example_data()
    satellite.to_netcdf(tmp_path / "grid.nc")
    s3.put_file(str(tmp_path / "grid.nc"), f"{bucket}/grid.nc")
    fitted = sf.fit(stations, value="moisture", structure="simple")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{options['endpoint_url']}/no-such-bucket")
    type(s3).clear_instance_cache()
    found = fitted.predict(like=f"{bucket}/grid.nc", storage_options=options)
    xr.testing.assert_equal(found, fitted.predict(like=satellite))


def test_replacing_and_appending_through_a_kill(
    cli, job, tmp_path, s3, bucket, options, monkeypatch
):
    local, remote = tmp_path / "local", f"{bucket}/out"
    cli("run", job, "--out", remote)
    write_days(job.parent, [8])
    run_s3 = Location.of(remote, options).patient().filesystem()[0]
    copy = run_s3.copy

    def copy_half(sources, targets):
        copy(sources[::2], targets[::2])
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(run_s3, "copy", copy_half)
        cli("run", job, "--out", remote)
    assert not s3.exists(f"{remote}/observations.zarr/zarr.json")
    for folder in (local, remote):
        assert cli("run", job, "--out", folder).status == 0
    write_days(job.parent, [9])
    for folder in (local, remote):
        assert cli("run", job, "--out", folder, "--append").status == 0
    assert results(download(s3, remote, tmp_path / "fetched")) == results(local)


def test_a_run_retries_for_longer_unless_told_how(job, bucket):
    def attempts():
        with open_run(str(job), f"{bucket}/out") as run:
            return run.out.filesystem()[0].s3.meta.config.retries.get("total_max_attempts")

    assert attempts() == 15
    edit(job, "{ key", "{ config_kwargs = { retries = { total_max_attempts = 2 } }, key")
    assert attempts() == 2


def test_a_foreign_prefix_and_a_missing_bucket(cli, job, s3, bucket):
    s3.pipe_file(f"{bucket}/out/notes.txt", b"mine")
    assert "did not write: 'notes.txt'" in cli("run", job, "--out", f"{bucket}/out").err
    outcome = cli("run", job, "--out", f"{bucket}-absent/out")
    assert outcome.status == 2 and "cannot be written" in outcome.err and SECRET not in outcome.err


def test_a_refused_write_is_a_message_without_the_secret(cli, job, s3, bucket, monkeypatch):
    call = type(s3)._call_s3

    async def refusing(self, method, *arguments, **keys):
        if method == "put_object" and "/estimate/c/" in keys["Key"]:
            raise PermissionError(f"Access Denied for {SECRET}")
        return await call(self, method, *arguments, **keys)

    monkeypatch.setattr(type(s3), "_call_s3", refusing)
    outcome = cli("run", job, "--out", f"{bucket}/out")
    assert outcome.status == 2 and "cannot be written: Access Denied for ***" in outcome.err
    assert not s3.exists(f"{bucket}/out/map.zarr/zarr.json")


def test_brackets_in_a_name_are_no_pattern(cli, job, s3, bucket):
    theirs = {f"{bucket}/run1/map.zarr/{key}": b"1" for key in ("time/c/0", "estimate/c/1/0/0")}
    s3.pipe(theirs)
    remote = f"{bucket}/run[1]"
    assert cli("run", job, "--out", remote).status == 0
    edit(job, "2021-04-04", "2021-03-20")  # Zarr deletes the second chunk
    assert cli("predict", job, "--out", remote, "--append").status == 0
    assert not s3.exists(f"{remote}/map.zarr/estimate/c/1/0/0")
    (Location.of(remote) / "map.zarr").remove()
    assert not s3.find(f"{remote}/map.zarr") and not s3.find(f"{remote}/.scalefuse/locks")
    assert all(map(s3.exists, theirs))


def test_a_refused_delete_is_a_message(cli, job, s3, bucket, monkeypatch):
    call = type(s3)._call_s3

    async def refusing(self, method, *arguments, **keys):
        if method == "delete_objects":  # S3 answers 200, and lists the refusals
            return {"Errors": [{"Code": "AccessDenied"}]}
        if method == "delete_object":
            raise PermissionError("Access Denied")
        return await call(self, method, *arguments, **keys)

    monkeypatch.setattr(type(s3), "_call_s3", refusing)
    outcome = cli("ingest", job, "--out", f"{bucket}/out")
    assert outcome.status == 2 and "cannot be deleted: Access Denied" in outcome.err
    assert "lock stays behind" in outcome.err


def test_s3_without_its_extra(cli, job, options, monkeypatch):
    def missing(*_, **__):
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setattr(fsspec, "url_to_fs", missing)
    outcome = cli("run", job, "--out", "s3://bucket/out")
    assert outcome.status == 2 and "pip install 'scalefuse[s3]'" in outcome.err
