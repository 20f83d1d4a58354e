"""Fuse stations and satellite footprints, and predict at any scale with uncertainty."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scalefuse.errors import InputError
    from scalefuse.fusion.fitted import FittedModel
    from scalefuse.fusion.spec import Covariance, Covariate, Domain, Model, Source, Variable
    from scalefuse.fusion.targets import Target
    from scalefuse.job.api import fit, load, run

__all__ = [
    "Covariance",
    "Covariate",
    "Domain",
    "FittedModel",
    "InputError",
    "Model",
    "Source",
    "Target",
    "Variable",
    "fit",
    "load",
    "run",
]

_MODULES = ("errors", "fusion.spec", "fusion.targets", "fusion.fitted", "job.api")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once."""
    if name in __all__:
        for module in (import_module(f"{__name__}.{path}") for path in _MODULES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
