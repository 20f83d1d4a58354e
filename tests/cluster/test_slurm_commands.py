"""What a run asks of Slurm, with scripts in place of its commands. No job ever starts."""

import os
import re
import subprocess

import dask
import pytest
from cluster.cases import wait_until
from hypothesis import given, settings
from hypothesis import strategies as st

from scalefuse.cluster import slurm_jobs
from scalefuse.cluster.connect import connect
from scalefuse.cluster.spec import Cluster
from scalefuse.cluster.watch import Watch
from scalefuse.errors import InputError

pytest.importorskip("dask_jobqueue")

PENDING = 'echo "$n|PENDING|Priority|1:00:00|1:00:00"'
ELSEWHERE = f'case "$*" in *--clusters=far*) echo "CLUSTER: far"; {PENDING};; esac'


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Looks in vain for a worker, and returns the arguments of each call of each command."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm_jobs, "_SECONDS_BETWEEN_LOOKS", 0.02)
    looks = []
    monkeypatch.setattr(slurm_jobs, "workers_of", looks.append)

    def give_up(_):
        wait_until(lambda: len(looks) >= 20)
        raise InputError("no worker joined")

    monkeypatch.setattr(Watch, "until_a_worker_joins", give_up)

    def wait(listing=PENDING, suffix="", **keys):
        commands = {
            "sbatch": f'cat > script; echo "$(wc -l < sbatch.calls){suffix}"',
            "squeue": f"for n in $(seq $(wc -l < sbatch.calls)); do {listing}; done",
            "scancel": "",
            "scontrol": "",
        }
        for name, body in commands.items():
            (tmp_path / name).write_text(f'#!/bin/sh\necho "$*" >> {name}.calls\n{body}\n')
            (tmp_path / name).chmod(0o755)
            (tmp_path / f"{name}.calls").write_text("")
        cluster = Cluster(kind="slurm", workers=1, interface="lo", **keys)
        with pytest.raises(InputError, match="no worker joined"), connect(cluster=cluster):
            pass
        made = {name: (tmp_path / f"{name}.calls").read_text().splitlines() for name in commands}
        return made | {"looks": looks}

    return wait


def test_a_job_on_another_cluster_is_followed_and_cancelled_there(calls):
    made = calls(ELSEWHERE, suffix=";far")
    assert len(made["sbatch"]) == 1 and made["scancel"] == ["--clusters=far 1"]


def test_the_controller_is_spared_while_nothing_changes(calls):
    made = calls()
    assert len(made["squeue"]) == 5 + len(made["looks"]) // 30


@pytest.mark.parametrize(
    "listed",
    [
        "COMPLETING|None",
        "PREEMPTED|None",
        "REQUEUE_HOLD|JobHeldUser",
        "PENDING|launch failed requeued held",
    ],
)
def test_a_job_that_slurm_may_requeue_is_cancelled_and_replaced(calls, listed):
    made = calls(f'[ $n = 1 ] && echo "1|{listed}|1:00|1:00" || {PENDING}')
    assert len(made["sbatch"]) == 2 and made["scancel"] == ["1", "2"]


def test_a_long_last_line_of_a_log_keeps_its_cause(tmp_path, monkeypatch):
    from scalefuse.cluster.slurm_commands import JobId, log_of

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))  # without scontrol, the log has its default name
    (tmp_path / "slurm-1.out").write_text(f"Traceback\nKeyError: no eon. Use {'s, ' * 200}\n")
    assert "which ends: 'KeyError: no eon" in log_of(JobId("1"))


@pytest.mark.parametrize(
    ("site", "keys", "walltime"),
    [
        (None, {}, "01:00:00"),
        ("00:20:00", {}, "00:20:00"),
        ("00:30:00", {}, "00:30:00"),  # also dask-jobqueue's default
        ("00:20:00", {"walltime": "01:00:00"}, "01:00:00"),
    ],
)
def test_the_job_overrules_the_site_and_the_site_our_defaults(
    calls, tmp_path, monkeypatch, site, keys, walltime
):
    stated = {"jobqueue.slurm.worker-extra-args": ["--worker-port 9000:9100"]}
    if site:
        monkeypatch.setenv("DASK_JOBQUEUE__SLURM__WALLTIME", site)
        stated["jobqueue.slurm.walltime"] = site
    with dask.config.set(stated):
        calls(**keys)
    script = (tmp_path / "script").read_text()
    assert f"#SBATCH -t {walltime}\n" in script and "--worker-port 9000:9100" in script


def test_the_key_reaches_the_worker_but_no_file_log_or_command_line(calls, tmp_path):
    worker = tmp_path / "worker"
    worker.write_text('#!/bin/sh\necho "$*"\nenv > environment\n')
    worker.chmod(0o755)
    calls(options={"python": str(worker), "job_script_prologue": ["set -vx", "env"]})
    files = [file.name for file in tmp_path.iterdir() if "PRIVATE KEY" in file.read_text()]
    assert files == ["script"]
    done = subprocess.run(["bash", "script"], capture_output=True, text=True, check=True)
    assert re.search(r"dask_worker tls://127\.0\.0\.1", done.stdout)
    assert "PRIVATE KEY" not in done.stdout + done.stderr
    assert "PRIVATE KEY" in (tmp_path / "environment").read_text()


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.text(" \n'\"$`\\;&*~#()az", min_size=1).map("/{}.pem".format))
def test_any_path_of_a_certificate_reaches_dask_as_it_is(path):
    from scalefuse.cluster.slurm import _with_settings

    script = _with_settings("true\nenv -0\n", {"distributed.comm.tls.ca-file": path})
    listed = subprocess.check_output(["bash", "-c", script], text=True).split("\0")
    found = dask.config.collect_env(dict(line.split("=", 1) for line in listed if line))
    assert dask.config.get("distributed.comm.tls.ca-file", config=found) == path
