"""Read a network, with its sensors' precision."""

from collections.abc import Mapping
from dataclasses import replace
from operator import methodcaller

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.geostat.network import Network
from scalefuse.readers import XY_IN_METRES, Readings, SourceOptions, concatenate, open_source
from scalefuse.upscaling.estimator import ERROR_VARIANCE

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
    labels = [] if class_column is None else [class_column]
    pieces = open_source(options, columns=columns, labels=labels, default_crs=XY_IN_METRES)
    readings = concatenate(runner.map(methodcaller("read"), pieces))
    for name in {*columns, *labels} - readings.columns.keys() - readings.labels.keys():
        unknown = unknown_name("column", name, readings.available_columns)
        raise InputError(f"the sensors' error: {unknown}")
    if isinstance(precision, Mapping):
        readings = _with_class_errors(readings, precision)
    network = Network.from_readings(readings, step, options.path)
    if precision is None:
        return network
    stated: Floats | float
    if isinstance(precision, str):
        stated = network.columns[precision]
    elif isinstance(precision, Mapping):
        stated = _filled_by_sensor(network.columns[labels[0]])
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


def _with_class_errors(readings: Readings, precision: Mapping[str, float]) -> Readings:
    ((column, labels),) = readings.labels.items()
    known = {str(name).strip().casefold(): number for name, number in precision.items()}
    which, classes = pd.factorize(labels)
    if unknown := sorted(name for name in classes if name and name.casefold() not in known):
        raise InputError(f"no error is given for the classes {listing(unknown)}. Add them.")
    errors = np.array([known.get(name.casefold(), np.nan) for name in classes], float)
    return replace(readings, columns={column: errors[which]})


def _filled_by_sensor(errors: Floats) -> Floats:
    """A sensor of one class may state it on only some of its rows."""
    least, most = np.fmin.reduce(errors), np.fmax.reduce(errors)
    return np.where(np.isnan(errors) & (least == most), least, errors)
