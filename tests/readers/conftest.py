import numpy as np
import pytest
import rasterio
from rasterio.transform import from_origin

from scalefuse.readers import SourceOptions, Window, concatenate, read_source


@pytest.fixture(scope="session")
def read():
    """A whole source as one set of readings."""

    def whole(path, *, window=None, columns=(), **keys):
        options = SourceOptions(path=path, **keys)
        return concatenate(read_source(options, window=window or Window(), columns=columns))

    return whole


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def geotiff(tmp_path):
    """Cells of one degree, from 10 E and 50 N down."""

    def write(name, values, **profile):
        values = np.asarray(values)
        bands = values.reshape(-1, *values.shape[-2:])
        placing = {"crs": "EPSG:4326", "transform": from_origin(10, 50, 1, 1)} | profile
        count, height, width = bands.shape
        with rasterio.open(
            tmp_path / name, "w", "GTiff", width, height, count, dtype=bands.dtype, **placing
        ) as out:
            out.write(bands)
        return tmp_path / name

    return write
