import csv
import gzip
import io
import json
import pickle
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.readers import (
    SourceOptions,
    TargetOptions,
    Window,
    concatenate,
    open_source,
    read_sites,
    read_table,
    source_files,
    sources,
)
from scalefuse.readers.tables import table_files
from scalefuse.store.csv import write_table

HEADERS = [
    ("time", "station", "lon", "lat", "sm"),
    (" Date Time ", "Station ID", "Longitude", "LATITUDE", " SM"),
    ("timestamp_utc", "site_name", "long (deg)", "Lat [°]", "sm (m³/m³)"),
]
DATES = [
    lambda t: t.isoformat(),
    lambda t: f"{t:%Y/%m/%d %H:%M}",
    lambda t: f"{t:%d.%m.%Y %H:%M:%S}",
    lambda t: f"{t.month}/{t.day}/{t:%y %I:%M %p}",
    lambda t: f"{t:%d-%b-%Y %H:%M}",
    lambda t: f"{t:%A, %B %d, %Y %H:%M}",
    lambda t: f"{t:%Y%m%d%H%M}",
    lambda t: f"{t - timedelta(hours=6):%Y-%m-%dT%H:%M}-06:00",
    lambda t: f"{t + timedelta(hours=5.5):%Y-%m-%d %H:%M:%S} +0530",
    lambda t: f"{t:%Y-%m-%d %H:%M} UTC",
]
ANGLES = [
    lambda v, sides: repr(v),
    lambda v, sides: f"{sides[v < 0]}{abs(v)!r}",
    lambda v, sides: f"{abs(v)!r}° {sides[v < 0]}",
]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32))
def test_a_table_means_the_same_however_it_was_saved(read, tmp_path_factory, seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    count = int(rng.integers(2, 12))
    minutes = [0, *rng.integers(0, 10**6, count - 1).tolist()]
    times = [datetime(2019, 3, 28, 7, 30) + timedelta(minutes=m) for m in minutes]
    names = ["007", "Müller, Ost", 'the "Rock"; west', "1e5"]
    places = rng.uniform([-180, -90], [180, 90], (4, 2)).round(5).tolist()
    site, values = rng.integers(4, size=count), rng.random(count).tolist()
    present = np.append(True, rng.random(count - 1) > 0.2)

    separator, mark = pick(",;\t|"), pick(".,")
    date, angle, missing = pick(DATES), pick(ANGLES), pick(["", "NA", "-9999", "n/a", "#N/A"])
    rows = [pick(HEADERS)]
    for time, at, value, is_present in zip(times, site, values, present, strict=True):
        lon, lat = angle(places[at][0], "EW"), angle(places[at][1], "NS")
        numbers = (lon, lat, repr(value) if is_present else missing)
        rows.append([date(time), names[at], *(n.replace(".", mark) for n in numbers)])
    order = rng.permutation(5)
    rows = [[row[i] for i in order] for row in rows]
    rows.insert(int(rng.integers(1, len(rows))), pick([[], [""] * 5]))
    titles = pick([[], [["Soil moisture, spring 2019"], []], [["# exported 2020-01-01"]]])
    text = io.StringIO()
    quoting, ending = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(
        titles + rows
    )
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(
        text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    )

    found = read(path, value="sm")
    assert found.value.tolist() == np.array(values)[present].tolist()
    assert (found.time == np.array(times, "datetime64[ns]")[present]).all()
    assert found.site.tolist() == [names[at] for at in site[present]]
    assert np.c_[found.footprints.x, found.footprints.y].tolist() == [
        places[at] for at in site[present]
    ]
    assert found.dropped["no value"] == (~present).sum()


def test_numbers_round_trip(read, tmp_path):
    rng = np.random.default_rng(1)
    values = rng.normal(size=3000) * 10.0 ** rng.integers(-20, 20, 3000)
    write_table(pd.DataFrame({"lon": 1.0, "lat": 2.0, "v": values}), tmp_path / "t.csv")
    assert (read(tmp_path / "t.csv").value == values).all()


def test_open_day_and_month_are_refused_until_settled(read, save):
    text = "date,lon,lat,v\n01/02/2024,1,2,3\n03/02/2024,1,2,4\n"
    with pytest.raises(
        InputError, match=r"table.csv: line 2, column 'date'.*ambiguous.*date_order"
    ):
        read(save(text))
    assert str(read(save(text), date_order="dmy").time[1])[:10] == "2024-02-03"
    assert str(read(save(text), date_order="mdy").time[1])[:10] == "2024-03-02"
    assert str(read(save(text, "survey_02_jan_2024.csv")).time[0])[:10] == "2024-01-02"


def test_open_decimal_mark_is_refused_until_settled(read, save):
    path = save("x;y;v\n1;2;1,234\n2;2;5,678\n")
    with pytest.raises(InputError, match=r"ambiguous.*decimal"):
        read(path, crs="local")
    assert read(path, crs="local", decimal=",").value.tolist() == [1.234, 5.678]
    assert read(path, crs="local", decimal=".").value.tolist() == [1234, 5678]
    assert read(save("x;y;v\n1,5;2;1.234,5\n2;2;(7,25)\n"), crs="local").value.tolist() == [
        1234.5,
        -7.25,
    ]


@pytest.mark.parametrize(
    ("header", "cells", "keys", "expected"),
    [
        ("date,time", "2020-07-01,6:30", {}, "2020-07-01T06:30"),
        ("year,month,day,hour", "2020,7,1,6", {}, "2020-07-01T06:00"),
        ("time", "2020-183", {}, "2020-07-01"),
        ("time", "2020-07-01T06Z", {}, "2020-07-01T06:00"),
        ("time", "Wed Jul 01 06:00:00 UTC 2020", {}, "2020-07-01T06:00"),
        ("date", "20200701.0", {}, "2020-07-01"),
        ("depth,acquired", "5,2020-07-01", {}, "2020-07-01"),
        (
            "datetime,time_utc",
            "2020-07-01 01:00,2020-07-01 06:00",
            {"time_zone": "-5"},
            "2020-07-01T06",
        ),
        ("year,doy", "2020,183", {}, "2020-07-01"),
        ("", "2020-07-01", {}, "2020-07-01"),
        ("date", "44013.25", {}, "2020-07-01T06:00"),
        ("time", "1593583200", {}, "2020-07-01T06:00"),
        ("time", "2020-06-30 24:00", {}, "2020-07-01"),
        ("date", "1. Juli 2020", {}, "2020-07-01"),
        ("time", "1.5", {"time_units": "days since 2020-06-30"}, "2020-07-01T12:00"),
        ("time", "2020-07-01 06:00", {"time_zone": "America/Chicago"}, "2020-07-01T11:00"),
        ("time", "2020-07-01T06:00Z", {"time_zone": "America/Chicago"}, "2020-07-01T06:00"),
        ("date", "2020-07-01", {"time_zone": "Asia/Tokyo"}, "2020-07-01"),
    ],
)
def test_times(read, save, header, cells, keys, expected):
    found = read(save(f"{header},lon,lat,v\n{cells},1,2,3\n"), value="v", **keys)
    assert found.time[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lon,lat,v\n2020-02-30,1,2,3\n", "line 2, column 'time': '2020-02-30' is not a date"),
        ("time,lon,lat,v\n360.5,1,2,3\n", "time_units"),
        ("lon,lat,v\n1,2,3\n38,-97,3\n", "line 3, column 'lat'.*swapped"),
        ("x,y,v\n1,2,3\n", "need a coordinate system"),
        ("lon,v\n1,2\n", "no coordinates among the columns 'lon', 'v'"),
        ("lon,lat,w\n1,2,3\n", "unknown column 'v'.*'lon', 'lat', 'w'"),
        ("lon,lat,v,v\n1,2,3,4\n", "several columns are named 'v'"),
        ("lon,lat,v\n1,2,wet\n", "'wet' is not a number"),
        ("lon,lat,v\n1,2,3\n1,2,0,5\n1,2,3\n", "line 3 has 4 fields"),
        ('lon,lat,v\n1,2,3\n1,2,"3\n1,2,3\n', "line 3 opens a quote"),
        ("lon,lat,v\n1,2,3\n1,2", "line 3.*truncated"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("", "empty"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
)
def test_bad_tables_name_file_and_cause(read, save, text, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(save(text), value="v")


def test_dropped_rows_are_counted_by_reason(read, save):
    path = save(
        "time,lon,lat,v,split,Err\n2020-01-01,1,2,10,train,0.5\n2020-01-01,1,2,10,test,\n"
        "2020-01-01,1,2,,train,\n2020-01-01,1,2,err,train,\n2020-01-01,,2,10,train,\n"
        ",1,2,10,train,\n2021-01-01,1,2,10,train,\n2020-01-01,50,2,10,train,\nTotal,,,60,,\n"
    )
    window = Window((0, 0, 5, 5), "EPSG:4326", end=np.datetime64("2020-06-01"))
    found = read(
        path,
        value="v",
        where={"split": "train"},
        units="percent",
        window=window,
        columns=["err", "no"],
    )
    assert (found.value.tolist(), list(found.columns), found.columns["err"][0]) == (
        [0.1],
        ["err"],
        0.5,
    )
    assert "Err" in found.available_columns
    reasons = ["split is not train", "no value", "not a number", "no coordinates", "no time"]
    assert found.dropped == dict.fromkeys([*reasons, "outside the period", "outside the bounds"], 1)


def test_bounds_may_cross_the_date_line(read, save):
    path = save("lon,lat,v\n179,0,1\n181,0,2\n-178,0,3\n0,0,4\n")
    assert read(path, window=Window((170, -1, -170, 1), "EPSG:4326")).value.tolist() == [1, 2, 3]


def test_degrees_minutes_and_seconds(read, save):
    found = read(save("lon;lat;v\n97°30'36''W;38 15 S;1\n")).footprints
    assert (found.x[0], found.y[0]) == pytest.approx((-97.51, -38.25))


def test_a_header_inside_a_comment(read, save):
    assert read(save("# Plot 7, north\n# lon  lat  v\n1.5  2  3\n4  5  6\n")).value.tolist() == [
        3,
        6,
    ]


def test_rows_of_units_and_comments_are_skipped_but_not_rows_of_gaps(read, save):
    text = "date,lon,lat,v\nUTC,deg,deg,-\n2020-01-01,1,2,3\n#2020-01-02,1,2,9\n2020-01-03,1,2,4\n"
    assert read(save(text)).value.tolist() == [3, 4]
    sites = read_sites(TargetOptions(path=save("id,lon,lat\n,-,-\nA,NA,NA\n#1,1,2\nB,1,2\n")))
    assert sites.site.tolist() == ["A", "#1", "B"]


def test_a_percent_sign_divides_once(read, save):
    path = save("lon,lat,v\n1,2,25%\n1,2,12.5 %\n")
    assert read(path).value.tolist() == read(path, units="percent").value.tolist() == [0.25, 0.125]


def test_cyrillic_site_names(read, save):
    text = "site;lon;lat;v\nМосква;37,6;55,7;1\nНовосибирск;82,9;55,0;2\n"  # noqa: RUF001
    assert read(save(text.encode("cp1251"))).value.tolist() == [1, 2]
    found = read(save(text.encode("cp1251")), encoding="cp1251")
    assert found.site.tolist() == ["Москва", "Новосибирск"]


def test_a_roving_probe_is_not_a_site(read, save):
    path = save("sensor,lon,lat,v\n" + "".join(f"P1,{i},2,3\n" for i in range(9)))
    assert read(path).site is None
    assert set(read(path, site_column="sensor").site) == {"P1"}


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "time": pd.date_range("2020-01-01", periods=600, freq="7h"),
            "site": np.tile(["007", "B"], 300),
            "lon": np.tile([1.125, 2.5], 300),
            "lat": 3.0,
            "v": np.random.default_rng(0).random(600).round(3),
        }
    )


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.csv.gz", "t.zip", "t.txt", "frame"])
def test_containers_of_tables_agree(read, frame, tmp_path, name):
    path = tmp_path / name
    writers = {
        "t.xlsx": lambda: frame.to_excel(path, index=False, startrow=2, startcol=1),
        "t.parquet": lambda: frame.set_index("time").to_parquet(path),
        "t.txt": lambda: frame.to_csv(path, sep=" ", index=False),
    }
    writers.get(name, lambda: frame.to_csv(path, index=False))()
    found = read(frame.set_index("time") if name == "frame" else path)
    assert found.value.tolist() == frame.v.tolist()
    assert found.site.tolist() == frame.site.tolist()
    assert (found.time == frame.time.to_numpy()).all()


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_parts_add_up_to_the_whole(frame, tmp_path, monkeypatch, name):
    frame.to_csv(tmp_path / "t.csv", index=False, lineterminator="\r\n")
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=50)
    for module, limit in [
        (table_files, "PART_BYTES"),
        (sources, "_SMALL_TEXT_BYTES"),
        (sources, "_SMALL_ARRAY_BYTES"),
    ]:
        monkeypatch.setattr(module, limit, 997)
    monkeypatch.setattr(table_files, "PART_ROWS", 100)
    pieces = open_source(SourceOptions(path=tmp_path / name))
    assert len(pieces) > 5
    found = concatenate([pickle.loads(pickle.dumps(piece)).read() for piece in pieces])
    assert found.value.tolist() == frame.v.tolist()
    assert (found.time == frame.time.to_numpy()).all()


def test_site_tables_place_wide_long_and_named_files(read, save):
    sites = save("label,lon,lat,height\nA1,1,2,10\nA11,3,4,20\n", "sites.csv")
    wide = read(save("date,A1,A11,C\n2020-01-01,5,6,7\n"), sites=sites, columns=["height"])
    assert (wide.footprints.x.tolist(), wide.columns["height"].tolist()) == ([1, 3], [10, 20])
    assert wide.dropped == {"not in the site table": 1}
    long = read(save("date,station,v\n2020-01-01,a11,5\n2020-01-01,C,6\n"), sites=sites)
    assert (long.footprints.x.tolist(), long.dropped) == ([3], {"not in the site table": 1})
    named = read(save("date,v\n2020-01-01,5\n", "logger_A11_2020.csv"), sites=sites)
    assert (named.footprints.x.tolist(), named.site.tolist()) == ([3], ["A11"])
    with pytest.raises(InputError, match="'A1' in more than one place"):
        read(save("date,A1\n2020-01-01,5\n"), sites=save("id,lon,lat\nA1,1,2\nA1,1,3\n", "s.csv"))


def test_paths_resolve_against_the_jobs_folder(save, tmp_path):
    folder = tmp_path / "odd [name]"
    paths = [save("a\n1\n", f"odd [name]/{name}.csv") for name in ("v1", "v2", "sites")]
    options = SourceOptions(path="v*.csv", sites="sites.csv").relative_to(Location.of(folder))
    assert source_files(options) == [Location.of(path) for path in paths]


@pytest.mark.parametrize(
    ("support", "shape", "width"),
    [
        ("point", "point", 0),
        ("2 km", "pixel", 2000),
        ("ease2-36km", "pixel", 36032.22),
        ({"radius": "200 m"}, "disc", 400),
        ({"radius": "200 m", "weight": "cosmic-ray"}, "cosmic-ray", 400),
        ({"fwhm": "40 km"}, "gaussian", 40000),
    ],
)
def test_supports(read, save, support, shape, width):
    found = read(save("lon,lat,v\n10,60,1\n"), support=support).footprints
    assert found.shape == shape
    assert np.ravel(found.size_in_metres()) == pytest.approx([width, width])


def test_spans(read, save):
    monthly = read(save("date,lon,lat,v\n2020-02-15,1,2,3\n"), span="1 month")
    assert (monthly.time[0], monthly.duration[0]) == (
        np.datetime64("2020-02-01"),
        np.timedelta64(29, "D"),
    )
    stated = read(save("start,end,lon,lat,v\n2020-02-01,2020-02-09,1,2,3\n"))
    assert stated.duration[0] == np.timedelta64(8, "D")


def test_targets_keep_their_text_and_rows(save):
    sites = read_sites(TargetOptions(path=save("id;Lon;lat;Clay\n007;1,50;2;0,25\nNA;;;\n")))
    assert sites.table.to_numpy().tolist() == [["007", "1,50", "2", "0,25"], ["NA", "", "", ""]]
    np.testing.assert_array_equal(sites.footprints.x, [1.5, np.nan])
    np.testing.assert_array_equal(sites.numbers("clay"), [0.25, np.nan])
    assert sites.time is None


def test_geojson_polygons_are_targets_and_sources(read, save):
    square = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 1], [0, 1], [0, 0]]]}
    features = [
        {"type": "Feature", "properties": {"name": "007", "v": 0.5}, "geometry": square},
        {"type": "Feature", "properties": None, "geometry": None},
    ]
    path = save(json.dumps({"type": "FeatureCollection", "features": features}), "f.geojson")
    sites = read_sites(TargetOptions(path=path))
    assert (sites.footprints.outlines[0].area, sites.site.tolist()) == (2, ["007", ""])
    assert (read(path).footprints.shape, read(path).value.tolist()) == ("polygon", [0.5])


def test_written_text_cannot_run_as_a_formula(tmp_path):
    cells = ["=1+1", " @SUM(A1)", "-2+3", "+cmd", "\t=1", "a\r=1", "-97.5", "-1e-3", "007", None]
    write_table(pd.DataFrame({"=name": cells, "n": -1.5}), Location.of(tmp_path / "t.csv"))
    with (tmp_path / "t.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == [
            "'=name", "'=1+1", "' @SUM(A1)", "'-2+3", "'+cmd", "'\t=1", "a\n=1",
            "-97.5", "-1e-3", "007", "",
        ]  # fmt: skip
    assert read_table(tmp_path / "t.csv").numbers("n").tolist() == [-1.5] * 10


def test_reading_a_csv_loads_no_raster_library(save):
    path = save(gzip.compress(b"lon,lat,v\n1,2,3\n"), "t.csv.gz")
    code = (
        "import sys; from scalefuse.readers import *; read_source(SourceOptions(path=sys.argv[1]));"
        "print({'xarray', 'rasterio', 'h5py', 'netCDF4', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "set()\n"
