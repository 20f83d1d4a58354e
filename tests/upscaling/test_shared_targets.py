"""`upscale`, `eof` and `downscale` take the same targets, and write what the suffix names."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import scalefuse as sf
from scalefuse.downscaling import covariate_downscale
from scalefuse.eof import fit_eof
from scalefuse.upscaling import upscale

UTM, X0, Y0 = "EPSG:32614", 500_000, 4_000_000
AXIS = np.arange(60) * 100.0 + 50
TIMES = pd.date_range("2024-05-01", periods=3)
BOX = shapely.box(X0 + 1200, Y0 + 1200, X0 + 3600, Y0 + 4800)
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
IN_DEGREES = shapely.transform(shapely.segmentize(BOX, 200), TO_DEGREES, interleaved=False)


def truth(x, y, day):
    """A plane, so that the mean over any symmetric place is the value at its centre."""
    return (day + 1) * ((x - X0) + 2 * (y - Y0)) / 1e4


def write_polygon(path, polygon):
    feature = {
        "type": "Feature",
        "properties": {"name": "a"},
        "geometry": polygon.__geo_interface__,
    }
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fine = xr.Dataset(coords={"time": TIMES, "y": Y0 + AXIS, "x": X0 + AXIS})
    field = truth(fine.x, fine.y, fine.time.dt.day - 1).transpose("time", "y", "x").rename("sm")
    field[0].drop_vars("time").assign_attrs(crs=UTM).to_netcdf("fine.nc")
    field.coarsen(x=12, y=12).mean().assign_attrs(crs=UTM).to_netcdf("coarse.nc")
    field.coarsen(x=6, y=6).mean().assign_attrs(crs=UTM).to_netcdf("other.nc")
    field.coarsen(x=3, y=3).mean().to_dataframe().to_csv("net.csv")
    write_polygon(tmp_path / "degrees.geojson", IN_DEGREES)
    write_polygon(tmp_path / "metres.geojson", BOX)
    (tmp_path / "sites.csv").write_text(f"site,x,y\na,{X0 + 2400},{Y0 + 3000}\n")
    commands = {
        "upscale": ("net.csv", "--crs", UTM, "--method", "mean"),
        "eof": ("net.csv", "--crs", UTM, "--method", "regression"),
        "downscale": ("coarse.nc", "--covariate", "fine.nc"),
    }

    def run(command, *options, out, status=0):
        outcome = cli(command, *commands[command], *options, "--out", out, "--workers", 1)
        assert outcome.status == status, outcome.err
        return outcome

    return run


COMMANDS = pytest.mark.parametrize("command", ["upscale", "eof", "downscale"])


@COMMANDS
def test_polygons_and_sites_in_every_table_format(run, command):
    cases = [
        (("--at", "degrees.geojson"), "t.csv", pd.read_csv),
        (("--at", "metres.geojson"), "t.parquet", pd.read_parquet),
        (("--at", "sites.csv", "--support", '{radius="900 m"}'), "t.nc", xr.load_dataset),
    ]
    for options, out, read in cases:
        run(command, *options, out=out)
        assert_allclose(read(out).estimate, truth(X0 + 2400, Y0 + 3000, np.arange(3)), atol=2e-3)
    assert "holds grids" in run(command, *options, out="t.tif", status=2).err
    assert "not written" in run(command, *options, out="t.xlsx", status=2).err


@COMMANDS
def test_grids_in_every_map_format(run, command, tmp_path):
    edges = f"{X0},{Y0},{X0 + 6000},{Y0 + 6000}"
    run(command, "--at", "other.nc", out="m.nc")
    run(command, "--resolution", "600 m", "--bounds", edges, out="m.tif")
    expected = xr.load_dataarray("other.nc").values
    tolerance = {"atol": 1e-6}
    assert_allclose(xr.load_dataset("m.nc").estimate, expected, **tolerance)
    with rasterio.open("m.tif") as raster:
        assert_allclose(raster.read([1, 2, 3])[:, ::-1], expected, **tolerance)
        assert raster.crs.to_epsg() == 32614
    assert not list(tmp_path.glob("*draft*"))
    for options in (("--resolution", "0.01 deg"), ("--at", "EASE2_M01")):
        run(command, *options, out="m.zarr")
        maps = xr.open_zarr("m.zarr").estimate[0]
        back = pyproj.Transformer.from_crs(maps.crs.crs_wkt, UTM, always_xy=True).transform
        x, y = back(*np.meshgrid(*(maps[dim] for dim in maps.dims[::-1])))
        assert_allclose(maps[2:-2, 2:-2], truth(x, y, 0)[2:-2, 2:-2], atol=0.04)


def test_shapely_objects_in_any_crs(run):
    coarse, fine = xr.load_dataarray("coarse.nc"), xr.load_dataarray("fine.nc")
    for where in ({"at": BOX}, {"at": [IN_DEGREES], "at_crs": 4326}):
        for found in (
            upscale("net.csv", crs=UTM, method="mean", **where),
            fit_eof("net.csv", crs=UTM, method="regression", **where).predict(),
            covariate_downscale(coarse, fine, **where).squeeze("site"),
        ):
            assert_allclose(found.estimate, truth(X0 + 2400, Y0 + 3000, np.arange(3)), atol=1e-4)
    point = covariate_downscale(coarse, fine, at=[shapely.Point(X0 + 250, Y0 + 950)])
    assert_allclose(point.estimate[:, 0], truth(X0 + 250, Y0 + 950, np.arange(3)))
    assert point.sd.dims == ("time", "site")


def test_the_eof_map_holds_what_rebuilds_it(run):
    run("eof", "--resolution", "500 m", out="m.zarr")
    maps = xr.open_zarr("m.zarr")
    assert_allclose(maps.spatial_mean + maps.coefficient.dot(maps.pattern), maps.estimate)


def test_basins_in_local_metres(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 400, (40, 2)), columns=["x", "y"])
    source = sf.Source(path=table.assign(value=np.sin(table.x / 70)), crs="local")
    fitted, box = sf.fit({"p": source}, workers=1), shapely.box(0, 0, 200, 175)
    write_polygon(tmp_path / "basin.geojson", box)
    grid = sf.Target(resolution="50 m", bounds=(0, 0, 400, 400))
    one, other = (
        sf.simulate(fitted, grid, draws=3, basins=basins, workers=1).totals
        for basins in (tmp_path / "basin.geojson", [box])
    )
    assert_allclose([one.area_m2, other.area_m2], 200 * 175)
    assert_allclose(one.estimate, other.estimate)


def test_downscale_reads_a_product_as_the_other_commands_do(cli, shared, tmp_path):
    product, dem = shared / "data/hawaii/smap_l3_v8_am", shared / "data/hawaii/bi_dem_250m.tif"
    options = ("--covariate", dem, "--at", "EASE2_M09", "--step", "365 d", "--keep-flagged")
    outcome = cli(
        "downscale", product, *options, "--coefficient", "band_1=0", "--out", tmp_path / "m.zarr"
    )
    assert outcome.status == 0, outcome.err
    maps, values = xr.open_zarr(tmp_path / "m.zarr").estimate, sf.read(product, keep_flagged=True)
    assert values.value.min() < maps.mean() < values.value.max() and maps.sizes["time"] > 1
