"""Weak priors, which shrink what the data leave uncertain and so let a fit keep every component.

They apply where the fit chooses the structure, to the parameters that the job says nothing of.
"""

from dataclasses import dataclass, replace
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
    """The mode, as the vector has it."""
    width: Floats
    """Of a normal density; 0 for a variance, whose sd is exponential (Simpson and others 2017)."""
    is_plain: Bools
    """Where the vector holds a positive parameter itself, and not its logarithm."""

    @classmethod
    def of(cls, unknowns: Unknowns, typical: p.Parameters) -> Self:
        """`typical` has the modes, and NaN where there is to be no prior."""
        of_components, of_sources = (
            np.zeros_like(typical.components),
            np.zeros_like(typical.sources),
        )
        of_components[:, p.RANGE] = thresholds.PRIOR_WIDTH_OF_RANGES
        of_components[:, p.TIME_RANGE] = thresholds.PRIOR_WIDTH_OF_TIME_RANGES
        of_components[:, [p.STRETCH, p.SHEAR]] = thresholds.PRIOR_WIDTH_OF_DIRECTIONS
        of_sources[:, p.PATTERN_GAIN] = thresholds.PRIOR_WIDTH_OF_PATTERN_GAINS
        is_plain = np.arange(len(unknowns)) >= unknowns.of_components.sum()
        centre, width = unknowns.to_vector(typical), unknowns.select(of_components, of_sources)
        centre[(width == 0) & is_plain] *= thresholds.PRIOR_VARIANCE
        centre[(width == 0) & ~is_plain] += np.log(thresholds.PRIOR_VARIANCE)
        return cls(centre, width, is_plain)

    @property
    def applies(self) -> Bools:
        return np.isfinite(self.centre)

    def added_to(self, evaluation: Evaluation, vector: Floats) -> Evaluation:
        own = np.flatnonzero(self.applies)
        at, centre, is_plain = vector[own], self.centre[own], self.is_plain[own]
        away, per_unit = at - centre, np.ones(len(own))
        away[is_plain], per_unit[is_plain] = (
            np.log(at[is_plain] / centre[is_plain]),
            1 / at[is_plain],
        )
        is_variance, sd = self.width[own] == 0, np.exp(away / 2)
        precision = np.where(is_variance, 1, self.width[own]) ** -2.0
        density = np.where(is_variance, away / 2 - sd, -precision * away**2 / 2)
        slope = np.where(is_variance, (1 - sd) / 2, -precision * away)
        # Where this prior holds a small variance up, the likelihood bends by as much as it pushes.
        curvature = np.where(is_variance, np.maximum(sd / 4, 0.5 - sd / 4), precision)
        gradient = evaluation.gradient.copy()
        information, joint = evaluation.information.copy(), evaluation.joint_information.copy()
        if len(gradient):
            gradient[own] += slope * per_unit
            information[own, own] += curvature * per_unit**2
            joint[own, own] += curvature * per_unit**2
        return replace(
            evaluation,
            log_likelihood=evaluation.log_likelihood + float(density.sum()),
            gradient=gradient,
            information=information,
            joint_information=joint,
        )
