"""Equal-area quadratic splines, for depth profiles and time."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from scalefuse.arrays import Array, Floats
from scalefuse.downscaling.limits import Limits, LimitsLike
from scalefuse.errors import InputError
from scalefuse.transfer import axes
from scalefuse.transfer.means import described_as
from scalefuse.transfer.user_models import cell_name, labels_of, require_count


def equal_area_spline(
    coarse: xr.DataArray,
    fine: int | str | ArrayLike,
    *,
    dim: str | None = None,
    edges: ArrayLike | None = None,
    end_slopes: tuple[float, float] = (0.0, 0.0),
    roughness: float = 0.0,
    limits: LimitsLike = None,
) -> xr.Dataset:
    """Means over new intervals of the smoothest curve that has each coarse interval's mean.

    A gap splits a series, and an interval that touches one is missing.

    Parameters
    ----------
    coarse : xarray.DataArray
        One profile or series of means, or many.
    fine : int, str or array_like
        The parts to cut each interval into, a time frequency, or the new edges.
    dim : str, optional
        The dimension to refine; by default the only one, or `time`.
    edges : array_like, optional
        Those of the coarse intervals. Evenly spaced centres and the starts of periods need none.
    end_slopes : tuple of float
        The curve's slopes at both ends, per unit of the coordinate; in time, per hour.
    roughness : float
        Weighs the integral of the squared slope against the mean squared misfit. Above 0 it gives
        up exact means.
    limits : tuple, optional
        The least and the greatest value; None for either leaves it open.

    Returns
    -------
    xarray.Dataset
        `estimate` with the units and dimensions of `coarse`, on the new intervals.

    Examples
    --------
    >>> import xarray as xr
    >>> from scalefuse.downscaling import equal_area_spline
    >>> layers = xr.DataArray([0.3, 0.2], dims="depth")
    >>> equal_area_spline(layers, [0, 5, 10, 20], edges=[0, 10, 20]).estimate.values.round(3)
    array([0.319, 0.281, 0.2  ])
    """
    dim, allowed = axes.choose_dimension(coarse, dim), Limits.of(limits)
    old = _coarse_edges(coarse, dim, edges)
    if isinstance(fine, int | np.integer):
        require_count("fine", fine)
        new = axes.subdivide(old, int(fine))
    elif isinstance(fine, str):
        new = axes.calendar_edges(old, fine)
    else:
        new = axes.checked_edges(fine, dim)
    if not roughness >= 0:
        raise InputError(f"roughness must not be negative, and is {roughness}.")
    curve = _Curve(axes.as_numbers(old, old), axes.as_numbers(new, old), end_slopes, roughness)
    labelled = coarse.assign_coords(labels_of(coarse)).transpose(..., dim)
    positions = np.arange(coarse.size // coarse.sizes[dim]).reshape(labelled.shape[:-1])
    index = xr.DataArray(positions * coarse.sizes[dim], dims=labelled.dims[:-1])
    labels = labels_of(labelled)
    if coarse.chunks:
        coarse, index = xr.unify_chunks(coarse.chunk({dim: -1}), index.chunk())

    def on_chunk(means: Floats, first: Array) -> Floats:
        rows, count = means.reshape(-1, means.shape[-1]), means.shape[-1]
        rows = allowed.admit(rows, lambda i: cell_name(labels, first.flat[i // count] + i % count))
        return curve.averages(rows, allowed).reshape(*means.shape[:-1], -1)

    estimate = xr.apply_ufunc(
        on_chunk,
        coarse.rename({dim: "_coarse"}),
        index,
        input_core_dims=[["_coarse"], []],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {dim: len(new) - 1}},
    )
    estimate = described_as(estimate.transpose(*coarse.dims), coarse)
    return xr.Dataset({"estimate": estimate}, {dim: axes.labels_between(new)})


def _coarse_edges(coarse: xr.DataArray, dim: str, edges: ArrayLike | None) -> Array:
    if edges is None:
        found = axes.edges_along(coarse, dim)
        if found.dtype.kind != "M" and not np.allclose(
            np.diff(found), found[1] - found[0], 1e-4, 0
        ):
            raise InputError(f"the intervals along {dim!r} are uneven. Give their edges=.")
        return found
    given = axes.checked_edges(edges, dim)
    if len(given) != coarse.sizes[dim] + 1:
        raise InputError(
            f"{coarse.sizes[dim]} intervals along {dim!r} need {coarse.sizes[dim] + 1} edges, "
            f"not {len(given)}."
        )
    return given


class _Curve:
    """Works on the pieces that the old and the new edges cut together."""

    def __init__(
        self, old: Floats, new: Floats, end_slopes: tuple[float, float], roughness: float
    ) -> None:
        direction = np.sign(old[-1] - old[0])
        self.old, new = direction * old, direction * new
        self.end_slopes, self.roughness = direction * np.asarray(end_slopes), roughness
        self.cuts = np.union1d(self.old, np.clip(new, self.old[0], self.old[-1]))
        self.first_piece = np.searchsorted(self.cuts, self.old)
        shares = sparse.diags_array(1 / np.abs(np.diff(new))) @ axes.shared_lengths(new, self.cuts)
        self.shares, self.beyond = shares, shares.sum(axis=1) < 1 - 1e-8

    def averages(self, means: Floats, limits: Limits) -> Floats:
        pieces = np.full((len(means), len(self.cuts) - 1), np.nan)
        patterns, pattern = np.unique(np.isfinite(means), axis=0, return_inverse=True)
        for number, known in enumerate(patterns):
            rows = np.flatnonzero(pattern == number)
            runs = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
            for start, stop in runs:
                part = slice(self.first_piece[start], self.first_piece[stop])
                pieces[rows, part] = self._on_run(means[rows, start:stop], start, stop, limits)
        return np.where(self.beyond, np.nan, (self.shares @ pieces.T).T)

    def _on_run(self, means: Floats, start: int, stop: int, limits: Limits) -> Floats:
        """Each layer's quadratic follows from its mean and the slopes at its two edges."""
        edges, first = self.old[start : stop + 1], self.first_piece[start : stop + 1]
        thickness = np.diff(edges)
        ends = self.end_slopes * [start == 0, stop == len(self.old) - 1]
        means, slopes = _solve_slopes(means, thickness, ends, self.roughness)
        cuts = self.cuts[first[0] : first[-1] + 1]
        layer = np.repeat(np.arange(len(thickness)), np.diff(first))
        a, b = ((side - edges[layer]) / thickness[layer] for side in (cuts[:-1], cuts[1:]))
        linear, square = (a + b - 1) / 2, (a * a + a * b + b * b - 1) / 6
        rise = slopes[:, layer] * (linear - square) + slopes[:, layer + 1] * square
        pieces = means[:, layer] + thickness[layer] * rise
        rows, columns = np.nonzero((pieces < limits.low) | (pieces > limits.high))
        for row, broken in set(zip(rows, layer[columns], strict=True)):
            part = slice(first[broken] - first[0], first[broken + 1] - first[0])
            mean = np.clip(means[row, broken], limits.low, limits.high)
            pieces[row, part] = limits.shift(pieces[row, part], (b - a)[part], mean)
        return pieces


def _solve_slopes(
    means: Floats, thickness: Floats, ends: Any, roughness: float
) -> tuple[Floats, Floats]:
    """The means (smoothed, if there is a penalty) and the slopes that make the curve continuous."""
    from scipy.linalg import solve_banded

    slopes = np.zeros((len(means), len(thickness) + 1))
    slopes[:, [0, -1]] = ends
    if len(thickness) == 1:
        return means, slopes
    penalty, inner = 6 * len(thickness) * roughness, thickness[1:-1]
    diagonal = 2 * (thickness[:-1] + thickness[1:] + penalty)
    bands = [np.append(0, inner - penalty), diagonal, np.append(inner - penalty, 0)]
    steps = 6 * np.diff(means)
    steps[:, 0] -= thickness[0] * ends[0]
    steps[:, -1] -= thickness[-1] * ends[1]
    slopes[:, 1:-1] = solve_banded((1, 1), bands, steps.T).T
    return means + penalty / 6 * np.diff(slopes[:, 1:-1], prepend=0, append=0), slopes
