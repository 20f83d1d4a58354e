"""Cut a source into pieces that workers read."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.geometry.crs import reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.named_grids import named_grid
from scalefuse.geometry.strays import strays
from scalefuse.location import Location
from scalefuse.readers.arrays.accumulations import is_accumulated
from scalefuse.readers.arrays.array_files import ArrayFile, array_files
from scalefuse.readers.arrays.array_source import FieldReader
from scalefuse.readers.arrays.cells import Centres
from scalefuse.readers.arrays.cf import data_variables
from scalefuse.readers.arrays.containers import NETCDF, ArrayFormat, InMemory
from scalefuse.readers.arrays.fields import Field, find_fields
from scalefuse.readers.arrays.variables import Group, Slab
from scalefuse.readers.base.checks.neighbors import without_wild_values
from scalefuse.readers.base.checks.sample import FILE
from scalefuse.readers.base.detect import data_files
from scalefuse.readers.base.files import InputFile, blaming
from scalefuse.readers.base.format import Format
from scalefuse.readers.base.options import FileOptions, SourceOptions, is_in_memory
from scalefuse.readers.base.readings import Readings, concatenate
from scalefuse.readers.base.request import ReadRequest
from scalefuse.readers.networks.station_format import StationFormat
from scalefuse.readers.tables import table_files
from scalefuse.readers.tables.site_table import SiteTable
from scalefuse.readers.tables.table_files import TableFormat
from scalefuse.readers.tables.table_source import table_readings

_SMALL_ARRAY_BYTES = 4 << 20
_SMALL_TEXT_BYTES = 32 << 20
_GZIP_RATIO = 5
_MOST_FILES_IN_A_PIECE = 100


@dataclass(frozen=True)
class _Item:
    """A file, or a part of one."""

    file: InputFile | InMemory
    kind: Format
    array: ArrayFile | None = None
    part: table_files.Part | None = None
    slab: tuple[int, Slab] | None = None
    """Which of the file's fields, and which block of it."""


@dataclass(frozen=True)
class Piece:
    """A picklable recipe for reading a bounded part of a source, on any worker."""

    items: tuple[_Item, ...]
    request: ReadRequest

    @property
    def files(self) -> list[Any]:
        return [item.file for item in self.items]

    def read_by_file(self) -> list[Readings]:
        """One for each of `files`, with any wild values, and a table's line numbers and blanks."""
        numbered = replace(self, request=replace(self.request, is_archiving=True))
        return numbered._read_each(SiteTable.of(self.request))

    def _read_each(self, sites: SiteTable | None) -> list[Readings]:
        found = []
        for item in self.items:
            with blaming(item.file):
                parts = [self._finish(part, item) for part in self._read(item, sites)]
                found.append(concatenate(parts))
        return _without_strays(found, self.request)

    def read(self) -> Readings:
        sites = SiteTable.of(self.request)
        parts = self._read_each(sites)
        with blaming(self.items[0].file):
            readings = concatenate(parts)
            if self.request.options.drop_wild:
                readings = without_wild_values(readings)
            labels = [name for name in self.request.labels if name not in self.request.columns]
            return readings if sites is None else sites.label(readings, labels)

    def _finish(self, readings: Readings, item: _Item) -> Readings:
        if item.kind.is_table and not (len(readings) or readings.dropped or item.part):
            readings = replace(readings, notes=(*readings.notes, f"{item.file} has no rows"))
        blanks = tuple(map(self.request.finish, readings.blanks))
        readings = replace(self.request.finish(readings), blanks=blanks)
        if not self.request.is_checking:
            return readings
        files = np.full(len(readings), item.file.name or str(item.file), object)
        return replace(readings, labels=readings.labels | {FILE: files})

    def _read(self, item: _Item, sites: SiteTable | None) -> list[Readings]:
        file, request = item.file, self.request
        if item.array is not None:
            with item.array.open() as groups:
                readers = _field_readers(groups, request)
                if item.slab is not None:
                    return [readers[item.slab[0]].read(item.slab[1])]
                return [reader.read(slab) for reader in readers for slab in reader.slabs()]
        if isinstance(file, InMemory):
            table = table_files.table_of_frame(file.data, request.options, str(file))
        elif isinstance(item.kind, StationFormat):
            return [item.kind.read(file, request, sites)]
        else:
            table = table_files.load_table(file, item.kind, request.options, item.part)
        return [table_readings(table, request, sites)]


def _without_strays(parts: list[Readings], request: ReadRequest) -> list[Readings]:
    """The files of a piece are judged together, for each may hold one station."""
    places, crs = [part.footprints for part in parts], parts[0].footprints.crs
    are_others = any(at.crs != crs or at.shape in ("polygon", "pixel", "gaussian") for at in places)
    if request.options.drop_wild is False or are_others:
        return parts
    known = [reproject(at.x, at.y, at.crs, crs) for at in [request.beside] if at is not None]
    x, y = np.hstack([*((at.x, at.y) for at in places), *known])
    found = strays(x, y, crs)
    ends = np.cumsum([0, *map(len, parts)])
    return [
        part.keep_passing({cause: ~rows[start:stop] for cause, rows in found.items()})
        for part, (start, stop) in zip(parts, pairwise(ends), strict=True)
    ]


def _field_readers(groups: list[Group], request: ReadRequest) -> list[FieldReader]:
    fields = find_fields(groups, request.options, request.default_crs)
    return [FieldReader(field, request) for field in fields]


def open_source(
    options: SourceOptions,
    *,
    is_known: Callable[[InputFile, list[InputFile]], bool] = lambda *_: False,
    note: Callable[[InputFile, list[InputFile]], None] = lambda *_: None,
    **how: Any,
) -> list[Piece]:
    """Plan the reading of a source, looking at names and headers only.

    `how` are the fields of a `ReadRequest`. A file that `is_known` is passed over, and `note` is
    told of each, known or not. Both also get the files that it is read with.
    """
    request = ReadRequest(SourceOptions.for_workers(options), **how)
    site_tables = [file for file, _ in _site_files(options)]
    items = _whole_items(options, lambda file: is_known(file, site_tables))

    def is_read(item: _Item) -> bool:
        if isinstance(item.file, InMemory):
            return True
        flags = [item.array.flags[1]] if item.array and item.array.flags else []
        note(item.file, site_tables + flags)
        return not is_known(item.file, site_tables + flags)

    families = (list(alike) for _, alike in groupby(filter(is_read, items), _family))
    return [Piece(tuple(some), request) for alike in families for some in _batches(alike, request)]


def read_source(options: SourceOptions, **how: Any) -> list[Readings]:
    """Read every piece of a source, here and now. `how` is as for `open_source`."""
    return [piece.read() for piece in open_source(options, **how)]


def _whole_items(
    options: SourceOptions, is_known: Callable[[InputFile], bool] = lambda _: False
) -> list[_Item]:
    data: Any = options.path
    if isinstance(data, pd.DataFrame | pd.Series):
        rows = table_files.PART_ROWS
        starts = range(0, max(len(data), 1), rows)
        return [_Item(InMemory(data.iloc[at : at + rows]), table_files.CSV) for at in starts]
    if is_in_memory(data):
        return [_Item(whole := InMemory(data), NETCDF, ArrayFile(whole))]
    files = dict(data_files(data, options, is_known=is_known))
    if options.sites is not None and not is_in_memory(options.sites) and len(files) > 1:
        site_tables = {str(file) for file, _ in _site_files(options)}
        files = {file: kind for file, kind in files.items() if str(file) not in site_tables}
    for network in dict.fromkeys(files.values()):
        if isinstance(network, StationFormat) and network.choose is not None:
            stations = [file for file, kind in files.items() if kind == network]
            with blaming(stations[0].location):
                unwanted = set(stations) - set(network.choose(stations, options))
            files = {file: kind for file, kind in files.items() if file not in unwanted}
    arrays = [(file, kind) for file, kind in files.items() if isinstance(kind, ArrayFormat)]
    others = [_Item(file, k) for file, k in files.items() if not isinstance(k, ArrayFormat)]
    return [_Item(one.file, one.kind, one) for one in array_files(arrays, options.value)] + others


def _family(item: _Item) -> tuple[str, str]:
    """Rasters share a piece only if their names differ in nothing but dates."""
    return item.kind.name, re.sub(r"\d{4}[-_.\dT]*", "", item.file.name) if item.array else ""


def _batches(items: list[_Item], request: ReadRequest) -> Iterator[list[_Item]]:
    """Small files together, and large ones in parts."""
    batch: list[_Item] = []
    # In equal numbers, lest a last station be judged without its network.
    load, most = 0.0, math.ceil(len(items) / math.ceil(len(items) / _MOST_FILES_IN_A_PIECE))
    for item in items:
        share = _share_of_a_piece(item)
        if batch and (load + share > 1 or len(batch) == most):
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
    size = file.size * (_GZIP_RATIO if file.is_gzipped else 1)
    return size / (_SMALL_ARRAY_BYTES if item.kind.is_packed else _SMALL_TEXT_BYTES)


def _parts(item: _Item, request: ReadRequest) -> list[_Item]:
    file = item.file
    if isinstance(file, InputFile) and not file.is_plain:  # each part would unpack all of it
        return [item]
    if item.array is not None:
        parts = []
        with item.array.open() as groups:
            for number, reader in enumerate(_field_readers(groups, request)):
                for slab in reader.slabs():
                    needed = replace(item.array, file=_needed_of(file, reader.field, slab))
                    parts.append(_Item(needed.file, item.kind, needed, slab=(number, slab)))
        return parts
    kind = item.kind
    if isinstance(file, InMemory) or not isinstance(kind, TableFormat) or kind.parts is None:
        return [item]
    return [replace(item, part=part) for part in kind.parts(file, request.options)] or [item]


def _needed_of(file: InputFile | InMemory, field: Field, slab: Slab) -> InputFile | InMemory:
    """An object in memory travels with each piece, so it sheds the other pieces' values."""
    if isinstance(file, InputFile) or is_accumulated(field.variable):  # judged as a whole
        return file
    names = set(data_variables(field.group)) - {field.time.name if field.time else ""}
    return file.cut_to({d: slab[d] for d in slab.keys() - field.group.rearranged}, names)


def _site_files(options: FileOptions) -> list[tuple[InputFile, Format]]:
    sites = getattr(options, "sites", None)
    if sites is None or is_in_memory(sites):
        return []
    return data_files(sites, options.model_copy(update={"format": None}), only_tables=True)


def source_files(options: FileOptions) -> list[Location]:
    """The stored files that a source, covariate or target reads; for a member, its zip."""
    on_disk = options.path is not None and not is_in_memory(options.path)
    files = [*(data_files(options.path, options) if on_disk else ()), *_site_files(options)]
    whole = [one for file, _ in files for one in (file, *file.companions().values())]
    return list(dict.fromkeys(file.location for file in whole))


def source_grid(
    options: SourceOptions, *, default_crs: str | None = None, whole: bool = False
) -> Grid | None:
    """The grid that a source's values lie on; for listed cells, the block that holds them.

    Finding that block reads every file. The `whole` grid needs only the first.
    """
    items, request = _whole_items(options), ReadRequest(options, default_crs=default_crs)
    grid = named_grid(options.support.grid) if options.support and options.support.grid else None
    if items[0].array is None:
        if whole:
            return grid
        parts = read_source(options, default_crs=default_crs) if grid else []
        return grid and _part_holding(grid, [part.footprints for part in parts])
    listed = []
    for array in filter(None, (item.array for item in items)):
        with array.open() as groups:
            field = _field_readers(groups, request)[0].field
            if field.gridded:
                return field.gridded[0]
            centres = Centres.of(field)
            if (grid := grid or centres.grid()) is None or whole:
                return grid
            listed.append(Footprints.of("point", *centres.every(), centres.crs))
    return grid and _part_holding(grid, listed)


def _part_holding(grid: Grid, centres: list[Footprints]) -> Grid | None:
    """The least block of cells that holds all of these."""
    cells = np.hstack([grid.locate(*reproject(c.x, c.y, c.crs, grid.crs)) for c in centres])
    cells = cells[:, cells[0] >= 0]
    if not cells.size:
        return None
    return grid.window(*(slice(int(along.min()), int(along.max()) + 1) for along in cells))
