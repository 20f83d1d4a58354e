"""Archives, URLs and damaged files."""

import gzip
import uuid
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from scalefuse.errors import InputError
from scalefuse.readers import SourceOptions

VALUES = np.random.default_rng(0).random((40, 40))
NAMES = ["a.nc", "classic.nc", "a.h5", "a.tif", "a.xlsx", "a.parquet", "a.csv.gz", "a.zip"]


@pytest.fixture
def sample(tmp_path, geotiff):
    def write(name):
        path = tmp_path / name
        grid = xr.DataArray(VALUES, {"lat": np.arange(40.0), "lon": np.arange(40.0)}, name="v")
        frame = grid.to_dataframe().reset_index()
        writers = {
            "a.nc": lambda: grid.to_netcdf(path, encoding={"v": {"zlib": True}}),
            "a.h5": lambda: grid.to_netcdf(path, engine="h5netcdf"),
            "classic.nc": lambda: grid.to_netcdf(path, format="NETCDF3_CLASSIC"),
            "a.tif": lambda: geotiff(name, VALUES, compress="deflate"),
            "a.xlsx": lambda: frame.to_excel(path, index=False),
            "a.parquet": lambda: frame.to_parquet(path),
        }
        writers.get(name, lambda: frame.to_csv(path, index=False))()
        return path

    return write


@pytest.mark.parametrize("name", NAMES)
def test_truncated_files_are_named(read, sample, name):
    path = sample(name)
    content = path.read_bytes()
    for kept in (0, 3, 100, len(content) // 2, len(content) - 200):
        path.write_bytes(content[:kept])
        with pytest.raises(InputError, match=name):
            read(path)


@pytest.mark.parametrize("name", ["a.nc", "a.xlsx", "a.csv.gz", "a.zip"])
def test_corrupt_files_are_named(read, sample, name):
    path = sample(name)
    content = bytearray(path.read_bytes())
    start = len(content) * 3 // 4
    content[start : start + 300] = bytes(300)
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*corrupt"):
        read(path)


@pytest.mark.parametrize("name", NAMES[:-1])
@pytest.mark.parametrize("where", ["url", "zip", "zip at url"])
def test_urls_and_zip_members(read, sample, tmp_path, name, where):
    path = sample(name)
    if "zip" in where:
        with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
            archive.write(path, f"data/{name}")
            archive.writestr(f"__MACOSX/data/._{name}", "junk")
            archive.writestr("Readme.txt", "Thank you")
        path = tmp_path / "all.zip"
    if "url" in where:
        folder = f"memory://{uuid.uuid4().hex}"
        fsspec.filesystem("memory").pipe_file(f"{folder}/{path.name}", path.read_bytes())
        path = f"{folder}/*"
    np.testing.assert_allclose(read(path).value, VALUES.ravel(), rtol=1e-14)


def test_large_archives_are_refused_and_nothing_is_extracted(read, save, tmp_path):
    text = b"lon,lat,v\n" + b"1,2,3\n" * 200_000
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../outside.csv", text)
    for path in (tmp_path / "a.zip", save(gzip.compress(text), "a.csv.gz")):
        with pytest.raises(InputError, match=r"over the limit of 0\.0001 GB.*max_unpacked_gb"):
            read(path, max_unpacked_gb=0.001)
        assert len(read(path)) == 200_000
    assert not list(tmp_path.parent.rglob("outside.csv"))


def test_a_missing_file_suggests_its_neighbour(read, save, tmp_path):
    save("", "stations.csv")
    with pytest.raises(InputError, match=r"Did you mean 'stations\.csv'"):
        read(tmp_path / "station.csv")


def test_credentials_are_never_printed(read):
    options = SourceOptions(path="memory://me:secret@x/a.csv", storage_options={"key": "secret"})
    with pytest.raises(InputError) as raised:
        read(options.path)
    assert "secret" not in f"{options!r} {options} {raised.value}"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"suport": "point"}, "Did you mean 'support'"),
        ({"support": "-3 km"}, "support: .*positive"),
        ({"support": "circle"}, "is not a support"),
        ({"support": {"weight": "cosmic-ray"}}, "needs a radius"),
        ({"depth": 5}, "depth: write a depth"),
        ({"span": "8"}, "span: .*not a duration"),
        ({"time_zone": "CST"}, "names no single time zone"),
        ({"format": "netcfd"}, "Did you mean 'netcdf'"),
        ({"crs": "EPSG:0"}, "not a coordinate system"),
    ],
)
def test_bad_options(keys, message):
    with pytest.raises(InputError, match=message):
        SourceOptions(path=pd.DataFrame(), **keys)


def test_a_damaged_zarr_chunk_is_named(read, tmp_path):
    grid = xr.DataArray(VALUES, {"lat": np.arange(40.0), "lon": np.arange(40.0)}, name="v")
    grid.to_zarr(tmp_path / "a.zarr", consolidated=False)
    (tmp_path / "a.zarr/v/c/0/0").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"a\.zarr.*corrupt"):
        read(tmp_path / "a.zarr")
