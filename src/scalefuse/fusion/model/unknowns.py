"""The parameters to estimate, as the vector that the optimiser moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.fusion.model.parameters import (
    MIXING,
    RANGE,
    SMOOTHNESS,
    TIME_RANGE,
    VARIANCE,
    Parameters,
)

_LOGARITHMIC = [VARIANCE, RANGE, TIME_RANGE, SMOOTHNESS]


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

    @cached_property
    def source_columns(self) -> Ints:
        return _places(self.of_sources, int(self.of_components.sum()))

    def select(self, components: Floats, sources: Floats) -> Floats:
        """The vector's entries from tables shaped like the parameters'."""
        return np.concatenate([components[self.of_components], sources[self.of_sources]])

    def to_vector(self, parameters: Parameters) -> Floats:
        table = parameters.components.copy()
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

    def names(self, sources: list[str]) -> list[str]:
        """The job key behind each entry."""
        keys = ["variance", "range", "time_range", "anisotropy", "anisotropy", "smoothness"]
        keys += ["mixing_coefficients"] * self.of_components.shape[1]
        of_source = ["error_variance", "site_variance", "multiplicative_bias"]
        return [
            f"model.covariance[{j + 1}].{keys[k]}" for j, k in np.argwhere(self.of_components)
        ] + [f"sources.{sources[s]}.{of_source[k]}" for s, k in np.argwhere(self.of_sources)]


def _places(free: Bools, first: int) -> Ints:
    return np.where(free, first + np.cumsum(free).reshape(free.shape) - 1, -1)
