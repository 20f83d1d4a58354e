"""Points and blocks as nodes in metres: what variograms and kriging measure distances between."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import shapely
from numpy.typing import ArrayLike

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL, is_geographic, positions
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.nodes import make_supports
from scalefuse.geometry.supports import Supports, members_of
from scalefuse.geostat.models import Variogram, is_isotropic

_NODES_PER_AXIS = 8
_METRES_WITH_DEGREES = (
    "plain coordinates are metres and cannot be used with longitudes and latitudes. "
    'If they are degrees, give crs="EPSG:4326".'
)


@dataclass(frozen=True)
class Places:
    """Place i owns nodes `offsets[i]:offsets[i + 1]`. `crs` is where distances are measured."""

    offsets: Ints
    nodes: Floats
    weight: Floats
    crs: str | None = None

    @classmethod
    def of(cls, where: "Where", crs: str | None = None) -> "Places":
        if isinstance(where, Places):
            return where
        if _is_polygons(where):
            where = Footprints.of_polygons(where, crs or LOCAL)
        if isinstance(where, Footprints):
            size = float(np.median(np.maximum(*where.size_in_metres()))) if len(where) else 0.0
            where = make_supports(where, size / _NODES_PER_AXIS or None)
        if isinstance(where, Supports):
            crs = crs or where.crs
            offsets, weight = where.offsets.astype(np.int64), np.array(where.weight, float)
            places = cls(offsets, where.positions(crs), weight, crs)
        else:
            places = _from_coordinates(np.asarray(where, float), crs)
        if not np.isfinite(places.nodes).all():
            raise InputError("some coordinates are missing or lie outside their CRS. Remove them.")
        return places

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def is_point(self) -> Bools:
        return self.counts == 1

    @property
    def centres(self) -> Floats:
        if len(self.nodes) == len(self):
            return self.nodes
        return np.add.reduceat(self.nodes * self.weight[:, None], self.offsets[:-1])

    def take(self, rows: Ints) -> "Places":
        offsets, members = members_of(self.offsets, rows)
        return Places(offsets, self.nodes[members], self.weight[members], self.crs)

    def seen_by(self, structure: Variogram) -> "Places":
        """Stretched across the structure's direction, so that it is isotropic between them."""
        if structure.ratio == 1:
            return self
        turn = np.radians(structure.direction)
        across = np.array([np.cos(turn), -np.sin(turn), 0])
        stretch = np.outer(self.nodes @ across, across) * (1 / structure.ratio - 1)
        return replace(self, nodes=self.nodes + stretch)

    def followed_by(self, other: "Places") -> "Places":
        offsets = np.concatenate([self.offsets, other.offsets[1:] + self.offsets[-1]])
        nodes = np.concatenate([self.nodes, other.nodes])
        return Places(offsets, nodes, np.concatenate([self.weight, other.weight]), self.crs)


Where: TypeAlias = Supports | Footprints | Places | ArrayLike
"""Supports, footprints, Shapely polygons, points (n, 2) or blocks of nodes (n, nodes, 2)."""


def place_pair(
    first: Where, second: Where, crs: str | None, variogram: Variogram | None
) -> tuple[Places, Places]:
    """Both in `crs`, else in the CRS of the first.

    For an anisotropic variogram the sphere is turned until, amid the first, y is north.
    """
    one = Places.of(first, crs)
    other = Places.of(second, one.crs)
    if one.crs is None and other.crs is not None and is_geographic(other.crs):
        raise InputError(_METRES_WITH_DEGREES)
    if one.crs is None or not is_geographic(one.crs) or not variogram or is_isotropic(variogram):
        return one, other
    up = one.nodes.mean(axis=0)
    up, lon = up / np.linalg.norm(up), np.arctan2(up[1], up[0])
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    axes = np.column_stack([east, np.cross(up, east), up])
    one, other = (replace(p, nodes=p.nodes @ axes, crs=None) for p in (one, other))
    return one, other


def _is_polygons(where: object) -> bool:
    is_sequence = isinstance(where, list | tuple | np.ndarray) and getattr(where, "ndim", 1) > 0
    first = next(iter(where), None) if is_sequence else where  # type: ignore[call-overload]
    return isinstance(first, shapely.Polygon | shapely.MultiPolygon)


def per_place(given: ArrayLike, count: int, name: str) -> Floats:
    """Numbers with a row for each of `count` places; one number serves all."""
    try:
        numbers = np.asarray(given, float)
    except ValueError as error:
        cure = "Give numbers; for a reading such as <0.5, half of the limit is usual."
        raise InputError(f"{name}: {error}. {cure}") from None
    if numbers.ndim == 0:
        return np.full(count, float(numbers))
    if len(numbers) != count:
        raise InputError(f"{name} has {len(numbers)} rows for {count} places. Give a row for each.")
    return numbers


def _from_coordinates(metres: Floats, crs: str | None) -> Places:
    """Metres; with a geographic `crs`, longitudes and latitudes."""
    if crs is not None and is_geographic(crs):
        if metres.ndim < 2 or metres.shape[-1] != 2 or (np.abs(metres) > (360, 90)).any():
            raise InputError(
                "with a crs in degrees, give longitudes and latitudes as columns, in that order."
            )
        metres = positions(metres[..., 0], metres[..., 1], crs, crs)
    metres = metres.reshape(-1, 1) if metres.ndim < 2 else metres
    metres = metres[:, None] if metres.ndim == 2 else metres
    if metres.ndim != 3 or not 1 <= metres.shape[2] <= 3 or metres.shape[1] == 0:
        raise InputError(
            "coordinates must have a row for each point and at most 3 columns, such as x and y."
        )
    count, each, axes = metres.shape
    nodes = np.zeros((count * each, 3))
    nodes[:, :axes] = metres.reshape(-1, axes)
    return Places(np.arange(count + 1) * each, nodes, np.full(len(nodes), 1 / each), crs)
