"""Real files, against a plain read with the format's own library."""

import io
import zipfile

import fsspec
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio

from scalefuse.geometry.named_grids import named_grid
from scalefuse.readers import (
    CovariateOptions,
    SourceOptions,
    TargetOptions,
    Window,
    open_raster,
    read_sites,
    source_grid,
)

YEARS = Window(start=np.datetime64("2017-01-01"), end=np.datetime64("2018-12-31T23:59"))
TO_DEGREES = pyproj.Transformer.from_crs(6933, 4326, always_xy=True).transform


@pytest.fixture
def data(shared):
    return shared / "data"


def plain(path, *names):
    with netCDF4.Dataset(path) as file:
        return [np.ma.filled(file[name][:].astype(float), np.nan) for name in names]


def seconds_since(epoch, times):
    return (times - np.datetime64(epoch)) / np.timedelta64(1, "s")


def test_ease2_centres(data):
    lat, lon = plain(next(data.glob("formats/ease2/*.nc")), "latitude", "longitude")
    cells = named_grid("EASE2_M36").footprints()
    np.testing.assert_allclose(TO_DEGREES(cells.x, cells.y), [lon.ravel(), lat.ravel()], atol=1e-7)


def test_smap_l2(read, data):
    path = next(data.glob("formats/smap/*.h5"))
    with h5py.File(path) as file:
        stored = {name: array[:] for name, array in file["Soil_Moisture_Retrieval_Data"].items()}
    valid = stored["soil_moisture"] != -9999
    good = (
        valid
        & np.isin(stored["retrieval_qual_flag"], [0, 8])
        & (stored["vegetation_water_content"] <= 5)
    )
    assert read(path).value.tolist() == stored["soil_moisture"][good].tolist()
    found = read(path, keep_flagged=True)
    assert len(found) == valid.sum() == 1333
    rows, columns = named_grid("EASE2_M36").locate(found.footprints.x, found.footprints.y)
    assert (rows == stored["EASE_row_index"][valid]).all()
    assert (columns == stored["EASE_column_index"][valid]).all()
    written = pd.to_datetime(stored["tb_time_utc"][valid].astype(str)).tz_localize(None)
    assert np.abs(found.time - written.to_numpy()).max() <= np.timedelta64(2, "ms")


def test_smap_geotiff(read, data):
    path = next(data.glob("formats/smap/*.tif"))
    with rasterio.open(path) as file:
        stored = file.read(1)
    found, cells = read(path), named_grid("EASE2_M36").footprints(*np.nonzero(stored != -9999))
    assert found.value.tolist() == stored[stored != -9999].tolist()
    assert (found.footprints.y == cells.y).all()
    assert (found.time == np.datetime64("2015-04-01")).all()


def test_smos_catds(read, data):
    for path in data.glob("formats/smos/*.nc"):
        names = ("Soil_Moisture", "Mean_Acq_Time_Days", "Mean_Acq_Time_Seconds", "lon", "lat")
        values, days, seconds, lon, lat = plain(path, *names)
        found, (rows, columns) = read(path), np.nonzero(np.isfinite(values))
        np.testing.assert_allclose(found.value, values[rows, columns], rtol=1e-6)
        assert (
            seconds_since("2000-01-01", found.time) == (days * 86400 + seconds)[rows, columns]
        ).all()
        centres = TO_DEGREES(found.footprints.x, found.footprints.y)
        np.testing.assert_allclose(centres, [lon[columns], lat[rows]], atol=1e-4)
        np.testing.assert_allclose(found.footprints.height, 25025.26)


def test_cci_and_c3s(read, data):
    for path in data.glob("formats/esa-cci/*.nc"):
        values, flag, lat = plain(path, "sm", "flag", "lat")
        with h5py.File(path) as file:
            days = file["t0"][:]
        found, good = read(path), np.isfinite(values) & (flag == 0)
        assert found.value.tolist() == values[good].tolist()
        assert (found.footprints.y == lat[np.nonzero(good)[1]]).all()
        np.testing.assert_allclose(
            seconds_since("1970-01-01", found.time), days[good] * 86400, atol=0.01, rtol=0
        )


def test_ascat_swath(read, data):
    path = next(data.glob("formats/ascat/*.nc"))
    values, lon, seconds = plain(path, "soil_moisture", "longitude", "utc_line_nodes")
    found, valid = read(path), np.isfinite(values)
    assert (len(found), found.units, found.footprints.shape) == (
        15372,
        "percent of saturation",
        "gaussian",
    )
    np.testing.assert_allclose(
        [found.value, found.footprints.x], [values[valid], lon[valid]], rtol=1e-6
    )
    assert (seconds_since("2000-01-01", found.time) == seconds[np.nonzero(valid)[0]]).all()


def test_ascat_ragged_series(read, data):
    path = data / "hawaii/ascat_h119/0165.nc"
    values, sizes, lon, descending = plain(path, "sm", "row_size", "lon", "dir")
    found, valid = read(path, keep_flagged=True), np.isfinite(values)
    np.testing.assert_allclose(found.value, values[valid], rtol=1e-6)
    assert (found.footprints.x == np.repeat(lon, np.nan_to_num(sizes).astype(int))[valid]).all()
    assert len(read(path, overpass="descending")) == (valid & (descending == 1)).sum()


@pytest.mark.parametrize(
    ("folder", "name", "width", "hours"),
    [
        ("smap_l3_v8_am", "soil_moisture", 36032.22, {16, 17}),
        ("smap_l3_v8_pm", "soil_moisture", 36032.22, {3, 4}),
        ("smos_l3_v339_asc", "Soil_Moisture", 25025.26, {15, 16}),
        ("smos_ic_v105_asc", "Soil_Moisture", 25025.26, {15, 16}),
        ("esa_cci_combined_v08_1", "sm", 0.25, set(range(24))),
        ("era5_land", "swvl1", 0.1, {6}),
    ],
)
def test_cell_time_series(read, data, folder, name, width, hours):
    stored = []
    for path in sorted((data / "hawaii" / folder).glob("*.nc")):
        with h5py.File(path) as file:
            stored.append(file[name][:].ravel())
    values = np.concatenate(stored)
    found = read(data / "hawaii" / folder, keep_flagged=True)
    assert sorted(found.value) == sorted(values[values > -9999].tolist())
    np.testing.assert_allclose(found.footprints.width, width)
    in_years = read(data / "hawaii" / folder, keep_flagged=True, window=YEARS)
    assert len(in_years) == ((found.time >= YEARS.start) & (found.time <= YEARS.end)).sum()
    assert set(pd.DatetimeIndex(in_years.time).hour) <= hours
    grid = source_grid(SourceOptions(path=data / "hawaii" / folder))
    rows, columns = grid.locate(found.footprints.x, found.footprints.y)
    np.testing.assert_allclose(
        [grid.x[columns], grid.y[rows]], [found.footprints.x, found.footprints.y]
    )
    assert max(grid.shape) < 60


def test_overpass_of_a_time_series(read, data):
    both = [data / "hawaii/smap_l3_v8_am", data / "hawaii/smap_l3_v8_pm"]
    assert read(both, overpass="ascending").value.tolist() == read(both[1]).value.tolist()


def ismn_lines(path):
    with zipfile.ZipFile(path) as archive:
        texts = [
            archive.read(name).decode() for name in sorted(archive.namelist()) if "_sm_" in name
        ]
    return [line.split() for text in texts for line in text.splitlines() if line[:1].isdigit()]


@pytest.mark.parametrize(
    ("name", "place", "sensors"),
    [
        ("hawaii/ismn_hawaii_2017_2018_ceop.zip", 12, 10),
        ("txson/ismn_txson_2019_2021_header.zip", 2, 30),
        ("formats/ismn/Data_seperate_files_20170810_20180809.zip", 12, 2),
        ("formats/ismn/Data_seperate_files_header_20170810_20180809.zip", 2, 2),
    ],
)
def test_ismn_zips(read, data, name, place, sensors):
    good = [line for line in ismn_lines(data / name) if line[place + 1] == "G"]
    found = read(data / name)
    assert found.value.tolist() == [float(line[place]) for line in good]
    assert found.time[-1] == np.datetime64(f"{good[-1][0].replace('/', '-')}T{good[-1][1]}")
    assert len(set(found.site)) == sensors


def test_ismn_layouts(read, data):
    header, ceop = (read(data / "formats/ismn" / name) for name in ("header_values", "ceop_sep"))
    assert header.value.tolist() == ceop.value.tolist()
    assert (header.time == ceop.time).all()
    assert (header.footprints.x[0], header.footprints.y[0]) == (2.9567, 43.15)
    path = next(data.glob("formats/ismn/ceop_old/*.stm"))
    lines = [line.split() for line in path.read_text().splitlines()]
    expected = [
        float(line[14]) for line in lines if line and line[11] == "0.20" and line[15] == "U"
    ]
    assert read(path, depth="20 cm").value.tolist() == expected


def test_uscrn(read, data):
    path = next(data.glob("formats/uscrn/CRND*"))
    for depth, field in ((None, 18), ("50 cm", 21)):
        values = np.loadtxt(path, usecols=field)
        assert read(path, depth=depth).value.tolist() == values[values > -99].tolist()
    found = read(path.parent)
    assert (len(found), found.footprints.x[0], found.site[0]) == (353, -97.09, "53926")


def test_prism(read, data):
    path = next(data.glob("formats/prism/*.zip"))
    with zipfile.ZipFile(path) as archive:
        stored = np.frombuffer(archive.read(f"{path.stem}.bil"), "<f4").reshape(621, 1405)
    found, (rows, columns) = read(path), np.nonzero(stored != -9999)
    assert found.value.tolist() == stored[rows, columns].tolist()
    centres = [-125 + columns / 24, 49.916667 - rows / 24]
    np.testing.assert_allclose([found.footprints.x, found.footprints.y], centres, atol=1e-5)
    fsspec.filesystem("memory").pipe_file(path.name, path.read_bytes())
    assert len(read(f"memory://{path.name}")) == len(found)
    assert (found.units, found.time[0]) == ("mm", np.datetime64("2010-12-31T12"))
    assert found.duration[0] == np.timedelta64(1, "D")


def stack(paths):
    layers = []
    for path in sorted(paths):
        with rasterio.open(path) as file:
            layers.append(file.read(1, masked=True).astype(float).filled(np.nan))
    return np.array(layers)


def test_modis_lai(read, data):
    folder = data / "formats/modis-lai"
    codes, flags = stack(folder.glob("*_Lai_500m*")), stack(folder.glob("*QC*.tif"))
    np.testing.assert_allclose(read(folder, keep_flagged=True).value, codes[codes <= 100] / 10)
    found = read(folder)
    np.testing.assert_allclose(found.value, codes[(codes <= 100) & (flags % 2 == 0)] / 10)
    raster = open_raster(CovariateOptions(path=folder))
    cells = raster.grid.footprints()
    sampled = raster.sample(cells.x, cells.y, cells.crs, np.datetime64("2006-01-08"))
    np.testing.assert_allclose(sampled, np.where(codes[2] <= 100, codes[2] / 10, np.nan).ravel())


@pytest.mark.parametrize(
    "name",
    [
        "hawaii/bi_dem_250m.tif",
        "kings-creek/ndvi_2021-07-08.tif",
        "kings-creek/kings_creek_slope.tif",
    ],
)
def test_static_rasters(data, name):
    raster = open_raster(CovariateOptions(path=data / name))
    cells = raster.grid.footprints()
    np.testing.assert_array_equal(
        raster.sample(cells.x, cells.y, cells.crs), stack([data / name]).ravel()
    )


def test_delaware(read, data):
    folder = data / "delaware"
    found = read(folder / "deos_daily_vwc.csv", sites=folder / "NetworkPoints.zip/deos_met.csv")
    wide = pd.read_csv(folder / "deos_daily_vwc.csv", index_col=0, float_precision="round_trip")
    assert found.value.tolist() == wide.melt().value.dropna().tolist()
    with zipfile.ZipFile(folder / "NetworkPoints.zip") as archive:
        sites = pd.read_csv(io.BytesIO(archive.read("NetworkPoints/deos_met.csv")), index_col=0)
        np.testing.assert_allclose(found.footprints.y, sites.Latitude[found.site])
    with zipfile.ZipFile(folder / "ESAGrids.zip") as archive:
        layers = stack(f"zip://{archive.filename}!{name}" for name in archive.namelist())
    grids = read(folder / "ESAGrids.zip")
    assert grids.value.tolist() == layers[np.isfinite(layers)].tolist()
    assert (pd.DatetimeIndex(grids.time).day == np.nonzero(np.isfinite(layers))[0] + 1).all()


@pytest.mark.parametrize(
    ("pattern", "value", "keys"),
    [
        ("cookfarm/readings.csv", "Port1VW", {"sites": "cookfarm/profiles.csv", "crs": 26911}),
        ("kings-creek/soil/*_0[12]_*.gz", "vwc_5cm", {"sites": "kings-creek/stations.csv"}),
        ("kona-surveys/*.csv", "Moisture", {}),
        ("heaton/satellite.csv.gz", "temp", {"crs": "local"}),
        ("jason3/jason3.csv.gz", "windspeed", {"time_units": "seconds since 2016-08-04"}),
        ("txson/*.csv", "ssm", {}),
        (
            "flickner-crns/soil_data.csv",
            "theta_v",
            {"time_column": False, "where": {"top_depth": {"min": 0}}},
        ),
    ],
)
def test_tables(read, data, monkeypatch, pattern, value, keys):
    monkeypatch.chdir(data)
    columns = [
        pd.read_csv(path, float_precision="round_trip")[value]
        for path in sorted(data.glob(pattern))
    ]
    assert read(pattern, value=value, **keys).value.tolist() == pd.concat(columns).dropna().tolist()


def test_a_table_of_cells_is_a_raster(data):
    cells = pd.read_csv(data / "cookfarm/grids.csv", float_precision="round_trip")
    raster = open_raster(CovariateOptions(path=data / "cookfarm/grids.csv", value="TWI", crs=26911))
    assert raster.sample(cells.x + 4, cells.y - 4, "EPSG:26911").tolist() == cells.TWI.tolist()


def test_boundary(data):
    sites = read_sites(TargetOptions(path=data / "kings-creek/kings_creek_boundary.geojson"))
    assert (len(sites), sites.footprints.shape) == (1, "polygon")
