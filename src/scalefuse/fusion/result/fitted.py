"""A fitted model."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.reach import beyond_reach
from scalefuse.fusion.predict.targets import Target, check_target, resolve_target
from scalefuse.fusion.result.model_file import write_model
from scalefuse.fusion.result.summary import as_html, as_text
from scalefuse.location import Location
from scalefuse.progress import log

if TYPE_CHECKING:
    import xarray as xr

ENGINE_STATE = (
    "setup", "store", "parameters", "trend", "linear_information", "metric", "jitter",
    "lasting", "tile_size", "stations",
)  # fmt: skip
"""Fields for the other packages of scalefuse. The manual leaves them out, and they may change."""


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel(Estimates):
    """The parameters, how well they are known, and the observations to predict from."""

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def save(
        self, folder: "str | os.PathLike[str]", *, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write `model.json` and `observations.zarr`, which `scalefuse.load` reads."""
        location = Location.of(folder, storage_options)
        self.store.copy_to(location / "observations.zarr")
        write_model(self, location / "model.json")

    def predict(self, target: Target) -> "xr.Dataset":
        """`estimate`, `sd`, `site_sd`, `lower`, `upper`, `latent_mean` and `latent_sd`, lazily."""
        from scalefuse.fusion.predict.lazy import lazy_prediction

        check_target(target, self.setup)
        resolved = resolve_target(target, self.setup, self.store)
        for warning in beyond_reach(resolved, self):
            log.warning("the target: %s", warning)
        return lazy_prediction(resolved, Predictor.of(self), self.setup.variable)


def fitted_model(estimates: Estimates) -> FittedModel:
    return FittedModel(**vars(estimates))
