"""The default job across test hosts, over TLS and on a real S3 server: `make test-hosts`."""

import json
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, suppress

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cluster.cases import START, results, wait_until
from cluster.hosts import Hosts
from distributed import Client
from scipy.ndimage import gaussian_filter

import scalefuse
from scalefuse.cluster import security
from scalefuse.cluster.spec import Tls

pytestmark = pytest.mark.hosts

WORKERS = ("worker-1", "worker-2", "worker-3")
KEY, SECRET = "test-key-id", "test/secret-5c1"
SCHEDULER, STORE, OUT = "tls://scheduler:8786", "https://store:8443", "s3://soil/out"
COMMAND = ["scalefuse", "run", "s3://soil/case/job.toml", "--out", OUT, "--scheduler", SCHEDULER]
SECONDS_WITHOUT_THE_STORE = 45
SIDE, DAYS, STATIONS, PIXEL, CELLS_PER_PIXEL = 28, 16, 30, 36_000, 4
JOB = """
[domain]
crs = "local"
step = "1 d"

[sources.stations]
path = "stations.csv"
value = "sm"

[sources.satellite]
path = "satellite.nc"
value = "sm"
additive_bias = "estimate"
multiplicative_bias = "estimate"

[targets.sites]
path = "sites.csv"

[targets.map]
resolution = "18 km"
bounds = [0, 0, 1008000, 1008000]
"""


def write_grid_case(folder):
    """Simulated stations under a grid. Both have lasting errors, and the grid has swaths."""
    random, cells = np.random.default_rng(0), SIDE * CELLS_PER_PIXEL

    def field(shape, widths):
        smooth = sum(gaussian_filter(random.normal(size=shape), k * widths) * k for k in (0.3, 1))
        return smooth / smooth.std()

    truth = 0.25 + 0.04 * field((cells, cells), np.array([12, 12]))
    truth = truth + 0.03 * field((DAYS, cells, cells), np.array([3, 16, 16]))
    along, times = (
        (np.arange(cells) + 0.5) * PIXEL / CELLS_PER_PIXEL,
        pd.date_range(START, None, DAYS),
    )
    fine = xr.DataArray(truth, {"time": times, "y": along, "x": along}, name="sm")
    row, column = xr.DataArray(random.integers(cells, size=(2, STATIONS)), dims=["axis", "site"])
    stations = fine.isel(y=row, x=column) + random.normal(0, 0.02, STATIONS)
    stations += random.normal(0, 0.01, stations.shape)
    pixels = 0.04 + 0.7 * fine.coarsen(y=CELLS_PER_PIXEL, x=CELLS_PER_PIXEL).mean()
    pixels += 0.02 * field((SIDE, SIDE), np.array([6, 6])) + random.normal(0, 0.015, pixels.shape)
    day, _, across = np.indices(pixels.shape)
    folder.mkdir()
    pixels.where((across + 9 * day) % 24 < 18).to_netcdf(folder / "satellite.nc")
    stations.to_dataframe().to_csv(folder / "stations.csv")
    (folder / "sites.csv").write_text("time,x,y\n2021-03-02,5e4,7e4\n2021-03-05,9e5,4e5\n")
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def listens(host, port):
    with suppress(OSError), socket.create_connection((host, port), 1):
        return True


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def tls(tmp_path):
    pem = tmp_path / "tls.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout - -subj /CN=store"
    request += " -addext subjectAltName=DNS:store"
    pem.write_bytes(subprocess.check_output(request.split(), stderr=subprocess.DEVNULL))
    return Tls(ca_file=str(pem), cert=str(pem))


@pytest.fixture
def hosts(tmp_path, stack, tls):
    """Dask and the S3 client have their own defaults, but for the certificate and credentials."""
    hosts = Hosts(["store", "scheduler", "client", "other-client", *WORKERS], tmp_path, stack)
    settings = security.tls_settings(tls, "client", "scheduler", "worker")
    hosts.environment = security.as_environment(settings) | {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": STORE,
        "AWS_CA_BUNDLE": tls.ca_file,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "*",
        "no_proxy": "*",
    }
    return hosts


@pytest.fixture
def s3(hosts, tmp_path, tls, monkeypatch):
    """SeaweedFS, with a bucket. Its other services stay on its host's loopback."""
    user = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    rights = {"identities": [user | {"actions": ["Admin", "Read", "Write", "List"]}]}
    (tmp_path / "s3.json").write_text(json.dumps(rights))
    hosts.start(
        "store", "weed", "server", "-dir=.", "-ip=127.0.0.1", "-master.telemetry=false",
        "-master.volumeSizeLimitMB=100", "-volume.max=32", "-filer.localSocket=filer.sock",
        "-s3", f"-s3.ip.bind={hosts.addresses['store']}", "-s3.port=8443", "-s3.port.iceberg=0",
        "-s3.localSocket=s3.sock", f"-s3.config={tmp_path / 's3.json'}",
        f"-s3.cert.file={tls.cert}", f"-s3.key.file={tls.cert}",
    )  # fmt: skip
    wait_until(lambda: listens("store", 8443), pause=0.5)
    for name, value in hosts.environment.items():
        if not name.startswith("DASK"):
            monkeypatch.setenv(name, value)
    s3 = fsspec.filesystem("s3", use_listings_cache=False, skip_instance_cache=True)
    s3.mkdir("soil")
    return s3


@pytest.fixture
def onlooker(hosts, stack, tls):
    """A client of the test's own, on a scheduler with a worker on each of three hosts."""
    quiet = ["--no-dashboard", "--dashboard-address", security.ANY_LOOPBACK_PORT]
    hosts.start("scheduler", "dask", "scheduler", "--host", "scheduler", "--port", 8786, *quiet)
    for name in WORKERS:
        own = ["--name", name, "--host", name, "--nthreads", 1, "--memory-limit", "3 GB"]
        hosts.start(name, "dask", "worker", SCHEDULER, *own, *quiet)
    keys = {"security": security.security_of(tls), "set_as_default": False, "timeout": 180}
    client = stack.enter_context(Client(SCHEDULER, **keys))
    client.wait_for_workers(len(WORKERS), 180)
    return client


def is_partition(key):
    return "build_partition" in str(key)


def suspended_in_mid_fit(job, entries, hosts, s3, onlooker):
    """A run whose journal has more than so many entries; and a worker that holds a partition.

    While its client is suspended, it cannot let go of the partition.
    """
    s3.put(f"{job.parent}/", "soil/case", recursive=True)
    run = hosts.start("client", *COMMAND)

    def holder():
        assert run.poll() is None, hosts.log("client")
        with suppress(FileNotFoundError):
            journal = json.loads(s3.cat_file(f"{OUT}/.scalefuse/checkpoint.json"))["journal"]
            if len(journal) > entries:
                run.send_signal(signal.SIGSTOP)
                for address, keys in onlooker.has_what().items():
                    if any(map(is_partition, keys)):
                        return address
                run.send_signal(signal.SIGCONT)
        return None

    address = wait_until(holder, 900, 0.1)
    assert not s3.exists(f"{OUT}/model.json")
    return run, address


def fetched(s3, folder):
    s3.get(OUT, str(folder), recursive=True)
    assert (folder / "report.html").exists() and not s3.find(f"{OUT}/.scalefuse/locks")
    return results(folder)


def test_a_worker_is_cut_off_in_mid_fit_and_then_the_store(hosts, s3, onlooker, tmp_path):
    job = write_grid_case(tmp_path / "case")
    scalefuse.run(job, out=tmp_path / "local", workers=1)
    run, lost = suspended_in_mid_fit(job, 3, hosts, s3, onlooker)
    names = {address: w["name"] for address, w in onlooker.scheduler_info()["workers"].items()}
    assert all(address.startswith("tls://") for address in names)
    hosts.cut_off(names[lost])
    run.send_signal(signal.SIGCONT)

    other = hosts.start("other-client", *COMMAND)
    assert other.wait(300) == 2 and "in use by another run" in hosts.log("other-client")

    wait_until(lambda: lost not in onlooker.nthreads(), pause=0.5)
    hosts.cut_off("store")
    time.sleep(SECONDS_WITHOUT_THE_STORE)
    assert run.poll() is None, hosts.log("client")
    hosts.join_again("store")

    assert run.wait(1800) == 0, hosts.log("client")
    assert "Traceback" not in hosts.log("client")
    (removal,) = (e for _, e in onlooker.get_events("all") if e["action"] == "remove-worker")
    assert removal["worker"] == lost and not removal["expected"]
    assert any(map(is_partition, removal["lost-computed-tasks"]))
    print("bytes sent and received:", {host: hosts.traffic(host) for host in hosts.addresses})
    assert fetched(s3, tmp_path / "fetched") == results(tmp_path / "local")


def test_another_host_takes_over_from_a_client_that_is_cut_off(
    hosts, s3, onlooker, job, expected, tmp_path
):
    run, _ = suspended_in_mid_fit(job, 0, hosts, s3, onlooker)
    hosts.cut_off("client")
    run.send_signal(signal.SIGCONT)
    assert hosts.start("other-client", *COMMAND).wait(900) == 0, hosts.log("other-client")

    def files():
        """A checkpoint that was on its way at the cut may still arrive. It only saves work."""
        found = s3.find(OUT, detail=True)
        return {path: found[path] for path in found if not path.endswith("/checkpoint.json")}

    written = files()

    hosts.join_again("client")
    assert run.wait(900) == 2 and "Traceback" not in hosts.log("client"), hosts.log("client")
    assert files() == written
    assert fetched(s3, tmp_path / "fetched") == expected
