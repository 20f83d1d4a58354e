"""Limits on the fine values, kept without breaking the coarse means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import xarray as xr

from scalefuse.arrays import Floats
from scalefuse.downscaling.cellwise import with_draws
from scalefuse.errors import InputError
from scalefuse.readers.base.natural_limits import UNLIMITED, natural_limits
from scalefuse.transfer.grouping import on_same_cells
from scalefuse.transfer.moments import generator
from scalefuse.transfer.user_models import cell_name, labels_of

LimitsLike: TypeAlias = tuple[float | None, float | None] | None
_DRAW_STREAM = (0, 0, 1)


@dataclass(frozen=True)
class Limits:
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, limits: LimitsLike) -> Self:
        low, high = (None, None) if limits is None else limits
        made = cls(-np.inf if low is None else low, np.inf if high is None else high)
        if not made.low < made.high:
            raise InputError(f"the lower limit {low} must be below the upper limit {high}.")
        return made

    @classmethod
    def given_or_found(cls, limits: LimitsLike, coarse: xr.DataArray) -> Self:
        """Without any, each of the quantity's own that all the means keep to."""
        if limits is not None and tuple(limits) != (None, None):
            return cls.of(limits)
        means, said = coarse.to_numpy(), coarse.attrs
        names = coarse.name, said.get("standard_name"), said.get("long_name")
        each = (natural_limits(str(name or ""), said.get("units"), means) for name in names)
        low, high = next((found for found in each if found != UNLIMITED), UNLIMITED)
        return cls(
            -np.inf if (means < low).any() else low, np.inf if (means > high).any() else high
        )

    @property
    def unbounded(self) -> bool:
        return self.low == -np.inf and self.high == np.inf

    def admit(self, means: Any, name: Callable[[int], str]) -> Floats:
        """The means; one that is outside by more than single precision's rounding is refused."""
        means = np.asarray(means, float)
        inside = np.clip(means, self.low, self.high)
        for index in np.flatnonzero(np.abs(means - inside) > 1e-7 * np.abs(inside))[:1]:
            raise InputError(
                f"the coarse mean {means.flat[index]:.8g} of {name(int(index))} lies outside the "
                f"limits {self.low:g} to {self.high:g}, so no fine values within them can have it. "
                "Widen the limits, or mask that cell."
            )
        return inside

    def shift(self, values: Floats, weights: Floats, mean: float) -> Floats:
        """`clip(values + c)`, with the c that gives the weighted `mean`."""
        from scipy.optimize import brentq

        def excess(shift: float) -> float:
            return float(np.sum(weights * (np.clip(values + shift, self.low, self.high) - mean)))

        shifted = values + (mean - np.average(values, weights=weights))
        if self.low <= shifted.min() and shifted.max() <= self.high:
            return shifted
        least, most = mean - values.max(), mean - values.min()
        if not excess(least) < 0 < excess(most):
            return np.full_like(values, mean)
        shift = brentq(excess, least, most, xtol=1e-16 * (most - least), maxiter=500)
        return np.clip(values + shift, self.low, self.high)


def draw_coarse(
    coarse: xr.DataArray,
    sd: float | xr.DataArray,
    *,
    limits: LimitsLike = None,
    draws: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Draws of uncertain coarse means, for the unconditional ensembles.

    They are normal about `coarse`, truncated at the limits, and independent between cells.

    Parameters
    ----------
    coarse : xarray.DataArray
        The estimated means.
    sd : float or xarray.DataArray
        Of their errors, in the same units.
    limits : tuple, optional
        The least and the greatest value; None for either leaves it open.
    draws : int, optional
        The size of the ensemble. If `coarse` has a dimension `draw`, that sets it.
    seed : int
        The same seed gives the same draws, however the input is chunked.

    Returns
    -------
    xarray.DataArray
        Like `coarse`, with the dimension `draw` first.

    Examples
    --------
    >>> import xarray as xr
    >>> from scalefuse.downscaling import draw_coarse
    >>> means = draw_coarse(xr.DataArray([0.02, 0.3], dims="cell"), 0.05, limits=(0, 1), draws=100)
    >>> means.shape, bool(means.min() >= 0)
    ((100, 2), True)
    """
    from scipy.special import ndtr, ndtri

    allowed, centre = Limits.of(limits), with_draws(coarse, draws).compute()
    if isinstance(sd, xr.DataArray):
        sd = on_same_cells(sd, centre, "sd")
    spread = (xr.zeros_like(centre, float) + sd).transpose(*centre.dims).values
    labels = labels_of(centre)
    means = allowed.admit(centre.values, lambda index: cell_name(labels, index))
    for index in np.flatnonzero(~(spread >= 0) & np.isfinite(means))[:1]:
        raise InputError(
            f"the sd of {cell_name(labels, index)} is {spread.flat[index]}. Give 0 or more."
        )
    scale = np.where(spread > 0, spread, 1)
    first, last = ndtr((allowed.low - means) / scale), ndtr((allowed.high - means) / scale)
    chance = first + (last - first) * generator(seed, *_DRAW_STREAM).random(means.shape)
    return centre.copy(data=np.clip(means + spread * ndtri(chance), allowed.low, allowed.high))
