"""What people type in Python for a target."""

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import shapely

from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.targets import Target, names_a_grid
from scalefuse.geometry.resolution import in_degrees
from scalefuse.geometry.units import parse_length

PLACE_KEYS = frozenset({"resolution", "like", "path"})
_AXES = ("lon", "lat", "x", "y")
_RASTER_ENDINGS = (".tif", ".tiff", ".nc", ".nc4", ".h5", ".zarr")


def target_of(given: Any, keys: Mapping[str, Any], setup: Setup) -> Target:
    """A `Target`, or what stands for one, with further keys. `time` is both start and end."""
    keys = dict(keys)
    for key in keys.keys() & {"time", "start", "end"}:
        if hasattr(keys[key], "dims"):  # as from `raster.time[0]`
            keys[key] = keys[key].to_numpy()[()]
    if axes := [axis for axis in _AXES if axis in keys]:
        if given is not None:
            raise InputError(f"give a target or {' and '.join(axes)}, not both.")
        given = _points({axis: keys.pop(axis) for axis in axes})
    if "time" in keys:
        if keys.keys() & {"start", "end"} or np.ndim(keys["time"]):
            raise InputError("time is a single day or moment. For a period, give start and end.")
        keys["start"] = keys["end"] = keys.pop("time")
    if given is None and not keys.keys() & PLACE_KEYS:
        raise InputError(
            'say where to predict: give a table of sites, resolution="5 km", or like= with a '
            "raster or the name of a gridded source."
        )
    if _are_shapes(given):
        given = {
            "path": pd.DataFrame({"geometry": np.array(given, object).ravel()}),
            "crs": setup.crs,
        }
    elif not isinstance(given, Target | dict | None):
        given = {_key_for(given, setup): given}
    return Target.from_given(given, keys)


def _points(coordinates: dict[str, Any]) -> pd.DataFrame:
    columns = {axis: np.ravel(values) for axis, values in coordinates.items()}
    if tuple(columns) not in (_AXES[:2], _AXES[2:]) or len(set(map(len, columns.values()))) > 1:
        raise InputError("give lon and lat, or x and y, with as many numbers in each.")
    return pd.DataFrame(columns)


def _are_shapes(given: Any) -> bool:
    """Bare Shapely objects, which state no coordinate system."""
    is_plain = isinstance(given, shapely.Geometry | list | tuple | np.ndarray)
    return is_plain and all(isinstance(s, shapely.Geometry) for s in np.array(given, object).flat)


def _is_raster(given: Any) -> bool:
    if isinstance(given, str | PathLike):
        return PurePath(given).suffix.lower() in _RASTER_ENDINGS
    return hasattr(given, "to_dataframe") and len(given.sizes) > 1


def _key_for(given: Any, setup: Setup) -> str:
    if _is_raster(given) or names_a_grid(given, setup):
        return "like"
    with suppress(InputError):
        if isinstance(given, str) and (in_degrees(given) or parse_length(given)):
            return "resolution"
    return "path"
