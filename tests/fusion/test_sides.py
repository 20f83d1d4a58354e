"""Readings such as "<0.5" keep their side, from the cell to the stored row."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import scalefuse as sf
from scalefuse.location import Location
from scalefuse.store.blocks import Block, read_block
from scalefuse.store.observations import ObservationStore

CELLS = {
    "<0.5": (0.5, -1), "< 0,5": (0.5, -1), "<=0.5": (0.5, -1), "≤\xa00.5": (0.5, -1),
    ">20": (20, 1), ">= 999": (999, 1), "T": (0, -1), "trace": (0, -1), "<LOD": (0, -1),
    "<-40": (-40, -1), "3.25": (3.25, 0),
}  # fmt: skip
JOB = """
variable = { over_time = "%s", transform = "identity" }
domain = { crs = "local", step = "1 d" }
sources.wells = { path = "*.csv", value = "level", error_variance = 0.1, site_variance = 0 }
model.covariance = [{ variance = 9, range = "9 km", time_range = "1 d" }]
"""


def table(cells):
    return pd.DataFrame({"x": 1e3 * np.arange(len(cells)), "y": 0.0, "arsenic": list(cells)})


@pytest.mark.parametrize("form", ["frame", "csv", "excel", "parquet"])
def test_every_form_of_table_gives_limits_and_their_sides(form, tmp_path):
    given = table(CELLS).assign(is_deep=["T"] * 10 + ["F"])
    if form != "frame":
        path = tmp_path / f"wells.{form.replace('excel', 'xlsx')}"
        getattr(given, f"to_{form}")(path, index=False)
        given = path
    rows = sf.read(given, crs="local")
    assert list(zip(rows.value, rows.side, strict=True)) == list(CELLS.values())
    assert rows.attrs["limits"] == 10
    pd.testing.assert_frame_equal(sf.read(rows, crs="local"), rows)


def test_a_factor_acts_on_the_limit_and_a_negative_one_turns_the_side():
    rows = sf.read(table(["<0.5", ">20", "3"]), crs="local", scale=-2)
    assert rows[["value", "side"]].to_numpy().tolist() == [[-1, 1], [-40, -1], [-6, 0]]
    assert "side" not in sf.read(table(["1", "<oops", "3"]), crs="local")


def ingest(cli, folder, *more):
    outcome = cli("ingest", folder / "job.toml", "--out", folder / "out", "--workers", 1, *more)
    assert outcome.status == 0, outcome.err
    store = ObservationStore.open(Location.of(folder / "out/observations.zarr"))
    rows = store.read_all()
    order = np.lexsort([rows.x, rows.time])
    return store, rows.value[order], rows.side[order]


def write_hours(folder, cells, hours, name):
    """`cells` has a row for each site, and a column for each quarter of one day."""
    rows = [
        (f"2024-06-01 {6 * hour:02}:00", 1e3 * site, 0, own[hour])
        for site, own in enumerate(cells)
        for hour in hours
    ]
    pd.DataFrame(rows, columns=["time", "x", "y", "level"]).to_csv(folder / name, index=False)


MEANING = {"<1": (1, -1, 0.5), "<3": (3, -1, 1.5), "T": (0, -1, 0), ">6": (6, 1, 6), "2": (2, 0, 2)}
QUARTERS = st.lists(st.sampled_from(list(MEANING)), min_size=4, max_size=4)


@settings(max_examples=12, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(QUARTERS, min_size=1, max_size=4), st.integers(2, 3), st.sampled_from([1, 4]))
def test_a_step_is_the_same_in_one_run_and_in_an_append(cli, tmp_path_factory, cells, cut, count):
    cells = [["2"] * 4, ["T"] * 4, ["2", "2", "2", "<1"], ["<1", "<3", "T", "<1"], *cells]
    folder = tmp_path_factory.mktemp("job")
    (folder / "job.toml").write_text(JOB % ("mean" if count == 1 else "sum"))
    limit, side, half = np.array([[MEANING[c] for c in own] for own in cells]).transpose(2, 0, 1)
    is_alike = np.ptp(side, axis=1) == 0
    truth = np.where(is_alike[:, None], limit, half).mean(axis=1) * count, side[:, 0] * is_alike
    write_hours(folder, cells, range(cut if count == 1 else 4), "a.csv")
    ingest(cli, folder)
    write_hours(folder, cells, range(cut), "a.csv")
    write_hours(folder, cells, range(cut, 4), "b.csv")
    for option in ("--append", "--fresh"):
        np.testing.assert_allclose(ingest(cli, folder, option)[1:], truth)


def test_a_changed_side_is_a_change_and_a_limit_is_no_fill(cli, tmp_path):
    (tmp_path / "job.toml").write_text(JOB % "mean")
    identities = []
    for first in ("2", "<2", ">2", "2", ">9999"):
        write_hours(tmp_path, [[first], *([f"2.{n}"] for n in range(12))], [0], "a.csv")
        store, values, sides = ingest(cli, tmp_path, *["--append"] * bool(identities))
        assert (values[0], sides[0]) == (float(first.lstrip("<>")), "<2>".index(first[0]) - 1)
        identities.append(store.identity)
    assert len(set(identities)) == 4 and identities[0] == identities[3]


def test_rows_without_sides_keep_their_digest():
    store = Path(__file__).parents[1] / "samples/release-0.2.0/out/observations.zarr"
    for folder in (store / "blocks").glob("*-*"):
        stored = json.loads((folder / "zarr.json").read_text())["attributes"]["block"]["fields"]
        rows = read_block(Location.of(store), folder.name)
        block = Block.of(folder.name, rows, areal=False, named=False, sources=2)
        assert block.digest == stored["digest"]


def test_upscale_takes_half_of_a_limit_and_says_so(cli, tmp_path):
    table(["<1", "T", ">4", "1.5"]).to_csv(path := tmp_path / "wells.csv", index=False)
    words = ["--value", "arsenic", "--bounds", "0,-1,3000,1", "--method", "mean"]
    outcome = cli("upscale", path, *words, "--out", tmp_path / "mean.csv")
    assert "half their limit" in outcome.err
    assert pd.read_csv(tmp_path / "mean.csv").estimate.item() == pytest.approx(1.5)


def test_init_finds_a_column_that_is_mostly_limits(cli, tmp_path):
    table(["<0.5"] * 7 + ["T", "2.5"]).to_csv(path := tmp_path / "wells.csv", index=False)
    outcome = cli("init", path, "--out", tmp_path / "job.toml")
    assert outcome.status == 0 and 'value = "arsenic"' in (tmp_path / "job.toml").read_text()
