"""Gaussian readings that stand in for rows which are not Gaussian."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.rows.places import NO_PLACES, PlaceIndex
from scalefuse.store.rows import Rows


@dataclass(frozen=True, eq=False)
class Working:
    index: PlaceIndex
    """Of the rows' names."""
    latent: Floats
    error_variance: Floats
    span: tuple[float, float] = (np.inf, -np.inf)
    """The least limit that readings lie below, and the greatest that they lie above."""

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.latent.tobytes() + self.error_variance.tobytes()).hexdigest()

    def put_into(self, rows: Rows, number: Ints | None = None) -> Rows:
        """`number` is each row's in the index, if that is known."""
        number = self.index.find(rows.names) if number is None else number
        if not len(own := np.flatnonzero(number >= 0)):
            return rows
        latent, variance = rows.latent.copy(), rows.error_variance.copy()
        latent[own], variance[own] = self.latent[number[own]], self.error_variance[number[own]]
        return replace(rows, latent=latent, error_variance=variance)


AS_READ = Working(NO_PLACES, np.empty(0), np.empty(0))
