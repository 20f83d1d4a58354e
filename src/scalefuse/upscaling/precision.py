"""The sensors' precision, as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.geostat.network import Network
from scalefuse.geostat.sums import Contents, Roster
from scalefuse.readers import Readings
from scalefuse.upscaling.estimator import ERROR_VARIANCE

Precision = float | str | Mapping[str, float] | None
"""One number for all sensors, the name of a column, or a number for each class."""


@dataclass(frozen=True)
class StatedErrors:
    precision: Precision
    squared: bool
    labels: list[str]
    """The column of classes, if any."""
    usual: Floats | float = np.nan
    """For rows that state no class: the sensor's only one."""

    @classmethod
    def of(cls, error_sd: Precision, error_variance: Precision, class_column: str | None) -> Self:
        if error_sd is not None and error_variance is not None:
            raise InputError("give error_sd or error_variance, not both.")
        precision = error_variance if error_sd is None else error_sd
        if isinstance(precision, Mapping) != (class_column is not None):
            raise InputError("class_column and an error_sd for each class go together. Give both.")
        return cls(precision, error_sd is None, [] if class_column is None else [class_column])

    @property
    def columns(self) -> list[str]:
        return [self.precision] if isinstance(self.precision, str) else []

    def require_columns(self, readings: Readings) -> None:
        for name in {*self.columns, *self.labels} - readings.columns.keys():
            unknown = unknown_name("column", name, readings.available_columns)
            raise InputError(f"the sensors' error: {unknown}")

    def as_numbers(self, readings: Readings) -> Readings:
        """With each class replaced by its error."""
        if not (isinstance(self.precision, Mapping) and readings.labels):
            return readings
        ((column, labels),) = readings.labels.items()
        known = {str(name).strip().casefold(): number for name, number in self.precision.items()}
        which, classes = pd.factorize(labels)
        if unknown := sorted(name for name in classes if name and name.casefold() not in known):
            raise InputError(f"no error is given for the classes {listing(unknown)}. Add them.")
        errors = np.array([known.get(name.casefold(), np.nan) for name in classes], float)
        return replace(readings, columns={column: errors[which]})

    def by_sensor(self, roster: Roster, pieces: Sequence[Contents]) -> Self:
        if not self.labels:
            return self
        least, most = np.full((2, len(roster.blank)), np.nan)
        for piece, numbers in zip(pieces, roster.numbers, strict=True):
            if piece.columns:
                np.fmin.at(least, numbers, piece.extremes[0, 0])
                np.fmax.at(most, numbers, piece.extremes[1, 0])
        return replace(self, usual=np.where(least == most, least, np.nan))

    def on(self, network: Network) -> Network:
        """With the variance of each reading's error as its only column."""
        if self.precision is None:
            return network
        stated: Floats | float
        if isinstance(self.precision, str | Mapping):
            (stated,) = network.columns.values()
            stated = np.where(np.isnan(stated), self.usual, stated)
        else:
            stated = self.precision
        present = np.isfinite(network.values)
        errors = np.where(present, stated, np.nan)
        faulty = (present & ~(np.isfinite(errors) & (errors >= 0))).any(axis=0)
        if faulty.any():
            raise InputError(
                f"{network.origin}: the stated error is missing or negative for "
                f"{listing(network.names[faulty])}. Give one, 0 or more, for every reading."
            )
        return replace(network, columns={ERROR_VARIANCE: errors if self.squared else errors**2})
