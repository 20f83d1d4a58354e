"""What users do to their files between updates. The truth is one ingest of the final data."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cluster.cases import edit, snapshot
from cluster.crashes import killed_at
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import scalefuse as sf
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore

JOB = """
[domain]
crs = "local"
step = "1 d"

[sources.gauges]
path = "in/*.csv"
value = "value"
error_variance = 0.1
site_variance = 0

[model]
neighbors = "all"
coefficients = [1.0]

[[model.covariance]]
variance = 1
range = "5 km"
time_range = "2 d"

[targets.map]
resolution = "5 km"
bounds = [0, 0, 10000, 10000]
"""


def date(day):
    return pd.Timestamp("2021-03-01") + pd.Timedelta(days=day)


def network(days, sites=6, hours=(0,)):
    """Simulated readings, the same whichever days are asked for."""
    x, y = np.random.default_rng(0).uniform(0, 10000, (2, sites)).round()
    return pd.concat(
        pd.DataFrame(
            {
                "time": date(day + hour / 24),
                "site": [f"S{n}" for n in range(sites)],
                "x": x,
                "y": y,
                "value": np.random.default_rng([day, hour]).normal(2, 0.5, sites).round(4),
            }
        )
        for day in days
        for hour in hours
    ).reset_index(drop=True)


class Service:
    def __init__(self, cli, folder, job=JOB):
        self.cli, self.folder = cli, folder
        self.job, self.out = folder / "job.toml", folder / "out"
        (folder / "in").mkdir(parents=True)
        self.job.write_text(job)

    def write(self, rows, name="a"):
        rows.to_csv(self.folder / f"in/{name}.csv", index=False, date_format="%Y-%m-%d %H:%M")

    def delete(self, name="a"):
        (self.folder / f"in/{name}.csv").unlink()

    def attempt(self, *words):
        return self.cli(*words, self.job, "--out", self.out, "--workers", 1)

    def __call__(self, *words):
        outcome = self.attempt(*words)
        assert outcome.status == 0, outcome.err
        return outcome.err

    def append(self, rows=None, name="a", step="ingest"):
        if rows is not None:
            self.write(rows, name)
        return self(step, "--append")

    @property
    def store(self):
        return ObservationStore.open(Location.of(self.out / "observations.zarr"))

    @property
    def map(self):
        with xr.open_zarr(self.out / "map.zarr") as grid:
            return grid.estimate.load()

    def anew(self, rows, step="ingest"):
        other = Service(self.cli, Path(tempfile.mkdtemp(dir=self.folder)), self.job.read_text())
        other.write(rows)
        other(step)
        return other

    def assert_holds(self, rows):
        """Against pandas: a row for each site and day, with the mean of its readings."""
        found = self.store.read_all()
        stored = pd.Series(found.value, [found.time.astype("M8[ns]"), found.x]).sort_index()
        wanted = rows.groupby([rows.time.dt.floor("D").astype("M8[ns]"), "x"]).value.mean()
        assert stored.index.tolist() == wanted.index.tolist()
        np.testing.assert_allclose(stored, wanted, rtol=1e-12)


@pytest.fixture
def service(cli, tmp_path):
    return Service(cli, tmp_path / "service")


def test_late_rows_are_taken_in_and_their_layers_predicted_again(service):
    rows = network(range(12), sites=20)
    service.write(rows[rows.time < date(10)])
    service("run")
    service.append(rows[(rows.time < date(10)) | (rows.site == "S0")], step="run")
    early = service.map
    assert "New in gauges: 38 observations" in service.append(rows, step="run")
    service.assert_holds(rows)
    xr.testing.assert_identical(service.map[:10], early[:10])
    xr.testing.assert_allclose(service.map[10:], service.anew(rows, "run").map[10:], atol=1e-9)
    assert np.abs(service.map[10] - early[10]).max() > 0.05


@pytest.mark.parametrize("wrong_day", [16, -60])
@pytest.mark.parametrize("own_file", [False, True])
def test_a_misdated_row_stops_nothing_and_can_be_corrected(service, wrong_day, own_file):
    rows = network(range(8))
    slip = rows.index[rows.time == date(5)][0]
    wrong = rows.assign(time=rows.time.mask(rows.index == slip, date(wrong_day)))

    def deliver(table, last):
        table = table[rows.time <= date(last)]
        if own_file:
            service.write(table.loc[[slip]], "b")
        return service.append(table.drop(slip) if own_file else table, step="run")

    service.write(rows[rows.time < date(5)])
    service("run")
    deliver(wrong, 5)
    assert "New in gauges: 6 observations" in deliver(wrong, 6)
    deliver(rows, 7)
    service.assert_holds(rows)
    whole = service.anew(rows, "run").map
    assert service.map.time.equals(whole.time)
    xr.testing.assert_allclose(service.map[5:], whole[5:], atol=1e-9)


def test_forecasts_forget_a_future_row_that_is_deleted(service):
    service.job.write_text(JOB + "start = 2021-03-01\nend = 2021-03-09\n")
    rows = network(range(5))
    service.write(pd.concat([rows, network([7])[:1].assign(value=4.0)]))
    service("run")
    service.append(rows, step="run")
    xr.testing.assert_allclose(service.map[5:], service.anew(rows, "run").map[5:], atol=1e-9)


@pytest.mark.parametrize("row", [0, 14, 29])
@pytest.mark.parametrize("grows", [False, True])
def test_a_row_that_its_file_loses_is_withdrawn(service, row, grows):
    service.write(network(range(5)))
    service("ingest")
    service.append(rows := network(range(5 + grows)).drop(row))
    service.assert_holds(rows)


@pytest.mark.parametrize("change", [{"value": np.nan}, {"value": -9999}, {"flag": "bad"}])
@pytest.mark.parametrize("words", [["--append"], []])
def test_values_that_are_blanked_or_flagged_later_are_withdrawn(service, change, words):
    """A site's whole record and the first day, which would stay if their rows were deleted."""
    edit(service.job, 'value = "value"', 'value = "value"\nquality = { flag = ["good"] }')
    service.write(rows := network(range(4)).assign(flag="good"))
    service("ingest")
    is_void = (rows.site == "S1") | (rows.time == date(0))
    rows.loc[is_void, [*change]] = [*change.values()]
    service.write(rows)
    service("ingest", *words)
    service.assert_holds(rows[~is_void])


def test_a_download_without_any_value_withdraws_nothing_and_says_why(service):
    service.write(rows := network(range(4)))
    service("ingest")
    said = service.append(rows.assign(value=np.nan))
    assert "keeping 24 readings" in said and "newly dropped 24 (" in said
    service.assert_holds(rows)
    service.append(rows := rows.assign(value=rows.value + 1))
    service.assert_holds(rows)


def test_a_row_of_another_variable_withdraws_nothing(service):
    edit(service.job, 'value = "value"', 'value = "value"\nwhere = { kind = ["rain"] }')
    rows = network(range(4)).assign(kind="rain")
    service.write(rows[:18])
    service("ingest")
    service.append(pd.concat([rows.assign(kind="wind", value=np.nan), rows[12:]]))
    service.assert_holds(rows)


def test_a_rolling_window_loses_nothing_even_within_a_day(service):
    rows = network(range(6), hours=(0, 8, 16))
    for n, end in enumerate(np.arange(2, 6.1, 2 / 3)):
        service.write(rows[(rows.time >= date(end - 2.1)) & (rows.time < date(end - 0.1))])
        service("ingest", *["--append"] * bool(n))
    service.assert_holds(rows)


def test_a_window_does_not_thin_a_mean_that_is_older_than_the_archive(service):
    rows = network(range(5), hours=(0, 8, 16))
    service.write(rows[rows.time < date(3.5)])
    service("ingest")
    root = service.out / "observations.zarr/zarr.json"
    group = json.loads(root.read_text())
    del group["attributes"]["archive"], group["attributes"]["origin"]["method"]
    root.write_text(json.dumps(group))
    for start in (1.5, 2.5):
        service.append(rows[rows.time >= date(start)])
        service.assert_holds(rows)


@pytest.mark.parametrize("length", [1, 3])
def test_a_window_of_each_sites_last_readings_loses_nothing(service, length):
    rows = network(range(6))
    service.write(rows[: 6 * length])
    service("ingest")
    for count in (*range(6 * length + 1, 36, 4), 36):
        service.append(rows[:count].groupby("site").tail(length))
    service.assert_holds(rows)


def test_an_inbox_that_is_overwritten_loses_nothing(service):
    rows = network(range(5)).assign(value=lambda rows: rows.value * (rows.time < date(2)))
    service.write(rows[:12])
    service("ingest")
    for part in (rows[24:26], rows[26:], rows[18:24], rows[:0], rows[12:18]):
        service.append(part)
    service.assert_holds(rows)


def test_a_site_that_a_download_lacks_stays_and_a_renamed_one_is_not_doubled(service):
    rows = network(range(4))
    service.write(rows)
    service("ingest")
    service.append(rows[rows.site != "S1"])
    service.assert_holds(rows)
    service.append(rows.replace("S2", "Second"))
    service.assert_holds(rows)


def test_files_may_be_deleted_renamed_and_moved(service, cli):
    rows = network(range(3), hours=(0, 12))
    service.write(rows[:18])
    service("ingest")
    service.delete()
    assert "has no files now" in service.append()
    service.append(rows[18:], "b")  # the second half of a day whose first is gone
    service.assert_holds(rows)
    (service.folder / "in/b.csv").rename(service.folder / "in/c.csv")
    rows.loc[20, "value"] += 1
    service.append(rows[18:], "c")
    service.assert_holds(rows)

    moved = Service(cli, service.folder.with_name("moved"))
    shutil.copytree(service.folder, moved.folder, dirs_exist_ok=True)
    moved.append(rows[18:].drop(27), "c")
    moved.assert_holds(rows.drop(27))


def test_only_changed_files_are_read_and_a_touched_one_changes_nothing(service, monkeypatch):
    from scalefuse.readers.tables import table_files

    for day in range(3):
        service.write(network([day]), f"day-{day}")
    service("run")
    load, read, before = table_files.load_table, [], service.store.identity
    monkeypatch.setattr(
        table_files, "load_table", lambda file, *more: read.append(file.name) or load(file, *more)
    )
    (service.folder / "in/day-1.csv").touch()
    assert "map.zarr is up to date" in service.append(step="run")
    assert read == ["day-1.csv"] and service.store.identity == before


def test_an_update_opens_no_old_file_yet_sees_a_rewrite_of_the_same_size_and_date(
    service, monkeypatch
):
    rows = network(range(4)).assign(value=lambda table: table.value.round() + 0.5)
    for day in range(3):
        service.write(rows[rows.time == date(day)], f"day-{day}")
        service("ingest", *["--append"] * bool(day))
    file, opened, plain = service.folder / "in/day-0.csv", set(), Path.open
    was, rows.loc[0, "value"] = file.stat(), 1.3
    service.write(rows[rows.time == date(0)], "day-0")
    os.utime(file, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert file.stat().st_size == was.st_size
    service.write(rows[rows.time == date(3)], "day-3")
    monkeypatch.setattr(Path, "open", lambda *a, **k: opened.add(a[0].name) or plain(*a, **k))
    service.append()
    assert {name for name in opened if name.startswith("day")} == {"day-0.csv", "day-3.csv"}
    service.assert_holds(rows)
    assert "up to date" in service.append()


def test_the_archive_joins_old_days_which_can_still_be_revised(service, monkeypatch):
    monkeypatch.setattr("scalefuse.fusion.ingest.compacting._AT_ONCE", 3)
    rows = network(range(10))
    rows.loc[8, "value"] = np.nan
    for day in range(10):
        service.write(rows[rows.time == date(day)], f"day-{day}")
        service("ingest", *["--append"] * bool(day))
    assert [len(s.files) for s in service.store.archive().segments] == [3, 3, 1, 1, 1, 1]
    assert service.store.description == service.anew(rows).store.description
    rows.loc[7, "value"] = 1.5
    service.delete("day-0")
    service.append(rows[rows.time == date(1)].drop(9), "day-1")
    service.assert_holds(rows.drop([8, 9]))


def test_rows_wait_for_a_late_covariate_and_outlive_an_old_one(service):
    def cover(day):
        axes = {"time": [date(day)], "y": [2500.0, 7500], "x": [2500.0, 7500]}
        grid = xr.DataArray(np.arange(4.0).reshape(1, 2, 2) + day, axes, name="heat")
        grid.to_netcdf(service.folder / f"heat-{day}.nc")

    edit(service.job, "coefficients = [1.0]", 'mean = ["heat"]')
    service.job.write_text(service.job.read_text() + '[covariates.heat]\npath = "heat-*.nc"\n')
    rows = network([0, 1, 2, 9])
    for day in range(3):
        cover(day)
    service.write(rows[1:])
    service("ingest")
    service.assert_holds(rows[1:18])
    (service.folder / "heat-0.nc").unlink()
    for day in range(3, 10):
        cover(day)
    service.append()
    service.assert_holds(rows[1:])
    service.append(rows)  # day 0 gains a row, for which there is no covariate any more
    service.assert_holds(rows[1:])


def test_a_gap_closes_when_its_covariate_comes_and_does_not_open_again(service):
    def cover(day):
        axes = {"time": [date(day)], "y": [2500.0, 7500], "x": [2500.0, 7500]}
        grid = xr.DataArray(np.arange(4.0).reshape(1, 2, 2) + day, axes, name="heat")
        grid.to_netcdf(service.folder / f"heat-{day}.nc")

    def gaps():
        rows = service.store.read_all()
        return (rows.days[rows.gaps[:, 0] > 0] - rows.days.min()).tolist()

    model = '[model]\nmean = ["heat"]\n[covariates.heat]\npath = "heat-*.nc"\n'
    service.job.write_text(JOB.partition("[model]")[0] + model)
    rows = network(range(4))
    for day in range(3):
        cover(day)
    service.write(rows[1:])
    service("ingest")
    assert gaps() == [3] * 6
    (service.folder / "heat-0.nc").unlink()
    cover(3)
    service.append()
    assert gaps() == []
    service.append(rows)
    service.assert_holds(rows)
    assert gaps() == [0]


def test_a_model_that_was_loaded_before_an_update_still_predicts(service):
    from scalefuse.cluster.cache import forget_everything

    service.write(network(range(3)))
    service("run")
    fitted = sf.load(service.out)
    service.append(network(range(4)))
    forget_everything()
    found = fitted.predict(resolution="5 km", bounds=(0, 0, 10000, 10000))
    np.testing.assert_allclose(found.estimate, service.map)


def test_a_whole_ingest_tells_the_maps_what_it_changed(service):
    service.write(rows := network(range(5)))
    service("run")
    rows.loc[20, "value"] += 1
    service.write(rows)
    service("ingest")
    assert "kept 3 times, predicted 2" in service("predict", "--append")


@pytest.mark.system
def test_a_kill_at_any_write_of_an_update_loses_nothing(service):
    """The files move on before the next attempt, and the map has to shrink."""
    rows = network(range(6))
    service.write(pd.concat([rows[:18], network([9])[:1]]))
    service("run")
    before = shutil.copytree(service.out, service.folder / "before")
    service.write(rows[6:24])
    with killed_at(10**6) as changes:
        service("run", "--append")
    whole = service.anew(rows, "run").map
    for moment in range(2, len(changes), 5):
        shutil.rmtree(service.out)
        shutil.copytree(before, service.out)
        service.write(rows[6:24])
        with killed_at(moment):
            service.attempt("run", "--append")
        service.append(rows[12:], step="run")
        service.assert_holds(rows)
        xr.testing.assert_allclose(service.map[4:], whole[4:], atol=1e-9)


@st.composite
def deliveries(draw):
    """The readings' order, and for each update: how many come, in which file, and what follows."""
    order = draw(st.permutations(range(48)))
    cuts = sorted(draw(st.sets(st.integers(1, 47), min_size=1, max_size=5)))
    after = st.sampled_from(["nothing", "revise", "blank", "withdraw", "delete", "rename", "spoil"])
    choices = st.tuples(st.sampled_from("abc"), after, st.integers(0, 47))
    return [(part.tolist(), *draw(choices)) for part in np.split(order, cuts)]


@given(deliveries(), st.booleans(), st.sampled_from([8192, 7]))
@settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    phases=[Phase.generate],  # shrinking would take many minutes
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
def test_any_split_into_updates_leaves_the_store_of_one_ingest(
    cli, tmp_path, updates, has_step, block_rows
):
    job = JOB if has_step else JOB.replace('step = "1 d"', "")
    service = Service(cli, Path(tempfile.mkdtemp(dir=tmp_path)), job)
    rows, files, withdrawn = network(range(4), hours=(3, 15)), {}, []

    def update():
        for name, held in files.items():
            file = service.folder / f"in/{name}.csv"
            if not file.exists() or written.get(name) != rows.loc[held].to_csv():
                service.write(rows.loc[held], name)
                written[name] = rows.loc[held].to_csv()
        service("ingest", *["--append"] * service.out.exists())

    written = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scalefuse.fusion.ingest.compacting._AT_ONCE", 2)
        for module in ("block_tree", "splicing"):
            patch.setattr(f"scalefuse.fusion.ingest.{module}.BLOCK_ROWS", block_rows)
        for number, (new, letter, then, pick) in enumerate(updates):
            name = next((name for name in files if name[0] == letter), f"{letter}{number}")
            held = files[name] = files.get(name, []) + new
            update()
            row = held[pick % len(held)]
            others = rows.loc[[n for n in held if n != row]]
            if then in ("revise", "spoil"):
                rows.loc[row, "value"] = 9999 if then == "spoil" else 1 + pick / 100
            elif then == "blank" and len(others.dropna()):
                rows.loc[row, "value"] = np.nan
            elif then == "withdraw" and (others.dropna().time <= rows.time[row]).any():
                held.remove(row)
                withdrawn.append(row)
                update()  # beside new rows, it could pass for a window that moves on
            elif then in ("delete", "rename"):
                service.delete(name)
                files |= {f"{name}-renamed": held} if then == "rename" else {}
                del files[name]
        update()

    found, whole = service.store, service.anew(rows.drop(withdrawn)).store
    for name, column in vars(found.read_all()).items():
        np.testing.assert_allclose(column, vars(whole.read_all())[name], rtol=1e-12, err_msg=name)
    for name in ("counts", "period", "box", "mean", "scatter", *["repeats"] * (block_rows > 48)):
        np.testing.assert_allclose(*(getattr(s.summary, name) for s in (found, whole)), rtol=1e-9)
    assert found.description == whole.description


def rain(days=12, sites=20):
    """Showers on half of the days; the last is dry."""
    rows, rng = network(range(days), sites), np.random.default_rng(1)
    is_wet = (rows.time.dt.day % 2 == 1) & (rng.random(len(rows)) < 0.7)
    return rows.assign(value=(rng.gamma(0.7, 7, len(rows)) * is_wet).round(1))


@pytest.mark.parametrize(("value", "kind"), [(999.9, "fill"), (850, "wild"), (-99, "fill")])
@pytest.mark.parametrize("keeps_files", [True, False])
def test_a_new_wild_value_is_judged_against_the_record(service, value, kind, keeps_files):
    rows = rain()
    rows.loc[225, "value"] = value
    service.write(rows[:220])
    service("run")
    if not keeps_files:
        service.delete()
    said = service.append(rows[220:], "b", step="run")
    assert f"{kind} values (1) were left out: {value:g} in b.csv, row 7," in said
    service.assert_holds(rows.drop(225))
    assert np.abs(service.map[-1]).max() < 3
    assert "were left out" in xr.open_zarr(service.out / "map.zarr").attrs["warnings"]

    edit(service.job, 'value = "value"', 'value = "value"\ndrop_wild = false')
    service.append()
    service.assert_holds(rows)


@pytest.mark.parametrize(
    "storm",
    [[140], [95, 210, 60], [620, 710, 540, 380, 450, 290, 330, 410, 200, 650, 120, 90] * 2],
    ids=["cloudburst", "cell", "typhoon"],
)
@pytest.mark.parametrize("scale", [1, 0.02], ids=["showers", "drizzle"])
def test_a_real_storm_is_kept_whatever_came_before(service, storm, scale):
    rows = rain().assign(value=lambda rows: (rows.value * scale).round(1))
    rows.loc[220 : 219 + len(storm), "value"] = storm[:20]
    service.write(rows[:220])
    service("ingest")
    assert "left out" not in service.append(rows)
    service.assert_holds(rows)


def test_one_field_that_a_shower_wets_is_kept_and_a_slip_of_the_unit_is_not(service):
    rows = network(range(10), sites=15).assign(value=lambda rows: 0.06 + rows.value / 100)
    rows.loc[[140, 145], "value"] = 0.38, 8.1
    service.write(rows)
    assert "wild values (1) were left out: 8.1 in a.csv" in service("ingest")
    service.assert_holds(rows.drop(145))


def test_a_value_comes_back_when_the_record_bears_it_out(service):
    rows = network(range(8), sites=12)
    rows["value"] *= np.where((rows.index == 40) | (rows.time >= date(4)), 100, 1)
    service.write(rows[:48])
    service("ingest")
    service.assert_holds(rows[:48].drop(40))
    service.delete()
    service.append(rows[48:], "b")
    service.assert_holds(rows)


@pytest.mark.parametrize("count", [150, 60_000])
def test_a_fill_is_left_out_of_a_whole_run(service, count):
    rows = network(range(10), sites=count // 10).drop_duplicates(["time", "x"])
    rows["value"] = 0.25 + (rows.value - 2) / 25
    bad = rows.index[7::150]
    rows.loc[bad, "value"] = 9999
    service.write(rows)
    assert f"fill values ({len(bad)}) were left out" in service("ingest")
    service.assert_holds(rows.drop(bad))
    if count == 150:
        fitted = sf.fit(rows, crs="local", step="1 d", structure="simple", workers=1)
        assert np.abs(fitted.predict(resolution="5 km").estimate - 0.25).max() < 0.05
        assert "fill values (1) were left out: 9999" in fitted.warnings[0]


def test_drop_wild_judges_an_update_as_it_does_a_whole_ingest(service):
    edit(service.job, 'value = "value"', 'value = "value"\ndrop_wild = true')
    rows = network(range(8), sites=7)
    rows.loc[50, "value"] = 9.0
    service.write(rows[:49])
    service("ingest")
    service.append(rows[49:], "b")
    service.assert_holds(rows.drop(50))


@pytest.mark.parametrize(
    ("file", "value"),
    [
        ("valparaiso-rain/gauges.csv.gz", "precip"),
        ("trentino-weather/daily.csv.gz", "rain"),
        ("germany-radar-rain/gauges.csv", "rain"),
        ("germany-pm10/daily.csv.gz", "pm10"),
    ],
)
def test_real_storms_and_smog_are_kept(service, shared, file, value):
    path = (shared / "data/league" / file).as_posix()
    service.job.write_text(f'[sources.gauges]\npath = "{path}"\nvalue = "{value}"')
    assert "left out" not in service("ingest")
    assert service.store.read_all().value.max() == pd.read_csv(path)[value].max()


def both_sources(service):
    service.write(network(range(4)))
    network(range(4)).assign(x=lambda rows: rows.x + 1).to_csv(service.folder / "more.csv")
    more = '[sources.more]\npath = "more.csv"\nvalue = "value"\n'
    service.job.write_text(JOB + more)
    service("ingest")
    service.job.write_text(JOB)


def test_a_source_whose_files_are_gone_is_not_dropped_unasked(service):
    both_sources(service)
    (service.folder / "more.csv").unlink()
    outcome = service.attempt("ingest")
    assert outcome.status == 2 and "of more at 6 sites" in outcome.err
    service("ingest", "--drop-days")
    service.assert_holds(network(range(4)))


def test_a_source_whose_files_remain_may_leave_the_job(service):
    both_sources(service)
    service("ingest")
    service.assert_holds(network(range(4)))


@pytest.mark.parametrize("how", ["deleted", "cut from its file", "scrolled out"])
def test_a_whole_run_does_not_lose_one_site(service, how):
    rows = network(range(4))
    own = rows.site == "S3"
    service.write(rows[~own] if how == "deleted" else rows)
    if how == "deleted":
        service.write(rows[own], "b")
    service("run")
    before = snapshot(service.out)
    if how == "deleted":
        service.delete("b")
    else:
        service.write(rows[~own] if how == "cut from its file" else network(range(1, 5)))
    outcome = service.attempt("run")
    lost = "1 day (2021-03-01) of gauges at 6 sites" if how == "scrolled out" else "1 site ('S3')"
    assert outcome.status == 2 and lost in outcome.err and "--drop-days" in outcome.err
    assert snapshot(service.out) == before


def test_a_whole_run_takes_corrections_and_narrower_settings(service):
    service.write(rows := network(range(4)))
    service("ingest")
    service.write(rows := rows.drop(9))
    service("ingest")
    edit(service.job, 'value = "value"', 'value = "value"\nwhere = { site = ["S0", "S1"] }')
    service("ingest")
    service.assert_holds(rows[rows.site.isin(["S0", "S1"])])


def small_fit(rows, **keys):
    return sf.fit({"gauges": rows}, crs="local", step="1 d", structure="simple", workers=1, **keys)


def test_python_does_not_replace_the_rows_of_a_run(service):
    service.write(rows := network(range(5)))
    service("run")
    before = snapshot(service.out)
    with pytest.raises(sf.InputError, match=r"3 days .* of gauges .* another folder"):
        small_fit(rows[:12]).save(service.out)
    with pytest.raises(sf.InputError, match="observations of a run"):
        small_fit(rows[:12], store=service.out / "observations.zarr")
    assert snapshot(service.out) == before
    small_fit(network(range(6))).save(service.out)
    service.assert_holds(network(range(6)))


def test_python_waits_for_no_run_and_writes_in_no_folder_of_one(service):
    from scalefuse.store.folder import occupy

    fitted = small_fit(network(range(2)))
    writers = (
        lambda: fitted.save(service.out),
        lambda: small_fit(network(range(2)), store=service.out / "observations.zarr"),
        lambda: sf.simulate(fitted, resolution="5 km", draws=1, out=service.out),
    )
    with occupy(Location.of(service.out)):
        for write in writers:
            with pytest.raises(sf.InputError, match="in use by another run"):
                write()
    assert snapshot(service.out) == {}


def test_a_saved_model_replaces_a_saved_model(tmp_path):
    for days in (3, 2):
        small_fit(network(range(days))).save(tmp_path)
    assert sf.load(tmp_path).observations == 12
    assert sorted(file.name for file in tmp_path.iterdir()) == ["model.json", "observations.zarr"]


def test_every_result_and_its_folder_are_synced(service, monkeypatch):
    import os

    synced, sync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino) or sync(file))
    # Holding every file open keeps a deleted one's number from passing to another.
    held, replace = [], Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda a, b: held.append(os.open(a, os.O_RDONLY)) or replace(a, b)
    )
    (service.folder / "sites.csv").write_text("x,y\n1,2\n")
    service.job.write_text(JOB + '[targets.sites]\npath = "sites.csv"\n')
    for days, words in ((2, ()), (3, ("--append",)), (4, ())):
        service.write(network(range(days)))
        service("run", *words)
        results = [path for path in service.out.rglob("*") if ".scalefuse" not in path.parts]
        assert len(results) > 40
        assert [path for path in results if path.stat().st_ino not in synced] == []
    for descriptor in held:
        os.close(descriptor)


@pytest.mark.parametrize(
    ("old", "new", "hours", "method"),
    [
        ("", "", 24, "mean"),
        ('resolution = "5 km"', 'resolution = "5 km"\nspan = "2 d"', 48, "mean"),
        ('step = "1 d"', "", 0, "point"),
    ],
)
def test_maps_say_what_period_each_layer_is_of(service, old, new, hours, method):
    edit(service.job, old, new)
    service.write(network(range(2)))
    service("run")
    service.append(network(range(6)), step="run")
    exported = service.folder / "map.nc"
    assert service.cli("export", service.out / "map.zarr", "--out", exported).status == 0
    for grid in (xr.open_zarr(service.out / "map.zarr"), xr.load_dataset(exported)):
        starts, ends = grid[grid.time.attrs["bounds"]].values.T
        assert len(starts) > 2 and (starts == grid.time).all()
        assert (ends - starts == np.timedelta64(hours, "h")).all()
        assert grid.estimate.attrs["cell_methods"] == f"area: mean time: {method}"
        assert grid.attrs["converged"] == 1
    np.testing.assert_allclose(
        np.sort(sf.read(service.out / "map.zarr", value="estimate", crs="local").value),
        np.sort(service.map.values.ravel()),
    )


def test_maps_and_tables_say_that_the_fit_did_not_converge(service):
    sites = pd.DataFrame({"name": ["b", "a"], "x": [1, 2], "y": 3, "time": "2021-03-02"})
    sites.assign(warnings="own").to_csv(service.folder / "sites.csv", index=False)
    job = JOB.replace('range = "5 km"', "").replace("[model]", "[model]\nmax_iterations = 1")
    service.job.write_text(job + '[targets.sites]\npath = "sites.csv"\n')
    service.write(network(range(4)))
    service("run")
    model = json.loads((service.out / "model.json").read_text())
    table, grid = pd.read_csv(service.out / "sites.csv"), xr.open_zarr(service.out / "map.zarr")
    lazy = sf.load(service.out).predict(resolution="5 km")
    assert not model["converged"] and not table.converged.any() and len(table.dropna()) == 2
    assert grid.attrs["converged"] == lazy.attrs["converged"] == 0
    for text in (table.warnings[0], grid.attrs["warnings"], lazy.attrs["warnings"]):
        assert model["warnings"] and all(warning in text for warning in model["warnings"])
    pd.testing.assert_frame_equal(table.iloc[:, :4], sites)
    assert table.input_warnings.tolist() == ["own", "own"]
    grid.to_netcdf(service.folder / "plain.nc")
