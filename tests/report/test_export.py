import json

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from scalefuse.geometry.grid import Grid
from scalefuse.location import Location
from scalefuse.targets.maps import MapWriter

TIMES = np.array(["2020-03-01", "2020-03-02T06:00"], "M8[ns]")
GRIDS = {
    "projected": Grid("EPSG:5070", 1e5 + 3e3 * np.arange(301), 2e6 + 2e3 * np.arange(281)),
    "north first": Grid("EPSG:6933", 1e5 + 9e3 * np.arange(5), 2e6 - 9e3 * np.arange(4)),
    "degrees": Grid("EPSG:4326", -156 + 0.1 * np.arange(6), 19 + 0.25 * np.arange(4)),
}


def write_map(path, grid, times=TIMES):
    """Each cell's value tells its row, column and time."""
    leading = {} if times is None else {"time": times}
    writer = MapWriter.create(
        Location.of(path),
        grid,
        {"estimate": {"units": "m3 m-3"}, "sd": {}},
        leading=leading,
        chunks=(1, 100, 100)[-2 - len(leading) :],
        attributes={},
    )
    values = np.arange(np.prod(writer.shape), dtype=float).reshape(writer.shape)
    values[..., 0, 0] = np.nan
    writer.write((slice(None),), {"estimate": values, "sd": -values})
    writer.finish()
    return values


@pytest.mark.parametrize("suffix", ["tif", "nc"])
@pytest.mark.parametrize("name", GRIDS)
def test_gdal_finds_every_value_at_its_place(cli, tmp_path, name, suffix):
    grid, out = GRIDS[name], tmp_path / f"new/map.{suffix}"
    values = write_map(tmp_path / "map.zarr", grid)
    assert cli("export", tmp_path / "map.zarr", "--out", out).status == 0
    with rasterio.open(out if suffix == "tif" else f"netcdf:{out}:estimate") as raster:
        assert pyproj.CRS(raster.crs).equals(grid.crs, ignore_axis_order=True)
        assert tuple(raster.bounds) == pytest.approx(grid.bounds)
        cells = grid.footprints()
        rows, columns = rasterio.transform.rowcol(raster.transform, cells.x, cells.y)
        np.testing.assert_array_equal(raster.read()[:, rows, columns], values.reshape(2, -1))
        assert np.isnan(raster.nodata)
        if suffix == "tif":
            assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            assert raster.descriptions == ("estimate 2020-03-01", "estimate 2020-03-02T06:00:00")
    if suffix == "nc":
        with xr.open_dataset(out) as saved:
            assert (saved.time.values == TIMES).all() and saved.estimate.units == "m3 m-3"
            np.testing.assert_array_equal(saved.sd, -values)


def test_a_choice_of_variables_and_time(cli, tmp_path):
    values = write_map(tmp_path / "map.zarr", GRIDS["north first"])
    options = ("--value", "sd", "--value", "estimate", "--time", "2020-03-02")
    assert cli("export", tmp_path / "map.zarr", "--out", tmp_path / "m.tif", *options).status == 0
    with rasterio.open(tmp_path / "m.tif") as raster:
        np.testing.assert_array_equal(raster.read(), [-values[1], values[1]])


def test_a_spatial_map_in_local_metres_goes_to_a_url(cli, tmp_path):
    values = write_map(tmp_path / "map.zarr", Grid("local", np.arange(4.0), np.arange(3.0)), None)
    assert cli("export", tmp_path / "map.zarr", "--out", "memory://exports/m.tif").status == 0
    (tmp_path / "copy.tif").write_bytes(Location.of("memory://exports/m.tif").read_bytes())
    with rasterio.open(tmp_path / "copy.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), values[::-1])


def test_refusals_keep_the_earlier_file(cli, tmp_path):
    write_map(tmp_path / "uneven.zarr", Grid("EPSG:4326", np.array([0.0, 1, 2, 5]), np.arange(3.0)))
    (tmp_path / "m.tif").write_text("earlier")
    for name, out, options, named in [
        ("uneven.zarr", "m.tif", (), "evenly spaced"),
        ("uneven.zarr", "m.bmp", (), ".nc, .tif or .png"),
        ("uneven.zarr", "m.tif", ("--value", "std"), "Did you mean 'sd'"),
        ("uneven.zarr", "m.tif", ("--time", "2021"), "2020-03-01"),
        ("absent.zarr", "m.tif", (), "not a finished map"),
    ]:
        outcome = cli("export", tmp_path / name, "--out", tmp_path / out, *options)
        assert outcome.status == 2 and named in outcome.err
    assert (tmp_path / "m.tif").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.tif", "uneven.zarr"]


def test_nested_attributes_reach_netcdf_as_json(cli, tmp_path):
    write_map(tmp_path / "map.zarr", next(iter(GRIDS.values())))
    root = json.loads((tmp_path / "map.zarr/zarr.json").read_text())
    root["attributes"] |= {"slopes": {"ndvi": 0.5}, "pooled": True}
    (tmp_path / "map.zarr/zarr.json").write_text(json.dumps(root))
    assert cli("export", tmp_path / "map.zarr", "--out", tmp_path / "map.nc").status == 0
    assert json.loads(xr.load_dataset(tmp_path / "map.nc").attrs["slopes"]) == {"ndvi": 0.5}


def test_the_last_layer_needs_no_date(cli, tmp_path):
    values = write_map(tmp_path / "map.zarr", GRIDS["degrees"])
    out = tmp_path / "today.nc"
    assert cli("export", tmp_path / "map.zarr", "--out", out, "--time", "last").status == 0
    with xr.open_dataset(out) as found:
        np.testing.assert_array_equal(found.estimate, values[-1:])


@pytest.mark.parametrize("name", GRIDS)
def test_a_picture_has_the_last_layer_and_its_boundaries_in_place(cli, tmp_path, monkeypatch, name):
    from scalefuse.report import pictures

    grid, drawn, save = GRIDS[name], [], pictures.save_figure
    monkeypatch.setattr(pictures, "save_figure", lambda f, out: drawn.append(f) or save(f, out))
    values, (west, south, east, north) = write_map(tmp_path / "map.zarr", grid), grid.bounds
    to_degrees = pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True).transform
    ends = [(west + share * (east - west), south + 0.25 * (north - south)) for share in (0.1, 0.6)]
    lines = [[to_degrees(*end) for end in ends], [(10, -60), (20, -70)]]
    coast, out = tmp_path / "coast.geojson", tmp_path / "today.png"
    coast.write_text(json.dumps({"type": "MultiLineString", "coordinates": lines}))
    assert cli("export", tmp_path / "map.zarr", "--out", out, "--boundaries", coast).status == 0
    mesh, outlines = drawn[0].axes[0].collections
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), values[-1])
    (line,) = outlines.get_segments()
    np.testing.assert_allclose(line[[0, -1]], [[10, 75], [60, 75]], atol=1e-3)
    assert drawn[0].get_suptitle() == "2020-03-02 06:00" and out.read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["map.png", "--time", "2020-03"], "shows one time"),
        (["map.png", "--value", "anomaly"], "anomaly"),
        (["map.png", "--boundaries", "sites.csv"], "no lines or polygons"),
        (["map.tif", "--boundaries", "sites.csv"], "drawn on a picture"),
    ],
)
def test_a_picture_that_cannot_be_drawn_is_refused(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    write_map(tmp_path / "map.zarr", GRIDS["degrees"])
    (tmp_path / "sites.csv").write_text("lon,lat\n1,2\n")
    outcome = cli("export", "map.zarr", "--out", *words)
    assert outcome.status == 2 and cause in outcome.err


@pytest.mark.parametrize(
    ("side", "words", "has_coast"),
    [(3, [], True), (3, ["none"], False), (1.7, [], False), (1.7, ["coast"], True)],
)
def test_a_wide_picture_has_the_coast(cli, tmp_path, monkeypatch, side, words, has_coast):
    from scalefuse.report import pictures

    drawn, edges = [], np.linspace(0, side, 4)
    monkeypatch.setattr(pictures, "save_figure", lambda figure, _: drawn.append(figure))
    write_map(tmp_path / "map.zarr", Grid("EPSG:4326", -156.2 + edges, 18.8 + edges))
    options = [f"--boundaries={word}" for word in words]
    assert cli("export", tmp_path / "map.zarr", "--out", tmp_path / "m.png", *options).status == 0
    lines = drawn[0].axes[0].collections[1].get_segments()
    assert bool(lines) == has_coast
    if has_coast:
        x, y = np.vstack(lines).T * side / 100
        south_point = -156.2 + x[y.argmax()], 18.8 + side - y.max()
        assert south_point == pytest.approx((-155.68, 18.91), abs=0.07)  # of Hawaii
