"""The mean of the observations, and its linear coefficients, which are profiled out."""

from dataclasses import dataclass, replace

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model.parameters import GAIN, Parameters
from scalefuse.store.rows import Rows

_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Trend:
    """Which linear parameters are estimated: the coefficients, then some additive biases."""

    standard: Floats
    """The mean terms' means, then their standard deviations."""
    fits_coefficients: bool
    biased_sources: tuple[int, ...]
    scaled_sources: tuple[int, ...]
    """Those whose multiplicative bias is estimated."""

    @property
    def coefficient_count(self) -> int:
        return (self.standard.shape[1] + 1) * self.fits_coefficients

    def __len__(self) -> int:
        return self.coefficient_count + len(self.biased_sources)

    def mean(self, rows: Rows, parameters: Parameters) -> Floats:
        gain = parameters.sources[rows.source, GAIN]
        return gain * _process_mean(rows, parameters) + parameters.additive_biases[rows.source]

    def design(self, rows: Rows, parameters: Parameters) -> Floats:
        """How the mean changes with each linear parameter."""
        scaled = self._terms(rows) * parameters.sources[rows.source, GAIN, None]
        biased = rows.source[:, None] == np.array(self.biased_sources)
        return np.hstack([scaled, biased])

    def columns(self, rows: Rows, parameters: Parameters, *, with_gains: bool = False) -> Floats:
        """The residual and the design; `with_gains`, per scaled source its own mean and terms."""
        columns = [rows.latent - self.mean(rows, parameters), self.design(rows, parameters)]
        for source in self.scaled_sources if with_gains else ():
            own = np.column_stack([_process_mean(rows, parameters), self._terms(rows)])
            columns.append(own * (rows.source == source)[:, None])
        return np.ascontiguousarray(np.column_stack(columns))

    def mean_by_gains(self, step: Floats) -> Floats:
        """Combinations of `columns` that give the mean's derivative by each gain, after `step`."""
        own = np.concatenate([[1.0], step[: self.coefficient_count]])[:, None]
        per_source = np.kron(np.eye(len(self.scaled_sources)), own)
        return np.vstack([np.zeros((1 + len(self), len(self.scaled_sources))), per_source])

    def moved(self, parameters: Parameters, step: Floats) -> Parameters:
        coefficients, biases = parameters.coefficients.copy(), parameters.additive_biases.copy()
        if self.fits_coefficients:
            slopes = step[1 : self.coefficient_count] / self.standard[1]
            coefficients += np.concatenate([[step[0] - slopes @ self.standard[0]], slopes])
        biases[list(self.biased_sources)] += step[self.coefficient_count :]
        return replace(parameters, coefficients=coefficients, additive_biases=biases)

    def _terms(self, rows: Rows) -> Floats:
        if not self.fits_coefficients:
            return np.empty((len(rows), 0))
        return np.column_stack(
            [np.ones(len(rows)), (rows.terms - self.standard[0]) / self.standard[1]]
        )


def _process_mean(rows: Rows, parameters: Parameters) -> Floats:
    return parameters.coefficients[0] + rows.terms @ parameters.coefficients[1:]


def invert_information(information: Floats) -> tuple[Floats, Floats]:
    """A generalised inverse, and as columns the directions that the data say nothing about."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known, vectors = values > _RANK_TOLERANCE, vectors / scale[:, None]
    unknown = vectors[:, ~known] / np.linalg.norm(vectors[:, ~known], axis=0)
    return (vectors[:, known] / values[known]) @ vectors[:, known].T, unknown
