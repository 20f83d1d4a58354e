"""What the readers hand to other packages: pieces, labels, coordinates and defaults."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rasterio import Affine

from scalefuse.readers import (
    XY_IN_METRES,
    CovariateOptions,
    SourceOptions,
    concatenate,
    grid_of,
    open_raster,
    open_source,
)


@pytest.mark.parametrize("most", [5000, 100])
def test_a_piece_of_an_array_in_memory_carries_only_its_own_values(monkeypatch, most):
    monkeypatch.setattr("scalefuse.readers.arrays.array_source.SLAB_VALUES", most)
    values, dims = np.random.default_rng(0).random((8, 20, 100)), ("time", "lat", "lon")
    axes = {"time": pd.date_range("2024", periods=8), "lat": range(20), "lon": range(100)}
    data = xr.Dataset({"sm": (dims, values), "clay": (dims[1:], values[0] + 1)}, axes)
    pieces = open_source(SourceOptions(path=data, value="sm"), columns=["clay"])
    sent = [pickle.dumps(piece) for piece in pieces]
    assert max(map(len, sent)) < 16 * most + 8000 < data.nbytes
    found = concatenate([pickle.loads(piece).read() for piece in sent])
    assert (found.value == values.ravel()).all() and (found.footprints.height == 1).all()
    assert (found.columns["clay"] == np.tile(values[0].ravel() + 1, 8)).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_raster_aligns_with_its_file(tmp_path, dtype):
    axes = {"lat": np.linspace(39.995, 39.605, 40), "lon": np.linspace(-98.595, -98.005, 60)}
    array = xr.DataArray(np.ones((40, 60)), {n: a.astype(dtype) for n, a in axes.items()}, name="z")
    array.to_netcdf(tmp_path / "z.nc")
    raster = open_raster(CovariateOptions(path=tmp_path / "z.nc"))
    assert (raster.to_xarray() + array).shape == (40, 60)
    assert (grid_of(raster.to_xarray()).x_edges == raster.grid.x_edges).all()
    assert (
        raster.grid.window(slice(3, 9), slice(5, 7)).cf_axes()["lon"][0] == array.lon[5:7]
    ).all()


def test_a_geotiff_aligns_with_rioxarray(geotiff):
    rioxarray = pytest.importorskip("rioxarray")
    path = geotiff("z.tif", np.ones((40, 60)), transform=Affine(0.0091, 0, -98.6, 0, -0.0091, 40))
    theirs = rioxarray.open_rasterio(path)[0].rename(x="lon", y="lat")
    assert (open_raster(CovariateOptions(path=path)).to_xarray() + theirs).shape == (40, 60)


def test_only_x_and_y_fall_back_on_metres_and_labels_follow_their_rows(save):
    for header, crs in (("x,y", "local"), ("lon,lat", "EPSG:4326")):
        options = SourceOptions(path=save(f"{header},sm,Kind\n1,2,,a\n3,4,0.2,007\n5,6,0.3,\n"))
        (piece,) = open_source(options, labels=["kind"], default_crs=XY_IN_METRES)
        assert piece.read().footprints.crs == crs
        assert piece.read().labels["kind"].tolist() == ["007", ""]


def test_catds_leaves_out_radio_interference(read, shared):
    path = shared / "data/hawaii/smos_l3_v339_asc/0165.nc"
    with xr.open_dataset(path, decode_times=False) as data:
        known = data.Soil_Moisture.notnull()
        clean = known & ~(np.fmax(data.Rfi_Prob, data.Ratio_RFI) > np.float32(0.2))
        assert len(read(path)) == clean.sum() < known.sum() == len(read(path, keep_flagged=True))
