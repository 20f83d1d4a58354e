"""Indicator kriging: probabilities, with no assumption on the distribution."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geostat.fitting import fit_variogram
from scalefuse.geostat.kriging import checked_values, krige
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.places import Places, Where
from scalefuse.geostat.sample import sample_variogram


def indicator_krige(
    data: Where,
    values: ArrayLike,
    targets: Where,
    thresholds: ArrayLike,
    variogram: Variogram | Sequence[Variogram] | None = None,
    *,
    neighbors: int | None = None,
    crs: str | None = None,
) -> Floats:
    """The probability that the value is at most each threshold, by ordinary kriging.

    Args:
        data: The observed points.
        values: One for each.
        targets: Points or blocks. For a block, the result is the expected share of its area.
        thresholds: In rising order.
        variogram: Of the indicators: one for all, or one for each threshold. By default each
            gets a fitted exponential.
        neighbors: Use only this many of the nearest observations.
        crs: The system of the coordinates.

    Returns:
        Shape (targets, thresholds), within 0 and 1 and rising along each row.
    """
    levels = np.atleast_1d(np.asarray(thresholds, float))
    if levels.ndim != 1 or not len(levels) or not (np.diff(levels, prepend=-np.inf) > 0).all():
        raise InputError("give thresholds in rising order, each once.")
    numbers = checked_values(values, len(Places.of(data, crs)))
    if numbers.ndim != 1:
        raise InputError("indicator kriging takes one value for each point.")
    models = list(variogram) if isinstance(variogram, Sequence) else [variogram] * len(levels)
    if len(models) != len(levels):
        raise InputError(f"give one variogram, or {len(levels)}: one for each threshold.")
    columns = []
    for level, model in zip(levels, models, strict=True):
        below = (numbers <= level) * 1.0
        if model is None and not np.ptp(below):
            model = Variogram(variance=0, range=1, nugget=1)
        model = model or fit_variogram(sample_variogram(data, below, crs=crs))
        columns.append(krige(data, below, targets, model, neighbors=neighbors, crs=crs).estimate)
    return as_distribution(np.column_stack(columns))


def as_distribution(kriged: Floats) -> Floats:
    """Each row within 0 and 1 and rising: the mean of an upward and a downward correction."""
    clipped = np.clip(kriged, 0, 1)
    downward = np.minimum.accumulate(clipped[:, ::-1], axis=1)[:, ::-1]
    return (np.maximum.accumulate(clipped, axis=1) + downward) / 2
