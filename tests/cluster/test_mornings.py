"""The drought service of examples/drought, on simulated stations and a simulated satellite."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from cluster.cases import edit, snapshot, start, write_days
from cluster.crashes import killed_at
from scipy.spatial.distance import cdist

import scalefuse as sf

ROOT = Path(__file__).parents[2]
FITTED, MORNINGS, STATIONS = 40, 30, 20
DATES = pd.date_range("2024-04-01", periods=FITTED + MORNINGS)
LON, LAT = -99 + 0.4 * np.arange(5), 35 + 0.4 * np.arange(4)
STUCK, DRIFTING, LATE = "S03", "S07", "S11"


def simulated():
    """The stations' rows and the satellite's maps."""
    random = np.random.default_rng(0)
    cells = np.array([(lon, lat) for lat in LAT for lon in LON])
    places = np.vstack([random.uniform(cells[0], cells[-1], (STATIONS, 2)), cells])
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 2))
    lasting, *weather = random.standard_normal((len(DATES) + 1, len(places))) @ root.T
    for day in range(1, len(DATES)):
        weather[day] = 0.8 * weather[day - 1] + 0.6 * weather[day]
    truth = 0.27 + 0.02 * lasting + 0.03 * np.array(weather)
    read = truth + random.normal(0, 0.015, len(places)) + random.normal(0, 0.005, truth.shape)
    sites = pd.DataFrame(places[:STATIONS], columns=["lon", "lat"])
    sites["station"] = [f"S{number:02d}" for number in range(STATIONS)]
    rows = pd.DataFrame({"date": DATES}).merge(sites, how="cross")
    rows["sm"], day = read[:, :STATIONS].ravel(), np.repeat(np.arange(len(DATES)), STATIONS)
    rows["sm"] += 0.002 * np.maximum(day - FITTED, 0) * (rows.station == DRIFTING)
    rows.loc[(rows.station == STUCK) & (day >= FITTED + 5), "sm"] = 0.3
    coords, shape = {"time": DATES, "lat": LAT, "lon": LON}, (len(DATES), len(LAT), len(LON))
    seen = read[:, STATIONS:] + 0.02 + random.normal(0, 0.01, (len(DATES), len(cells)))

    return rows.round({"sm": 5}), xr.DataArray(seen.reshape(shape), coords, name="sm")


ROWS, SATELLITE = simulated()


def deliver(folder, day, *, rows=ROWS, satellite=True):
    name = f"{DATES[day]:%Y-%m-%d}"
    rows[rows.date == DATES[day]].to_csv(folder / f"stations/{name}.csv", index=False)
    if satellite:
        SATELLITE[[day]].to_netcdf(folder / f"smap/{name}.nc")


@pytest.fixture
def service(cli, tmp_path, with_report):
    folder = shutil.copytree(ROOT / "examples/drought", tmp_path / "service")
    job, out = folder / "job.toml", folder / "results"
    job.write_text(job.read_text().replace("2023-01-01, 2024-12-31", "2024-04-01, 2024-05-10"))
    edit(job, "[validation]", '[validation]\nfolds = 2\nhold_out = ["sites"]\nrefit = false')
    edit(job, "[targets.map]", "[targets.map]\nbounds = [-99.2, 34.8, -97.2, 36.4]")
    region = shapely.Polygon([(-99.2, 34.8), (-97.2, 34.8), (-97.2, 36.4), (-98.5, 36.4)])
    (folder / "region.geojson").write_text(json.dumps(shapely.geometry.mapping(region)))
    (folder / "farms.csv").write_text('farm,lon,lat\n"North\n""40""",-98,36\nSouth,-98.5,35.1\n')
    for name in ("stations", "smap"):
        (folder / name).mkdir()
    for day in range(FITTED):
        deliver(folder, day)
    assert cli("run", job, "--out", out, "--workers", 1).status == 0
    return folder, job, out


@pytest.mark.system
def test_thirty_mornings_with_late_files_bad_sensors_and_kills(cli, service):
    folder, job, out = service
    command, passes = ("run", job, "--out", out, "--append", "--workers", 1), 0
    model, first = (out / "model.json").read_bytes(), xr.load_dataset(out / "map.zarr")
    for morning, day in enumerate(range(FITTED, len(DATES))):
        # The satellite is a day late; one station is silent for a week, and then sends it all.
        is_silent = 10 <= morning < 17
        deliver(folder, day, rows=ROWS[(ROWS.station != LATE) | (not is_silent)], satellite=False)
        for late in range(day - (7 if morning == 17 else 1), day):
            if late >= FITTED:
                SATELLITE[[late]].to_netcdf(folder / f"smap/{DATES[late]:%Y-%m-%d}.nc")
            if morning == 17:
                deliver(folder, late)
        if morning % 4 == 1:
            with killed_at(3 * morning + 15) as changes:
                cli(*command)
            assert len(changes) >= 3 * morning + 15
        outcome = cli(*command)
        assert outcome.status == 0, outcome.err
        passes += "Passing once" in outcome.err
    assert passes == 1 and (out / "model.json").read_bytes() == model

    before = snapshot(out)
    published = start("sh", folder / "morning.sh", job, out, "--workers", 1)
    assert published.wait() == 0 and (out / "today.png").stat().st_size
    assert {name: text for name, text in snapshot(out).items() if name.stem != "today"} == before

    found, fitted = xr.load_dataset(out / "map.zarr"), sf.load(out)
    with rasterio.open(out / "today.tif") as today:
        np.testing.assert_allclose(today.read(1)[::-1], found.percentile[-1], rtol=1e-6)
    assert len(fitted.store) == len(ROWS) + SATELLITE[:-1].size
    np.testing.assert_array_equal(found.time, DATES)
    np.testing.assert_array_equal(found.anomaly[:FITTED], first.anomaly)
    keys = {"baseline": DATES[[0, FITTED - 1]], "thresholds": "p20"}
    whole = fitted.predict(like=SATELLITE, filter="20 d", time=DATES[-1], **keys).compute()
    last = found.isel(time=-1).assign_coords(lat=whole.lat, lon=whole.lon)
    assert last.estimate.notnull().sum() == 16
    assert abs(last.anomaly - whole.anomaly).max() < 0.1 * whole.anomaly_sd.mean()

    farms = pd.read_csv(out / "farms.csv", parse_dates=["time"])
    assert farms.time.tolist() == DATES.repeat(2).tolist() and farms.farm[138] == 'North\n"40"'
    assert STUCK in farms.warnings[0] and set(farms.warnings[1:]) == {"as in the first row"}
    whole = fitted.predict(farms[["lon", "lat", "time"]][-2:], **keys).compute()
    np.testing.assert_array_less(abs(farms.anomaly[-2:] - whole.anomaly), 0.1 * whole.anomaly_sd)

    suspects = pd.read_csv(out / "checks/suspects.csv").query("reason == 'stuck'")
    assert suspects.site.tolist() == [STUCK] * (MORNINGS - 5)
    scores = pd.read_csv(out / "checks/running_score.csv").query("source == 'stations'")
    assert scores.date.tolist() == DATES[FITTED:].astype(str).tolist()
    assert 0.88 < scores.coverage.mean() < 0.99 and scores.readings.min() == STATIONS - 1
    page = (out / "report.html").read_text()
    assert all(f"<h4>{title}<" in page for title in ("Percentile", "Chance below percentile 20"))
    drifting = page.partition("Station that drifts")[2].partition("</table>")[0]
    assert drifting.count("<tr>") == 1 and DRIFTING in drifting
    assert "has not been checked" not in page and "was not fitted to just" not in page


def test_a_table_keeps_its_past_and_follows_a_correction(cli, job, out):
    (job.parent / "sites.csv").write_text('name,x,y\n"a,\n""b""",500,700\nc,9000,4100\n')

    def table(*words):
        assert cli(*words, job, "--out", out, "--workers", 1).status == 0
        return pd.read_csv(out / "sites.csv")

    first = table("run")
    write_days(job.parent, [8, 9])
    for changed in (8, 6):
        found = table("run", "--append")
        pd.testing.assert_frame_equal(found[: 2 * changed], first[: 2 * changed])
        whole = table("predict")
        assert len(whole) == 20 and not whole[: 2 * changed].equals(first[: 2 * changed])
        pd.testing.assert_frame_equal(found[2 * changed :], whole[2 * changed :], rtol=1e-9)
        first, rows = (
            whole,
            pd.read_csv(job.parent / "probes-000.csv"),
        )
        rows.loc[rows.time == "2021-03-07", "sm"] += 1
        rows.to_csv(job.parent / "probes-000.csv", index=False)


def test_the_slurm_recipe_asks_for_tomorrow_before_it_runs(tmp_path):
    (sbatch := tmp_path / "sbatch").write_text('#!/bin/sh\necho sbatch "$@"\n')
    sbatch.chmod(0o755)
    (failing := tmp_path / "morning.sh").write_text('echo morning "$@"; exit 3\n')
    recipe = ROOT / "deploy/slurm/morning.sbatch"
    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_CPUS_PER_TASK": "2"}
    ran = start("bash", recipe, failing, "job", "out", env=environment, stdout=subprocess.PIPE)
    assert ran.communicate()[0].splitlines() == [
        f"sbatch --begin=06:00 {recipe} {failing} job out",
        "morning job out --workers 2",
    ]
    assert ran.returncode == 3
