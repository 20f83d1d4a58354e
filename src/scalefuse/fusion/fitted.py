"""A fitted model."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from scalefuse.arrays import Floats
from scalefuse.fusion.metric import Metric
from scalefuse.fusion.parameters import Parameters, with_units
from scalefuse.fusion.site_offsets import OffsetEstimates
from scalefuse.fusion.spec import Setup
from scalefuse.fusion.trend import Trend
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore

if TYPE_CHECKING:
    import xarray as xr

    from scalefuse.fusion.targets import Target

ENGINE_STATE = (
    "setup", "store", "parameters", "trend", "linear_information", "metric", "jitter",
    "site_offsets",
)  # fmt: skip
"""Fields for the other packages of scalefuse. The manual leaves them out, and they may change."""


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel:
    """The parameters, how well they are known, and the observations to predict from."""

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
        keyed = with_units(self.parameters.by_key(setup, self.store.description["temporal"]))
        for name, source in setup.sources.items():
            if not isinstance(source.error_variance, float | str):
                keyed["sources"][name]["error_variance"] = source.error_variance.model_dump()
        covariance = [
            {"kind": given.kind} | fitted
            for given, fitted in zip(
                setup.model.covariance, keyed["model"]["covariance"], strict=True
            )
        ]
        given = setup.model.model_dump(exclude={"covariance", "coefficients"}, exclude_none=True)
        return keyed | {"model": given | keyed["model"] | {"covariance": covariance}}

    def __repr__(self) -> str:
        from scalefuse.fusion.readable import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from scalefuse.fusion.readable import as_html

        return as_html(self)

    def save(
        self, folder: "str | os.PathLike[str]", *, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write `model.json` and `observations.zarr`, which `scalefuse.load` reads."""
        from scalefuse.fusion.model_file import write_model

        location = Location.of(folder, storage_options)
        self.store.copy_to(location / "observations.zarr")
        write_model(self, location / "model.json")

    def predict(self, target: "Target") -> "xr.Dataset":
        """`estimate`, `sd`, `lower`, `upper`, `latent_mean` and `latent_sd`, lazily."""
        from scalefuse.fusion.lazy import lazy_prediction
        from scalefuse.fusion.predictor import Predictor
        from scalefuse.fusion.targets import check_target, resolve_target

        check_target(target, self.setup)
        return lazy_prediction(
            resolve_target(target, self.setup, self.store), Predictor.of(self), self.setup.variable
        )
