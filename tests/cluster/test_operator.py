"""Whole runs through a real API server and the real Dask operator: `make test-kubernetes`."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from cluster.cases import listening, open_doors, page, results, start, wait_until
from cluster.control_plane import ControlPlane
from cluster.node import Node

pytestmark = pytest.mark.kubernetes

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy/kubernetes"
VOLUME = {
    "apiVersion": "v1",
    "kind": "PersistentVolume",
    "metadata": {"name": "disk"},
    "spec": {
        "accessModes": ["ReadWriteMany"],
        "capacity": {"storage": "200Gi"},
        "hostPath": {"path": "/unused"},
    },
}
SECTION = '\n[cluster]\nkind = "kubernetes"\nimage = "scalefuse"\nvolume_claim = "scalefuse-data"\n'
IDLE_CLIENT = """
import sys
from scalefuse.cluster.connect import connect
from scalefuse.cluster.spec import Cluster
with connect(cluster=Cluster(kind="kubernetes", image="scalefuse", workers=1)) as runner:
    for _ in sys.stdin:
        print(*runner.map(abs, [-1]), flush=True)
"""


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    """Set up as the manual says."""
    with ExitStack() as stack:
        plane = ControlPlane(tmp_path_factory.mktemp("kubernetes"), stack)
        plane.node = Node(plane, None, stack)
        plane.kubectl("create", "-f", "-", given=json.dumps(VOLUME))
        for name in ("volume", "security", "role"):
            plane.kubectl("apply", "-f", DEPLOY / f"{name}.yaml")
        rights = ["--role=scalefuse-client", "--user=hydrologist"]
        plane.kubectl("create", "rolebinding", "scalefuse-client", *rights)
        manual = (ROOT / "docs/kubernetes.md").read_text()
        command = re.search(r"(?s)openssl req .*?/dev/stdin", manual)[0]
        assert start("sh", "-c", command, env=user(plane, "admin")).wait() == 0
        yield plane


@pytest.fixture(autouse=True)
def empty_afterwards(plane, job):
    plane.node.data = job.parent
    yield
    plane.kubectl("delete", "daskjobs,daskclusters", "--all")
    wait_until(lambda: not plane.items("pods,deployments") and not plane.node.processes, pause=1)


def user(plane, name="hydrologist"):
    return {"KUBECONFIG": str(plane.config(name)), "KUBECACHEDIR": str(plane.folder / "cache")}


def run(job, out, *options, env):
    command = start(
        "scalefuse", "run", job, "--out", out, *options, env=env, stderr=subprocess.PIPE
    )
    try:
        return command.communicate(timeout=240)[1], command.returncode
    finally:
        command.kill()


def nothing_is_left(plane):
    names = [item["metadata"]["name"] for item in plane.items("daskclusters,pods,services,secrets")]
    return names == ["scalefuse-tls"]


def doors_of_pods(plane):
    pods = [psutil.Process(process.pid) for process in plane.node.processes.values()]
    pids = [process.pid for pod in pods for process in (pod, *pod.children(recursive=True))]
    return open_doors(listening(*pids))


def test_the_daskjob_runs_to_its_end(plane, job, expected):
    plane.kubectl("apply", "-f", DEPLOY / "job.yaml")

    def ending():
        status = plane.items("daskjobs")[0].get("status", {}).get("jobStatus")
        return status if status in ("Successful", "Failed") else None

    assert wait_until(ending, 400, 1) == "Successful", plane.node.log("scalefuse-run-runner")
    assert results(job.parent / "results") == expected
    wait_until(lambda: not plane.items("daskclusters,deployments"), pause=1)


def test_the_standing_cluster_serves_only_those_with_its_secret(plane, job, out, expected):
    plane.kubectl("apply", "-f", DEPLOY / "cluster.yaml")
    wait_until(lambda: len(plane.node.processes) == 5 and page(8787, "/health"), pause=1)
    (policy,) = plane.items("networkpolicies")
    for pod in plane.items("pods"):
        labels = pod["metadata"]["labels"].items()
        assert policy["spec"]["podSelector"]["matchLabels"].items() <= labels

    (pem,) = plane.folder.glob("scalefuse-scheduler-*/tls/tls.pem")
    job.write_text(f'{job.read_text()}\n[cluster]\nscheduler = "tls://scalefuse-scheduler:8786"\n')
    log, status = run(job, out, env={})
    assert status == 2 and "[cluster.tls]" in log
    job.write_text(f'{job.read_text()}tls = {{ ca_file = "{pem}", cert = "{pem}" }}')
    log, status = run(job, out, env={})
    assert status == 0 and results(out) == expected, log

    plane.kubectl("patch", "daskcluster/scalefuse", "--type=merge", "-p", replicas(1))
    wait_until(lambda: len(plane.node.processes) == 2, pause=1)
    assert doors_of_pods(plane) == []


def replicas(count):
    return json.dumps({"spec": {"worker": {"replicas": count}}})


@pytest.mark.parametrize("outside", ["", "options.port_forward_cluster_ip = true"])
def test_a_run_starts_its_own_cluster_and_deletes_it(plane, job, out, expected, outside):
    job.write_text(job.read_text() + SECTION + outside)
    log, status = run(job, out, env=user(plane))
    assert status == 0 and results(out) == expected, log
    assert not re.search("Traceback|Warning|distributed|kr8s", log), log
    wait_until(lambda: nothing_is_left(plane), pause=1)


def test_a_cluster_is_closed_and_lasts_as_long_as_its_client(plane):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with start(sys.executable, "-c", IDLE_CLIENT, env=user(plane), **pipes) as client:

        def works():
            print(file=client.stdin, flush=True)
            return client.stdout.readline() == "1\n"

        def idle_checks():
            log = (plane.folder / "operator.log").read_text()
            return len(re.findall(rf"{name}\] Timer 'daskcluster_autoshutdown' succeeded", log))

        try:
            assert works() and doors_of_pods(plane) == []
            (name,) = [item["metadata"]["name"] for item in plane.items("daskclusters")]
            soon = json.dumps({"spec": {"idleTimeout": 1}})
            plane.kubectl("patch", "daskcluster", name, "--type=merge", "-p", soon)
            before = idle_checks()
            wait_until(lambda: idle_checks() >= before + 3, pause=1)
            assert works()
        finally:
            client.kill()
    wait_until(lambda: nothing_is_left(plane), pause=1)
    assert "falling back" not in (plane.folder / "operator.log").read_text().partition(name)[2]


def test_a_pending_scheduler_stops_the_run_with_the_cause(plane, job, out):
    job.write_text(job.read_text() + SECTION + 'wait = "15 s"')
    plane.kubectl("cordon", "one")
    try:
        log, status = run(job, out, env=user(plane))
    finally:
        plane.kubectl("uncordon", "one")
    assert status == 2 and re.search("within 15 s.*Pending.*unschedulable", log), log
    wait_until(lambda: nothing_is_left(plane), pause=1)


def test_workers_that_fit_no_node_stop_the_run_with_the_cause(plane, job, out):
    job.write_text(job.read_text() + SECTION + 'wait = "1 min"\ncores = 5000\nmemory = "1 GB"')
    log, status = run(job, out, env=user(plane))
    assert status == 2 and re.search("2 worker pod.*Pending.*Insufficient cpu", log), log


def test_a_scheduler_that_crashes_stops_the_run_with_its_last_words(plane, job, out, monkeypatch):
    job.write_text(job.read_text() + SECTION + 'wait = "1 min"\nworkers = 1')
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "1 eon")  # pods inherit it
    log, status = run(job, out, env=user(plane))
    assert status == 2 and re.search("The log of scalefuse-.*-scheduler.*eon", log), log


def test_a_user_without_rights_is_told(plane, job, out):
    job.write_text(job.read_text() + SECTION + 'namespace = "default"')
    log, status = run(job, out, env=user(plane))
    assert status == 2 and 'cannot create resource "daskclusters"' in log, log
