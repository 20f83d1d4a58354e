"""Learned effects: blocks of columns in the mean, whose coefficients a prior shrinks to nothing.

A block's columns are centred over the observations, and their variances there add up to 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats
from scalefuse.store.records import recorded
from scalefuse.store.rows import DAY, Rows

YEAR = 365.2425
_ROUNDING = 1e-12
"""Of a mean square. A variance below that is none."""

Shape = Literal["line", "classes", "curve", "beyond", "season", "drift"]


@recorded("Axis")
@dataclass(frozen=True)
class Axis:
    """One of the job's terms, in the rows."""

    label: str
    number: int
    first: int
    count: int
    """Of its columns; a class has one for each code but the first."""
    is_class: bool

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.count)

    def known(self, rows: Rows) -> Floats:
        """The share of each row that has a value."""
        return 1 - rows.gaps[:, self.number] if rows.moments.size else np.ones(len(rows))

    def points(self, rows: Rows) -> tuple[Floats, Floats]:
        """Two values in each footprint, and their weights: Gauss's rule for its three moments."""
        known = self.known(rows)
        per_known = 1 / np.maximum(known, _ROUNDING)
        mean = rows.terms[:, self.first] * per_known
        if not rows.moments.size or len(rows.nodes) == len(rows):
            return mean[None], known[None]
        square, cube = rows.moments[:, self.number :: rows.gaps.shape[1]].T[1:] * per_known
        variance = square - mean**2
        sd = np.sqrt(np.where(variance > _ROUNDING * square, variance, 0))
        third = cube - 3 * mean * variance - mean**3
        is_sound = sd**3 > _ROUNDING * np.abs(cube)
        half_skew = np.divide(third, 2 * sd**3, out=np.zeros(len(sd)), where=is_sound)
        root, sides = np.sqrt(1 + half_skew**2), np.array([[-1], [1]])
        return mean + sd * (half_skew + sides * root), known * (1 - sides * half_skew / root) / 2


def axes_of(mean: Sequence[str], classes: Mapping[str, Sequence[object]]) -> list[Axis]:
    axes, first = [], 0
    for number, text in enumerate(mean):
        count = len(classes[text.strip()]) - 1 if text.strip() in classes else 1
        axes.append(Axis(text, number, first, count, text.strip() in classes))
        first += count
    return axes


def known_terms(axes: list[Axis], rows: Rows) -> Floats:
    """The mean terms over the part of each row that has them; NaN if none has."""
    known = np.empty_like(rows.terms)
    for axis in axes:
        known[:, axis.columns] = axis.known(rows)[:, None]
    return rows.terms / np.where(known > _ROUNDING, known, np.nan)


@recorded("Effect")
@dataclass(frozen=True, eq=False)
class Effect:
    """Of a term or of time; on the process, or on the bias of the source that owns it."""

    shape: Shape
    axis: Axis | None
    """None for time."""
    knots: Floats
    """Rising; or the centres of the terms, for a line or classes."""
    table: Floats
    """The columns at the knots, and straight between those; or by unit of each term."""
    owner: int
    sd: float = 1.0
    """Of the prior. The columns are scaled by it, so that their coefficients' is standard."""

    def __len__(self) -> int:
        return self.table.shape[1]

    @property
    def is_linear(self) -> bool:
        return self.shape in ("line", "classes")

    def columns(self, rows: Rows) -> Floats:
        """Averaged over each row's support."""
        if self.axis is None:
            if (rows.first_days == rows.last_days).all():
                which, days = pd.factorize(rows.days)
                return self.at(days).take(which, axis=0)
            weighted = self.at(rows.nodes[:, DAY]) * rows.node_weights[:, None]
            return np.add.reduceat(weighted, rows.offsets[:-1], axis=0)
        if self.is_linear:
            centred = rows.terms[:, self.axis.columns] - np.outer(self.axis.known(rows), self.knots)
            return centred @ (self.table * self.sd)
        values, weights = self.axis.points(rows)
        return (self.at(values) * weights[..., None]).sum(axis=0)

    def at(self, values: Floats) -> Floats:
        """The columns along a last axis. For classes, the values have their indicators there."""
        table = self.table * self.sd
        if self.is_linear:
            return ((values if self.shape == "classes" else values[..., None]) - self.knots) @ table
        values = values % YEAR if self.shape == "season" else values
        values = np.clip(values, self.knots[0], self.knots[-1])
        left = np.searchsorted(self.knots[1:-1], values)
        # From the nearer knot, so that nothing is lost beside one that lies very far off.
        near = left + (self.knots[left + 1] - values < values - self.knots[left])
        slopes = np.diff(table, axis=0) / np.diff(self.knots)[:, None]
        return table[near] + (values - self.knots[near])[..., None] * slopes[left]
