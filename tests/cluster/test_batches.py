"""Sums in a fixed tree, however the items are shared out."""

import gc
import math
import pickle
import time
from collections import Counter

import cloudpickle
import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker, wait

from scalefuse.cluster import batches
from scalefuse.cluster.cache import Cache
from scalefuse.cluster.connect import connect
from scalefuse.cluster.dask_runner import DaskRunner, _wrap
from scalefuse.cluster.runner import thread_runner


def wild(count):
    """Values whose sum depends on the order of adding."""
    random = np.random.default_rng(count)
    return (random.normal(size=count) * 10 ** random.uniform(-8, 8, count)).tolist()


def total(runner, values, work=None):
    return runner.total(float, runner.hold_batches(float, values, work=work))


@pytest.mark.parametrize("count", [1, 2, 7, 64, 1000, 4099])
def test_no_bit_of_a_sum_depends_on_the_batches(count):
    values, found = wild(count), set()
    with thread_runner(1) as runner:
        for runner.cores in (1, 2, 3, 50, 1000):
            found |= {total(runner, values), total(runner, values, np.arange(count) % 5 + 1)}
    assert list(found) == [pytest.approx(math.fsum(values), rel=1e-12)]


def test_workers_join_sums_in_order():
    values, letters = wild(700), [chr(200 + n) for n in range(700)]
    with thread_runner(1) as runner:
        expected = total(runner, values)
    with connect(workers=2) as runner:
        assert total(runner, values) == expected
        assert runner.total(str, runner.hold_batches(str, letters)) == "".join(letters)


def test_a_thousand_cores_get_a_few_equal_tasks_each():
    work = np.repeat([4, 1], 64_000)
    found = batches.split(list(range(len(work))), 1000, work)
    assert [item for batch in found for item in batch.values] == list(range(len(work)))
    assert len(found) == 1000
    loads = [work[batch.values].sum() for batch in found]
    assert max(loads) < 1.1 * min(loads)
    assert len(batches.split(list(range(len(work))), 1000, work, memory=2e9)) == 2000


@pytest.fixture
def two():
    """Workers that leave each task where it was sent."""
    keys = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False}
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **keys, **ports) as cluster,
        Client(cluster) as client,
    ):
        yield client


def where(*_):
    return [get_worker().address]


def test_each_worker_holds_its_share_of_the_batches(two):
    # One slow item would leave all the others to the second worker.
    held = DaskRunner(two).hold_batches(time.sleep, [0.5] + [0] * 19)
    wait(held)
    assert sorted(map(len, two.has_what().values())) == [10, 10]


def test_a_large_argument_of_a_round_comes_once_and_moves_no_partition(two):
    runner, large, sent = DaskRunner(two), np.random.default_rng(0).random(2_000_000), []
    for worker in two.cluster.workers.values():

        def measured(compute=worker.stream_handlers["compute-task"], **message):
            sent.append(len(cloudpickle.dumps(message["run_spec"])))
            return compute(**message)

        worker.stream_handlers["compute-task"] = measured
    held = runner.hold_batches(where, list(range(20)))
    assert runner.total(where, held, large) == runner.total(list, held)
    assert large.nbytes < sum(sent) < 2 * large.nbytes


def test_a_few_tasks_with_a_large_argument_are_spread(two):
    found = DaskRunner(two).map(where, range(4), np.ones(20_000_000))
    assert sorted(Counter(address for (address,) in found).values()) == [2, 2]


def test_workers_have_room_within_their_limits(two):
    for worker in two.cluster.scheduler.workers.values():
        worker.memory_limit = 1000
    runner = DaskRunner(two)
    assert runner.has_room(100, 12, 250)
    assert not runner.has_room(200, 12, 250) and not runner.has_room(100, 12, 350)


def test_on_many_cores_streamed_items_share_tasks(two):
    runner, before = DaskRunner(two, expected_cores=60), two.cluster.scheduler.n_tasks
    assert runner.map(pow, range(1603), 2) == [n**2 for n in range(1603)]
    assert two.cluster.scheduler.n_tasks - before == 201


def test_a_value_beyond_a_caches_budget_is_kept_until_the_next():
    cache, made = Cache(waits=False, megabytes=1), []
    for key in "aabba":
        cache(key, lambda key=key: made.append(key) or np.empty(1 << 20))
    assert made == ["a", "b", "a"]


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.parametrize("tasks", [1, 3])
def test_a_large_argument_arrives_without_a_warning(tasks):
    with connect(workers=1, small=False) as runner:
        assert isinstance(runner, DaskRunner)
        assert runner.map(np.sum, [np.ones(2_000_000)]) == [2e6]
        assert runner.map(np.isin, [1.0] * tasks, np.ones(2_000_000)) == [True] * tasks


def test_a_large_argument_travels_as_a_buffer_that_a_cycle_may_hold():
    cycle = []
    pickled = pickle.dumps(_wrap(bytes(10**5)), 5, buffer_callback=cycle.append)
    assert len(pickled) < 1000
    assert pickle.loads(pickled, buffers=cycle).value == bytes(10**5)
    cycle.append(cycle)
    del cycle
    gc.collect()
