"""Observations from a table: long, or wide with a column for each site."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Floats, Ints, Times
from scalefuse.errors import InputError, listing
from scalefuse.geometry.footprints import Footprints
from scalefuse.readers.files import blaming
from scalefuse.readers.names import find_name, require_name, units_in_name, usual_names
from scalefuse.readers.readings import Readings, concatenate
from scalefuse.readers.request import Request
from scalefuse.readers.table import Table
from scalefuse.readers.table_files import read_table
from scalefuse.readers.table_roles import (
    Roles,
    find_roles,
    require_mostly_numbers,
    row_footprints,
    row_times,
    rows_meeting,
)


@dataclass(frozen=True)
class SiteTable:
    """The coordinates of named sites."""

    table: Table
    footprints: Footprints

    @classmethod
    def of(cls, request: Request) -> "SiteTable":
        own_keys = dict.fromkeys(("format", "sheet", "site_column", "end_column"))
        options = request.options.model_copy(update=own_keys | {"time_column": False})
        table = read_table(options.sites, options)
        with blaming(table.origin):
            return cls(table, row_footprints(table, find_roles(table), request.default_crs))

    def _name_columns(self) -> list[str]:
        usual = usual_names("site", self.table.names)
        return [*usual, *(name for name in self.table.names if name not in usual)]

    def rows_of(self, names: Sequence[str] | Array) -> Ints:
        """The row of each name, or -1, by the column that knows most of them."""
        best = np.full(len(names), -1)
        for plain in (str, str.casefold, _without_leading_zeros):
            for column in self._name_columns():
                known = [plain(cell) for cell in self.table.text(column)]
                first = {name: row for row, name in reversed(list(enumerate(known))) if name}
                rows = np.array([first.get(plain(name), -1) for name in names], int)
                if (rows >= 0).sum() > (best >= 0).sum():
                    best, twins = rows, np.array([first.get(name, -1) for name in known])
                    chosen = column
            if (best >= 0).all():
                break
        if (best >= 0).any():
            self._require_one_place(chosen, twins, best)
        return best

    def rows_for(self, site: Array) -> Ints:
        """The same for a long column of names, of which at least one must be known."""
        codes, distinct = pd.factorize(site)
        rows = self.rows_of(distinct)
        if len(rows) and (rows < 0).all():
            raise InputError(
                f"none of its sites ({listing(distinct[:5])}) is in {self.table.origin}. "
                "Check that table, or set site_column."
            )
        return rows[codes]

    def _require_one_place(self, column: str, first_rows: Ints, used: Ints) -> None:
        x, y = self.footprints.x, self.footprints.y
        moved = np.abs(x - x[first_rows]) + np.abs(y - y[first_rows]) > 0
        if (moved := moved & np.isin(first_rows, used[used >= 0])).any():
            raise InputError(
                f"the site table {self.table.origin} puts {self.table.text(column)[moved][0]!r} "
                "in more than one place. Keep one row for it."
            )

    def name_in(self, file_name: str) -> str:
        """The site that a file is named after."""
        words = PurePosixPath(file_name).name.split(".")[0]
        for column in self._name_columns():
            found = [
                name
                for name in self.table.distinct(column)[0]
                if name and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", words, re.I)
            ]
            if found:
                return str(max(found, key=len))
        raise InputError(
            f"no column, and no part of the file's name, names a site of {self.table.origin}. "
            "Set site_column."
        )


def _without_leading_zeros(name: str) -> str:
    """Spreadsheets turn 007 into 7, in one table and not in the other."""
    return name.lstrip("0") if name.isdigit() else name.casefold()


def table_readings(table: Table, request: Request, sites: SiteTable | None) -> Readings:
    options = request.options
    if options.depth is not None or options.overpass != "both":
        raise InputError(
            "depth and overpass do not apply to a table. Choose its column with value, "
            "or its rows with where, such as where = { depth = 5 }."
        )
    value = find_name(options.value, table.names) if options.value else None
    roles = find_roles(table, besides=value)
    if sites is not None and value is None and roles.site is None:
        names = [name for name in table.names if name not in roles.names]
        if (sites.rows_of(names) >= 0).any():
            return _wide_readings(table, request, sites, roles, names)
    value = value or value_column(table, roles, options.value)
    site = None if roles.site is None else table.text(roles.site)
    return Rows(table, request, roles, sites).readings(value, site)


def value_column(table: Table, roles: Roles, wanted: str | None) -> str:
    if wanted is not None:
        return require_name("column", wanted, table.names)
    others = [name for name in table.names if name not in roles.names]
    candidates = usual_names("value", others) or [n for n in others if table.looks_numeric(n)]
    if len(candidates) != 1:
        raise InputError(
            "say which column holds the values, with value (--value on the command line). "
            f"The columns are {listing(table.names)}."
        )
    return candidates[0]


@dataclass(frozen=True)
class Rows:
    """A table with what all of its value columns share."""

    table: Table
    request: Request
    roles: Roles
    sites: SiteTable | None

    @cached_property
    def _times(self) -> tuple[Times | None, Array | None]:
        return row_times(self.table, self.roles)

    def readings(self, value: str, site: Array | None, site_rows: Ints | None = None) -> Readings:
        """Those in one column, placed by the table itself or by rows of the site table."""
        table, request, sites = self.table, self.request, self.sites
        columns = _numeric_columns(table, request.columns)
        available = [name for name in table.names if name != value]
        written = table.numbers_as_written(value)
        values = table.without_marks(written)
        tests = rows_meeting(table, request.options.filters({}))
        tests["not a number"] = ~require_mostly_numbers(table, value, written)
        tests["no value"] = np.isfinite(values)
        if sites is None:
            footprints = row_footprints(table, self.roles, request.default_crs)
        else:
            if site is None:
                site = np.full(len(table), sites.name_in(table.origin), object)
            rows = sites.rows_for(site) if site_rows is None else site_rows
            footprints, tests["not in the site table"] = sites.footprints.take(rows), rows >= 0
            of_sites = _numeric_columns(sites.table, request.columns)
            columns = {name: column[rows] for name, column in of_sites.items()} | columns
            available += [name for name in sites.table.names if name not in available]
        return Readings(
            footprints,
            values,
            *self._times,
            site=None if site is None else _named_by_place(site, footprints),
            columns=columns,
            units=units_in_name(value),
            available_columns=tuple(available),
            product="table",
            variable=value,
        ).keep_passing(tests)


def _named_by_place(site: Array, footprints: Footprints) -> Array:
    """Rows without a name must not become one sensor."""
    if (unnamed := site == "").any():
        site = site.copy()
        places = zip(footprints.x[unnamed], footprints.y[unnamed], strict=True)
        site[unnamed] = [f"({x}, {y})" for x, y in places]
    return site


def _numeric_columns(table: Table, wanted: Sequence[str]) -> dict[str, Floats]:
    return {name: table.numbers(name) for name in wanted if find_name(name, table.names)}


def _wide_readings(
    table: Table, request: Request, sites: SiteTable, roles: Roles, names: list[str]
) -> Readings:
    known = {name: row for name, row in zip(names, sites.rows_of(names), strict=True) if row >= 0}
    asked = [*request.columns, *request.options.filters({})]
    unknown = [n for n in names if n not in known and not any(find_name(a, [n]) for a in asked)]
    rows, count = Rows(table, request, roles, sites), len(table)
    readings = concatenate(
        [rows.readings(n, np.full(count, n, object), np.full(count, r)) for n, r in known.items()]
    )
    lost = sum(int(np.isfinite(table.numbers(name)).sum()) for name in unknown)
    return replace(
        readings,
        dropped=readings.dropped + Counter({"not in the site table": lost}),
        available_columns=tuple(n for n in readings.available_columns if n not in known),
        product="table with a column for each site",
        variable=request.options.value or "",
        notes=(f"not in the site table: {listing(unknown)}",) if lost else (),
    )
