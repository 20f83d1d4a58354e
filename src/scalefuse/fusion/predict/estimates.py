"""What a fit found: the plain record that is stored, described and predicted from."""

from dataclasses import dataclass, field
from typing import Any

from scalefuse.arrays import Floats
from scalefuse.fusion.likelihood.site_offsets import OffsetEstimates
from scalefuse.fusion.model.parameters import Parameters, with_units
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.model.trend import Trend
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.store.observations import ObservationStore


@dataclass(frozen=True, repr=False, eq=False)
class Estimates:
    setup: Setup
    store: ObservationStore
    parameters: Parameters
    trend: Trend
    linear_information: Floats
    metric: Metric
    jitter: float
    log_likelihood: float
    """Of the transformed values, without the transform's Jacobian."""
    observations: int
    """How many it was fitted to."""
    estimated_parameters: int
    """How many were not held fixed."""
    converged: bool
    """Whether the optimiser reached a maximum."""
    iterations: int
    """The optimiser's steps."""
    standard_errors: dict[str, Any]
    """Keyed like `values`, for what was estimated; None on a bound or where not identified."""
    warnings: list[str] = field(default_factory=list)
    """What to know before relying on the fit."""
    site_offsets: OffsetEstimates | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better, among fits to the same transformed values."""
        return 2 * self.estimated_parameters - 2 * self.log_likelihood

    @property
    def values(self) -> dict[str, Any]:
        """The parameters under `sources` and `model`, written as a job would give them."""
        setup = self.setup
        keyed = with_units(
            self.parameters.by_key(list(setup.sources), self.store.description.temporal)
        )
        for name, source in setup.sources.items():
            if not isinstance(source.error_variance, float | str):
                keyed["sources"][name]["error_variance"] = source.error_variance.model_dump()
        chosen = {"structure", "covariance", "coefficients"}
        given = setup.model.model_dump(exclude=chosen, exclude_none=True)
        return keyed | {"model": given | keyed["model"]}
