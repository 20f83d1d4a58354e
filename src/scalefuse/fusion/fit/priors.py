"""Weak priors, which shrink what the data leave uncertain and so let a fit keep every component.

They apply where the fit chooses the structure, to the parameters that the job says nothing of.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Bools, Floats
from scalefuse.fusion.likelihood.evaluation import Evaluation
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.unknowns import Unknowns


@dataclass(frozen=True)
class Priors:
    """Densities of the logarithms of positive parameters; NaN for a parameter that has none."""

    centre: Floats
    """The mode."""
    width: Floats
    """Of a normal density; 0 for a variance, whose sd is exponential (Simpson and others 2017)."""
    is_plain: Bools
    """Where the vector holds a positive parameter itself, and not its logarithm."""
    ties: Floats
    """A row for each two logarithms that are alike: their difference over its sd."""

    @classmethod
    def of(cls, unknowns: Unknowns, typical: p.Parameters, readings_per_place: float) -> Self:
        """`typical` has the starting values, and NaN where there is to be no prior."""
        of_components = np.zeros_like(typical.components)
        of_components[:, p.RANGE] = thresholds.PRIOR_WIDTH_OF_RANGES
        of_components[:, p.TIME_RANGE] = thresholds.PRIOR_WIDTH_OF_TIME_RANGES
        overstated = 1 + ~typical.static[:, None] * readings_per_place / thresholds.TELLING_READINGS
        of_components[:, [p.STRETCH, p.SHEAR]] = (
            thresholds.PRIOR_WIDTH_OF_DIRECTIONS / overstated**0.5
        )
        of_sources = np.zeros_like(typical.sources)
        of_sources[:, p.PATTERN_GAIN] = thresholds.PRIOR_WIDTH_OF_PATTERN_GAINS
        is_plain = np.arange(len(unknowns)) >= unknowns.of_components.sum()
        centre, width = unknowns.to_vector(typical), unknowns.select(of_components, of_sources)
        centre[is_plain] = np.log(centre[is_plain])
        centre[width == 0] += np.log(thresholds.PRIOR_VARIANCE)
        ties = [*_ties_of_ranges(unknowns, typical), *_ties_of_directions(unknowns, typical)]
        return cls(
            centre, width, is_plain, np.reshape(ties, (-1, len(centre)))[:, np.isfinite(centre)]
        )

    @property
    def applies(self) -> Bools:
        return np.isfinite(self.centre)

    def added_to(self, evaluation: Evaluation, vector: Floats) -> Evaluation:
        own = np.flatnonzero(self.applies)
        logarithms, per_unit, is_plain = vector[own], np.ones(len(own)), self.is_plain[own]
        per_unit[is_plain] = 1 / logarithms[is_plain]
        logarithms[is_plain] = np.log(logarithms[is_plain])
        density, slope, curvature = self._of_logarithms(logarithms - self.centre[own])
        found = replace(evaluation, log_likelihood=evaluation.log_likelihood + density)
        if not len(evaluation.gradient):
            return found
        gradient, joint = evaluation.gradient.copy(), evaluation.joint_information.copy()
        information = evaluation.information.copy()
        gradient[own] += slope * per_unit
        for matrix in (information, joint):
            matrix[np.ix_(own, own)] += curvature * np.outer(per_unit, per_unit)
        return replace(found, gradient=gradient, information=information, joint_information=joint)

    def _of_logarithms(self, away: Floats) -> tuple[float, Floats, Floats]:
        """The log density so far from the modes, its gradient, and its curvature."""
        width = self.width[self.applies]
        is_variance, sd = width == 0, np.exp(away / 2)
        normal = np.diag(np.where(is_variance, np.inf, width) ** -2.0) + self.ties.T @ self.ties
        density = is_variance @ (away / 2 - sd) - away @ normal @ away / 2
        # Where this prior holds a small variance up, the likelihood bends by as much as it pushes.
        bend = is_variance * np.maximum(sd / 4, 0.5 - sd / 4)
        return float(density), is_variance * (1 - sd) / 2 - normal @ away, normal + np.diag(bend)


def _ties_of_ranges(unknowns: Unknowns, typical: p.Parameters) -> Iterator[Floats]:
    """Between the range of each lasting pattern and that of its twin among a source's errors.

    A grid shows their sum precisely, and would spend the two ranges on its own shape. That decides
    at which scales the grid is believed, of which only the stations know anything.
    """
    columns = unknowns.component_columns[:, p.RANGE]
    lasts = typical.static & (columns >= 0) & np.isfinite(typical.components[:, p.RANGE])
    owners, each = typical.owners, np.eye(len(unknowns))
    patterns = columns[lasts & (owners == p.PROCESS)]
    for source in range(len(typical.sources)):
        for pattern, error in zip(patterns, columns[lasts & (owners == source)], strict=False):
            yield (each[error] - each[pattern]) / thresholds.PRIOR_WIDTH_BETWEEN_RANGES


def _ties_of_directions(unknowns: Unknowns, typical: p.Parameters) -> Iterator[Floats]:
    """Among the chosen components that change, and among those that last."""
    each, is_chosen = np.eye(len(unknowns)), np.isfinite(typical.components[:, p.STRETCH])
    for column, lasts in product((p.STRETCH, p.SHEAR), (False, True)):
        columns = unknowns.component_columns[is_chosen & (typical.static == lasts), column]
        for one, other in pairwise(columns[columns >= 0]):
            yield (each[one] - each[other]) / thresholds.PRIOR_WIDTH_BETWEEN_DIRECTIONS
