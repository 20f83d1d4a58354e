"""The parameters to estimate, as the vector that the optimiser moves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scalefuse.arrays import Array, Bools, Floats, Ints
from scalefuse.fusion.model.parameter_table import OF_COMPONENTS, OF_SOURCES, Parameter, by_column
from scalefuse.fusion.model.parameters import (
    MIXING,
    RANGE,
    TIME_RANGE,
    VARIANCE,
    Parameters,
)

_LOGARITHMIC = [
    c for parameter in OF_COMPONENTS if parameter.logarithmic for c in parameter.columns
]


@dataclass(frozen=True)
class Unknowns:
    """Components come first in the vector, then sources.

    Positive parameters are logarithms, except the sources' variances, whose best value is often
    0. Mixing coefficients are those of standardised terms.
    """

    template: Parameters
    """Supplies everything that is not in the vector."""
    of_components: Bools
    of_sources: Bools
    mixing_standard: Floats
    """The mixing terms' means, then their standard deviations."""

    def __len__(self) -> int:
        return int(self.of_components.sum() + self.of_sources.sum())

    @cached_property
    def component_columns(self) -> Ints:
        """Each parameter's place in the vector, or -1; always with a column for mixing."""
        columns = _places(self.of_components, 0)
        return np.ascontiguousarray(np.pad(columns, ((0, 0), (0, 1)), constant_values=-1))

    @property
    def amounts(self) -> Floats:
        """Rows that give the logarithm of each free variance, and of it over each range."""
        each, rows = np.eye(len(self)), []
        for variance, *ranges in self.component_columns[:, [VARIANCE, RANGE, TIME_RANGE]]:
            if variance >= 0:
                rows += [each[variance], *(each[variance] - each[n] for n in ranges if n >= 0)]
        return np.reshape(rows, (len(rows), len(self)))

    @cached_property
    def source_columns(self) -> Ints:
        return _places(self.of_sources, int(self.of_components.sum()))

    def select(self, components: Array, sources: Array) -> Array:
        """The vector's entries from tables shaped like the parameters'."""
        return np.concatenate([components[self.of_components], sources[self.of_sources]])

    def to_vector(self, parameters: Parameters) -> Floats:
        table = parameters.components.copy()
        with np.errstate(divide="ignore"):  # a time range may be fixed at 0
            table[:, _LOGARITHMIC] = np.log(table[:, _LOGARITHMIC])
        if table.shape[1] > MIXING:
            mean, deviation = self.mixing_standard
            table[:, MIXING] += table[:, MIXING + 1 :] @ mean
            table[:, MIXING + 1 :] *= deviation
        return self.select(table, parameters.sources)

    def to_parameters(self, vector: Floats) -> Parameters:
        table, sources = np.zeros_like(self.template.components), self.template.sources.copy()
        table[self.of_components], sources[self.of_sources] = np.split(
            vector, [self.of_components.sum()]
        )
        table[:, _LOGARITHMIC] = np.exp(table[:, _LOGARITHMIC])
        if table.shape[1] > MIXING:
            mean, deviation = self.mixing_standard
            table[:, MIXING + 1 :] /= deviation
            table[:, MIXING] -= table[:, MIXING + 1 :] @ mean
        components = np.where(self.of_components, table, self.template.components)
        return replace(self.template, components=components, sources=sources)

    @property
    def parameters(self) -> list[Parameter]:
        """What each entry is."""
        return [
            by_column(table, free.shape[1])[column]
            for table, free in ((OF_COMPONENTS, self.of_components), (OF_SOURCES, self.of_sources))
            for column in np.nonzero(free)[1]
        ]

    def names(self, sources: list[str]) -> list[str]:
        """The job key behind each entry."""
        labels = self.template.labels(sources)
        sections = [labels[j] for j in np.nonzero(self.of_components)[0]]
        sections += [f"sources.{sources[s]}" for s in np.nonzero(self.of_sources)[0]]
        return [f"{s}.{p.key}" for s, p in zip(sections, self.parameters, strict=True)]

    def part(self, components: Bools, of_sources: Bools) -> tuple[Self, Ints]:
        """Those of some components, and some of the sources'; and their places in the vector."""
        free = self.of_components & components[:, None]
        places = np.flatnonzero(self.select(free, of_sources))
        template, of_sources = self.template.only(components), self.of_sources & of_sources
        return type(self)(template, free[components], of_sources, self.mixing_standard), places


def _places(free: Bools, first: int) -> Ints:
    return np.where(free, first + np.cumsum(free).reshape(free.shape) - 1, -1)
