"""Turn a sensor network's readings into the mean over a footprint."""

from scalefuse.upscaling.api import upscale
from scalefuse.upscaling.comparison import Comparison, compare_methods

__all__ = ["Comparison", "compare_methods", "upscale"]
