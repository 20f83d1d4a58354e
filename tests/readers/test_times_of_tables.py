"""Dates in parts, as numbers and in names, against the times that they stand for."""

import numpy as np
import pandas as pd
import pytest

import scalefuse as sf
from scalefuse.readers.text.named_times import time_in_name


def table(save, header, *rows):
    return save(f"lon,lat,sm,{header}\n" + "".join(f"10,50,0.25,{row}\n" for row in rows))


def times(*texts):
    return np.array(texts, "datetime64[ns]").tolist()


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("Year,DOY,HHMM", ["2024,153,15", "2024,153,1330"]),
        ("yr,jday,time", ["2024,153,00:15", "2024,153,13:30"]),
        ("year,day,hour", ["2024,153,0.25", "2024,153,13.5"]),
        ("YY,MM,DD,hh,mm", ["24,06,01,00,15", "24,06,01,13,30"]),
        ("Jahr,Monat,Tag,Stunde,Minute", ["2024,6,1,0,15", "2024,6,1,13,30"]),
        ("year,month,day,time", ["2024,June,1,12:15 AM", "2024,Jun,1,1:30 PM"]),
        ("year,month,day,time", ["2024,6,1,001500", "2024,6,1,133000"]),
        ("date,hour,minute", ["2024-06-01,0,15", "2024-06-01,13,30"]),
        ("date,time", ["20240601,15", "20240601,1330"]),
        ("date,time", ["45444,00:15", "45444,13:30"]),
        ("date,time", ["2024153,0015", "2024153,1330"]),
        ("timestamp", ["202406010015", "202406011330"]),
        ("epoch", ["1717200900", "1717248600"]),
        ("system:time_start", ["1.7172009E12", "1.7172486E12"]),
        ("time", ["1717200900000000000", "1717248600000000000"]),
        ("system:index", ["20240601T0015_0", "20240601T1330_0"]),
    ],
)
def test_every_spelling_gives_the_same_two_times(read, save, header, rows):
    found = read(table(save, header, *rows))
    assert found.time.tolist() == times("2024-06-01T00:15", "2024-06-01T13:30")
    assert found.duration is None


@pytest.mark.parametrize(
    ("header", "rows", "second", "days"),
    [
        ("year,month", ["2024,1", "2024,2"], "2024-02", [31, 29]),
        ("Year,Mon", ["2024,Jan", "2024,Feb"], "2024-02", [31, 29]),
        ("month", ["2024-01", "2024-02"], "2024-02", [31, 29]),
        ("date", ["Jan 2024", "Feb 2024"], "2024-02", [31, 29]),
        ("time", ["202401", "202402"], "2024-02", [31, 29]),
        ("year", ["2024", "2025"], "2025-01", [366, 365]),
        ("time", ["2024", "2025"], "2025-01", [366, 365]),
    ],
)
def test_months_and_years_alone_are_spans(read, save, header, rows, second, days):
    found = read(table(save, header, *rows))
    assert found.time.tolist() == times("2024-01", second)
    assert (found.duration / np.timedelta64(1, "D")).tolist() == days


def test_names_that_only_look_like_parts_are_left_alone(read, save):
    found = read(table(save, "year,month,day,mm,min", "2024,6,1,3.5,12", "2024,6,2,0,14"))
    assert found.time.tolist() == times("2024-06-01", "2024-06-02")
    found = read(table(save, "date,hours,HR", "2024-06-01,24,45", "2024-06-02,20,58"))
    assert found.time.tolist() == times("2024-06-01", "2024-06-02")
    assert read(save("lon,lat,year,sm\n1,2,2001,0.1\n3,4,2019,0.2\n")).time is None


def test_a_zone_moves_clocks_but_not_unix_times(read, save):
    parts = read(table(save, "year,doy,hour", "2024,153,100"), time_zone="-06:00")
    unix = read(table(save, "time", "1717203600"), time_zone="-06:00")
    assert [*parts.time.tolist(), *unix.time.tolist()] == times("2024-06-01T07", "2024-06-01T01")


@pytest.mark.parametrize(
    ("header", "rows", "cell"),
    [
        ("year,doy,hour", ["2024,153,100", "2024,153,1275"], "1275"),
        ("time", ["2024060112", "2024060113", "2024063114"], "2024063114"),
    ],
)
def test_an_impossible_time_is_named(read, save, header, rows, cell):
    with pytest.raises(sf.InputError, match=cell):
        read(table(save, header, *rows))


@pytest.mark.parametrize(
    ("name", "time", "span"),
    [
        ("sm_2024_11_8.tif", "2024-11-08", None),
        ("sm-2024-1-15.tif", "2024-01-15", None),
        ("sm_2024.1.5_0630.tif", "2024-01-05T06:30", None),
        ("sm_8Nov2024.tif", "2024-11-08", None),
        ("sm_Nov_8_2024.tif", "2024-11-08", None),
        ("sm_2024_doy45.tif", "2024-02-14", None),
        ("wrfout_d01_2024-06-01_03:00:00", "2024-06-01T03", None),
        ("rain_2024_01_5km.tif", "2024-01", "1 month"),
        ("rain_2024_9.tif", "2024-09", "1 month"),
        ("rain_March_2024.tif", "2024-03", "1 month"),
        ("cover_2019.tif", "2019", "1 year"),
    ],
)
def test_dates_in_names(name, time, span):
    found = time_in_name(name, in_series=True)
    assert (found.time, found.span) == (np.datetime64(time), span)


def test_names_that_leave_doubt_have_no_date():
    assert time_in_name("dem_2020.tif") is time_in_name("sm_08_11_2024.tif", in_series=True) is None
    assert time_in_name("sm_08_11_2024.tif", order="dmy").time == np.datetime64("2024-11-08")


@pytest.mark.parametrize(
    ("header", "depths", "deep"),
    [
        ("depth_cm", ("5", "50"), "50 cm"),
        ("Sensor depth (m)", ("-0.05", "-0.5"), "50 cm"),
        ("depth", ("0-5 cm", "40-60 cm"), "50 cm"),
        ("depth_from_in,depth_to_in", ("0,2", "18,22"), "50 cm"),
    ],
)
def test_a_column_of_depths_gives_one_depth(read, save, header, depths, deep):
    rows = [f"{x},50,2024-06-01,{d},0.{x}{k}" for x in (1, 2) for k, d in enumerate(depths, 1)]
    path = save("\n".join([f"lon,lat,date,{header},reading", *rows]))
    found = read(path)
    assert (found.value.tolist(), found.dropped["other depth"]) == ([0.11, 0.21], 2)
    assert "shallowest" in found.notes[0]
    assert read(path, depth=deep).value.tolist() == [0.12, 0.22]


def test_one_depth_at_each_place_and_time_is_no_sensor_depth(read):
    wells = pd.DataFrame({"lon": [1, 2], "lat": 50, "depth": [12, 80], "value": [0.1, 0.2]})
    assert len(read(wells)) == 2


def test_undeclared_fills_in_a_table(read, save):
    cells = ["0.25", "-999999", "-9999.0", "-3.4028235e38", "9.96921e36", "-32768", "-998"]
    path = save("lon,lat,sm\n" + "".join(f"1,2,{cell}\n" for cell in cells))
    assert read(path).value.tolist() == [0.25, -998]
