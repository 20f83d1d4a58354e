"""No wait is silent or endless, and large arguments are sent once."""

import gc
import threading
import time

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from cluster.cases import free_ports, wait_until
from distributed import Client, LocalCluster

import scalefuse as sf
from scalefuse.cluster import clients, runner
from scalefuse.cluster.connect import connect
from scalefuse.cluster.spec import Cluster
from scalefuse.errors import InputError

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "processes": False,
    "threads_per_worker": 1,
}


@pytest.fixture
def own():
    """A user's cluster, with the current client."""
    with (
        dask.config.set({"scalefuse.wait": "1 s"}),
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


def lose_workers(client):
    client.cluster.scale(0)
    wait_until(lambda: not client.nthreads())


def test_a_run_that_loses_its_workers_says_so_and_stops(own, caplog):
    with connect() as found:
        assert found.map(abs, [-1]) == [1]
        lose_workers(own)
        with pytest.raises(InputError, match=r"no worker joined within 1 s.*logs.*scalefuse\.wait"):
            found.map(abs, [-1, -2])
        assert "there are no workers" in caplog.text
        with dask.config.set({"scalefuse.wait": "20 s"}):
            threading.Timer(0.3, own.cluster.scale, [1]).start()
            assert found.map(abs, [-2]) == [2]
    gc.collect()
    assert "never retrieved" not in caplog.text


def ending_workers(client, count):
    """So many in turn are lost without warning when they are given a task. Returns those."""
    client.cluster.scale(8)
    client.wait_for_workers(8)
    scheduler, ended = client.cluster.scheduler, []
    for worker in client.cluster.workers.values():

        def end(worker=worker, compute=worker.stream_handlers["compute-task"], **message):
            if len(ended) == count:
                return compute(**message)
            ended.append(worker.address)
            return worker.loop.add_callback(scheduler.remove_worker, ended[-1], stimulus_id="test")

        worker.stream_handlers["compute-task"] = end
    return ended


def test_a_task_is_not_blamed_for_workers_that_end_together(own):
    ended = ending_workers(own, 4)
    with connect() as found:
        assert found.total(abs, found.hold_batches(int, ["-3"])) == 3
    assert len(ended) == 4


def test_a_task_that_ends_every_worker_is_given_up(own):
    ended = ending_workers(own, 8)
    with connect() as found, pytest.raises(InputError, match="ended several workers in turn"):
        found.map(abs, [-1])
    assert len(ended) == 6


def test_a_lazy_result_computes_on_the_users_cluster(own, job):
    probes = sf.Source(path=str(job.parent / "probes-000.csv"), value="sm")
    fitted = sf.fit({"probes": probes}, domain=sf.Domain(crs="local"), workers=1)
    lazy, before = fitted.predict(sf.Target(resolution="4 km")), own.cluster.scheduler.n_tasks
    xr.testing.assert_identical(lazy.compute(), lazy.compute(scheduler="synchronous"))
    assert own.cluster.scheduler.n_tasks > before


@pytest.mark.parametrize("by_operator", [True, False])
def test_a_scheduler_that_starts_late_is_waited_for(monkeypatch, by_operator):
    (port,) = free_ports(1)
    address, started = f"tcp://127.0.0.1:{port}", []
    monkeypatch.setattr(clients, "_CONNECT_SECONDS", 0.5)
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", address if by_operator else "")

    def start():
        time.sleep(1.5)
        started.append(LocalCluster(n_workers=1, scheduler_port=port, **LOOPBACK))

    (late := threading.Thread(target=start)).start()
    try:
        cluster = Cluster(scheduler=address, wait=None if by_operator else "1 min")
        with connect(cluster=cluster) as found:
            assert found.map(abs, [-1]) == [1]
    finally:
        late.join()
        started[0].close()


def test_a_large_argument_does_not_travel_with_each_task(own):
    index, sizes = np.random.default_rng(0).random(50_000), []
    (worker,) = own.cluster.workers.values()
    compute = worker.stream_handlers["compute-task"]

    def measured(**message):
        sizes.append(len(cloudpickle.dumps(message["run_spec"])))
        return compute(**message)

    worker.stream_handlers["compute-task"] = measured
    with connect() as found:
        assert found.map(lambda n, index: index[n], range(300), index) == index[:300].tolist()
    assert len(sizes) == 301 and index.nbytes < sum(sizes) < 3 * index.nbytes


def test_local_workers_keep_to_the_containers_quota(monkeypatch):
    monkeypatch.setattr("dask.system._try_extract_cgroup_cpu_quota", lambda: (50_000, 100_000))
    monkeypatch.setattr("dask.system.LINUX", True, raising=False)
    assert clients.local_layout(Cluster()) == (1, 1, False)
    with runner.thread_runner() as threads:
        assert threads.cores == 1
