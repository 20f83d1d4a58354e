"""The terms of a fitted relation, and their choice by cross-validation at the coarse scale.

A term is worked out on the fine cells and then averaged, so a curve keeps its shape across scales.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.downscaling.relation import neighbour_steps

_KNOT_QUANTILES = (0.05, 0.275, 0.5, 0.725, 0.95)
_MOST_INTERACTING = 5
_FOLDS = 10
_CELLS_PER_TERM = 5
_LEAST_GAIN = 2.0
"""In standard errors over the folds."""


@dataclass(frozen=True)
class Term:
    """A covariate as it is; with `knots`, one bend of its spline; with `centres`, a product."""

    label: str
    columns: tuple[int, ...]
    knots: tuple[float, ...] = ()
    centres: tuple[float, ...] = ()

    def of(self, covariates: Sequence[Floats]) -> Floats:
        x = covariates[self.columns[0]]
        if self.centres:
            return (x - self.centres[0]) * (covariates[self.columns[1]] - self.centres[1])
        if not self.knots:
            return x
        # A natural cubic spline: straight beyond the last knot, where few cells guide it.
        own, before, last = self.knots
        cubes = [np.maximum((x - knot) / (last - own), 0) ** 3 for knot in self.knots]
        return cubes[0] - cubes[2] - (cubes[1] - cubes[2]) * (last - own) / (last - before)


def straight_terms(names: Sequence[str]) -> tuple[Term, ...]:
    return tuple(Term(name, (number,)) for number, name in enumerate(names))


def candidate_terms(
    names: Sequence[str], classes: Sequence[Sequence[str]], sample: Floats
) -> tuple[tuple[Term, ...], list[set[int]]]:
    """All terms, and the sets of them that may enter together.

    `classes` names the indicators of each categorical map. `sample` has a row for each covariate.
    """
    terms = list(straight_terms(names))
    moves = [{names.index(name) for name in indicators} for indicators in classes]
    numeric = sorted(set(range(len(names))).difference(*moves))
    moves += [{number} for number in numeric]
    for number in numeric if sample.size else ():
        knots = np.unique(np.quantile(sample[number], _KNOT_QUANTILES, method="lower")).tolist()
        bends = [
            Term(f"{names[number]} bend at {knot:.6g}", (number,), (knot, *knots[-2:]))
            for knot in knots[:-2]
        ]
        moves.append({number, *range(len(terms), len(terms) + len(bends))})
        terms += bends
    for i, j in combinations(numeric[:_MOST_INTERACTING] if sample.size else (), 2):
        moves.append({i, j, len(terms)})
        centres = tuple(sample[[i, j]].mean(axis=1).tolist())
        terms.append(Term(f"{names[i]} x {names[j]}", (i, j), centres=centres))
    return tuple(terms), moves


def choose_terms(
    tables: Iterable[Floats], magnitude: Floats, moves: list[set[int]], *, gridded: bool, pool: bool
) -> list[int]:
    """Add terms while they clearly predict strips of cells that the fit has not seen.

    Each time has a table as for `Products.of`. On a grid it is the differences between neighbours
    that are predicted: kriging takes care of broad trends anyway.
    """
    folded = [_by_fold(table, gridded) for table in tables]
    products, counts = (np.array(part) for part in zip(*folded, strict=True))
    if pool:
        products, counts = products.sum(axis=0, keepdims=True), counts.sum(keepdims=True)

    def errors(chosen: set[int]) -> Floats:
        """By fold. A time with too few cells takes the slopes of all times, as in the fit."""
        rows = [*sorted(chosen), len(magnitude)]
        held = products[..., rows, :][..., rows]
        rest = held.sum(axis=1, keepdims=True) - held
        rest[counts < _CELLS_PER_TERM * len(chosen)] = rest.sum(axis=0)
        unit = np.where(magnitude > 0, magnitude, 1)[rows[:-1]]
        inverse = np.linalg.pinv(rest[..., :-1, :-1] / np.outer(unit, unit), 1e-12, hermitian=True)
        slopes = np.einsum("...ij,...j", inverse, rest[..., :-1, -1] / unit) / unit
        to_residual = np.concatenate([-slopes, np.ones((*slopes.shape[:-1], 1))], axis=-1)
        return np.einsum("tfi,tfij,tfj->f", to_residual, held, to_residual)

    chosen: set[int] = set()
    current = errors(chosen)
    rounding = 1e-10 * current.mean()
    while True:
        larger = [chosen | move for move in moves if not move <= chosen]
        trials = [(errors(t), t) for t in larger if _CELLS_PER_TERM * len(t) <= counts.sum()]
        scored = []
        for error, trial in trials:
            # Relative gains, lest one rough strip outweigh the evidence of all the others.
            gain = (current - error) / np.maximum(current + error, np.finfo(float).tiny)
            sure = gain.mean() - _LEAST_GAIN * gain.std(ddof=1) / np.sqrt(_FOLDS)
            if sure > 0 and (current - error).mean() > rounding:
                scored.append((error, trial))
        if not scored:
            return sorted(chosen)
        # The simplest that comes near the best: the rest may still enter on its own merit.
        least = min(error.sum() for error, _ in scored)
        near = least + (current.sum() - least) / 2
        current, chosen = min(
            (pair for pair in scored if pair[0].sum() <= near),
            key=lambda pair: (len(pair[1]), pair[0].sum()),
        )


def _by_fold(table: Floats, gridded: bool) -> tuple[Floats, int]:
    """Sums of products in each strip, and the count of cells."""
    used = np.isfinite(table).all(axis=0)
    if gridded:
        parts = neighbour_steps(table)
    else:
        parts = [table[:, used] - table[:, used].sum(axis=1, keepdims=True) / max(used.sum(), 1)]
    strips = zip(*(np.array_split(part, _FOLDS, axis=1) for part in parts), strict=True)
    return np.array([sum(a @ a.T for a in strip) for strip in strips]), int(used.sum())
