"""Sets that are the same but for a shift in time. Records without gaps have few others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.fusion.rows.places import place_keys
from scalefuse.geometry.supports import offsets_of
from scalefuse.kernels.search.distinct import hash_patterns
from scalefuse.store.rows import MILLISECONDS_PER_DAY, Rows


@dataclass(frozen=True)
class Repeats:
    """Sets of one pattern have one covariance, under parameters that are steady."""

    pattern: Ints
    """Of each set."""
    order: Ints
    starts: Ints
    """Pattern i has the sets `order[starts[i]:starts[i + 1]]`."""

    @classmethod
    def of(cls, rows: Rows, members: Ints) -> Self:
        """Each row of `members` ends on the set's own, and may have -1 for padding."""
        time, span = _milliseconds(rows.days), _milliseconds(rows.last_days - rows.first_days)
        marks = hash_columns(place_keys(rows), span, rows.error_variance, *rows.gaps.T) + time
        factors, hashes = hash_columns(np.arange(members.shape[1])) | 1, np.empty(len(members), int)
        hash_patterns(marks, time, members, factors, hashes)
        pattern = pd.factorize(hashes)[0]
        return cls(pattern, np.argsort(pattern, kind="stable"), offsets_of(np.bincount(pattern)))

    @classmethod
    def none_among(cls, sets: int) -> Self:
        return cls(np.arange(sets), np.arange(sets), np.arange(sets + 1))

    @property
    def first(self) -> Ints:
        """Of each pattern's sets."""
        return self.order[self.starts[:-1]]

    @property
    def counts(self) -> Ints:
        return np.diff(self.starts)


def _milliseconds(days: Floats) -> Ints:
    return np.rint(days * MILLISECONDS_PER_DAY).astype(np.int64)
