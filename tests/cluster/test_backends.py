"""The same bits from threads, a local cluster, worker processes and a scheduler behind TLS."""

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import dask.array
import psutil
import pytest
from cluster.cases import free_ports, listening, listening_hosts, open_doors, results
from distributed import Client, LocalCluster, Security, default_client
from distributed.utils import thread_state
from threadpoolctl import threadpool_info, threadpool_limits

from scalefuse.cluster import clients
from scalefuse.cluster.connect import connect
from scalefuse.cluster.dask_runner import DaskRunner
from scalefuse.cluster.runner import ThreadRunner
from scalefuse.cluster.spec import Cluster
from scalefuse.errors import InputError
from scalefuse.fusion.fit import checkpoint
from scalefuse.job.steps import runners
from scalefuse.job.steps.run import open_run

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "processes": False,
}


def add(job, text):
    job.write_text(f"{job.read_text()}\n[cluster]\n{text}\n")


def test_threads_and_a_local_cluster_agree(cli, job, tmp_path, expected):
    assert cli("run", job, "--out", tmp_path / "threads", "--workers", 3).status == 0
    add(job, "workers = 2")
    assert cli("run", job, "--out", tmp_path / "dask").status == 0
    assert results(tmp_path / "threads") == results(tmp_path / "dask") == expected


def test_the_client_does_its_algebra_on_one_thread_as_the_workers_do():
    """More would change the last digits of a fit with many places."""
    cluster = LocalCluster(n_workers=0, protocol="tcp://", **LOOPBACK)
    with threadpool_limits(2), cluster, Client(cluster):
        with connect():
            assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        assert max(pool["num_threads"] for pool in threadpool_info()) == 2


def test_only_a_large_job_starts_a_cluster(job, out, monkeypatch):
    with open_run(str(job), str(out)) as run:
        run.observations()
        assert isinstance(run.runner, ThreadRunner)
        monkeypatch.setattr(runners, "_MOST_SMALL_NODES", 1000)
        assert isinstance(run.runner, DaskRunner)
        assert listening_hosts(os.getpid()) == {"127.0.0.1"}


def test_a_program_that_logs_is_spared_the_chatter_of_dask(job, out):
    add(job, "workers = 2")
    script = (
        "import logging, sys, scalefuse; logging.basicConfig(level='INFO'); "
        "scalefuse.run(sys.argv[1], out=sys.argv[2])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, job, out], capture_output=True, text=True, check=True
    )
    assert "INFO:scalefuse" in done.stderr and "INFO:distributed" not in done.stderr


def test_a_worker_killed_during_the_fit(cli, job, out, expected, monkeypatch):
    add(job, 'workers = 2\nmemory = "2 GB"')
    write, killed = checkpoint.write_record, []

    def kill_a_holder(*arguments):
        write(*arguments)
        if not killed and len(arguments[2]["journal"]) > 1:  # the first is before any partition
            client = default_client()
            pids = client.run(os.getpid)
            assert listening_hosts(os.getpid(), *pids.values()) == {"127.0.0.1"}
            limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
            assert set(limits.values()) == {2 * 10**9}
            held = client.has_what()
            holder = next(a for a in held if any("partition" in str(key) for key in held[a]))
            killed.append(psutil.Process(pids[holder]))
            killed[0].send_signal(signal.SIGKILL)

    monkeypatch.setattr(checkpoint, "write_record", kill_a_holder)
    assert cli("run", job, "--out", out).status == 0
    assert not killed[0].is_running() and results(out) == expected


def test_a_scheduler_behind_tls(cli, job, out, expected):
    security = Security.temporary()
    (job.parent / "cert.pem").write_text(security.tls_ca_file)
    (job.parent / "key.pem").write_text(security.tls_client_key)
    tls = 'tls = { ca_file = "cert.pem", cert = "cert.pem", key = "key.pem" }'
    with LocalCluster(n_workers=1, protocol="tls://", security=security, **LOOPBACK) as running:
        without = cli("run", job, "--out", out, "--scheduler", running.scheduler_address)
        assert without.status == 2 and "[cluster.tls]" in without.err
        add(job, f'scheduler = "{running.scheduler_address}"\n{tls}')
        assert cli("run", job, "--out", out).status == 0
        assert running.scheduler.n_tasks > 10
    assert results(out) == expected


def test_a_scheduler_without_workers_or_not_running(cli, job, out, monkeypatch):
    with LocalCluster(n_workers=0, protocol="tcp://", **LOOPBACK) as running:
        add(job, f'scheduler = "{running.scheduler_address}"\nwait = "0.2 s"')
        assert "no worker joined within 0.2 s" in cli("run", job, "--out", out).err
    monkeypatch.setattr(clients, "_CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    outcome = cli("run", job, "--out", out, "--scheduler", address)
    assert outcome.status == 2 and f"scheduler {address} cannot be used" in outcome.err


def test_arrays_still_compute_after_a_failed_connection(monkeypatch):
    monkeypatch.setattr(clients, "_CONNECT_SECONDS", 0.2)
    address = f"tls://127.0.0.1:{free_ports(1)[0]}"
    with pytest.raises(InputError) as kept_alive, connect(scheduler=address):
        pass
    with pytest.raises(ValueError, match="No clients found"):
        default_client()
    # One that is left half open can deadlock a later client.
    assert all(c.status == "closed" for c in gc.get_objects() if issubclass(type(c), Client))
    assert dask.array.ones(3).sum().compute() == 3, kept_alive


@pytest.mark.parametrize(
    ("seen", "cause"), [(("0.0.1", True, ""), "has scalefuse 0.0.1"), (None, "cannot see")]
)
def test_workers_that_differ_from_the_client(cli, job, out, monkeypatch, seen, cause):
    add(job, "workers = 1")
    answer = seen or (runners.release(), False, "")
    monkeypatch.setattr(runners, "_look_around", lambda _: answer)
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and cause in outcome.err


def test_workers_that_may_not_write_stop_the_run_at_once(cli, job, out, monkeypatch):
    """As on a shared volume that ignores fsGroup."""
    add(job, "workers = 1")
    write = Path.write_bytes

    def only_the_client(path, content):
        if hasattr(thread_state, "execution_state"):
            raise PermissionError(13, "Permission denied")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", only_the_client)
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and "Run the workers as the same user" in outcome.err


@pytest.mark.parametrize("processes", [False, True])
def test_a_local_cluster_is_closed_to_other_users(processes):
    before = listening(os.getpid())
    with connect(cluster=Cluster(workers=1, processes=processes)) as runner:
        ports = listening(os.getpid(), *runner.client.run(os.getpid).values()) - before
        assert {port.ip for port in ports} == {"127.0.0.1"}
        assert open_doors(ports) == []
        assert runner.map(abs, [-1]) == [1]


def test_an_open_cluster_would_be_noticed():
    before = listening(os.getpid())
    with LocalCluster(n_workers=0, protocol="tcp://", **LOOPBACK):
        assert {"tcp", "/info/main/logs.html"} <= set(open_doors(listening(os.getpid()) - before))


def test_the_current_client_is_used():
    with connect(workers=1) as started, connect(small=True) as found:
        assert found.client is started.client
        assert found.map(pow, [2, 3], 2) == [4, 9] and found.map(pow, [], 2) == []


@pytest.mark.parametrize(
    ("keys", "layout"),
    [
        ({"workers": 8}, (1, 8, False)),
        ({"workers": 64}, (16, 4, True)),
        ({"workers": 18}, (6, 3, True)),
        ({"workers": 2, "cores": 2, "memory": "2 GB"}, (2, 2, True)),
        ({"workers": 2, "processes": True}, (2, 1, True)),
        ({"workers": 64, "processes": False}, (1, 64, False)),
    ],
)
def test_local_layouts(keys, layout):
    assert clients.local_layout(Cluster(**keys)) == layout


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('queue = "debug"', "takes no 'queue'"),
        ('kind = "kubernetes"', "needs the key image"),
        ('kind = "pbs"', "'slurm'"),
        ('memory = "lots"', '"4 GB"'),
        ("worker = 2", "Did you mean 'workers'?"),
        ('scheduler = "absent.json"', "no such scheduler file"),
        ('kind = "slurm"', "pip install 'scalefuse[slurm]'"),
        ('kind = "kubernetes"\nimage = "any"', "pip install 'scalefuse[kubernetes]'"),
    ],
)
def test_a_bad_cluster_section(cli, job, out, monkeypatch, text, cause):
    for package in ("dask_jobqueue", "kr8s"):
        monkeypatch.setitem(sys.modules, package, None)
    for module in ("slurm", "kubernetes"):
        monkeypatch.delitem(sys.modules, f"scalefuse.cluster.{module}", raising=False)
        monkeypatch.delattr(f"scalefuse.cluster.{module}", raising=False)
    add(job, text)
    outcome = cli("run", job, "--out", out)
    assert outcome.status == 2 and cause in outcome.err
