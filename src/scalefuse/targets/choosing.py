"""The targets that `upscale`, `eof`, `downscale` and basin totals take, however they are given."""

from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
import shapely

from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, LONLAT, crs_text, is_geographic, reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.named_grids import grid_name, named_grid
from scalefuse.geometry.resolution import grid_of_resolution, in_degrees, part_within
from scalefuse.readers.base.crs_rules import XY_IN_METRES, default_beside
from scalefuse.readers.base.detect import data_files, split_name
from scalefuse.readers.base.options import CovariateOptions, TargetOptions
from scalefuse.readers.rasters.raster_files import grid_of, open_raster
from scalefuse.readers.tables.targets import Sites, read_sites
from scalefuse.targets.footprints import crs_of_shapes, of_shapes, one_box


def choose_target(
    at: Any,
    resolution: str | None,
    bounds: Bounds | None,
    data: Footprints,
    crs: str,
    **keys: Any,
) -> Sites | Grid | None:
    """What `at` names, or a new grid of the `resolution`; None without either.

    `bounds`, in `crs`, are a new grid's edges or cut one that is given. By default a new or named
    grid reaches round the `data`. A new one lies in `at_crs` if that is given, and on the sphere if
    its resolution is in degrees; so do its bounds. `keys` are those of `read_target`.
    """
    if at is not None and resolution is not None:
        raise InputError("give the targets in one way: at, or a resolution.")
    if at is None and resolution is None:
        return None
    if resolution is not None and keys.get("at_crs") is not None:
        crs = crs_text(keys["at_crs"])
    elif resolution is not None and in_degrees(resolution) and crs != LOCAL:
        crs = crs if is_geographic(crs) else LONLAT
    edges = _round(data, crs) if bounds is None else one_box(bounds, crs)
    if resolution is not None:
        return grid_of_resolution(resolution, edges, crs)
    target = read_target(at, crs, **keys)
    if bounds is None and not (isinstance(at, str) and grid_name(at)):
        return target
    if not isinstance(target, Grid):
        raise InputError("bounds go with a grid or a resolution, not with sites. Remove them.")
    # Data on the outermost edge still need their cell.
    margin = 1e-6 * max(edges[2] - edges[0], edges[3] - edges[1], 1e-3) * (bounds is None)
    west, south, east, north = np.add(edges, margin * np.array([-1, -1, 1, 1])).tolist()
    name = at if isinstance(at, str) else "at"
    return part_within(target, (west, south, east, north), crs, name)


def read_target(
    at: Any,
    crs: str,
    *,
    at_crs: Any = None,
    value: str | None = None,
    default_crs: str | None = None,
    **keys: Any,
) -> Sites | Grid:
    """A grid by name or from a raster; or sites or polygons from a file, a table or Shapely.

    Coordinates that state no system are in `at_crs`, else in `crs`, which is the data's. `value`
    picks one of a raster's variables, `default_crs` is the readers' if the user named the data's,
    and `keys` are those of a job's target.
    """
    if isinstance(at, Sites | Grid):
        return at
    own = None if at_crs is None else crs_text(at_crs)
    default = default_crs or default_beside(crs)
    if isinstance(at, str) and grid_name(at):
        return named_grid(at)
    if hasattr(at, "to_dataframe"):
        return grid_of(at, own, default_crs=default or XY_IN_METRES)
    if (shapes := _sites_of_shapes(at, own, crs, keys)) is not None:
        return shapes
    if hasattr(at, "to_xarray"):
        return read_sites(TargetOptions(path=at, crs=own, **keys), default_crs=default)
    path, name = split_name(fspath(at)) if isinstance(at, str | PathLike) else (at, None)
    options = TargetOptions(path=path, crs=own, **keys)
    kind = data_files(path, options)[0][1]
    if not kind.is_table:
        raster = CovariateOptions(
            path=path, value=name or value, crs=own, storage_options=options.storage_options
        )
        return open_raster(raster, default_crs=default or XY_IN_METRES).grid
    options = TargetOptions(path=at, crs=own, **keys)
    if kind.name == "geojson" and own is None and not is_geographic(crs):
        return _geojson_beside(options, crs)
    return read_sites(options, default_crs=default)


def _geojson_beside(options: TargetOptions, crs: str) -> Sites:
    """GeoJSON means degrees, but people save their own metres in it too."""
    in_metres = options.model_copy(update={"crs": crs})
    if crs == LOCAL:
        return read_sites(in_metres)
    try:
        return read_sites(options)
    except InputError:
        return read_sites(in_metres)


def _sites_of_shapes(at: Any, own: str | None, crs: str, keys: dict[str, Any]) -> Sites | None:
    """From `Footprints`, Shapely objects, or GeoPandas' columns of them; else None."""
    table, shapes = pd.DataFrame(), getattr(at, "geometry", at)
    if isinstance(at, Footprints):
        places = at
    elif isinstance(shapes, str | pd.DataFrame) or not np.any(shapely.is_geometry(shapes)):
        return None
    else:
        places = of_shapes(at, own or crs_of_shapes(at) or crs)
        if isinstance(at, pd.DataFrame):
            table = pd.DataFrame(at.drop(columns=shapes.name)).reset_index(drop=True)
    if not len(table.columns):
        table = pd.DataFrame({"id": np.arange(len(places)) + 1})
    # The readers find the names, times and numbers among the other columns.
    located = table.assign(centre_x=0.0, centre_y=0.0)
    centres: dict[str, Any] = {"x_column": "centre_x", "y_column": "centre_y", "crs": LOCAL}
    options = TargetOptions(path=located, **centres, **keys)
    sites = read_sites(options.model_copy(update={"support": None}))
    places = places if options.support is None else options.support.around(places)
    return replace(sites, table=table, footprints=places)


def _round(data: Footprints, crs: str) -> Bounds:
    x, y = reproject(data.x, data.y, data.crs, crs)
    if is_geographic(crs) and np.ptp(x % 360) < np.ptp(x) - 1:  # over the date line
        x = x % 360
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())
