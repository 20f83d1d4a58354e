"""Points and blocks as nodes in metres: what variograms and kriging measure distances between."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.geometry.crs import is_geographic
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.nodes import make_supports
from scalefuse.geometry.supports import Supports, members_of

_NODES_PER_AXIS = 8
_METRES_WITH_DEGREES = (
    "plain coordinates are metres and cannot be used with longitudes and latitudes. "
    'Give them as Footprints.of("point", lon, lat, "EPSG:4326").'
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
        if isinstance(where, Footprints):
            size = float(np.median(np.maximum(*where.size_in_metres()))) if len(where) else 0.0
            where = make_supports(where, size / _NODES_PER_AXIS or None)
        if isinstance(where, Supports):
            crs = crs or where.crs
            offsets, weight = where.offsets.astype(np.int64), np.array(where.weight, float)
            places = cls(offsets, where.positions(crs), weight, crs)
        else:
            places = _from_metres(np.asarray(where, float), crs)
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

    def followed_by(self, other: "Places") -> "Places":
        offsets = np.concatenate([self.offsets, other.offsets[1:] + self.offsets[-1]])
        nodes = np.concatenate([self.nodes, other.nodes])
        return Places(offsets, nodes, np.concatenate([self.weight, other.weight]), self.crs)


Where: TypeAlias = Supports | Footprints | Places | ArrayLike
"""Supports, footprints, or plain metres: points (n, 2) or equally weighted blocks (n, nodes, 2)."""


def place_pair(first: Where, second: Where, crs: str | None) -> tuple[Places, Places]:
    """Both in `crs`, else in the CRS of the first."""
    one = Places.of(first, crs)
    other = Places.of(second, one.crs)
    if one.crs is None and other.crs is not None and is_geographic(other.crs):
        raise InputError(_METRES_WITH_DEGREES)
    return one, other


def per_place(given: ArrayLike, count: int, name: str) -> Floats:
    """Numbers with a row for each of `count` places; one number serves all."""
    numbers = np.asarray(given, float)
    if numbers.ndim == 0:
        return np.full(count, float(numbers))
    if len(numbers) != count:
        raise InputError(f"{name} has {len(numbers)} rows for {count} places. Give a row for each.")
    return numbers


def _from_metres(metres: Floats, crs: str | None) -> Places:
    if crs is not None and is_geographic(crs):
        raise InputError(_METRES_WITH_DEGREES)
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
