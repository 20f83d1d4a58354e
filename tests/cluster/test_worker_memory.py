"""Dask pauses a worker near its memory limit. That must never hang a job."""

import os
import time

import numpy as np
import psutil
import pytest
from distributed import get_worker

from scalefuse.cluster import cache, watch
from scalefuse.cluster.connect import connect
from scalefuse.cluster.spec import Cluster
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.workspace import scratch

LIMIT, BETWEEN_PAUSE_AND_KILL = 10**9, 0.92
PIECE = 10**7


@pytest.fixture
def runner(monkeypatch):
    monkeypatch.setattr(watch, "_SECONDS_BETWEEN_CHECKS", 0.5)
    monkeypatch.setattr(watch, "_SECONDS_OF_A_STANDSTILL", 3.0)
    with connect(cluster=Cluster(workers=1, memory="1 GB")) as runner:
        yield runner


def filling(keep):
    """A task that keeps memory until its worker has paused."""

    def fill(number):
        piece = 0
        while psutil.Process().memory_info().rss < BETWEEN_PAUSE_AND_KILL * LIMIT:
            keep(f"{number} {piece}")
            piece += 1
        while get_worker().status.name != "paused":
            time.sleep(0.05)
        return os.getpid()

    return fill


def test_what_a_worker_keeps_for_speed_is_given_up(runner):
    def keep(name):
        cache.remembered(name, lambda: np.ones(PIECE, np.uint8))
        scratch(name, PIECE, np.uint8)[:] = 1

    assert len(set(runner.map(filling(keep), range(3)))) == 1


def test_a_new_version_takes_the_place_of_the_last():
    kept, made = cache.Cache(waits=False), []

    def ask(version):
        return kept.latest("key", version, lambda: made.append(version) or np.array([version]))[0]

    assert [ask(version) for version in (1, 1, 2, 2, 1)] == [1, 1, 2, 2, 1]
    assert made == [1, 2, 1]


def test_a_worker_that_stays_paused_stops_the_job(runner):
    def leak(name):
        setattr(np, name, np.ones(PIECE, np.uint8))

    runner.map(filling(leak), [0])
    with pytest.raises(InputError, match=r"stands still.*Raise cluster\.memory"):
        runner.map(abs, [1, 2])


def test_a_long_task_is_no_standstill(runner):
    assert runner.map(time.sleep, [4.5]) == [None]


def test_a_worker_in_the_users_process_never_pauses():
    with connect(cluster=Cluster(workers=1)) as runner:
        found = runner.map(lambda _: get_worker().memory_manager.memory_pause_fraction, [0])
    assert found == [False]
