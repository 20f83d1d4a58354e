"""The distinct places of rows, whatever their times."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.store.rows import DAY, Rows


def place_keys(rows: Rows) -> Ints:
    """The same for rows of one site that have the same footprint, to a millimetre."""
    millimetres = np.rint(np.column_stack([rows.places, rows.size]) * 1e3).astype(np.int64)
    return hash_columns(rows.site, *millimetres.T)


def distinct_places(rows: Rows) -> tuple[Rows, Ints]:
    """A timeless row without noise for each, by ascending `key`; and each given row's place."""
    keys, first, place = np.unique(place_keys(rows), return_index=True, return_inverse=True)
    places, blank = rows.take(first), np.zeros(len(first))
    places.nodes[:, DAY] = places.centre[:, DAY] = 0
    unmeasured: dict[str, Any] = {"value": blank, "latent": blank, "error_variance": blank}
    return replace(places, key=keys, time=0 * places.time, **unmeasured), place


@dataclass(frozen=True)
class PlaceIndex:
    keys: Ints
    """Ascending."""
    numbers: Ints

    @classmethod
    def of(cls, keys: Ints) -> Self:
        order = np.argsort(keys)
        return cls(keys[order], order)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def identity(self) -> bytes:
        return hashlib.sha256(self.keys.tobytes() + self.numbers.tobytes()).digest()

    def find(self, wanted: Ints) -> Ints:
        """The number of each key, or -1."""
        if not len(self):
            return np.full(len(wanted), -1)
        order, numbers = np.argsort(wanted), np.empty(len(wanted), np.int64)
        wanted = wanted[order]  # in a large index, ascending searches stay in the cache
        found = np.minimum(np.searchsorted(self.keys, wanted), len(self) - 1)
        numbers[order] = np.where(self.keys[found] == wanted, self.numbers[found], -1)
        return numbers


NO_PLACES = PlaceIndex.of(np.empty(0, np.int64))
