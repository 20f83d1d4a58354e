"""Read a network, with its sensors' precision."""

from collections.abc import Mapping
from dataclasses import replace
from operator import methodcaller

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.geometry.crs import LOCAL
from scalefuse.geostat.network import Network
from scalefuse.readers import SourceOptions, concatenate, open_source, read_table
from scalefuse.readers.names import find_name
from scalefuse.readers.request import Request
from scalefuse.readers.table_roles import CrsIsUnknown, find_roles, row_footprints
from scalefuse.readers.table_source import SiteTable
from scalefuse.upscaling.setting import ERROR_VARIANCE

Precision = float | str | Mapping[str, float] | None
"""One number for all sensors, the name of a column, or a number for each class."""


def read_network(
    options: SourceOptions,
    runner: Runner,
    *,
    step: str | None,
    error_sd: Precision,
    error_variance: Precision,
    class_column: str | None,
) -> Network:
    if error_sd is not None and error_variance is not None:
        raise InputError("give error_sd or error_variance, not both.")
    precision = error_variance if error_sd is None else error_sd
    if isinstance(precision, Mapping) != (class_column is not None):
        raise InputError("class_column and an error_sd for each class go together. Give both.")
    columns = [precision] if isinstance(precision, str) else []

    def read(default_crs: str | None) -> Network:
        pieces = open_source(options, columns=columns, default_crs=default_crs)
        readings = concatenate(runner.map(methodcaller("read"), pieces))
        if columns and columns[0] not in readings.columns:
            unknown = unknown_name("column", precision, readings.available_columns)
            raise InputError(f"the sensors' error: {unknown}")
        return Network.from_readings(readings, step, options.path)

    try:
        network = read(None)
    except CrsIsUnknown:
        network = read(LOCAL)
    if precision is None:
        return network
    stated: Floats | float
    if isinstance(precision, str):
        stated = network.columns[precision]
    elif isinstance(precision, Mapping):
        stated = _by_class(precision, _sensor_classes(options, network, str(class_column)))
    else:
        stated = precision
    return _with_errors(network, stated, squared=error_sd is None)


def _with_errors(network: Network, stated: Floats | float, *, squared: bool) -> Network:
    present = np.isfinite(network.values)
    errors = np.where(present, stated, np.nan)
    faulty = (present & ~(np.isfinite(errors) & (errors >= 0))).any(axis=0)
    if faulty.any():
        raise InputError(
            f"{network.origin}: the stated error is missing or negative for "
            f"{listing(network.names[faulty])}. Give one, 0 or more, for every reading."
        )
    return replace(network, columns={ERROR_VARIANCE: errors if squared else errors**2})


def _by_class(precision: Mapping[str, float], classes: Array) -> Floats:
    known = {str(name).strip().casefold(): number for name, number in precision.items()}
    if unknown := sorted({name for name in classes if name.casefold() not in known}):
        raise InputError(f"no error is given for the classes {listing(unknown)}. Add them.")
    return np.array([known[name.casefold()] for name in classes], float)


def _sensor_classes(options: SourceOptions, network: Network, column: str) -> Array:
    """From the site table, or else from the rows of the readings."""
    crs = network.points.crs
    if options.sites is not None:
        sites = SiteTable.of(Request(options, default_crs=crs))
        if find_name(column, sites.table.names):
            return sites.table.text(column)[sites.rows_of(network.names)]
    table = read_table(options.path, options)
    roles = find_roles(table, besides=options.value)
    if roles.site is None or table.is_blank(roles.site).all():
        places = row_footprints(table, roles, crs)
        keys, wanted = places.x + 1j * places.y, network.points.x + 1j * network.points.y
    else:
        keys, wanted = table.text(roles.site), network.names
    rows = pd.DataFrame({"sensor": keys, "kind": table.text(column)}).drop_duplicates()
    rows = rows[rows.kind != ""].drop_duplicates("sensor", keep=False)
    classes = rows.set_index("sensor").kind.reindex(wanted)
    if classes.isna().any():
        raise InputError(
            f"{table.origin}: column {column!r} gives no class, or several, for "
            f"{listing(network.names[classes.isna()])}. Give each sensor a name and one class."
        )
    return classes.to_numpy(object)
