"""GeoTIFF and BIL rasters, as a variable for each band."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalefuse.arrays import Array
from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL
from scalefuse.geometry.grid import Grid
from scalefuse.readers.arrays.containers import ArrayFormat
from scalefuse.readers.arrays.variables import FileVariable, Group
from scalefuse.readers.base.detect import refuse_what_is_not_data
from scalefuse.readers.base.files import InputFile, damaged
from scalefuse.readers.text.times import time_in_name

_UNDECLARED_FILL = -9999


@dataclass(frozen=True)
class _Bands:
    dataset: Any
    bands: int | list[int]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        import rasterio.windows

        dataset = self.dataset
        window = rasterio.windows.Window.from_slices(*index[-2:], *dataset.shape)
        bands = self.bands if isinstance(self.bands, int) else self.bands[index[0]]
        values = dataset.read(bands, window=window)
        if rasterio.enums.MaskFlags.per_dataset in dataset.mask_flag_enums[0]:
            return np.where(dataset.read_masks(bands, window=window) > 0, values, np.nan)
        return values


def open_geotiff(file: InputFile, stack: ExitStack) -> list[Group]:
    dataset = _open(file, stack)
    if dataset.driver == "EHdr":
        needed = (
            dataset.count * dataset.height * dataset.width * np.dtype(dataset.dtypes[0]).itemsize
        )
        if file.size < needed:
            raise damaged(file, f"it has {file.size:,} of {needed:,} bytes")
    labels = [label or "" for label in dataset.descriptions]
    dates = [time_in_name(label) for label in labels]
    if dataset.count > 1 and all(dates) and len(set(dates)) == len(dates):
        times = np.array([date[0] for date in dates if date])
        variables = [
            _variable(dataset, "band_1", list(dataset.indexes)),
            FileVariable("time", ("time",), times.shape, times.dtype, {}, times),
        ]
    else:
        named = all(labels) and len(set(labels)) == len(labels)
        names = labels if named else [f"band_{band}" for band in dataset.indexes]
        variables = [_variable(dataset, name, band) for band, name in enumerate(names, 1)]
    return [Group(file.name, {v.name: v for v in variables}, dataset.tags(), grid=_grid(dataset))]


def _open(file: InputFile, stack: ExitStack) -> Any:
    import rasterio.errors

    # Naming the driver keeps GDAL from following a file that only poses as a raster.
    driver = "EHdr" if file.suffix == ".bil" else "GTiff"
    if driver == "GTiff":
        refuse_what_is_not_data(file, file.head(512))
    location, opener = file.location, None
    if file.is_gzipped or (file.member and driver == "GTiff" and not location.is_local):
        path = stack.enter_context(rasterio.MemoryFile(file.read_bytes())).name
    elif file.member:  # GDAL finds the side files in the zip
        archive = location.url
        if not location.is_local:
            archive = stack.enter_context(rasterio.MemoryFile(location.read_bytes())).name
        path = f"/vsizip/{{{archive}}}/{file.member}"
    elif location.is_local:
        path = location.url
    else:
        opener, path = location.filesystem()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return stack.enter_context(rasterio.open(path, driver=driver, opener=opener))


def _variable(dataset: Any, name: str, bands: int | list[int]) -> FileVariable:
    place = (bands if isinstance(bands, int) else bands[0]) - 1
    tags = dataset.tags() | dataset.tags(place + 1)
    attrs = {key: tags[key] for key in ("scale_factor", "add_offset", "units") if key in tags}
    if (dataset.scales[place], dataset.offsets[place]) != (1, 0):
        attrs |= {"scale_factor": dataset.scales[place], "add_offset": dataset.offsets[place]}
    if dataset.units[place]:
        attrs["units"] = dataset.units[place]
    nodata = dataset.nodatavals[place]
    attrs["_FillValue"] = float(_UNDECLARED_FILL if nodata is None else nodata)
    layers = () if isinstance(bands, int) else (len(bands),)
    dims = ("time", "y", "x")[-2 - len(layers) :]
    dtype = np.dtype(dataset.dtypes[place])
    chunks = (1,) * len(layers) + dataset.block_shapes[place]
    return FileVariable(
        name, dims, layers + dataset.shape, dtype, attrs, _Bands(dataset, bands), chunks
    )


def _grid(dataset: Any) -> Grid:
    transform = dataset.transform
    if transform.is_identity and not dataset.crs:
        raise InputError("it has no georeferencing. Export it with its coordinates.")
    if transform.b or transform.d:
        raise InputError("its grid is rotated. Make it north-up, for example with gdalwarp.")
    crs = dataset.crs.to_wkt() if dataset.crs else ""
    if crs.startswith("LOCAL_CS"):
        crs = LOCAL
    elif crs and (code := dataset.crs.to_epsg(confidence_threshold=100)):
        crs = f"EPSG:{code}"
    x_edges = transform.c + transform.a * np.arange(dataset.width + 1)
    y_edges = transform.f + transform.e * np.arange(dataset.height + 1)
    # Rounded as rioxarray rounds them.
    y = np.arange(dataset.height) * transform.e + (transform.e / 2 + transform.f)
    x = np.arange(dataset.width) * transform.a + (transform.a / 2 + transform.c)
    return Grid(crs, x_edges, y_edges, labels=(y, x))


GEOTIFF = ArrayFormat(
    name="geotiff",
    aliases=("tif", "tiff", "bil"),
    suffixes=(".tif", ".tiff", ".bil"),
    signature=rb"II[*+]\x00|MM\x00[*+]",
    is_one_layer=True,
    keys=(),
    read=open_geotiff,
)
