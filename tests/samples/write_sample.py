"""Write a sample with every kind of target, by the scalefuse that this Python imports.

python tests/samples/write_sample.py tests/samples/release-X.Y.Z
"""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

JOB = """\
# Simulated values. out/ is what `scalefuse run job.toml --out out` of release {release} wrote, less
# the report and the list of inputs. Never write it again: a new release gets a new folder.
[variable]
name = "moisture"
units = "m3 m-3"

[domain]
crs = "EPSG:32614"
step = "1 d"

[sources.probes]
path = "probes.csv"
value = "sm"
error_variance = 0.0001
site_variance = 0.0001

[sources.radar]
path = "radar.nc"
value = "sm"
crs = "EPSG:32614"
error_variance = 0.0004
site_variance = 0
additive_bias = "estimate"

[model]
neighbors = "all"

[[model.covariance]]
range = "3 km"
time_range = "3 d"

[targets.map]
resolution = "2 km"
bounds = [500000, 4000000, 504000, 4004000]
start = 2021-03-01

[targets.pixels]
like = "radar"
bounds = [500000, 4000000, 504000, 4004000]
as_seen_by = "radar"

[targets.spans]
resolution = "4 km"
bounds = [500000, 4000000, 504000, 4004000]
span = "2 d"

[targets.sites]
path = "sites.csv"

[targets.visits]
path = "visits.csv"
as_seen_by = "probes"

[targets.fields]
path = "fields.geojson"
"""
LEARNED_JOB = """\
# Simulated values, fitted on defaults: a curve, classes, a season, lasting effects and zeros.
variable = { name = "snow depth", units = "cm", limits = [0, inf] }
domain = { crs = "EPSG:32614", step = "1 d" }
sources.stakes = { path = "stakes.csv", value = "depth" }
model = { mean = ["height", "cover"] }
targets.visits = { path = "visits.csv", quantiles = [0.9] }
"""
WEST, SOUTH = CORNER = np.array([500_000, 4_000_000])


def write_inputs(folder):
    rng, days = np.random.default_rng(0), pd.date_range("2021-03-01", periods=4)

    def moisture(x, y, time, noise):
        wave = np.sin((x - WEST) / 1500 + time.dt.day / 2) + np.cos((y - SOUTH) / 2000)
        return (0.25 + 0.04 * wave + rng.normal(0, noise, wave.shape)).round(4)

    sites = pd.DataFrame(rng.integers(0, 4000, (6, 2)) + CORNER, columns=["x", "y"])
    sites.insert(0, "site", list("ABCDEF"))
    rows = pd.DataFrame({"time": days}).merge(sites, how="cross")
    rows["sm"] = moisture(rows.x, rows.y, rows.time, 0.01)
    rows.to_csv(folder / "probes.csv", index=False)
    rows[["site", "x", "y", "time"]][3::8].to_csv(folder / "visits.csv", index=False)
    (sites[:2].set_index("site") + 300).to_csv(folder / "sites.csv")

    centres = np.array([1000.0, 3000])
    grid = xr.Dataset(coords={"time": days, "y": SOUTH + centres, "x": WEST + centres})
    grid["sm"] = moisture(grid.x, grid.y, grid.time, 0.02).transpose("time", "y", "x") + 0.03
    grid.to_netcdf(folder / "radar.nc", format="NETCDF3_CLASSIC")

    ring = np.array([[0, 0], [1500, 0], [1000, 1200], [0, 0]]) + CORNER + 500
    shape = {"type": "Polygon", "coordinates": [ring.tolist()]}
    fields = {
        "type": "FeatureCollection",
        "crs": {"type": "name", "properties": {"name": "EPSG:32614"}},
        "features": [{"type": "Feature", "properties": {"name": "north"}, "geometry": shape}],
    }
    (folder / "fields.geojson").write_text(json.dumps(fields) + "\n")


def write_learned_inputs(folder):
    rng, days = np.random.default_rng(0), pd.date_range("2021-01-01", "2022-12-31", freq="30D")
    sites = pd.DataFrame(rng.integers(0, 40_000, (40, 2)) + CORNER, columns=["x", "y"])
    sites = sites.assign(site=sites.index, height=rng.integers(500, 2500, 40))
    sites = sites.assign(cover=["forest", "open"] * 20, own=rng.normal(0, 2, 40))
    rows = pd.DataFrame({"time": days}).merge(sites, how="cross")
    depth = 40 * np.cos(2 * np.pi * rows.time.dt.day_of_year / 365) + rows.pop("own")
    depth += 60 - ((rows.height - 1800) / 150) ** 2 + 15 * (rows.cover == "open")
    depth += 5 * np.sin(rows.x / 9e3 + rng.uniform(0, 7, len(days)).repeat(40))
    rows["depth"] = (depth + rng.normal(0, 2, len(rows))).clip(0).round()
    rows[rows.site >= 3].to_csv(folder / "stakes.csv", index=False)
    rows[rows.site < 3][::7].drop(columns="depth").to_csv(folder / "visits.csv", index=False)


def write(folder, job, write_its_inputs):
    folder.mkdir()
    write_its_inputs(folder)
    (folder / "job.toml").write_text(job)
    command = ["run", "job.toml", "--out", "out", "--workers", "1"]
    subprocess.run([sys.executable, "-m", "scalefuse", *command], cwd=folder, check=True)
    for name in ("report.html", ".scalefuse/inputs.json"):  # large; of this machine
        (folder / "out" / name).unlink(missing_ok=True)


if __name__ == "__main__":
    write(Path(sys.argv[1]), JOB.format(release=version("scalefuse")), write_inputs)
    write(Path(sys.argv[1], "learned"), LEARNED_JOB, write_learned_inputs)
