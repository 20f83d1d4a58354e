import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scalefuse as sf

TABLE = """time,lon,lat,sm
2020-01-02,1,2,0.5
2020-01-01,3,2,0.25
2020-01-01,1,2,0.75
2020-01-01,1,2,
"""


def test_inspect_json_and_csv(cli, save, tmp_path):
    facts = json.loads(cli("inspect", save(TABLE), "--json", "--csv", tmp_path / "o.csv").out)
    assert [facts[key] for key in ("observations", "min", "mean", "max")] == [3, 0.25, 0.5, 0.75]
    assert facts["dropped"] == {"no value": 1}
    printed = cli("inspect", save(TABLE), "--csv", "-").out
    assert printed == (tmp_path / "o.csv").read_text()
    assert printed.splitlines() == [
        "time,lon,lat,value",
        "2020-01-01T00:00:00,1.0,2.0,0.75",
        "2020-01-01T00:00:00,3.0,2.0,0.25",
        "2020-01-02T00:00:00,1.0,2.0,0.5",
    ]


def test_read_gives_the_rows_with_their_sites_and_what_was_dropped(save):
    path = save("Date,station,lon,lat,a,b\n2020-01-02,007,1,2,50,1\n2020-01-01,8,3,2,25,\n")
    rows = sf.read(path, value="a", units="percent")
    assert rows.to_dict("list") == {
        "time": [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-02")],
        "lon": [3, 1],
        "lat": [2, 2],
        "value": [0.25, 0.5],
        "site": ["8", "007"],
    }
    other = sf.read(sf.Source(path=path, value="a", support="9 km", where={"lat": 2}), value="b")
    assert other.value.tolist() == [1] and other.attrs["dropped"] == {"no value": 1}
    assert other.attrs["support"] == "pixel, 9 km"
    grid = xr.DataArray([[1.0, np.nan], [3, 4]], {"y": [0.0, 1], "x": [0.0, 1]})
    cells = sf.read(grid, crs="local")
    assert cells.to_dict("list") == {"x": [0, 0, 1], "y": [0, 1, 1], "value": [1, 3, 4]}
    with pytest.raises(sf.InputError, match="Did you mean 'value'"):
        sf.read(path, valeu="a")


def test_inspect_says_what_it_assumed(cli, save):
    outcome = cli("inspect", save("time,x,y,sm\n3.5,1,2,38\n"), "--csv", "-")
    assert outcome.out == "time,x,y,value\n,1.0,2.0,38.0\n"
    assert all(word in outcome.err for word in ("set crs", "set time_units", "percent"))


def test_inspect_takes_any_reading_key(cli, save):
    outcome = cli(
        "inspect", save(TABLE), "--json", "--set", "where={lon=3}", "--set", "support=9 km"
    )
    assert [json.loads(outcome.out)[key] for key in ("mean", "support")] == [0.25, "pixel, 9 km"]


def test_inspect_does_not_overwrite_its_input(cli, save):
    path = save(TABLE)
    assert cli("inspect", path, "--csv", path).status == 2
    assert path.read_text() == TABLE


@pytest.fixture
def inputs(tmp_path, geotiff, monkeypatch):
    """Simulated stations in a wide table, their site table, a satellite, a DEM and places."""
    monkeypatch.chdir(tmp_path)
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=6, name="date")
    names = [f"S{i}" for i in range(8)]
    pd.DataFrame(rng.normal(0.3, 0.03, (6, 8)), days, names).to_csv('wide "1".csv')
    sites = pd.DataFrame(
        {"id": names, "lon": rng.uniform(11, 14, 8), "lat": rng.uniform(46, 49, 8)}
    )
    sites.assign(height=1.0).to_csv("network.csv", index=False)
    sites.assign(lon=sites.lon + 0.1, id=list("abcdefgh"), acres=5).to_csv("farms.csv", index=False)
    coords = {"time": days.rename("time"), "lat": [46.5, 47.5, 48.5], "lon": [11.5, 12.5, 13.5]}
    xr.DataArray(rng.normal(30, 3, (6, 3, 3)), coords, name="sm").to_netcdf("sat.nc")
    geotiff("dem.tif", rng.uniform(0, 900, (6, 6)))
    return ['wide "1".csv', "farms.csv", "network.csv", "sat.nc", "dem.tif"]


def test_init_sorts_its_inputs_and_keeps_an_existing_job(cli, inputs, tmp_path):
    outcome = cli("init", *inputs)
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert job["sources"]["wide"] == {"path": 'wide "1".csv', "sites": "network.csv"}
    assert (job["sources"]["sat"]["scale"], "CHECK" in outcome.out) == (0.01, True)
    assert (job["model"]["mean"], list(job["targets"])) == (["dem"], ["farms", "map"])
    assert cli("init", "sat.nc").status == 2
    assert (tmp_path / "job.toml").read_text() == outcome.out


def test_the_job_from_init_runs_as_written(cli, inputs, tmp_path):
    cli("init", *inputs)
    outcome = cli("run", "job.toml", "--out", "results", "--workers", 1)
    assert outcome.status == 0, outcome.err
    farms = pd.read_csv(tmp_path / "results/farms.csv")
    assert farms.estimate.between(0.2, 0.4).all()
    assert (tmp_path / "results/map.zarr").is_dir()


def test_init_names_the_table_that_lacks_a_crs(cli, inputs, save):
    save("time,x,y,sm\n2020-01-01,700000,5200000,0.3\n2020-01-02,710000,5210000,0.2\n", "xy.csv")
    outcome = cli("init", "xy.csv", "sat.nc")
    assert outcome.status == 2 and "xy.csv: " in outcome.err and "--crs" in outcome.err
    assert cli("init", "xy.csv", "sat.nc", "--crs", "EPSG:32632").status == 0


def test_ingest_gives_a_note_once_for_all_files_of_a_source(cli, save, tmp_path):
    for part in (1, 2):
        rows = "".join(f"probe,{part}.{k},40,0.{k}\n" for k in range(1, 9))
        save(f"id,lon,lat,sm\n{rows}", f"walk{part}.csv")
    job = save('[sources.walk]\npath = "walk*.csv"\n', "job.toml")
    outcome = cli("ingest", job, "--out", tmp_path / "out")
    assert outcome.err.count("walk: column 'id' is not taken for site names") == 1


def test_a_windows_byte_in_a_utf8_table_garbles_no_name(tmp_path):
    rows = "site,lon,lat,sm\nBülö-Seçlöbô,1,2,0.5\n".encode() + "Zoë,3,4,0.25\n".encode("cp1252")
    (tmp_path / "mixed.csv").write_bytes(rows)
    assert sf.read(tmp_path / "mixed.csv").site.tolist() == ["Bülö-Seçlöbô", "Zoë"]


def test_json_with_a_comment_is_not_taken_for_a_table(tmp_path):
    (tmp_path / "basins.json").write_text('// basins\n{"type": "FeatureCollection"}')
    with pytest.raises(sf.InputError, match="line 1 column 1"):
        sf.read(tmp_path / "basins.json")
