"""Tell each file's format, and pick the data out of folders and archives."""

import re
from collections.abc import Callable
from typing import Any

from scalefuse.errors import InputError, listing
from scalefuse.location import Location
from scalefuse.readers.base.files import InputFile, find_files
from scalefuse.readers.base.format import FORMATS, Format
from scalefuse.readers.base.options import FileOptions

_NOT_READ = {
    b"\x0e\x03\x13\x01": "HDF4 files are not read. Convert it to GeoTIFF or netCDF",
    b"\xd0\xcf\x11\xe0": "old .xls and encrypted workbooks are not read. Save it as .xlsx or CSV",
    b"GRIB": "GRIB files are not read. Convert it to netCDF",
}
_SIDE_FILE = re.compile(r"static_variables|^readme|^headers|lookup|\.stn\.csv$", re.IGNORECASE)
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
    paths: Any,
    options: FileOptions,
    *,
    only_tables: bool = False,
    is_known: Callable[[InputFile], bool] = lambda _: False,
) -> list[tuple[InputFile, Format]]:
    """The files to read with their formats, leaving out the side files of downloads.

    One that `is_known` will not be read, so its name tells its format while all others' do.
    """
    files, stated = find_files(paths, options), FORMATS.get(options.format or "")
    by_name = {file: format_by_name(file) for file in files if not file.named}
    usable = {
        file: kind
        for file, kind in by_name.items()
        if kind and (kind.is_table or not only_tables) and stated in (None, kind)
    }
    usable = {file: kind for file, kind in usable.items() if not kind.is_last_resort} or usable
    # Tables beside a product describe it.
    wanted = {file for file, kind in usable.items() if not kind.is_table} or set(usable)
    if not wanted:
        loose = [f for f in by_name if not _SIDE_FILE.search(f.name)]
        wanted = {f for f in loose if stated or f.suffix in (".txt", ".dat", ".json", "")}
    chosen = [file for file in files if file.named or file in wanted]
    if not chosen:
        raise InputError(
            f"{files[0].location}: no file here is in a format that can be read for this: "
            f"{listing(file.name for file in files)}. Name the file, or give its format."
        )
    if stated:
        return [(file, stated) for file in chosen]
    guessed = {file: by_name.get(file) or format_by_name(file) or FORMATS["csv"] for file in chosen}
    seen = {file: _format_of(file) for file in chosen if not is_known(file)}
    if all(kind is guessed[file] for file, kind in seen.items()):
        return list(guessed.items())
    # Some formats choose among their files, and must then know them all.
    return [(file, seen.get(file) or _format_of(file)) for file in chosen]


def format_by_name(file: InputFile) -> Format | None:
    if file.is_zarr:
        return FORMATS["zarr"]
    if _SIDE_FILE.search(file.name):
        return None
    return next((kind for kind in FORMATS.values() if kind.has_name(file.name)), None)


def _format_of(file: InputFile) -> Format:
    by_name = format_by_name(file)
    if by_name is not None and not by_name.is_often_misnamed:
        return by_name
    head = file.head(1 << 17)
    refuse_what_is_not_data(file, head)
    otherwise = FORMATS["geojson" if file.suffix == ".json" else "csv"]
    return next((kind for kind in FORMATS.values() if kind.has_content(head)), otherwise)


def refuse_what_is_not_data(file: InputFile, head: bytes) -> None:
    if not head:
        raise InputError(f"{file}: the file is empty. Download or save it again.")
    if head[:4] in _NOT_READ:
        raise InputError(f"{file}: {_NOT_READ[head[:4]]}.")
    if _WEB_PAGE.match(head):
        raise InputError(f"{file}: this is a web page, perhaps a login form. Download it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{file}: this is a Git LFS pointer. Fetch the data with `git lfs pull`.")
