"""Tell each file's format, and pick the data out of folders and archives."""

import re
from collections.abc import Collection
from typing import Any

from scalefuse.errors import InputError, listing
from scalefuse.location import Location
from scalefuse.readers.base.files import InputFile, find_files
from scalefuse.readers.base.options import FileOptions

TABLE_FORMATS = ("csv", "excel", "parquet", "geojson")
ARRAY_FORMATS = ("netcdf", "zarr", "geotiff")

_BY_SUFFIX = {
    ".stm": "ismn", ".nc": "netcdf", ".nc4": "netcdf", ".h5": "netcdf", ".hdf5": "netcdf",
    ".he5": "netcdf", ".cdf": "netcdf", ".tif": "geotiff", ".tiff": "geotiff", ".bil": "geotiff",
    ".csv": "csv", ".tsv": "csv", ".xlsx": "excel", ".xlsm": "excel", ".parquet": "parquet",
    ".pq": "parquet", ".geojson": "geojson",
}  # fmt: skip
_BY_CONTENT = {
    b"\x89HDF": "netcdf", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf", b"CDF\x05": "netcdf",
    b"II*\0": "geotiff", b"MM\0*": "geotiff", b"II+\0": "geotiff", b"MM\0+": "geotiff",
    b"PAR1": "parquet", b"PK\x03\x04": "excel",
}  # fmt: skip
_NOT_READ = {
    b"\x0e\x03\x13\x01": "HDF4 files are not read. Convert it to GeoTIFF or netCDF",
    b"\xd0\xcf\x11\xe0": "old .xls and encrypted workbooks are not read. Save it as .xlsx or CSV",
    b"\0\0\x27\x0a": "shapefiles are not read. Convert it to GeoJSON",
    b"GRIB": "GRIB files are not read. Convert it to netCDF",
}
_SIDE_FILE = re.compile(r"static_variables|^readme|^headers|lookup|\.stn\.csv$", re.IGNORECASE)
_USCRN_LINE = re.compile(rb"\s*\d{5} +\d{8} +\S+( +\S+){25} *[\r\n]")
_ISMN_LINES = re.compile(rb"[^\r\n,;]+( +-?\d+\.\d+){3}[^\r\n]*\s+\d{4}/\d\d/\d\d \d\d:\d\d ")
_SCAN_COLUMN = re.compile(rb"SMS\.I-\d+:|Soil Moisture Percent +-\d+in")
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)


def split_name(text: str) -> tuple[str, str | None]:
    """PATH:NAME. The colons of a drive, a URL's scheme and its port belong to the path."""
    head = re.match(r"[A-Za-z]:[/\\]|.*://[^/]*|", text)
    assert head is not None
    path, colon, name = text[head.end() :].rpartition(":")
    if not colon or ("://" not in text and Location.of(text).exists()):
        return text, None
    return head[0] + path, name or None


def data_files(
    paths: Any, options: FileOptions, formats: Collection[str] | None = None
) -> list[tuple[InputFile, str]]:
    """The files to read with their formats, leaving out the side files of downloads."""
    files = find_files(paths, options)
    by_name = {file: _format_by_name(file) for file in files if not file.named}
    usable = {f: kind for f, kind in by_name.items() if kind and kind in (formats or (kind,))}
    if options.format:
        usable = {file: kind for file, kind in usable.items() if kind == options.format}
    if set(usable.values()) - set(TABLE_FORMATS):  # tables beside a product describe it
        usable = {file: kind for file, kind in usable.items() if kind not in TABLE_FORMATS}
    if not usable:
        loose = [f for f in by_name if not _SIDE_FILE.search(f.name)]
        plain = [f for f in loose if options.format or f.suffix in (".txt", ".dat", ".json", "")]
        usable = dict.fromkeys(plain, "csv")
    chosen = [file for file in files if file.named or file in usable]
    if not chosen:
        raise InputError(
            f"{files[0].location}: no file here is in a format that can be read for this: "
            f"{listing(file.name for file in files)}. Name the file, or give its format."
        )
    return [(file, options.format or _format_of(file, usable.get(file))) for file in chosen]


def _format_by_name(file: InputFile) -> str | None:
    if file.is_zarr:
        return "zarr"
    if file.name.startswith("CRND") and file.suffix == ".txt":
        return "uscrn"
    return None if _SIDE_FILE.search(file.name) else _BY_SUFFIX.get(file.suffix)


def _format_of(file: InputFile, by_name: str | None) -> str:
    by_name = by_name or _format_by_name(file)
    if by_name not in (None, "csv", "excel"):
        return str(by_name)
    head = file.head(1 << 15)
    refuse_what_is_not_data(file, head)
    if head[:4] in _BY_CONTENT:
        return _BY_CONTENT[head[:4]]
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    if _SCAN_COLUMN.search(text):
        return "scan"
    if _ISMN_LINES.match(text):
        return "ismn"
    if _USCRN_LINE.match(text):
        return "uscrn"
    return "geojson" if text.lstrip().startswith(b"{") or file.suffix == ".json" else "csv"


def refuse_what_is_not_data(file: InputFile, head: bytes) -> None:
    if not head:
        raise InputError(f"{file}: the file is empty. Download or save it again.")
    if head[:4] in _NOT_READ:
        raise InputError(f"{file}: {_NOT_READ[head[:4]]}.")
    if _WEB_PAGE.match(head):
        raise InputError(f"{file}: this is a web page, perhaps a login form. Download it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{file}: this is a Git LFS pointer. Fetch the data with `git lfs pull`.")
