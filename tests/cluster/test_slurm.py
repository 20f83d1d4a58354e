"""The scripts in deploy/, submitted to a real one-node Slurm on loopback."""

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
from cluster.cases import PATH, free_ports, listening_hosts, results, start, wait_until

SCRIPTS = Path(__file__).parents[2] / "deploy/slurm"
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey")
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/d.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES
"""
CLUSTER = """
[cluster]
kind = "slurm"
workers = 2
memory = "2 GB"
queue = "debug"
walltime = "00:10:00"
interface = "lo"
wait = "2 min"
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
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, ports=free_ports(2)))
        slurm, log = Slurm(folder), stack.enter_context((folder / "daemons.log").open("w"))

        def daemon(*command):
            process = stack.enter_context(start(*command, env=slurm.env, stdout=log, stderr=log))
            stack.callback(process.terminate)
            return process.pid

        slurm("mungekey", "-cf", "-k", folder / "key")
        files = [f"--{kind}-file={folder / kind}" for kind in ("key", "pid", "seed")]
        daemon("munged", "-F", "-S", folder / "munge.sock", *files)
        wait_until((folder / "munge.sock").exists, 30)
        pids = daemon("slurmctld", "-Dc"), daemon("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: slurm("sinfo", "-h", "-o", "%T") == ["idle"], 60, 0.2)
        assert all(ipaddress.ip_address(host).is_loopback for host in listening_hosts(*pids))
        yield slurm
        slurm("scancel", "-p", "debug")
        wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)


def test_sbatch_workers_give_the_local_answer_though_one_is_cancelled(slurm, job, out, expected):
    job.write_text(job.read_text() + CLUSTER)
    number = slurm.submit("cluster.sbatch", job, out)
    checkpoint = out / ".scalefuse/checkpoint.json"
    log = slurm.folder / f"scalefuse-{number}.log"
    wait_until(lambda: checkpoint.exists() or (log.exists() and "error" in log.read_text().lower()))
    assert checkpoint.exists(), slurm.log(number)

    # The small fit would be over before scancel acts, so the client waits meanwhile.
    (lock,) = (out / ".scalefuse/locks").glob("*.json")
    client = psutil.Process(json.loads(lock.read_text())["pid"])
    client.suspend()
    try:
        assert listening_hosts(client.pid) == {"127.0.0.1"}
        first, _ = slurm.workers()
        slurm("scancel", "--full", "--signal=KILL", first)
        assert slurm.state_when_ended(first) != "COMPLETED"
        assert not (out / "model.json").exists()
    finally:
        client.resume()

    assert slurm.state_when_ended(number) == "COMPLETED", slurm.log(number)
    assert results(out) == expected
    assert "Traceback" not in slurm.log(number)
    wait_until(lambda: not slurm("squeue", "-h"), 60, 0.2)  # no worker outlives the run


def test_one_node(slurm, job, out, expected):
    number = slurm.submit("one-node.sbatch", job, out, "--cpus-per-task=2", "--mem=2G")
    assert slurm.state_when_ended(number) == "COMPLETED", slurm.log(number)
    assert results(out) == expected


def test_a_job_that_slurm_refuses_is_a_message(slurm, cli, job, out, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    job.write_text(job.read_text() + CLUSTER.replace("debug", "absent"))
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and "Invalid partition name" in outcome.err
