"""Coordinate systems. They travel as text: anything that pyproj reads, or "local"."""

from functools import lru_cache

import numpy as np
import pyproj

from scalefuse.arrays import Floats
from scalefuse.errors import InputError

LOCAL = "local"
"""Plain metres that are tied to no place on Earth."""
LONLAT = "EPSG:4326"
EARTH_RADIUS = 6_371_008.8
METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180


@lru_cache(maxsize=64)
def parse_crs(crs: str) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{crs!r:.80} is not a coordinate system. Give a code such as "EPSG:5070", '
            'a PROJ or WKT text, or "local" for plain metres.'
        ) from None


def crs_text(given: object) -> str:
    """Checked text for an EPSG number, a pyproj object or any text that names a system."""
    text = f"EPSG:{given}" if isinstance(given, int) else str(given).strip()
    if text.lower() == LOCAL:
        return LOCAL
    parse_crs(text)
    return text


@lru_cache(maxsize=64)
def is_geographic(crs: str) -> bool:
    return crs != LOCAL and parse_crs(crs).is_geographic


@lru_cache(maxsize=64)
def is_rotated(crs: str) -> bool:
    """Whether its degrees count from another pole than the Earth's."""
    return is_geographic(crs) and parse_crs(crs).is_derived


@lru_cache(maxsize=64)
def short_crs(crs: str) -> str:
    """The EPSG code of a long text, if it has one."""
    if crs == LOCAL or crs.startswith(("LOCAL_CS", "ENGCRS")):
        return LOCAL
    code = parse_crs(crs).to_json_dict().get("id", {})
    if code.get("code") == "CRS84":
        return LONLAT
    return f"EPSG:{code['code']}" if code.get("authority") == "EPSG" else crs


@lru_cache(maxsize=64)
def same_crs(one: str, other: str) -> bool:
    if LOCAL in (one, other) or one == other:
        return one == other
    return parse_crs(one).equals(parse_crs(other), ignore_axis_order=True)


@lru_cache(maxsize=64)
def _metres_per_projected_unit(crs: str) -> float:
    return 1.0 if crs == LOCAL else parse_crs(crs).axis_info[0].unit_conversion_factor


def metres_per_unit(crs: str, y: Floats) -> tuple[Floats, Floats]:
    """Length of one unit of x and of y, at each y."""
    if is_geographic(crs):
        return METRES_PER_DEGREE * np.cos(np.radians(y)), np.full(np.shape(y), METRES_PER_DEGREE)
    factor = np.full(np.shape(y), _metres_per_projected_unit(crs))
    return factor, factor


def crs_units_in(metres: float, crs: str) -> float:
    """For a projected system. Any foot is taken for the kind of foot that it uses."""
    ratio = metres / _metres_per_projected_unit(crs)
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio


def wrap_longitude(lon: Floats, west: float = -180.0) -> Floats:
    """Into [west, west + 360). Longitudes already there keep every bit."""
    return lon - 360.0 * np.floor((lon - west) / 360.0)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)


def reproject(x: Floats, y: Floats, source: str, target: str) -> tuple[Floats, Floats]:
    """Coordinates in `target`; not finite where it does not reach."""
    if same_crs(source, target):
        return x, y
    if LOCAL in (source, target):
        other = parse_crs(target if source == LOCAL else source).name
        raise InputError(
            f'coordinates in "local" metres cannot be combined with {other}. '
            "Give every input its real crs, or make them all local."
        )
    if is_geographic(source):
        x = wrap_longitude(x)
    new_x, new_y = _transformer(source, target).transform(x, y)
    return np.asarray(new_x, float), np.asarray(new_y, float)


def positions(x: Floats, y: Floats, crs: str, domain_crs: str) -> Floats:
    """Metres, shape (n, 3), between which distance is Euclidean.

    A geographic `domain_crs` means chords of the sphere; on a plane the third column is 0.
    """
    x, y = reproject(x, y, crs, domain_crs)
    if not is_geographic(domain_crs):
        return np.stack([x, y, np.zeros_like(x)], axis=-1) * _metres_per_projected_unit(domain_crs)
    with np.errstate(invalid="ignore"):
        lon, lat = np.radians(wrap_longitude(x)), np.radians(y)
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS * np.stack(unit, axis=-1)
