"""The scripts in deploy/, submitted to a real Slurm of two nodes on loopback."""

import ipaddress
import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from cluster.cases import (
    PATH,
    free_ports,
    listening,
    listening_hosts,
    open_doors,
    results,
    start,
    wait_until,
)
from distributed import Security

from scalefuse.cluster import slurm_jobs
from scalefuse.cluster.connect import connect
from scalefuse.cluster.spec import Cluster
from scalefuse.errors import InputError

pytestmark = pytest.mark.system

SCRIPTS = Path(__file__).parents[2] / "deploy/slurm"
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey")
NODES = ("one", "two")
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=one NodeHostname=localhost Port={ports[1]} CPUs=3 RealMemory=16000
NodeName=two NodeHostname=localhost Port={ports[2]} CPUs=3 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES
"""
CLUSTER = """
[cluster]
kind = "slurm"
workers = 2
cores = 2
memory = "3 GB"
queue = "debug"
walltime = "00:10:00"
interface = "lo"
wait = "3 min"
options = { processes = 2 }
"""


class Slurm:
    def __init__(self, folder):
        self.folder, self.env = folder, {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}

    def __call__(self, *command):
        options = {"env": os.environ | self.env, "cwd": self.folder, "text": True}
        return subprocess.run(
            list(map(str, command)), capture_output=True, **options
        ).stdout.split()

    def submit(self, script, job, out, *options):
        (number,) = self("sbatch", "--parsable", *options, SCRIPTS / script, job, out)
        return number

    def workers(self):
        return sorted(
            self("squeue", "-h", "-n", "scalefuse-worker", "-t", "R", "-o", "%i"), key=int
        )

    def state_when_ended(self, number):
        wait_until(lambda: not self("squeue", "-h", "-j", number), pause=0.2)
        return self("squeue", "-h", "-t", "all", "-j", number, "-o", "%T")[0]

    def log(self, number):
        return (self.folder / f"scalefuse-{number}.log").read_text()


@pytest.fixture(scope="module")
def slurm():
    pytest.importorskip("dask_jobqueue")
    if not all(map(shutil.which, PROGRAMS)) or os.geteuid() != 0:
        pytest.skip("needs root and Debian's slurmctld, slurmd, slurm-client and munge")
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("Slurm binds the address of the host's name, which is not loopback here")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # munge wants its socket within everyone's reach
        for name in ("state", "spool-one", "spool-two"):
            (folder / name).mkdir()
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, ports=free_ports(3)))
        slurm, log = Slurm(folder), stack.enter_context((folder / "daemons.log").open("w"))

        def daemon(*command):
            process = stack.enter_context(start(*command, env=slurm.env, stdout=log, stderr=log))
            stack.callback(process.terminate)
            return process.pid

        slurm("mungekey", "-cf", "-k", folder / "key")
        files = [f"--{kind}-file={folder / kind}" for kind in ("key", "pid", "seed")]
        daemon("munged", "-F", "-S", folder / "munge.sock", *files)
        wait_until((folder / "munge.sock").exists, 30)
        pids = [daemon("slurmctld", "-Dc"), *(daemon("slurmd", "-D", "-N", n) for n in NODES)]
        wait_until(lambda: slurm("sinfo", "-h", "-o", "%T") == ["idle"], 60, 0.2)
        assert all(ipaddress.ip_address(host).is_loopback for host in listening_hosts(*pids))
        yield slurm
        slurm("scancel", "-p", "debug")
        wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


def test_jobs_that_end_in_mid_fit_are_replaced_and_give_the_local_answer(slurm, job, out, expected):
    job.write_text(job.read_text() + CLUSTER)
    number = slurm.submit("cluster.sbatch", job, out)
    checkpoint = out / ".scalefuse/checkpoint.json"
    log = slurm.folder / f"scalefuse-{number}.log"
    wait_until(lambda: checkpoint.exists() or (log.exists() and "error" in log.read_text().lower()))
    assert checkpoint.exists(), slurm.log(number)
    wait_until(lambda: len(json.loads(checkpoint.read_text())["journal"]) > 1)  # holds partitions

    # The small fit would be over before scancel acts, so the client waits meanwhile.
    (lock,) = (out / ".scalefuse/locks").glob("*.json")
    client = psutil.Process(json.loads(lock.read_text())["pid"])
    client.suspend()
    try:
        assert listening_hosts(client.pid) == {"127.0.0.1"}
        wait_until(lambda: len(slurm.workers()) == 2, 60, 0.2)
        ended = slurm.workers()
        assert sorted(slurm("squeue", "-h", "-j", ",".join(ended), "-o", "%N")) == list(NODES)
        assert "--nworkers" in slurm("scontrol", "write", "batch_script", ended[0], "-")
        slurm("scancel", *ended)
        assert all(slurm.state_when_ended(worker) == "CANCELLED" for worker in ended)
        assert not (out / "model.json").exists()
    finally:
        client.resume()

    assert slurm.state_when_ended(number) == "COMPLETED", slurm.log(number)
    assert results(out) == expected
    assert "Traceback" not in slurm.log(number)
    assert all(f"Worker job {worker} ended" in slurm.log(number) for worker in ended)
    submitted = slurm("squeue", "-h", "-t", "all", "-n", "scalefuse-worker", "-o", "%i")
    assert len([worker for worker in submitted if int(worker) > int(ended[-1])]) == 2
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)  # no worker outlives the run


@pytest.fixture
def quick(slurm, monkeypatch, tmp_path):
    """Makes a [cluster] of one job, whose script begins with the given line."""
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    monkeypatch.setattr(slurm_jobs, "_SECONDS_BETWEEN_LOOKS", 0.5)
    monkeypatch.chdir(tmp_path)

    def cluster(prologue, wait, tls=None, **options):
        # pytest lends Dask's logger its handlers, which Dask would then silence for ours too.
        options |= {"job_script_prologue": [prologue], "silence_logs": False}
        return Cluster(kind="slurm", workers=1, interface="lo", wait=wait, tls=tls, options=options)

    return cluster


def test_a_job_that_dies_at_once_is_resubmitted_and_a_later_one_retires(
    slurm, quick, monkeypatch, caplog
):
    with connect(cluster=quick("mkdir first && exit 3", "3 min")) as runner:
        assert "ended before it joined (FAILED)" in caplog.text
        held = runner.hold(os.getenv, ["SLURM_JOB_ID"])
        (old,) = runner.map(str, held)

        # Of its hour, first two margins are left and then one.
        monkeypatch.setattr(slurm_jobs, "_MARGIN_SHARE", 0.6)
        monkeypatch.setattr(slurm_jobs, "_MOST_MARGIN", 10**6)
        wait_until(lambda: len(slurm("squeue", "-h", "-o", "%i")) > 1, 60, 0.05)
        monkeypatch.setattr(slurm_jobs, "_MARGIN_SHARE", 0.01)
        runner.client.wait_for_workers(2, timeout=120)
        slurm("scontrol", "update", f"JobId={old}", "TimeLimit=5")
        monkeypatch.setattr(slurm_jobs, "_LEAST_MARGIN", 300)
        assert slurm.state_when_ended(old) == "COMPLETED"
        assert runner.map(str, held) == [old]  # handed over, not made again
        assert runner.map(os.getenv, ["SLURM_JOB_ID"]) != [old]
        assert f"job {old} ended" not in caplog.text
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"log_directory": "logs"}, r"Read \S+/logs/scalefuse-worker-\d+\.err.*no such module"),
        ({"job_extra_directives": ["--hold"]}, r"pending \(JobHeldUser\)"),
    ],
)
def test_a_run_without_workers_stops_with_the_cause(slurm, quick, options, cause):
    cluster = quick("echo no such module >&2; exit 1", "5 s", **options)
    with pytest.raises(InputError, match=f"within 5 s.*{cause}"), connect(cluster=cluster):
        pass
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


def test_the_scheduler_and_workers_are_closed_to_other_users(slurm, quick):
    before = listening(os.getpid())
    with connect(cluster=quick("true", "1 min")) as runner:
        (worker,) = map(psutil.Process, runner.client.run(os.getpid).values())
        assert open_doors(listening(os.getpid(), worker.pid, worker.ppid()) - before) == []
        files = [f for f in slurm.folder.glob("s*/**/*") if f.is_file()]
        holders = [file for file in files if b"PRIVATE KEY" in file.read_bytes()]
        assert holders and not any(file.stat().st_mode & 0o007 for file in holders)
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


def test_a_certificate_that_holds_its_key(slurm, quick, tmp_path):
    made, pem = Security.temporary(), tmp_path / "my own.pem"
    pem.write_text(made.tls_client_key + made.tls_client_cert)
    with connect(cluster=quick("true", "1 min", {"ca_file": str(pem), "cert": str(pem)})) as runner:
        found = runner.client.run(lambda dask_worker: dask_worker.security.tls_worker_cert)
        assert list(found.values()) == [str(pem)]
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


def test_a_users_filters_hide_no_job(slurm, quick, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("SQUEUE_NAMES", "SCANCEL_NAME"):
            patch.setenv(name, "another")
        held = quick("true", "3 s", job_extra_directives=["--hold"])
        with pytest.raises(InputError, match=r"1 worker.*JobHeldUser"), connect(cluster=held):
            pass
    assert not slurm("squeue", "-h")


@pytest.mark.parametrize("order", ["requeuehold", "suspend"])
def test_a_job_that_slurm_sets_aside_is_cancelled_and_replaced(slurm, quick, monkeypatch, order):
    for name in ("_SECONDS_OF_SILENCE", "_SECONDS_SUSPENDED"):
        monkeypatch.setattr(slurm_jobs, name, 3.0, raising=False)
    with connect(cluster=quick("true", "1 min")) as runner:
        (old,) = runner.map(os.getenv, ["SLURM_JOB_ID"])
        slurm("scontrol", order, old)
        wait_until(lambda: not slurm("squeue", "-h", "-j", old), 90, 0.2)
        assert runner.map(os.getenv, ["SLURM_JOB_ID"]) != [old]
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


def test_one_node(slurm, job, out, expected):
    number = slurm.submit("one-node.sbatch", job, out, "--cpus-per-task=2", "--mem=2G")
    assert slurm.state_when_ended(number) == "COMPLETED", slurm.log(number)
    assert results(out) == expected


def test_a_job_that_slurm_refuses_is_a_message(slurm, cli, job, out, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    job.write_text(job.read_text() + CLUSTER.replace("debug", "absent"))
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and "Invalid partition name" in outcome.err
