"""The scale-transfer toolbox, downwards: fine values that keep coarse means."""

from scalefuse.downscaling.limits import draw_coarse
from scalefuse.downscaling.maps import covariate_downscale, covariate_ensemble
from scalefuse.downscaling.mechanistic import mechanistic_downscale, mechanistic_ensemble
from scalefuse.downscaling.series.cascade import wavelet_cascade
from scalefuse.downscaling.series.pulses import Pulses, pulse_downscale
from scalefuse.downscaling.series.spline import equal_area_spline

__all__ = [
    "Pulses",
    "covariate_downscale",
    "covariate_ensemble",
    "draw_coarse",
    "equal_area_spline",
    "mechanistic_downscale",
    "mechanistic_ensemble",
    "pulse_downscale",
    "wavelet_cascade",
]
