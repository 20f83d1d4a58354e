"""Ordinary co-kriging, to points or blocks, with a linear model of coregionalization."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geostat.averages import average_between, average_within
from scalefuse.geostat.fitting import range_limits
from scalefuse.geostat.kriging import Kriged
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.places import Places, Where, per_place, place_pair
from scalefuse.geostat.sample import bin_edges, sample_variogram
from scalefuse.geostat.system import bordered

_MOST_VALUES = 8000
_TARGETS_AT_ONCE = 256
_FEWEST_LAGS = 3
_ROUNDS = 40
_LEAST_NUGGET_SHARE = 1e-8


@dataclass(frozen=True)
class Coregionalization:
    """Variables i and j have the cross variogram `nuggets[i, j] + sills[i, j] * shape(h)`.

    Parameters
    ----------
    shape : Variogram
        Without a nugget, and usually of variance 1.
    sills, nuggets : array_like
        Symmetric matrices with a row for each variable and no negative eigenvalue. An entry has the
        product of its two variables' units.

    Examples
    --------
    >>> from scalefuse.geostat import Coregionalization, Variogram
    >>> shape = Variogram(variance=1, range=300)
    >>> Coregionalization(shape, [[1, 0.8], [0.8, 1]], [[0.1, 0], [0, 0.1]]).sills.shape
    (2, 2)
    """

    shape: Variogram
    sills: Floats
    nuggets: Floats

    def __post_init__(self) -> None:
        if self.shape.nugget:
            raise InputError("the shape takes no nugget. Put it in nuggets.")
        for name in ("sills", "nuggets"):
            object.__setattr__(self, name, matrix := np.asarray(getattr(self, name), float))
            if matrix.shape != (len(self.sills),) * 2 or not _is_covariance(matrix):
                raise InputError(
                    f"{name} must be a symmetric matrix with a row for each variable, and imply no "
                    "correlation beyond 1."
                )


def _is_covariance(matrix: Floats) -> bool:
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    scaled = matrix / np.outer(scale, scale)
    return np.allclose(scaled, scaled.T) and bool(np.linalg.eigvalsh(scaled)[0] > -1e-8)


def fit_coregionalization(
    points: Where,
    values: ArrayLike,
    kind: str = "exponential",
    *,
    cutoff: float | None = None,
    bins: int | ArrayLike = 15,
    crs: str | None = None,
) -> Coregionalization:
    """Fit all direct and cross variograms together, so that the model is a valid one.

    Parameters
    ----------
    points : array_like
        Shape (points, 2): where any of the variables was observed.
    values : array_like
        Shape (points, variables), NaN where one was not. Each pair must share some points.
    kind : str
        Of the one structure that they have in common, as in `Variogram`.
    cutoff : float, optional
        The longest distance in metres; by default a third of the bounding box's diagonal.
    bins : int or array_like
        A count up to the cutoff, or the edges in metres.
    crs : str, optional
        The system of the coordinates, such as "EPSG:4326" for longitudes and latitudes. By default
        they are metres. Ranges and distances are always metres.

    Returns
    -------
    Coregionalization
        The model with the least squared error, weighted by pairs over distance squared.

    Examples
    --------
    >>> import numpy as np
    >>> from scalefuse.geostat import fit_coregionalization
    >>> points = np.random.default_rng(0).uniform(0, 1000, (60, 2))
    >>> wave = np.sin(points[:, 0] / 200)
    >>> model = fit_coregionalization(points, np.column_stack([wave, -2 * wave]))
    >>> (model.sills / model.sills[0, 0]).round(2)
    array([[ 1., -2.],
           [-2.,  4.]])
    """
    places = Places.of(points, crs)
    table = _checked_table(values, len(places))
    spread, count = np.nanstd(table, axis=0), table.shape[1]
    if not spread.all():
        raise InputError("a variable is the same everywhere. Leave it out.")
    scaled, edges = table / spread, bin_edges(places.centres, cutoff, bins)
    samples = {}
    for i, j in combinations_with_replacement(range(count), 2):
        if np.isfinite(scaled[:, i] + scaled[:, j]).sum() > 1:
            samples[i, j] = sample_variogram(places, scaled[:, i], cross=scaled[:, j], bins=edges)
        if len(samples.get((i, j), ())) < _FEWEST_LAGS:
            raise InputError(
                f"too few points have values in columns {i} and {j} (from 0) to fit their "
                "variogram. Give more, or give the model."
            )

    def fit(log_range: float) -> tuple[float, Floats, Variogram]:
        shape = Variogram(kind, variance=1, range=float(np.exp(log_range)), exponent=0.5)
        normal, moments = np.zeros((2, 2, count, count)), np.zeros((2, count, count))
        for (i, j), sample in samples.items():
            weight = sample.pairs / sample.distance**2
            basis = np.array([np.ones(len(sample)), shape.semivariance(sample.distance)])
            weighted = basis * weight / weight.sum()
            normal[..., i, j] = normal[..., j, i] = weighted @ basis.T
            moments[:, i, j] = moments[:, j, i] = weighted @ sample.semivariance
        parts = _valid_parts(normal, moments)
        loss = np.einsum("aij,abij,bij", parts, normal, parts) - 2 * (parts * moments).sum()
        return float(loss), parts, shape

    scan = np.log(np.geomspace(*range_limits(samples[0, 0].distance), 16))
    best = int(np.argmin([fit(trial)[0] for trial in scan]))
    around = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    _, parts, shape = fit(minimize_scalar(lambda trial: fit(trial)[0], bounds=around).x)
    nuggets, sills = parts * np.outer(spread, spread)
    return Coregionalization(shape, sills, nuggets)


def _valid_parts(normal: Floats, moments: Floats) -> Floats:
    """Nuggets and sills: each in turn is fitted given the other, and loses negative eigenvalues."""
    systems = normal.transpose(2, 3, 0, 1)
    parts = np.einsum("ijab,bij->aij", np.linalg.pinv(systems), moments)
    for _ in range(_ROUNDS):
        for own, other in ((0, 1), (1, 0)):
            free = (moments[own] - normal[own, other] * parts[other]) / normal[own, own]
            strengths, axes = np.linalg.eigh(free)
            parts[own] = axes * np.maximum(strengths, 0) @ axes.T
    return parts


def cokrige(
    points: Where,
    values: ArrayLike,
    targets: Where,
    model: Coregionalization | None = None,
    *,
    crs: str | None = None,
) -> Kriged:
    """Predict the first variable from all of them. Each has an unknown mean of its own.

    Parameters
    ----------
    points : array_like
        Shape (points, 2): where any of the variables was observed.
    values : array_like
        Shape (points, variables), NaN where one was not; at most 8,000 numbers in all.
    targets : array_like or list of shapely.Polygon
        Points of shape (n, 2), equally weighted blocks of shape (n, nodes, 2), or polygons.
    model : Coregionalization, optional
        By default that of `fit_coregionalization`.
    crs : str, optional
        The system of the coordinates, such as "EPSG:4326" for longitudes and latitudes. By default
        they are metres. Ranges and distances are always metres.

    Returns
    -------
    Kriged
        The mean over each target, in the first variable's units. A target on an observed point
        returns the observation.

    Examples
    --------
    >>> import numpy as np
    >>> from scalefuse.geostat import Coregionalization, Variogram, cokrige
    >>> shape = Variogram(variance=1, range=300)
    >>> model = Coregionalization(shape, [[1, 0.9], [0.9, 1]], np.zeros((2, 2)))
    >>> values = [[1.0, 10.0], [np.nan, 12.0]]  # the second variable is 2 higher at the target
    >>> cokrige([[0, 0], [100, 0]], values, [[100, 0]], model).estimate.round(2)
    array([2.8])
    """
    model = model or fit_coregionalization(points, values, crs=crs)
    observed, wanted = place_pair(points, targets, crs, model.shape)
    table = _checked_table(values, len(observed))
    if table.shape[1] != len(model.sills):
        raise InputError(f"the model has {len(model.sills)} variables. Give a column for each.")
    row, variable = np.nonzero(np.isfinite(table))
    if len(row) > _MOST_VALUES:
        raise InputError(f"{len(row)} values are too many at once. Use at most {_MOST_VALUES}.")
    # Variables in very different units would make the equations look singular.
    spread = np.sqrt(np.diag(model.sills + model.nuggets))
    spread = np.where(spread > 0, spread, 1)
    sills, nuggets = (part / np.outer(spread, spread) for part in (model.sills, model.nuggets))
    pairs, own = np.ix_(variable, variable), np.eye(len(spread))[variable]
    between = average_between(model.shape, observed, observed)[np.ix_(row, row)] * sills[pairs]
    between += nuggets[pairs] * ((row[:, None] == row) & observed.is_point[row])
    between += _LEAST_NUGGET_SHARE * np.eye(len(row))
    inverse = np.linalg.inv(bordered(between, own))
    scaled, found = table[row, variable] / spread[variable], np.empty((2, len(wanted)))
    for start in range(0, len(wanted), _TARGETS_AT_ONCE):
        rows = np.arange(start, min(start + _TARGETS_AT_ONCE, len(wanted)))
        part = wanted.take(rows)
        same = (part.centres[:, None] == observed.centres).all(axis=-1)
        same &= part.is_point[:, None] & observed.is_point
        same &= same.cumsum(axis=1) == 1
        toward = average_between(model.shape, part, observed)[:, row] * sills[0, variable]
        toward += same[:, row] * nuggets[0, variable]
        right = np.hstack([toward, np.eye(len(spread))[np.zeros(len(rows), int)]])
        solved = right @ inverse
        prior = sills[0, 0] * average_within(model.shape, part) + nuggets[0, 0] * part.is_point
        found[:, rows] = solved[:, : len(row)] @ scaled, prior - (solved * right).sum(axis=1)
    return Kriged(found[0] * spread[0], np.maximum(found[1], 0) * spread[0] ** 2)


def _checked_table(values: ArrayLike, count: int) -> Floats:
    table = per_place(values, count, "values")
    if table.ndim != 2 or not np.isfinite(table).any(axis=0).all():
        raise InputError(
            "give values as a column for each variable, with a number in every column."
        )
    return np.where(np.isfinite(table), table, np.nan)
