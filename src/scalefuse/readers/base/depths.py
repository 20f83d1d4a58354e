"""Choose among sensors at several depths."""

from collections.abc import Sequence

import numpy as np

from scalefuse.arrays import Bools
from scalefuse.errors import InputError
from scalefuse.readers.base.options import SourceOptions, depth_range

_SURFACE_LAYER = 0.11


def at_depth(
    layers: Sequence[tuple[float, float]], options: SourceOptions, stations: Sequence[str] = ()
) -> Bools:
    """Which sensors to read, given the top and bottom of each in metres.

    Without a choice: each station's shallowest, unless that lies below both the surface layer
    and the shallowest of all.
    """
    top, bottom = np.array(layers, float).reshape(-1, 2).T
    middle = (top + bottom) / 2
    if options.depth is None:
        least: dict[str, float] = {}
        stations = stations or [""] * len(top)
        for station, depth in zip(stations, middle, strict=True):
            least[station] = min(depth, least.get(station, np.inf))
        is_shallowest = middle <= np.array([least[station] for station in stations]) + 0.002
        return is_shallowest & (top <= max(_SURFACE_LAYER, top.min(initial=np.inf) + 0.002))
    upper, lower = depth_range(options.depth)
    slack = max(0.002, 0.02 * lower)  # 2 inches pass for 5 cm, and 40 for 1 m
    if upper == lower:
        chosen = (top - slack <= upper) & (upper <= bottom + slack)
    else:
        chosen = (middle >= upper - slack) & (middle <= lower + slack)
    if len(chosen) and not chosen.any():
        depths = ", ".join(depth_label(*layer) for layer in sorted(set(layers)))
        raise InputError(f"no sensor is at that depth. Set depth to one of: {depths}.")
    return chosen


def depth_label(top: float, bottom: float) -> str:
    return f"{top * 100:g} cm" if top == bottom else f"{top * 100:g}-{bottom * 100:g} cm"
