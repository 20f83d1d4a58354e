"""A run that is stopped at any moment gives, when run again, the bits of an undisturbed one."""

import json
import shutil
import signal
import subprocess
import sys

import pytest
import xarray as xr
from cluster.cases import edit, results, snapshot, start, write_days
from cluster.crashes import Killed, disk_full_at, killed_at

from scalefuse.fusion.fit import checkpoint
from scalefuse.fusion.ingest import pipeline
from scalefuse.fusion.predict import outputs

pytestmark = pytest.mark.system

# The command, paused for good once the fit has saved its third state.
PAUSING = """
import itertools, sys, time
from scalefuse.cli.main import main
from scalefuse.fusion.fit import checkpoint
write, calls = checkpoint.write_record, itertools.count(1)
def pausing(*arguments):
    write(*arguments)
    if next(calls) == 3:
        print("paused", flush=True)
        time.sleep(600)
checkpoint.write_record = pausing
main(sys.argv[1:])
"""


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_client_holds_the_folder_until_then_and_resumes(cli, job, out, expected, stop):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with start(sys.executable, "-c", PAUSING, "run", job, "--out", out, **pipes) as client:
        try:
            assert client.stdout.readline() == "paused\n"
            second = cli("run", job, "--out", out)
            assert second.status == 2 and f"another run (process {client.pid}" in second.err
        finally:
            client.send_signal(stop)
        said = client.stderr.read()
    if stop == signal.SIGTERM:
        assert client.returncode == 143 and "again to resume" in said and "Traceback" not in said
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 0 and "Resuming the fit from its checkpoint." in outcome.err
    assert results(out) == expected


def fix_parameters(job):
    """The fit is then one evaluation, which keeps a sweep over the moments short."""
    edit(job, "site_variance = 0", "site_variance = 0\nerror_variance = 0.1")
    component = '[[model.covariance]]\nvariance = 1\nrange = "5 km"\ntime_range = "4 d"\n'
    edit(job, "[targets.sites]", f"{component}[targets.sites]")


def map_if_it_opens(out):
    try:
        with xr.open_zarr(out / "map.zarr") as grid:
            return grid.estimate.values.tobytes()
    except (FileNotFoundError, ValueError):
        return None


@pytest.mark.parametrize("command", ["first", "replacing", "--append", "--append --reread 2"])
def test_kills_all_through_a_run(cli, job, tmp_path, command):
    fix_parameters(job)
    before, whole = tmp_path / "before", tmp_path / "whole"
    before.mkdir()
    if command != "first":
        assert cli("run", job, "--out", before).status == 0
        write_days(job.parent, [8])
    run = ["run", job, "--workers", 1, *command.split() * command.startswith("--"), "--out"]
    shutil.copytree(before, whole)
    with killed_at(10**6) as changes:
        assert cli(*run, whole).status == 0
    assert len(changes) > 40
    wanted, honest = results(whole), (None, map_if_it_opens(before), map_if_it_opens(whole))

    # Closer together at the end, where results replace earlier ones.
    for moment in sorted({*range(1, len(changes), 13), *range(len(changes), 0, -3)[:7]}):
        out = shutil.copytree(before, tmp_path / str(moment))
        with killed_at(moment):
            cli(*run, out)
        assert map_if_it_opens(out) in honest, moment
        outcome = cli(*run, out)
        assert outcome.status == 0, (moment, outcome.err)
        assert results(out) == wanted, moment


def test_a_kill_after_every_third_step_of_the_fit(cli, job, out, expected, monkeypatch):
    write, saved = checkpoint.write_record, []

    def write_and_die(*arguments):
        write(*arguments)
        saved.append(arguments)
        if len(saved) % 3 == 0:
            raise Killed

    monkeypatch.setattr(checkpoint, "write_record", write_and_die)
    for _ in range(100):
        try:
            assert cli("run", job, "--out", out).status == 0
            break
        except Killed:
            continue
    assert len(saved) > 6 and results(out) == expected


@pytest.mark.parametrize(
    ("module", "task"),
    [(outputs, "write_region"), (pipeline, "archive_piece"), (pipeline, "assemble_block")],
)
def test_a_finished_task_is_not_done_again(cli, job, out, expected, monkeypatch, module, task):
    work, calls = getattr(module, task), []

    def dying_once(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise Killed
        return work(*arguments)

    monkeypatch.setattr(module, task, dying_once)
    with pytest.raises(Killed):
        cli("run", job, "--out", out, "--workers", 1)
    assert "Resuming" in cli("run", job, "--out", out).err
    assert len(calls) == 3 and results(out) == expected


def test_unfinished_work_of_other_settings_is_not_reused(cli, job, out, expected, monkeypatch):
    edit(job, "neighbors = 10", "neighbors = 5")
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(outputs.MapWriter, "finish", lambda _: (_ for _ in ()).throw(Killed))
        cli("run", job, "--out", out)
    edit(job, "neighbors = 5", "neighbors = 10")
    assert "Resuming" not in cli("run", job, "--out", out).err
    assert results(out) == expected


def test_a_damaged_checkpoint_starts_the_fit_again(cli, job, out, finished, expected):
    file = out / ".scalefuse/checkpoint.json"
    record = json.loads(file.read_text())
    file.write_text(json.dumps(record | {"journal": [["", {"type": "os.system", "fields": {}}]]}))
    (out / "model.json").unlink()
    assert "damaged" in cli("run", job, "--out", out).err
    assert results(out) == expected


@pytest.mark.parametrize("place", ["/blocks/", "checkpoint", "model.json", "sites.csv", "/sd/c/"])
def test_a_full_disk_ends_in_a_message_and_loses_nothing(cli, job, out, finished, expected, place):
    before = snapshot(out)
    with disk_full_at(place):
        outcome = cli("run", job, "--out", out, "--fresh")
    assert outcome.status == 2 and "cannot be written: No space left on device" in outcome.err
    assert snapshot(out) == before
    assert cli("run", job, "--out", out).status == 0
    assert results(out) == expected


def test_an_output_below_a_file_is_a_message(cli, job):
    outcome = cli("run", job, "--out", job / "out")
    assert outcome.status == 2 and "cannot be written" in outcome.err
