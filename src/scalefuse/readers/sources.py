"""Cut a source into pieces that workers read."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.geometry.crs import reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.named_grids import named_grid
from scalefuse.location import Location
from scalefuse.readers.arrays.array_source import FieldReader
from scalefuse.readers.arrays.cells import Centres
from scalefuse.readers.arrays.cf import data_variables
from scalefuse.readers.arrays.containers import InMemory, open_groups
from scalefuse.readers.arrays.fields import Field, find_fields
from scalefuse.readers.arrays.products import MODIS_QUALITY
from scalefuse.readers.arrays.variables import Slab
from scalefuse.readers.base.detect import ARRAY_FORMATS, TABLE_FORMATS, data_files
from scalefuse.readers.base.files import InputFile, blaming
from scalefuse.readers.base.options import FileOptions, SourceOptions, is_in_memory
from scalefuse.readers.base.readings import Piece, Readings, Window, concatenate
from scalefuse.readers.base.request import ReadRequest
from scalefuse.readers.networks import ismn
from scalefuse.readers.networks.scan import read_scan
from scalefuse.readers.networks.uscrn import read_uscrn
from scalefuse.readers.tables import table_files
from scalefuse.readers.tables.site_table import SiteTable
from scalefuse.readers.tables.table_source import table_readings

_SMALL_ARRAY_BYTES = 4 << 20
_SMALL_TEXT_BYTES = 32 << 20
_GZIP_RATIO = 5
_MOST_FILES_IN_A_PIECE = 100
_EVERYTHING = Window()


@dataclass(frozen=True)
class _Item:
    """A file, or a part of one."""

    file: InputFile | InMemory
    kind: str
    part: table_files.Part | None = None
    slab: tuple[int, Slab] | None = None
    """Which of the file's fields, and which block of it."""
    flags: InputFile | None = None
    """A separate raster of quality flags."""


@dataclass(frozen=True)
class _Items:
    items: tuple[_Item, ...]
    request: ReadRequest

    def read(self) -> Readings:
        sites = None if self.request.options.sites is None else SiteTable.of(self.request)
        parts: list[Readings] = []
        for item in self.items:
            with blaming(item.file):
                parts += [self.request.finish(part) for part in self._read(item, sites)]
        with blaming(self.items[0].file):
            readings = concatenate(parts)
            return readings if sites is None else sites.label(readings, self.request.labels)

    def _read(self, item: _Item, sites: SiteTable | None) -> list[Readings]:
        file, request = item.file, self.request
        if item.kind in ARRAY_FORMATS:
            with ExitStack() as stack:
                readers = _field_readers(item, request, stack)
                if item.slab is not None:
                    return [readers[item.slab[0]].read(item.slab[1])]
                return [reader.read(slab) for reader in readers for slab in reader.slabs()]
        if isinstance(file, InMemory):
            table = table_files.table_of_frame(file.data, request.options, str(file))
        elif item.kind == "ismn":
            return [ismn.read_ismn(file, request)]
        elif item.kind == "uscrn":
            return [read_uscrn(file, request)]
        elif item.kind == "scan":
            return [read_scan(file, request, sites)]
        else:
            table = table_files.load_table(file, item.kind, request.options, item.part)
        return [table_readings(table, request, sites)]


def _field_readers(item: _Item, request: ReadRequest, stack: ExitStack) -> list[FieldReader]:
    groups = stack.enter_context(open_groups(item.file, item.kind))
    if item.flags is not None:
        (flags,) = stack.enter_context(open_groups(item.flags, item.kind))[0].variables.values()
        flags = replace(flags, name=MODIS_QUALITY, attrs={})
        groups = [replace(groups[0], variables=groups[0].variables | {MODIS_QUALITY: flags})]
    fields = find_fields(groups, request.options, request.default_crs)
    return [FieldReader(field, request) for field in fields]


def open_source(
    options: SourceOptions,
    *,
    window: Window = _EVERYTHING,
    columns: Sequence[str] = (),
    labels: Sequence[str] = (),
    default_crs: str | None = None,
    need_coordinates: bool = True,
) -> list[Piece]:
    """Plan the reading of a source, looking at names and headers only.

    `columns` are further numeric columns or variables to return, and `labels` columns of text.
    `default_crs` serves x and y of which neither the file nor the options give the system. Without
    `need_coordinates`, a SCAN report is read even with no site table, and its coordinates are NaN.
    """
    keys = SourceOptions.for_workers(options)
    request = ReadRequest(
        keys, window, tuple(columns), default_crs, need_coordinates, tuple(labels)
    )
    pieces: list[Piece] = []
    for _, alike in groupby(_whole_items(options), _family):
        pieces += [_Items(tuple(batch), request) for batch in _batches(alike, request)]
    return pieces


def read_source(
    options: SourceOptions,
    *,
    window: Window = _EVERYTHING,
    columns: Sequence[str] = (),
    default_crs: str | None = None,
) -> list[Readings]:
    """Read every piece of a source, here and now."""
    pieces = open_source(options, window=window, columns=columns, default_crs=default_crs)
    return [piece.read() for piece in pieces]


def _whole_items(options: SourceOptions) -> list[_Item]:
    data: Any = options.path
    if isinstance(data, pd.DataFrame | pd.Series):
        rows = table_files.PART_ROWS
        starts = range(0, max(len(data), 1), rows)
        return [_Item(InMemory(data.iloc[start : start + rows]), "frame") for start in starts]
    if is_in_memory(data):
        return [_Item(InMemory(data), "netcdf")]
    files = dict(data_files(data, options))
    if options.sites is not None and not is_in_memory(options.sites) and len(files) > 1:
        site_tables = {str(file) for file, _ in _site_files(options)}
        files = {file: kind for file, kind in files.items() if str(file) not in site_tables}
    if stations := [file for file, kind in files.items() if kind == "ismn"]:
        with blaming(stations[0].location):
            unwanted = set(stations) - set(ismn.choose_files(stations, options))
        files = {file: kind for file, kind in files.items() if file not in unwanted}
    flags = {str(file): file for file in files if MODIS_QUALITY in file.name}
    return [
        _Item(file, kind, flags=flags.get(re.sub(r"(Lai|Fpar)_500m", MODIS_QUALITY, str(file))))
        for file, kind in files.items()
        if str(file) not in flags or len(flags) == len(files)
    ]


def _family(item: _Item) -> tuple[str, str]:
    """Rasters share a piece only if their names differ in nothing but dates."""
    is_array = item.kind in ARRAY_FORMATS
    return item.kind, re.sub(r"\d{4}[-_.\dT]*", "", item.file.name) if is_array else ""


def _batches(items: Iterator[_Item], request: ReadRequest) -> Iterator[list[_Item]]:
    """Small files together, and large ones in parts."""
    batch: list[_Item] = []
    load = 0.0
    for item in items:
        share = _share_of_a_piece(item)
        if batch and (load + share > 1 or len(batch) == _MOST_FILES_IN_A_PIECE):
            yield batch
            batch, load = [], 0.0
        if share > 1:
            yield from ([part] for part in _parts(item, request))
        else:
            batch.append(item)
            load += share
    if batch:
        yield batch


def _share_of_a_piece(item: _Item) -> float:
    file = item.file
    if isinstance(file, InMemory) or file.is_zarr:
        return float("inf")
    is_packed = item.kind in (*ARRAY_FORMATS, "parquet", "excel")
    size = file.size * (_GZIP_RATIO if file.is_gzipped else 1)
    return size / (_SMALL_ARRAY_BYTES if is_packed else _SMALL_TEXT_BYTES)


def _parts(item: _Item, request: ReadRequest) -> list[_Item]:
    file = item.file
    if isinstance(file, InputFile) and not file.is_plain:  # each part would unpack all of it
        return [item]
    if item.kind in ARRAY_FORMATS:
        with ExitStack() as stack:
            readers = enumerate(_field_readers(item, request, stack))
            return [
                replace(item, file=_needed_of(file, reader.field, slab), slab=(n, slab))
                for n, reader in readers
                for slab in reader.slabs()
            ]
    if isinstance(file, InMemory):
        return [item]
    parts = table_files.table_parts(file, item.kind, request.options)
    return [replace(item, part=part) for part in parts]


def _needed_of(file: InputFile | InMemory, field: Field, slab: Slab) -> InputFile | InMemory:
    """An object in memory travels with each piece, so it sheds the other pieces' values."""
    if isinstance(file, InputFile):
        return file
    names = set(data_variables(field.group)) - {field.time.name if field.time else ""}
    return file.cut_to(slab, names)


def _site_files(options: FileOptions) -> list[tuple[InputFile, str]]:
    sites = getattr(options, "sites", None)
    if sites is None or is_in_memory(sites):
        return []
    return data_files(sites, options.model_copy(update={"format": None}), TABLE_FORMATS)


def source_files(options: FileOptions) -> list[Location]:
    """The stored files that a source, covariate or target reads; for a member, its zip."""
    on_disk = options.path is not None and not is_in_memory(options.path)
    files = [*(data_files(options.path, options) if on_disk else ()), *_site_files(options)]
    return list(dict.fromkeys(file.location for file, _ in files))


def source_grid(options: SourceOptions, *, default_crs: str | None = None) -> Grid | None:
    """The grid that a source's values lie on; for listed cells, the block that holds them."""
    items, request = _whole_items(options), ReadRequest(options, default_crs=default_crs)
    grid = named_grid(options.support.grid) if options.support and options.support.grid else None
    if items[0].kind not in ARRAY_FORMATS:
        parts = read_source(options, default_crs=default_crs) if grid else []
        return grid and _part_holding(grid, [part.footprints for part in parts])
    listed = []
    for item in items:
        with ExitStack() as stack:
            field = _field_readers(item, request, stack)[0].field
            if field.gridded:
                return field.gridded[0]
            centres = Centres.of(field)
            if (grid := grid or centres.grid()) is None:
                return None
            listed.append(centres.every())
    return grid and _part_holding(grid, listed)


def _part_holding(grid: Grid, centres: list[Footprints]) -> Grid | None:
    """The least block of cells that holds all of these."""
    cells = np.hstack([grid.locate(*reproject(c.x, c.y, c.crs, grid.crs)) for c in centres])
    cells = cells[:, cells[0] >= 0]
    if not cells.size:
        return None
    return grid.window(*(slice(int(along.min()), int(along.max()) + 1) for along in cells))
