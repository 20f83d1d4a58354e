"""Covariance families, variograms and dense kriging. Names load on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scalefuse.geostat.averages import mean_covariance, mean_semivariance
    from scalefuse.geostat.cokriging import Coregionalization, cokrige, fit_coregionalization
    from scalefuse.geostat.fitting import fit_variogram
    from scalefuse.geostat.indicators import indicator_krige
    from scalefuse.geostat.kriging import Kriged, krige, kriging_weights, leave_one_out
    from scalefuse.geostat.models import Variogram
    from scalefuse.geostat.plots import plot_variogram
    from scalefuse.geostat.sample import SampleVariogram, sample_variogram
    from scalefuse.geostat.simulation import simulate_field, simulate_grid

__all__ = [
    "Coregionalization",
    "Kriged",
    "SampleVariogram",
    "Variogram",
    "cokrige",
    "fit_coregionalization",
    "fit_variogram",
    "indicator_krige",
    "krige",
    "kriging_weights",
    "leave_one_out",
    "mean_covariance",
    "mean_semivariance",
    "plot_variogram",
    "sample_variogram",
    "simulate_field",
    "simulate_grid",
]
_MODULES = (
    "models",
    "averages",
    "sample",
    "fitting",
    "kriging",
    "simulation",
    "indicators",
    "cokriging",
    "plots",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
