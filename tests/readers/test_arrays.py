"""Files built from the descriptions of their formats."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from scalefuse.errors import InputError
from scalefuse.geometry.crs import reproject
from scalefuse.geometry.named_grids import named_grid
from scalefuse.readers import SourceOptions, Window, concatenate, open_source, sources
from scalefuse.readers.arrays import array_source

DAYS = pd.date_range("2020-01-01", periods=5)


@pytest.fixture
def cube():
    values = np.random.default_rng(0).random((5, 6, 36))
    values[values < 0.2] = np.nan
    coords = {"time": DAYS, "lat": 55.0 - 10 * np.arange(6), "lon": 5.0 + 10 * np.arange(36)}
    return xr.DataArray(values, coords, name="v").to_dataset()


def as_rows(found):
    columns = {"time": found.time, "lat": found.footprints.y, "lon": found.footprints.x}
    return pd.DataFrame(columns | {"v": found.value}).sort_values(list(columns)).to_numpy().tolist()


def rows_of(dataset):
    frame = dataset.v.to_dataframe().dropna().reset_index()[["time", "lat", "lon", "v"]]
    return frame.sort_values(["time", "lat", "lon"]).to_numpy().tolist()


@pytest.mark.parametrize(
    "how", ["netcdf4", "classic", "zarr", "memory", "dask", "transposed", "2d"]
)
def test_grids(read, cube, tmp_path, how):
    path = tmp_path / ("c.zarr" if how == "zarr" else "c.nc")
    if how == "zarr":
        cube.to_zarr(path, consolidated=False)
    elif how in ("memory", "dask"):
        path = cube.v if how == "memory" else cube.chunk(time=2)
    elif how == "2d":
        lat, lon = xr.broadcast(cube.lat, cube.lon)
        flat = {"latitude": (("j", "i"), lat.data), "longitude": (("j", "i"), lon.data)}
        xr.Dataset({"v": (("time", "j", "i"), cube.v.data)}, flat | {"time": DAYS}).to_netcdf(path)
    else:
        stored = cube.transpose("lon", "time", "lat") if how == "transposed" else cube
        stored.to_netcdf(path, format="NETCDF3_CLASSIC" if how == "classic" else "NETCDF4")
    found = read(path)
    assert as_rows(found) == rows_of(cube)
    assert (found.footprints.shape, set(found.footprints.width)) == ("pixel", {10})


@pytest.mark.parametrize("most", [7, 100, 10**6])
def test_results_do_not_depend_on_the_pieces(read, cube, tmp_path, monkeypatch, most):
    cube.to_netcdf(tmp_path / "c.nc", encoding={"v": {"chunksizes": (2, 3, 5)}})
    window = Window((-30, 20, 20, 50), "EPSG:4326", DAYS[1].to_numpy(), DAYS[3].to_numpy())
    whole = read(tmp_path / "c.nc", window=window)
    monkeypatch.setattr(array_source, "SLAB_VALUES", most)
    monkeypatch.setattr(sources, "_SMALL_ARRAY_BYTES", 1)
    pieces = pickle.loads(
        pickle.dumps(open_source(SourceOptions(path=tmp_path / "c.nc"), window=window))
    )
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda piece: piece.read(), pieces))
    assert max(map(len, parts)) <= most
    expected = cube.sel(time=DAYS[1:4], lat=[45, 35, 25], lon=[5, 15, 335, 345, 355])
    assert as_rows(concatenate(parts)) == rows_of(expected)
    assert concatenate(parts).dropped == whole.dropped


def test_a_window_without_data_gives_empty_readings(read, cube):
    assert len(read(cube, window=Window(start=np.datetime64("2030-01-01")))) == 0
    assert len(read(cube, window=Window((0, -80, 10, -70), "EPSG:4326"))) == 0


def test_packing_fill_and_valid_range(read, tmp_path):
    attrs = {"scale_factor": np.float32(0.01), "add_offset": 1.0, "_FillValue": np.int16(-1)}
    stored = np.array([[10, -1], [101, 100]], "i2")
    array = xr.DataArray(
        stored, {"lat": [0, 1], "lon": [0, 1]}, attrs=attrs | {"valid_max": np.int16(100)}
    )
    array.to_dataset(name="v").to_netcdf(tmp_path / "p.nc")
    assert read(tmp_path / "p.nc").value.tolist() == [1.1, 2.0]


def test_projected_axes_in_kilometres(read):
    coords = {"y": ("y", [10.0, 12.0], {"units": "km"}), "x": ("x", [1.0, 3.0], {"units": "km"})}
    grid = xr.Dataset({"v": (("y", "x"), np.ones((2, 2)))}, coords)
    with pytest.raises(InputError, match="no coordinate system"):
        read(grid)
    grid["crs"] = ((), 0, pyproj.CRS(5070).to_cf())
    found = read(grid).footprints
    assert (found.crs, found.x[1], found.y[0], found.width[0]) == ("EPSG:5070", 3000, 10000, 2000)


def test_time_bounds_and_calendars(read, cube, tmp_path):
    one = cube.isel(time=[0]).assign(bounds=(("time", "nv"), [[59.0, 90.0]]))
    attrs = {"units": "days since 2020-01-01", "calendar": "noleap", "bounds": "bounds"}
    one.assign_coords(time=("time", [74.5], attrs)).to_netcdf(tmp_path / "m.nc")
    found = read(tmp_path / "m.nc")
    assert (found.time[0], found.duration[0]) == (
        np.datetime64("2020-03-01"),
        np.timedelta64(31, "D"),
    )


def test_a_level_must_be_chosen(read, cube):
    deep = xr.concat([cube, cube + 1], pd.Index(np.float32([0.1, 0.4]), name="depth"))
    with pytest.raises(InputError, match=r"also runs along 'depth'.*where"):
        read(deep)
    assert as_rows(read(deep, where={"depth": 0.4})) == rows_of(cube + 1)


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_time_series(read, tmp_path, layout):
    values, days = np.array([[1.0, 2.0], [3.0, np.nan]]), DAYS[:2].to_numpy()
    layouts = {
        "orthogonal": {"v": (("s", "time"), values), "time": days},
        "incomplete": {"v": (("s", "obs"), values), "time": (("s", "obs"), [days, days])},
        "contiguous": {
            "v": ("obs", [1.0, 2.0, 3.0]),
            "time": ("obs", days[[0, 1, 0]]),
            "count": ("s", [2, 1], {"sample_dimension": "obs"}),
        },
        "indexed": {
            "v": ("obs", [3.0, 1.0, 2.0]),
            "time": ("obs", days[[0, 0, 1]]),
            "which": ("obs", [1, 0, 0], {"instance_dimension": "s"}),
        },
    }
    stations = {"lon": ("s", [10.0, 20.0]), "lat": ("s", [1.0, 2.0]), "alt": ("s", [5.0, 6.0])}
    stations["name"] = ("s", ["007", "Bee"], {"cf_role": "timeseries_id"})
    xr.Dataset(layouts[layout] | stations).to_netcdf(tmp_path / "s.nc", format="NETCDF3_64BIT")
    found = read(tmp_path / "s.nc", value="v", columns=["ALT"])
    order = np.argsort(found.value)
    assert found.site[order].tolist() == ["007", "007", "Bee"]
    assert (found.footprints.x[order].tolist(), found.columns["ALT"][order].tolist()) == (
        [10, 10, 20],
        [5, 5, 6],
    )
    assert (found.time[order] == days[[0, 1, 0]]).all()
    assert found.footprints.shape == "point"


def test_a_lone_cell_takes_its_size_from_the_support(read):
    cell = xr.DataArray([[[1.0]]], {"time": ["2020-01-01"], "lat": [1.0], "lon": [2.0]})
    found = read(cell, support="9 km")
    assert np.ravel(found.footprints.size_in_metres()) == pytest.approx([9000, 9000])
    assert found.time[0] == DAYS[0]


def test_one_station_with_scalar_coordinates(read):
    found = read(xr.DataArray([1.0, 2.0], {"time": DAYS[:2], "lon": 3.0, "lat": 4.0}, "time"))
    assert (found.footprints.x.tolist(), found.value.tolist()) == ([3, 3], [1, 2])


def test_a_swath_has_pixels_as_large_as_its_spacing(read):
    along, across = np.indices((8, 5)) * 10_000.0
    lon, lat = reproject(
        5e5 + 0.6 * along + 0.8 * across,
        4e6 + 0.8 * along - 0.6 * across,
        "EPSG:32614",
        "EPSG:4326",
    )
    swath = xr.Dataset(
        {name: (("a", "b"), v) for name, v in {"lon": lon, "lat": lat, "v": along}.items()}
    )
    np.testing.assert_allclose(read(swath).footprints.size_in_metres(), 10_000, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "grid"), [("SMAP_L3_SM_P", "EASE2_M36"), ("SMAP_L3_SM_P_E", "EASE2_M09")]
)
def test_smap_l3_granule(read, tmp_path, name, grid):
    path, grid = tmp_path / f"{name}_20200101_R18290_001.h5", named_grid(grid)
    cells = {
        "soil_moisture": ("f4", -9999, [0.25, 0.75, 0.375, 0.125]),
        "retrieval_qual_flag": ("u2", 65534, [0, 8, 1, 0]),
        "vegetation_water_content": ("f4", -9999, [1, 5, 1, 6]),
        "tb_time_seconds": ("f8", -9999, [631_152_000.5] * 4),
        "latitude": ("f4", -9999, [-9999] * 4),
    }
    with h5py.File(path, "w") as file:
        for group, ending in (("AM", ""), ("PM", "_pm"), ("Polar_AM", "")):
            for variable, (dtype, fill, values) in cells.items():
                stored = file.create_dataset(
                    f"Soil_Moisture_Retrieval_Data_{group}/{variable}{ending}",
                    grid.shape, dtype, fillvalue=fill, chunks=True,
                )  # fmt: skip
                stored[134 + bool(ending), 65:69] = values
                stored.attrs.update({"_FillValue": fill, "valid_max": 0.5})
    found = read(path)
    assert found.value.tolist() == [0.25, 0.75] * 2
    assert found.footprints.y.tolist() == grid.y[[134, 134, 135, 135]].tolist()
    assert (found.time == np.datetime64("2020-01-01T12:00:00.5")).all()
    assert read(path, overpass="pm", keep_flagged=True).footprints.y.tolist() == [grid.y[135]] * 4
    relaxed = {"vegetation_water_content": {"max": 10}}
    assert read(path, overpass="descending", quality=relaxed).value.tolist() == [0.25, 0.75, 0.125]


def test_smap_l2_with_indices_alone(read, tmp_path):
    with h5py.File(tmp_path / "SMAP_L2_SM_P_02801_A_20150811T013002_R18290_001.h5", "w") as file:
        group = file.create_group("Soil_Moisture_Retrieval_Data")
        group.update({"soil_moisture": [0.2], "EASE_row_index": [134], "EASE_column_index": [65]})
    found = read(tmp_path).footprints
    lon, lat = reproject(found.x, found.y, found.crs, "EPSG:4326")
    assert (lon[0], lat[0], found.width[0]) == pytest.approx(
        (-155.5394, 19.7248, 36032.2208), abs=1e-4
    )


@pytest.fixture
def smos_axes():
    part = named_grid("EASE2_M25").window(slice(100, 102), slice(700, 702))
    lon, lat = reproject(part.x, part.y, part.crs, "EPSG:4326")
    return {"lat": lat[::-1].astype("f4"), "lon": lon.astype("f4")}


def test_smos_ic(read, tmp_path, smos_axes):
    fields = {"Soil_Moisture": [[0.1, 0.2], [0.3, -999]], "Quality_Flag": [[0, 1], [0, 2]]}
    fields |= {"Days": np.full((2, 2), 7305), "UTC_Seconds": np.full((2, 2), 21600)}
    day = xr.Dataset({name: (("lat", "lon"), v) for name, v in fields.items()}, smos_axes)
    day.Soil_Moisture.attrs["_FillValue"] = -999.0
    day.to_netcdf(tmp_path / "SM_RE06_MIR_CDF3SA_20200101T000000_20200101T235959_105_001_8.DBL.nc")
    found = read(tmp_path)
    assert (found.product, found.value.tolist()) == ("SMOS-IC", [0.1, 0.3])
    assert (found.time[0], found.footprints.crs) == (np.datetime64("2020-01-01T06"), "EPSG:6933")
    assert len(read(tmp_path, overpass="pm")) == 0


def test_smos_bec(read, tmp_path, smos_axes):
    fields = {"SM": [[[0.1, 0.2], [0.3, np.nan]]], "quality_flag": [[[0, 1], [0, 0]]]}
    day = xr.Dataset(
        {n: (("time", "lat", "lon"), v) for n, v in fields.items()}, smos_axes | {"time": DAYS[:1]}
    )
    packing = {"SM": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -999}}
    day.to_netcdf(
        tmp_path / "BEC_SM____SMOS__EUM_L4__A_20200101T030707_001km_1d_REP_v5.0.nc",
        encoding=packing,
    )
    assert read(tmp_path, overpass="ascending").value == pytest.approx([0.1, 0.3])
    assert len(read(tmp_path, keep_flagged=True)) == 3
