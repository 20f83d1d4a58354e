"""Array files as models, portals and agencies really write them."""

import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import scalefuse as sf
from scalefuse.geometry.named_grids import named_grid
from scalefuse.readers import CovariateOptions, open_raster
from scalefuse.readers.arrays import array_source

VALUES = np.arange(1, 25).reshape(2, 3, 4) / 100
DAYS = pd.date_range("2024-06-01", periods=2)
DAY = np.timedelta64(1, "D")


def cube(values=VALUES, time=DAYS, lon=(10, 11, 12, 13), **attrs):
    coords = {"time": time, "lat": [50.0, 49, 48], "lon": np.array(lon, float)}
    return xr.DataArray(values, coords, name="sm", attrs=attrs)


def saved(data, path, **how):
    data.to_netcdf(path, **how)
    return path


def raster(path, **keys):
    return open_raster(CovariateOptions(path=path, **keys))


@pytest.mark.parametrize("fill", [-9999, -999999, -999.9, -32768, 1e20])
def test_undeclared_fills_go_in_every_format(read, tmp_path, geotiff, fill):
    values = np.where(VALUES < 0.025, fill, VALUES).astype("f4")
    cube(values).to_zarr(tmp_path / "a.zarr")
    paths = [saved(cube(values), tmp_path / "a.nc"), tmp_path / "a.zarr", cube(values)]
    for path in [*paths, geotiff("a.tif", values[0], nodata=-1)]:
        found = read(path)
        assert (found.value.min(), found.dropped["no value"]) == (np.float32(0.03), 2)
        assert np.isnan(raster(path).read(0, slice(0, 1), slice(0, 2))).all()


def test_packed_values_and_coordinates_may_be_minus_9999(read):
    coding = {"scale_factor": 1e-5, "add_offset": 0.3, "_FillValue": -32767}
    packed = cube(np.full((2, 3, 4), -9999, "i2"), **coding)
    packed = packed.rename(lon="x", lat="y").assign_coords(x=np.arange(4.0) - 9999)
    found = read(packed, crs="local")
    assert (len(found), found.footprints.x[0]) == (24, -9999)


@pytest.mark.parametrize(
    ("name", "numbers", "second", "days"),
    [
        ("time", [20240601, 20240602], "2024-06-02", None),
        ("time", [20240601.5, 20240602.5], "2024-06-02T12", None),
        ("date", [1717200000, 1717286400], "2024-06-02", None),
        ("time", [202401, 202402], "2024-02", 29),
        ("year", [2023, 2024], "2024", 366),
    ],
)
def test_an_axis_of_bare_numbers(read, name, numbers, second, days):
    found = read(cube(time=numbers).rename({"time": name}))
    assert found.time[-1] == np.datetime64(second)
    assert days is None or found.duration[-1] == days * DAY


def test_a_360_day_calendar_from_file_and_from_memory(read, tmp_path):
    time = xr.date_range("2023-02-27", periods=36, calendar="360_day", use_cftime=True)
    data = cube(np.arange(36.0)[:, None, None] + np.zeros((3, 4)), time)
    days = np.array(["2023-02-28", "2023-03-01", "2023-03-31", "2023-04-01"], "M8[ns]")
    for path in (data, saved(data, tmp_path / "a.nc")):
        assert read(path).dropped["no time"] == 2 * 12
        assert raster(path).sample(np.full(4, 10), 50, "EPSG:4326", days).tolist() == [1, 4, 33, 34]


@pytest.mark.parametrize("lon", [(0, 1, 358, 359), (-180, -179, 178, 179), (359, 358, 1, 0)])
def test_a_grid_cut_across_its_seam(read, tmp_path, monkeypatch, lon):
    monkeypatch.setattr(array_source, "SLAB_VALUES", 3)
    data = cube(lon=lon)
    for path in (data, saved(data, tmp_path / "a.nc")):
        found = read(path)
        rows = zip(found.value, found.footprints.x % 360, found.footprints.width, strict=True)
        assert [row[1:] for row in sorted(rows)] == [(x % 360, 1) for x in lon] * 6
        sampled = raster(path).sample(np.array([*lon, 90]), 50, "EPSG:4326", DAYS[0].to_numpy())
        np.testing.assert_array_equal(sampled, [*VALUES[0, 0], np.nan])


def test_era5_versions_are_merged(read, tmp_path):
    final, early = cube().where(lambda a: a.time == DAYS[0]), cube() + np.array([[[1]], [[0]]])
    data = xr.concat([early, final], pd.Index([5, 1], name="expver")).transpose("time", ...)
    for path in (data, saved(data, tmp_path / "a.nc")):
        for keys in ({}, {"where": {"expver": [1, 5]}}):
            assert read(path, **keys).value.tolist() == VALUES.ravel().tolist()
        assert len(read(path, where={"expver": 1})) == 12
        assert raster(path).read(1, slice(None), slice(None)).tolist() == VALUES[1].tolist()


def test_bands_by_month_and_variable_each_with_its_own_packing(read, geotiff):
    path = geotiff("a.tif", np.full((4, 2, 2), 100, "i2"))
    with rasterio.open(path, "r+") as bands:
        bands.descriptions = ["2024_01_ssm", "2024_01_susm", "2024_02_ssm", "2024_02_susm"]
        bands.scales, bands.offsets = [0.001, 1, 0.002, 1], [0, 0, 0.25, 0]
    found = read(path, value="ssm")
    assert found.value[::4].tolist() == pytest.approx([0.1, 0.45])
    assert (found.duration[::4] / DAY).tolist() == [31, 29]
    assert raster(path, value="susm").times.tolist() == found.time[::4].tolist()
    assert read(path, value="3").value.tolist() == read(path, value="2024_02_ssm").value.tolist()


def test_a_file_for_each_year(read, geotiff, tmp_path):
    for year in (2023, 2024):
        geotiff(f"yield_{year}.tif", np.full((1, 2), float(year)))
    assert (read(tmp_path).duration / DAY).tolist() == [365, 365, 366, 366]
    assert raster(tmp_path).sample(10.5, 49.5, "EPSG:4326", np.datetime64("2024-07-01")) == 2024
    assert read(tmp_path / "yield_2023.tif").time is None


def lambert_mesh(rows, columns):
    """Cells of 30 by 12 km, turned against the meridians."""
    plane = pyproj.Proj(proj="lcc", lat_1=30, lat_2=60, lat_0=40, lon_0=-98)
    return plane(1.5e6 + 30e3 * columns, 12e3 * rows, inverse=True)


def test_a_curvilinear_covariate_gives_each_point_its_own_cell(read, tmp_path):
    dims = ("Time", "south_north", "west_east")
    lon, lat = (np.stack([a, a]) for a in lambert_mesh(*np.indices((3, 4))))
    written = np.array([b"2024-06-01_00:00:00", b"2024-06-02_00:00:00"])
    data = {"SMOIS": (dims, VALUES), "XLONG": (dims, lon), "XLAT": (dims, lat)}
    path = saved(xr.Dataset(data | {"Times": ("Time", written)}), tmp_path / "wrfout")
    rows, columns = np.random.default_rng(0).uniform(-1.5, 4.5, (2, 500))
    clear = (np.abs(np.array([rows, columns]) % 1 - 0.5) > 0.02).all(axis=0)
    rows, columns = rows[clear], columns[clear]
    cells = np.pad(VALUES[1], 2, constant_values=np.nan)[*np.rint([rows, columns]).astype(int) + 2]
    covariate = raster(path)
    found = covariate.sample(*lambert_mesh(rows, columns), "EPSG:4326", DAYS[1].to_numpy())
    np.testing.assert_array_equal(found, cells)
    assert np.nanmax(covariate.to_xarray()) <= VALUES.max()
    source = read(path)
    assert (source.footprints.shape, source.time[-1]) == ("pixel", DAYS[1])


@pytest.mark.parametrize(
    ("mapping", "units", "factor"),
    [
        ({"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}, "degrees", 1),
        (
            {
                "perspective_point_height": 35786023.0,
                "longitude_of_projection_origin": -75.0,
                "sweep_angle_axis": "x",
            },
            "rad",
            35786023.0,
        ),
    ],
)
def test_rotated_and_geostationary_cells_lie_at_their_true_places(mapping, units, factor):
    kind = "geostationary" if units == "rad" else "rotated_latitude_longitude"
    mapping, (down, across) = mapping | {"grid_mapping_name": kind}, ("y", "x")
    if units != "rad":
        down, across = "rlat", "rlon"
    x, y = 0.05 + 0.001 * np.arange(4), 0.09 + 0.001 * np.arange(3)
    data = xr.Dataset(
        {"sm": ((down, across), VALUES[0], {"grid_mapping": "m"}), "m": ((), 0, mapping)},
        {across: (across, x, {"units": units}), down: (down, y, {"units": units})},
    )
    true = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), 4326, always_xy=True)
    lon, lat = true.transform(*(axis.ravel() * factor for axis in np.meshgrid(x, y)))
    rows = sf.read(data).sort_values("value")
    np.testing.assert_allclose([rows.lon, rows.lat], [lon, lat], atol=1e-7)
    covariate = raster(data)
    for each in (covariate, raster(covariate.to_xarray())):
        assert each.sample(lon, lat, "EPSG:4326").tolist() == VALUES[0].ravel().tolist()


def test_smap_at_9_km_has_its_true_support_unless_it_is_level_4(read, tmp_path):
    grid = named_grid("EASE2_M09").window(slice(300, 303), slice(900, 904))
    with h5py.File(tmp_path / "SMAP_L4_SM_gph_20240619T013000_Vv7031_001.h5", "w") as file:
        lon, lat = pyproj.Proj(grid.crs)(*np.meshgrid(grid.x, grid.y), inverse=True)
        file["cell_lon"], file["cell_lat"] = lon, lat
        file["Geophysical_Data/sm_surface"] = file["Geophysical_Data/sm_rootzone"] = VALUES[0]
        file["Other/height"] = VALUES[0]
    with h5py.File(tmp_path / "SMAP_L2_SM_P_E_1_D_20240619T013000_R1_001.h5", "w") as file:
        for name, values in {"longitude": lon, "latitude": lat, "soil_moisture": VALUES[0]}.items():
            file[f"Soil_Moisture_Retrieval_Data/{name}"] = values.ravel()
    model, retrieval = (read(str(tmp_path / f"SMAP_L{level}*")) for level in (4, 2))
    assert (model.variable, model.time[0]) == ("sm_surface", np.datetime64("2024-06-19T01:30"))
    assert (round(model.footprints.width[0]), retrieval.footprints.width[0]) == (9008, 33_000)
    np.testing.assert_allclose(model.footprints.x, retrieval.footprints.x)


def test_c3s_ten_day_means_end_with_their_month(read, tmp_path):
    data = cube(time=pd.to_datetime(["2024-02-11", "2024-02-21"]))
    found = read(saved(data, tmp_path / "C3S-SOILMOISTURE-L3S-SSMV-COMBINED-DEKADAL-TCDR.nc"))
    assert (found.duration[::12] / DAY).tolist() == [10, 9]


def test_ascat_h121_is_filtered_on_its_flags(read):
    columns = {
        "surface_soil_moisture": [10.0, 20, 30, 40],
        "surface_flag": [0, 1, 0, 0],
        "frozen_soil_probability": [0, 0, 95, 0],
        "subsurface_scattering_probability": [np.nan, 0, 0, 50],
        "longitude": [10.0, 11, 12, 13],
        "latitude": [50.0] * 4,
    }
    data = xr.Dataset({name: ("obs", cells) for name, cells in columns.items()})
    found = read(data)
    assert (found.value.tolist(), found.units) == ([10], "percent of saturation")
    assert len(read(data, keep_flagged=True)) == 4


@pytest.mark.parametrize(
    ("product", "size", "kept"),
    [("MCD15A2H.061", "_500m", [1, 0, 1, 0]), ("VNP15A2H.001", "", [1, 1, 0, 0])],
)
def test_leaf_area_is_filtered_by_its_own_sensors_bits(
    read, geotiff, tmp_path, product, size, kept
):
    layers = {f"Lai{size}": 20, f"Fpar{size}": 50, "FparExtra_QC": 64, "FparLai_QC": [0, 1, 2, 3]}
    for day in (1, 9):
        for layer, codes in layers.items():
            geotiff(f"{product}_{layer}_doy202400{day}_aid0001.tif", np.full((1, 4), codes, "u1"))
    assert read(tmp_path).value.tolist() == [2.0] * 4
    assert read(tmp_path, value="Fpar").value.tolist() == [0.5] * 4
    window = slice(0, 1), slice(0, 4)
    assert np.isfinite(raster(tmp_path).read(1, *window))[0].tolist() == kept
    assert np.isfinite(raster(tmp_path, keep_flagged=True).read(1, *window)).all()


def test_a_prism_day_ends_at_noon(geotiff, tmp_path):
    for day in (1, 2):
        geotiff(f"prism_ppt_us_25m_2024060{day}.tif", np.full((1, 2), float(day)))
    hours = np.array(["2024-06-01T11", "2024-06-01T13"], "M8[ns]")
    assert raster(tmp_path).sample(np.full(2, 10.5), 49.5, "EPSG:4326", hours).tolist() == [1, 2]


@pytest.mark.skipif(sys.platform == "win32", reason="locks show as a denied permission there")
def test_a_locked_file_is_not_called_corrupt(read, tmp_path):
    path = saved(cube(), tmp_path / "a.nc")
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(sf.InputError, match="locked") as caught:
            read(path)
        writer.communicate(b"\n")
    assert "corrupt" not in str(caught.value).removeprefix(str(path))
