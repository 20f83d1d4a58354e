"""Reports of the USDA NRCS Soil Climate Analysis Network, which also serve SNOTEL."""

import re
from collections import Counter
from dataclasses import replace
from itertools import compress

import numpy as np

from scalefuse.arrays import Array
from scalefuse.readers.base.depths import at_depth
from scalefuse.readers.base.files import InputFile
from scalefuse.readers.base.format import TEXT_KEYS
from scalefuse.readers.base.readings import Readings, concatenate
from scalefuse.readers.base.request import SCAN_REPORT, VOLUMETRIC, ReadRequest
from scalefuse.readers.networks.station_format import StationFormat
from scalefuse.readers.tables.site_table import SiteTable
from scalefuse.readers.tables.table import Table
from scalefuse.readers.tables.table_files import text_table
from scalefuse.readers.tables.table_roles import NeedsSites, find_roles
from scalefuse.readers.tables.table_source import LocatedTable
from scalefuse.readers.text.names import find_name, require_name

_MOISTURE = re.compile(r"SMS\.I-\d+: ?-?(\d+)|Soil Moisture Percent -(\d+)in")
_NO_COORDINATES = (
    "a SCAN report has no coordinates. Give a table of station ids with lon and lat "
    "as sites (--sites on the command line)."
)
_INCH = 0.0254
_LAST_MINUTE = "23:59"


def read_scan(file: InputFile, request: ReadRequest, sites: SiteTable | None) -> Readings:
    options = request.options
    marks = options.model_copy(update={"missing": (*options.missing, -99.9)})
    table, extra = _without_closing_rows(text_table(file, marks, None))
    roles = find_roles(table)
    notes = [] if options.time_zone else ["times are local standard time; set time_zone for UTC"]
    if sites is None and not roles.place:
        if request.need_coordinates:
            raise NeedsSites(_NO_COORDINATES)
        notes.append(_NO_COORDINATES)
        table = replace(table, outlines=np.full(len(table), None))
    names = _value_columns(table, request)
    station = _stations(table, roles.site, sites)
    site_rows = None if sites is None else sites.rows_for(station)
    rows = LocatedTable(table, request, roles, sites)
    readings = concatenate(
        [rows.readings(n, station + f" {n}" * (len(names) > 1), site_rows) for n in names]
    )
    if _MOISTURE.search(names[0]):
        readings = replace(readings, value=readings.value / 100, units=VOLUMETRIC)
        notes.append(f"percent by volume was divided by 100, to give {VOLUMETRIC}")
    dropped = readings.dropped + Counter({"closing row of a daily report": extra * len(names)})
    return replace(readings, product=SCAN_REPORT, notes=tuple(notes), dropped=dropped)


def _without_closing_rows(table: Table) -> tuple[Table, int]:
    """A daily report can end with a row for 23:59 of a day that it already has."""
    if not find_name("time", table.names):
        return table, 0
    clock = table.text("time")
    closing = (clock == _LAST_MINUTE) & np.isin(clock, ["", _LAST_MINUTE]).all()
    return table.take(~closing), int(closing.sum())


def _value_columns(table: Table, request: ReadRequest) -> list[str]:
    wanted = request.options.value
    if wanted and not find_name(wanted, ["sm", "sms", "soil_moisture"]):
        return [require_name("column", wanted, table.names)]
    found = {name: match for name in table.names if (match := _MOISTURE.search(name))}
    depths = [int(match[1] or match[2]) * _INCH for match in found.values()]
    chosen = at_depth([(depth, depth) for depth in depths], request.options)
    return list(compress(found, chosen)) or [require_name("column", "SMS.I-1:-2", table.names)]


def _stations(table: Table, column: str | None, sites: SiteTable | None) -> Array:
    if column is not None:
        return table.text(column)
    return np.full(len(table), sites.name_in(table.origin) if sites else "", object)


SCAN = StationFormat(
    name="scan",
    text_signature=rb"(?s).*?(SMS\.I-\d+:|Soil Moisture Percent +-\d+(in|cm))",
    keys=("depth", "sites", *TEXT_KEYS),
    read=read_scan,
)
