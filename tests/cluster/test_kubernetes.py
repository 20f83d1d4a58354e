"""Offline checks: the operator's own schemas, and the containers' commands run on loopback."""

import copy
import json
import re
import subprocess
import threading
import tomllib
from contextlib import ExitStack
from functools import cache, partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
import yaml
from cluster.cases import free_ports, listening, open_doors, page, results, start, wait_until
from distributed import Security

from scalefuse.cluster.connect import connect
from scalefuse.cluster.manifests import cluster_manifest
from scalefuse.cluster.spec import Cluster

jsonschema = pytest.importorskip("jsonschema")
if not (PACKAGE := find_spec("dask_kubernetes")):
    pytest.skip("needs dask-kubernetes", allow_module_level=True)
CRDS = Path(PACKAGE.origin).parent / "operator/deployment/helm/dask-kubernetes-operator/crds"
DEPLOY = Path(__file__).parents[2] / "deploy"
SECTION = {"kind": "kubernetes", "image": "scalefuse:0.2.0", "volume_claim": "d", "secret": "s"}
MANIFESTS = {
    "cluster.yaml": yaml.safe_load((DEPLOY / "kubernetes/cluster.yaml").read_text()),
    "job.yaml": yaml.safe_load((DEPLOY / "kubernetes/job.yaml").read_text()),
    "built": cluster_manifest(Cluster(**SECTION)),
}
SETTINGS, POLICY = yaml.safe_load_all((DEPLOY / "kubernetes/security.yaml").read_text())


def strict(schema):
    """Kubernetes drops a misspelt key in silence; here it is an error."""
    if isinstance(schema, dict):
        for part in schema.values():
            strict(part)
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


@cache
def validator(kind):
    crd = yaml.load((CRDS / f"{kind.lower()}.yaml").read_text(), yaml.CSafeLoader)
    schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    strict(schema["properties"]["spec"])
    return jsonschema.Draft4Validator(schema)


def cluster_spec(manifest):
    spec = manifest["spec"]
    return spec["cluster"]["spec"] if manifest["kind"] == "DaskJob" else spec


def pods(manifest):
    roles = cluster_spec(manifest) | manifest["spec"]
    return {role: roles[role]["spec"] for role in ("scheduler", "worker", "job") if role in roles}


@pytest.mark.parametrize("name", MANIFESTS)
def test_the_operators_schema_is_met_strictly(name):
    manifest = copy.deepcopy(MANIFESTS[name])
    check = validator(manifest["kind"])
    assert [error.message for error in check.iter_errors(manifest)] == []
    pods(manifest)["worker"]["containers"][0]["securityContext"]["runAsNonroot"] = True
    assert not check.is_valid(manifest)


@pytest.mark.parametrize("name", MANIFESTS)
def test_pods_are_not_root_and_have_resources_and_storage(name):
    manifest = MANIFESTS[name]
    selector = cluster_spec(manifest)["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == manifest["metadata"]["name"]
    for role, pod in pods(manifest).items():
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        user = pod["securityContext"]["runAsUser"]
        assert f"USER {user}\n" in (DEPLOY / "Containerfile").read_text()
        assert set(container["resources"]["requests"]) == {"cpu", "memory"}
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert set(mounts) == {volume["name"] for volume in pod["volumes"]}
        data = set() if role == "scheduler" else {"/data"}
        assert set(mounts.values()) == {"/tmp", "/etc/scalefuse", *data}


def environment(container):
    maps = [SETTINGS["data"] for source in container.get("envFrom", []) if "configMapRef" in source]
    stated = {entry["name"]: entry["value"] for entry in container.get("env", [])}
    return (maps[0] if maps else {}) | stated


@pytest.mark.parametrize("name", ["job.yaml", "built"])
def test_the_containers_commands_run_and_are_closed_to_others(name, job, expected):
    port, http = free_ports(2)
    made, pem = Security.temporary(), job.parent.parent / "tls.pem"
    pem.write_text(made.tls_client_key + made.tls_client_cert)
    address = f"tls://127.0.0.1:{port}"
    here = {"0.0.0.0": "127.0.0.1", "8786": port, "8787": http, "/data": job.parent}
    here |= {"$(DASK_WORKER_NAME)": "worker-0", "$(DASK_SCHEDULER_ADDRESS)": address}
    here |= {f"{MANIFESTS[name]['metadata']['name']}-scheduler": "127.0.0.1"}
    here |= {"/etc/scalefuse": pem.parent}
    localised = partial(re.compile("|".join(map(re.escape, here))).sub, lambda m: str(here[m[0]]))

    def idle_since():
        return json.loads(page(http, "/api/v1/check_idle"))["idle_since"]

    with ExitStack() as stack:

        def launch(role):
            (container,) = pods(MANIFESTS[name])[role]["containers"]
            env = {key: localised(value) for key, value in environment(container).items()}
            command = [*map(localised, container["args"])]
            command += ["--host", "127.0.0.1"] * (role == "worker")
            process = stack.enter_context(start(*command, env=env, cwd=job.parent.parent))
            stack.callback(process.terminate)
            return process

        if name == "job.yaml":  # the operator starts it without waiting for the scheduler
            client = launch("job")
            wait_until((job.parent / "results/.scalefuse").exists)
        scheduler, worker = launch("scheduler"), launch("worker")
        wait_until(lambda: page(http, "/health"), pause=0.1)
        if name == "job.yaml":
            assert client.wait(180) == 0
            assert results(job.parent / "results") == expected
        else:
            tls = {"ca_file": str(pem), "cert": str(pem)}
            with connect(cluster=Cluster(scheduler=address, tls=tls)) as runner:
                assert runner.map(abs, [-2]) == [2] and idle_since() == 0
        assert wait_until(idle_since) == idle_since()
        nanny = psutil.Process(worker.pid)
        ports = listening(scheduler.pid, nanny.pid, *(child.pid for child in nanny.children()))
        assert {port.ip for port in ports} == {"127.0.0.1"} and open_doors(ports) == []


def test_both_manifests_start_the_same_commands():
    standing = pods(MANIFESTS["cluster.yaml"])
    text = (DEPLOY / "kubernetes/job.yaml").read_text().replace("scalefuse-run", "scalefuse")
    assert all(standing[role] == pods(yaml.safe_load(text))[role] for role in standing)


@pytest.mark.parametrize("name", MANIFESTS)
def test_the_network_policy_covers_every_pod(name):
    """The operator passes these labels on to them."""
    ours = {"matchLabels": MANIFESTS[name]["metadata"]["labels"]}
    within, from_anywhere = POLICY["spec"]["ingress"]
    assert POLICY["spec"]["podSelector"] == ours and within == {"from": [{"podSelector": ours}]}
    assert [port["port"] for port in from_anywhere["ports"]] == ["http-dashboard"]


@pytest.mark.parametrize(("client", "worker"), [(1234, 1234), (0, 10001)])
def test_workers_on_a_shared_volume_are_the_clients_user(monkeypatch, client, worker):
    monkeypatch.setattr("os.getuid", lambda: client)
    pod = pods(cluster_manifest(Cluster(**SECTION)))["worker"]
    assert pod["securityContext"]["runAsUser"] == worker


def test_the_image_copies_all_that_the_package_is_built_from():
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    copied = " ".join(re.findall(r"(?m)^COPY .*", (DEPLOY / "Containerfile").read_text()))
    assert {project["readme"], *project["license-files"]} <= set(copied.split())


class FullCluster(BaseHTTPRequestHandler):
    """An API server whose every pod stays pending."""

    def do_GET(self):
        cause = {"type": "PodScheduled", "status": "False", "message": "Insufficient cpu."}
        pod = {"metadata": {"name": "p"}, "status": {"phase": "Pending", "conditions": [cause]}}
        self.answer({"items": [pod], "gitVersion": "v1.34.0"}, 400 if "/log" in self.path else 200)

    def do_POST(self):
        made = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.made[f"{self.path}/{made['metadata']['name']}"] = made
        made["metadata"]["uid"] = made["kind"]
        self.answer(made)

    def do_DELETE(self):
        self.server.deleted.append(self.server.made[self.path])
        self.answer({})

    def answer(self, content, status=200):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())


@pytest.mark.parametrize(
    "keys", ['namespace = "soil"', 'options = { namespace = "soil", resource_timeout = 1 }']
)
def test_a_pending_scheduler_stops_the_run_and_is_deleted(job, out, tmp_path, keys):
    section = f'kind = "kubernetes"\nimage = "mine:1"\nworkers = 5\nwait = "1 s"\n{keys}'
    job.write_text(f"{job.read_text()}\n[cluster]\n{section}")
    with HTTPServer(("127.0.0.1", 0), FullCluster) as api:
        api.made, api.deleted = {}, []
        config = {
            "current-context": "a",
            "clusters": [
                {"name": "a", "cluster": {"server": f"http://127.0.0.1:{api.server_port}"}}
            ],
            "users": [{"name": "a", "user": {"token": "a"}}],
            "contexts": [{"name": "a", "context": {"cluster": "a", "user": "a"}}],
        }
        (tmp_path / "config").write_text(json.dumps(config))
        threading.Thread(target=api.serve_forever, daemon=True).start()
        env = {"KUBECONFIG": str(tmp_path / "config")}
        run = start("scalefuse", "run", job, "--out", out, env=env, stderr=subprocess.PIPE)
        try:
            log = run.communicate(timeout=120)[1]
        finally:
            run.kill()
            api.shutdown()
    assert run.returncode == 2 and re.search("within 1 s.*Pending.*Insufficient cpu", log), log
    assert ("'resource_timeout' has no effect" in log) == ("options" in keys)
    cluster, secret = api.made.values()
    assert api.deleted == [cluster] and cluster["spec"]["worker"]["replicas"] == 5
    assert all("/namespaces/soil/" in path for path in api.made)
    assert secret["metadata"]["ownerReferences"][0]["uid"] == cluster["metadata"]["uid"]
    assert "PRIVATE KEY" in str(secret) and "PRIVATE KEY" not in str(cluster) + log
