"""Which sensors speak for a footprint."""

from dataclasses import replace

import numpy as np
import shapely

from scalefuse.arrays import Floats
from scalefuse.geometry.crs import is_geographic, metres_per_unit, reproject, wrap_longitude
from scalefuse.geometry.footprints import Footprints
from scalefuse.geostat.network import Network
from scalefuse.upscaling.estimator import Setting, Tuning

_ON_THE_EDGE = 1e-4  # metres
_FEWEST_FOR_OWN_VARIOGRAM = 6
_BORROWED_SENSORS = 20


def settle(network: Network, footprint: Footprints, buffer: float, tuning: Tuning) -> Setting:
    """The sensors in one footprint, or within `buffer` metres of it."""
    distance = distance_to(footprint, network.points)
    inside = np.flatnonzero(distance <= buffer + _ON_THE_EDGE)
    setting = Setting(network.take(inside), footprint, tuning)
    if 0 < len(inside) < min(_FEWEST_FOR_OWN_VARIOGRAM, len(network)):
        nearest = np.argsort(distance, kind="stable")[:_BORROWED_SENSORS]
        return replace(setting, wider=network.take(np.sort(nearest)))
    return setting


def distance_to(footprint: Footprints, points: Footprints) -> Floats:
    """Metres from one footprint to each point; 0 inside it."""
    x, y = reproject(points.x, points.y, points.crs, footprint.crs)
    if is_geographic(footprint.crs):
        x = wrap_longitude(x, footprint.x[0] - 180)
    centre = np.array([footprint.x[0], footprint.y[0]])
    metres = np.concatenate(metres_per_unit(footprint.crs, footprint.y))
    offsets = (np.column_stack([x, y]) - centre) * metres
    size = np.concatenate(footprint.size_in_metres())
    if footprint.outlines is not None:
        outline = shapely.transform(footprint.outlines[0], lambda xy: (xy - centre) * metres)
        distance = shapely.distance(outline, shapely.points(offsets))
    elif footprint.shape == "pixel":
        distance = np.linalg.norm(np.maximum(np.abs(offsets) - size / 2, 0), axis=1)
    else:
        distance = np.maximum(np.linalg.norm(offsets, axis=1) - size[0] / 2, 0)
    return np.where(np.isfinite(distance), distance, np.inf)
