"""Points and polygons in vector files, and across the date line."""

import json
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pyogrio.raw
import pyproj
import pytest
import shapely

import scalefuse as sf
from scalefuse.geometry.date_line import narrowest_span
from scalefuse.job.fingerprints import of_files
from scalefuse.readers import TargetOptions, read_sites

UTM = "EPSG:32614"
BASINS = shapely.box([600_000, 610_000], 4_000_000, [605_000, 620_000], 4_010_000)


def write(path, shapes, crs=UTM, layer=None, **columns):
    columns = {name: np.array(cells) for name, cells in columns.items()}
    if path.suffix == ".parquet":
        described = {"encoding": "WKB", "crs": pyproj.CRS(crs).to_json_dict()}
        geo = json.dumps({"primary_column": "shape", "columns": {"shape": described}})
        table = pa.table(columns | {"shape": shapely.to_wkb(shapes)})
        pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": geo}), path)
    elif path.suffix == ".csv":
        cells = [[f'"SRID={crs[5:]};{shape.wkt}"' for shape in shapes], *columns.values()]
        rows = [["WKT", *columns], *zip(*cells, strict=True)]
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    else:
        fields = [c.astype(object) if c.dtype.kind == "U" else c for c in columns.values()]
        kind = {"geometry_type": shapes[0].geom_type, "crs": crs, "layer": layer}
        pyogrio.raw.write(path, shapely.to_wkb(shapes), fields, list(columns), **kind)
    return path


def zipped(path):
    with zipfile.ZipFile(path.with_name("download.zip"), "w") as archive:
        for part in path.parent.glob(f"{path.stem}.*"):
            archive.write(part, f"folder/{part.name}")
        archive.writestr("folder/licence.txt", "Free to use.")
    return path.with_name("download.zip")


@pytest.mark.parametrize("name", ["a.shp", "a.shp.zip", "a.gpkg", "a.parquet", "a.csv"])
def test_basins_and_stations_come_back_as_written(read, tmp_path, name):
    path, pack = tmp_path / name.removesuffix(".zip"), zipped if "zip" in name else lambda p: p
    sites = read_sites(TargetOptions(path=pack(write(path, BASINS, name=["Ölbach", "007"]))))
    assert (sites.footprints.crs, sites.site.tolist()) == (UTM, ["Ölbach", "007"])
    assert shapely.equals(sites.footprints.outlines, BASINS).all()
    path.unlink()
    points = shapely.centroid(BASINS)
    found = read(pack(write(path, points, sm=[0.25, -9999.0], date=["2024-06-01"] * 2)))
    assert (found.footprints.x.tolist(), found.value.tolist()) == ([602_500], [0.25])
    assert found.time[0] == np.datetime64("2024-06-01")


def test_a_file_of_well_known_text(save):
    path = save("POLYGON ((0 0, 1 0,\n 1 1, 0 0))\nPOLYGON ((2 2, 4 2, 4 4, 2 2))\n", "basins.txt")
    assert shapely.area(read_sites(TargetOptions(path=path)).footprints.outlines).tolist() == [
        0.5,
        2,
    ]


def test_a_geopackage_of_several_layers_needs_a_choice(tmp_path):
    write(tmp_path / "a.gpkg", BASINS, layer="basins")
    path = write(tmp_path / "a.gpkg", BASINS[:1], layer="lakes")
    with pytest.raises(sf.InputError, match="'basins', 'lakes'"):
        read_sites(TargetOptions(path=path))
    assert len(read_sites(TargetOptions(path=path, sheet="lakes"))) == 1


def test_the_other_files_of_a_shapefile_belong_to_it(tmp_path):
    options = TargetOptions(path=write(tmp_path / "a.shp", BASINS, name=["a", "b"]))
    before = of_files([options])
    (tmp_path / "a.prj").write_text(pyproj.CRS("EPSG:32615").to_wkt("WKT1_ESRI"))
    assert of_files([options]) != before
    (tmp_path / "a.shx").unlink()
    with pytest.raises(sf.InputError, match="shx"):
        read_sites(options)


def test_a_real_shapefile_agrees_with_the_table_beside_it(shared):
    archive = shared / "data/delaware/NetworkPoints.zip"
    table = read_sites(TargetOptions(path=archive)).footprints
    shapes = read_sites(
        TargetOptions(path=f"{archive}/de_met_stations.shp", time_column=False)
    ).footprints
    apart = np.hypot(table.x[:, None] - shapes.x, table.y[:, None] - shapes.y).min(axis=1)
    assert np.median(apart) < 1e-3


@pytest.mark.parametrize(
    ("shape", "west", "area"),
    [
        ("POLYGON ((179 0, -179 0, -179 1, 179 1, 179 0))", 179, 2),
        ("POLYGON ((-179 0, -179 1, 179 1, 179 0, -179 0))", 179, 2),
        (
            "POLYGON ((178 0, -178 0, -178 3, 178 3, 178 0), (-179 1, 179 1, 179 2, -179 1))",
            178,
            11,
        ),
        (
            "MULTIPOLYGON (((179 0, 180 0, 180 1, 179 0)), ((-180 0, -179 0, -180 1, -180 0)))",
            179,
            1,
        ),
        ("POLYGON ((359 0, 1 0, 1 1, 359 1, 359 0))", -1, 2),
        ("POLYGON ((-180 0, 180 0, 180 1, -180 1, -180 0))", -180, 360),
        ("POLYGON ((-100 0, 100 0, 100 1, -100 1, -100 0))", -100, 200),
    ],
)
def test_polygons_across_a_seam(save, shape, west, area):
    (outline,) = read_sites(TargetOptions(path=save(shape, "a.wkt"))).footprints.outlines
    assert (outline.bounds[0], outline.area) == (west, area)


def test_the_narrowest_span_of_longitudes():
    assert narrowest_span(*[np.array([-179.0, 178, 179.5])] * 2) == (178, 181)
    assert narrowest_span(*[np.array([-100.0, 20, 60])] * 2) == (-100, 60)
