"""`simulate --append`, against a whole simulation and dense algebra. All data are simulated."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from scalefuse.simulation import ensemble

DAYS, FIRST, STATIONS, NOISE, OFFSET = 40, 38, 9, 0.05, 0.4
DATES = pd.date_range("2024-01-01", periods=DAYS)
PARTS = [(0.5, 20e3, np.inf), (0.5, 60e3, 3.0)]
SPOTS = pd.DataFrame({"x": [5e3, 20e3, 45e3], "y": [10e3, 30e3, 40e3]})
JOB = f"""
variable.transform = "identity"
domain = {{ crs = "local", step = "1 d" }}
sources.probes = {{ path = "in/*.csv", error_variance = {NOISE}, site_variance = {OFFSET} }}
targets.spots = {{ path = "spots.csv", start = 2024-02-06 }}
targets.map = {{ resolution = "25 km", bounds = [0, 0, 50000, 50000], start = 2024-02-04 }}

[model]
neighbors = 15
prediction_neighbors = 96
coefficients = [0]
covariance = [
    {{ variance = 0.5, range = "20 km", time_range = "inf" }},
    {{ variance = 0.5, range = "60 km", time_range = "3 d" }},
]
"""


def covariance(one, other):
    one, other = (rows[["x", "y", "day"]].to_numpy() for rows in (one, other))
    scales = ((variance, [metres, metres, days]) for variance, metres, days in PARTS)
    return sum(variance * np.exp(-cdist(one / by, other / by)) for variance, by in scales)


def of_readings(rows):
    return (
        covariance(rows, rows)
        + OFFSET * np.equal.outer(*[rows.site.to_numpy()] * 2)
        + NOISE * np.eye(len(rows))
    )


def readings():
    """The last station opens with the update, beyond all others."""
    random = np.random.default_rng(2)
    sites = pd.DataFrame(random.uniform(0, 50e3, (STATIONS, 2)), columns=["x", "y"])
    sites.iloc[-1] = 90e3, -30e3
    rows = pd.DataFrame({"day": range(DAYS)}).merge(sites.assign(site=sites.index), how="cross")
    rows = rows[(rows.site < STATIONS - 1) | (rows.day >= FIRST)].reset_index(drop=True)
    values = np.linalg.cholesky(of_readings(rows)) @ random.standard_normal(len(rows))
    return rows.assign(time=DATES[rows.day], value=values)


@pytest.fixture
def service(cli, tmp_path):
    rows, out = readings(), tmp_path / "out"
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "in").mkdir()
    SPOTS.to_csv(tmp_path / "spots.csv", index=False)

    def run(step, *options, out=out):
        outcome = cli(step, tmp_path / "job.toml", "--out", out, "--workers", 1, *options)
        assert outcome.status == 0, outcome.err
        return outcome.err

    def deliver(name, chosen):
        rows[chosen].drop(columns="day").to_csv(tmp_path / "in" / name, index=False)

    deliver("old.csv", rows.day < FIRST)
    run("fit")
    deliver("new.csv", rows.day >= FIRST)
    return run


def stored(out):
    folder = out / "simulation"
    found = {
        path: xr.open_zarr(folder / path).load().to_dataarray()[0]
        for path in ("map/draws.zarr", "map/exceedance.zarr", "spots/draws.zarr")
    }
    return found | {p: pd.read_csv(folder / p) for p in ("map/totals.csv", "spots/rows.csv")}


def test_old_and_new_layers_have_the_dense_covariance(service, tmp_path):
    count, options = 600, ("--draws", 600, "--target", "spots", "--append")
    service("simulate", *options)
    service("ingest", "--append")
    assert "kept 2 times, drew 2" in service("simulate", *options)
    draws = xr.open_zarr(tmp_path / "out/simulation/spots/draws.zarr").value.values

    # Each layer's error is that of kriging from the readings that there were when it was drawn.
    rows, spots = readings(), pd.DataFrame({"day": range(36, DAYS)}).merge(SPOTS, how="cross")
    among, cross = of_readings(rows), covariance(spots, rows)
    weights, old, early = np.linalg.solve(among, cross.T).T, rows.day < FIRST, spots.day < FIRST
    weights[early] = 0
    weights[np.ix_(early, old)] = np.linalg.solve(among[old][:, old], cross[early][:, old].T).T
    joint = covariance(spots, spots) - weights @ cross.T - cross @ weights.T
    joint += weights @ among @ weights.T
    sd = np.sqrt(joint.diagonal())
    assert np.abs((draws.mean(axis=0) - weights @ rows.value) / sd).max() < 4.5 / np.sqrt(count)
    error = np.sqrt((np.outer(sd, sd) ** 2 + joint**2) / count)
    assert np.abs((np.cov(draws.T) - joint) / error).max() < 4
    # The step from the last old layer to the first new one is what a seam would spoil.
    step = np.eye(12)[6:9] - np.eye(12)[3:6]
    assert (draws @ step.T).var(axis=0) == pytest.approx(np.diag(step @ joint @ step.T), rel=0.2)


def test_new_layers_are_those_of_a_whole_simulation_even_after_a_kill(
    service, tmp_path, monkeypatch
):
    out, options = tmp_path / "out", ("--draws", 5, "--threshold", 0.1)
    service("simulate", *options)
    before = stored(out)
    service("ingest", "--append")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ensemble, "write_after", lambda *_: 1 / 0)
        service("simulate", *options, "--append", "--target", "map")
    assert "kept 4 times, drew 2" in service("simulate", *options, "--append")
    shutil.copytree(out, tmp_path / "whole")
    service("simulate", *options, out=tmp_path / "whole")
    after, whole = stored(out), stored(tmp_path / "whole")
    for name, found in after.items():
        old, expected = before[name], whole[name]
        if isinstance(found, pd.DataFrame):
            pd.testing.assert_frame_equal(found[: len(old)], old)
            pd.testing.assert_frame_equal(
                found[len(old) :], expected[len(old) :], atol=0.02, rtol=0.02
            )
        else:
            np.testing.assert_array_equal(found[:, : old.shape[1]], old)
            xr.testing.assert_allclose(
                *(a[:, old.shape[1] :] for a in (found, expected)), atol=0.02
            )

    assert "drawn anew" in service("simulate", "--draws", 5, "--target", "map", "--append")
    (out / "simulation/spots/rows.csv").write_text("edited\n")
    assert "drawn anew" in service("simulate", *options, "--target", "spots", "--append")
    pd.testing.assert_frame_equal(
        pd.read_csv(out / "simulation/spots/rows.csv"), whole["spots/rows.csv"], atol=0.02
    )


def test_a_late_reading_has_its_layers_drawn_again(service, tmp_path):
    service("ingest", "--append")
    service("simulate", "--draws", 2, "--target", "map")
    late = pd.DataFrame({"x": [1e4], "y": 1e4, "site": 99, "time": DATES[36], "value": 1.0})
    late.to_csv(tmp_path / "in/late.csv", index=False)
    service("ingest", "--append")
    assert "kept 2 times, drew 4" in service(
        "simulate", "--draws", 2, "--target", "map", "--append"
    )
    assert len(pd.read_csv(tmp_path / "out/simulation/map/totals.csv")) == 6
