"""A small simulated job, and ways to run it and compare its results."""

import json
import os
import socket
import ssl
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from http.client import HTTPException
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from distributed import Security

START = pd.Timestamp("2021-03-01")
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
PAGES = ["/info/main/logs.html", "/json/identity.json", "/metrics", "/statics/css/base.css"]
JOB = """
[domain]
crs = "local"
step = "1 d"

[sources.probes]
path = "probes*.csv"
value = "sm"
site_variance = 0

[sources.radar]
path = "radar*.csv"
value = "sm"
support = "2 km"
site_variance = 0
additive_bias = "estimate"

[model]
neighbors = 10
prediction_neighbors = 48

[targets.sites]
path = "sites.csv"

[targets.map]
resolution = "4 km"
bounds = [0, 0, 12000, 8000]
start = 2021-03-01
end = 2021-04-04
"""


def simulated_day(day):
    """The rows of each source; the same whichever other days are drawn."""
    places, noise = np.random.default_rng(0), np.random.default_rng(day + 1)
    pixels = np.mgrid[1000:12000:2000, 1000:8000:2000].reshape(2, -1)
    sources = {"probes": places.uniform(0, [[12000], [8000]], (2, 12)), "radar": pixels}
    for name, (x, y) in sources.items():
        field = np.sin(x / 2500 + day / 3) + np.cos(y / 2000 - day / 5) + 0.3 * (name == "radar")
        values = field + noise.normal(0, 0.3, len(x))
        time = START + pd.Timedelta(days=day)
        yield name, pd.DataFrame({"time": time, "x": x, "y": y, "sm": values})


def write_days(folder, days, sources=("probes", "radar")):
    for name in sources:
        rows = pd.concat(dict(simulated_day(day))[name] for day in days)
        rows.to_csv(folder / f"{name}-{days[0]:03d}.csv", index=False)


def write_case(folder, days=range(8), extra=""):
    """Returns the job file. The map has two chunks."""
    folder.mkdir(parents=True, exist_ok=True)
    write_days(folder, days)
    (folder / "sites.csv").write_text("time,x,y\n2021-03-02,500,700\n2021-03-05,9000,4100\n")
    (folder / "job.toml").write_text(JOB + extra)
    return folder / "job.toml"


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def results(out):
    """Every number of a run, to compare bit for bit."""
    model = json.loads((out / "model.json").read_text())
    with xr.open_zarr(out / "map.zarr") as grid:
        layers = {name: grid[name].values.tobytes() for name in (*grid.data_vars, "time")}
    return model, (out / "sites.csv").read_text(), layers


def snapshot(out):
    """The bytes of every file but the folder's own records."""
    files = (file for file in sorted(out.rglob("*")) if file.is_file())
    return {
        file.relative_to(out): file.read_bytes() for file in files if ".scalefuse" not in file.parts
    }


def start(*command, env=None, **options):
    environment = {**os.environ, "PATH": PATH, **(env or {})}
    return subprocess.Popen(list(map(str, command)), env=environment, text=True, **options)


def wait_until(condition, seconds=180, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return found


def listening(*pids):
    connections = [c for pid in pids for c in psutil.Process(pid).net_connections("tcp")]
    return {c.laddr for c in connections if c.status == psutil.CONN_LISTEN}


def listening_hosts(*pids):
    return {address.ip for address in listening(*pids)}


def page(port, path):
    """Its text, or None."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with (
        suppress(OSError, HTTPException),
        direct.open(f"http://127.0.0.1:{port}{path}", timeout=5) as answer,
    ):
        return answer.read().decode()


def open_doors(addresses):
    """What these ports of the test's own cluster give to someone without its certificate."""
    stranger = Security.temporary().get_connection_args("client")["ssl_context"]
    stranger.verify_mode = ssl.CERT_NONE

    def doors(port):
        found = [path for path in PAGES if page(port, path) is not None]
        for scheme, wrap in (("tcp", nullcontext), ("tls", stranger.wrap_socket)):
            with (
                suppress(OSError),
                socket.create_connection(("127.0.0.1", port), timeout=1) as plain,
                wrap(plain) as connection,
            ):
                found += [scheme] * bool(connection.recv(1))  # Dask greets whom it admits
        return found

    with ThreadPoolExecutor(len(addresses)) as pool:
        return [door for found in pool.map(doors, [a.port for a in addresses]) for door in found]


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]
