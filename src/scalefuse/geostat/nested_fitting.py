"""Fits of variogram models with several structures, or to samples in several directions.

The nugget and the variances enter linearly, so only ranges and shapes are searched.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.optimize import least_squares, nnls

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geostat.models import Variogram, exponent_limit
from scalefuse.geostat.sample import SampleVariogram

_LEAST_RATIO = 0.02
_STARTS_REFINED = 4
_BEARINGS_IN_A_SECTOR = (np.arange(7) - 3) / 3.5


def fit_nested(
    samples: Sequence[SampleVariogram],
    shapes: Sequence[Variogram],
    weight: Floats,
    limits: tuple[float, float],
    nugget: float | None,
    range: float | None,
) -> Variogram:
    """A structure like each of `shapes`. With several samples they share one anisotropy."""
    directed, count = len(samples) > 1, len(shapes)
    bearings = {sample.direction % 180 for sample in samples if sample.direction is not None}
    if directed and (len(bearings) < 3 or any(sample.direction is None for sample in samples)):
        raise InputError("anisotropy needs samples in at least 3 directions. Give each its own.")
    if range is not None and count > 1:
        raise InputError("nested structures each have their own range. Give none.")
    observed = np.concatenate([sample.semivariance for sample in samples]) - (nugget or 0)
    unit, root = np.abs(observed).max() or 1.0, np.sqrt(weight / weight.sum())
    powers = [number for number, shape in enumerate(shapes) if shape.kind.endswith("power")]

    def structures(trial: Floats) -> list[Variogram]:
        """`trial` has log ranges, exponents, then the direction and the log ratio."""
        axes: dict[str, Any] = {
            "direction": float(np.degrees(trial[-2]) % 180),
            "ratio": float(np.exp(trial[-1])),
        }
        found = [
            replace(shape, range=range or float(np.exp(log)), **(axes if directed else {}))
            for shape, log in zip(shapes, trial, strict=False)
        ]
        for number, exponent in zip(powers, trial[count:], strict=False):
            found[number] = replace(found[number], exponent=float(exponent))
        return found

    def solve(trial: Floats) -> tuple[Floats, Floats]:
        columns = [np.concatenate([_seen(s, one) for one in samples]) for s in structures(trial)]
        design = np.column_stack([*columns, np.full(len(root), nugget is None)]) * root[:, None]
        sills = nnls(design, observed / unit * root)[0]
        return sills * unit, design @ sills - observed / unit * root

    ends = [np.log(limits)] * count + [
        (0.02, exponent_limit(shapes[n].kind) - 0.02) for n in powers
    ]
    ends += [(-np.inf, np.inf), (np.log(_LEAST_RATIO), 0)] * directed
    scan = np.log(np.geomspace(*limits, count + 7))[1:-1]
    turns = [(turn, -0.7) for turn in np.arange(4) * np.pi / 4] if directed else [()]
    starts = [
        np.array([*logs, *(shapes[n].exponent for n in powers), *axes])
        for logs, axes in product(combinations(scan, count), turns)
    ]
    starts.sort(key=lambda start: np.linalg.norm(solve(start)[1]))
    refined = [
        least_squares(lambda trial: solve(trial)[1], start, bounds=np.array(ends).T, gtol=1e-13)
        for start in starts[:_STARTS_REFINED]
    ]
    best = min(refined, key=lambda result: result.cost).x
    *variances, jump = solve(best)[0].tolist()
    first, *rest = (
        replace(s, variance=v) for s, v in zip(structures(best), variances, strict=True)
    )
    return replace(first, nugget=jump if nugget is None else nugget, plus=tuple(rest))


def _seen(structure: Variogram, sample: SampleVariogram) -> Floats:
    """A directional sample averages over its sector, which makes anisotropy look weaker."""
    if sample.direction is None or structure.ratio == 1:
        return structure.semivariance(sample.distance)
    bearings = sample.direction + sample.tolerance * _BEARINGS_IN_A_SECTOR[:, None]
    return structure.semivariance(sample.distance, direction=bearings).mean(axis=0)
