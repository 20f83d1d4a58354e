"""Fine variation from the user's own model, held to the coarse means."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from scalefuse.arrays import Floats
from scalefuse.downscaling.cellwise import Cell, each_cell, with_draws
from scalefuse.downscaling.limits import Limits, LimitsLike
from scalefuse.errors import InputError, listing
from scalefuse.transfer.grouping import on_same_cells
from scalefuse.transfer.moments import Sampler, draw_parameters
from scalefuse.transfer.user_models import Model, require_choice, run_once


def mechanistic_downscale(
    model: Model,
    coarse: xr.DataArray | float,
    fine: Mapping[str, ArrayLike],
    *,
    bracket: tuple[float, float],
    inputs: xr.Dataset | None = None,
    weights: ArrayLike = 1.0,
) -> xr.Dataset:
    """Find in each cell the `parameter` p within `bracket` for which `model(p)` has the mean.

    The model returns the values inside one cell, on the coordinates `fine`; they become the
    `estimate`. It also gets that cell's `inputs` by name. `weights` are the fine units' sizes.
    """
    from scipy.optimize import brentq

    coarse, inside = xr.DataArray(coarse), _Inside(coarse, fine, weights, inputs)

    def solve(mean: float, cell: Cell, /, **given: Any) -> tuple[Floats, float]:
        if not np.isfinite(mean):
            return inside.missing, np.nan

        def run(parameter: float) -> Floats:
            return inside.run(model, f"{cell} with parameter {parameter:.6g}", parameter, **given)

        low, high = (inside.mean(run(end)) for end in bracket)
        if not min(low, high) <= mean <= max(low, high):
            raise InputError(
                f"the root for {cell} is not bracketed: parameters {bracket[0]:g} and "
                f"{bracket[1]:g} give means of {low:.6g} and {high:.6g}, but the cell's is "
                f"{mean:.6g}. Widen the bracket, or free another parameter."
            )
        tolerance = 1e-18 * abs(bracket[1] - bracket[0]) or 1e-300
        root = brentq(lambda p: inside.mean(run(p)) - mean, *bracket, xtol=tolerance, maxiter=500)
        output = run(root)
        if abs(inside.mean(output) - mean) > 1e-6 * max(
            np.abs(output).max(), 1e-6 * abs(high - low)
        ):
            raise InputError(
                f"the model's mean jumps past {mean:.6g}, that of {cell}, at parameter {root:.6g}. "
                "Free a parameter that it follows continuously."
            )
        return output, root

    return each_cell(solve, coarse, inside.coords, scalars=("parameter",), inputs=inside.inputs)


def mechanistic_ensemble(
    model: Model,
    coarse: xr.DataArray | float,
    fine: Mapping[str, ArrayLike],
    *,
    sampler: Sampler,
    correction: Literal["shift", "scale", "none"] = "shift",
    limits: LimitsLike = None,
    inputs: xr.Dataset | None = None,
    weights: ArrayLike = 1.0,
    draws: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Run `model(**sampler(rng))` for each cell and `draw`, and correct it to the coarse mean.

    Scaling suits positive quantities. Either correction can violate the model's equations;
    `model_mean` is the mean before it. For uncertain means, pass the result of `draw_coarse`.
    """
    require_choice("correction", correction, ("shift", "scale", "none"))
    if correction == "none" and limits is not None:
        raise InputError('limits are kept by the correction, so choose "shift" or "scale".')
    coarse, allowed = xr.DataArray(coarse), Limits.of(limits)
    inside = _Inside(coarse, fine, weights, inputs)

    def draw(mean: float, cell: Cell, /, **given: Any) -> tuple[Floats, float]:
        if not np.isfinite(mean):
            return inside.missing, np.nan
        mean = float(allowed.admit(mean, lambda _: str(cell)))
        output = inside.run(model, str(cell), **given, **draw_parameters(sampler, cell.rng(seed)))
        own = inside.mean(output)
        if correction == "none":
            return output, own
        if correction == "scale":
            if mean and not own * mean > 0:
                raise InputError(
                    f"the model's mean {own:.6g} in {cell} cannot be scaled to {mean:.6g}. "
                    'Use correction="shift".'
                )
            output = output * (mean / own if mean else 0)
        return allowed.shift(output, inside.weights, mean), own

    coarse = with_draws(coarse, draws)
    return each_cell(draw, coarse, inside.coords, scalars=("model_mean",), inputs=inside.inputs)


class _Inside:
    """The fine units of one coarse cell."""

    def __init__(
        self,
        coarse: xr.DataArray | float,
        fine: Mapping[str, ArrayLike],
        weights: ArrayLike,
        inputs: xr.Dataset | None,
    ) -> None:
        coarse = xr.DataArray(coarse)
        if clashing := set(fine) & set(coarse.dims):
            raise InputError(
                f"fine and coarse both have {listing(clashing)}. Name the positions inside a cell "
                "differently, such as 'day' inside 'month'."
            )
        self.coords = {dim: np.asarray(values) for dim, values in fine.items()}
        self.missing = np.full([len(values) for values in self.coords.values()], np.nan)
        self.weights = np.broadcast_to(np.asarray(weights, float), self.missing.shape)
        if not ((self.weights >= 0).all() and self.weights.any()):
            raise InputError("weights must not be negative, nor all 0.")
        given = {} if inputs is None else inputs.data_vars
        self.inputs = {name: on_same_cells(a, coarse, str(name)) for name, a in given.items()}

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))

    def run(self, model: Model, where: str, /, *arguments: Any, **keywords: Any) -> Floats:
        output = run_once(model, where, *arguments, **keywords)
        if output.shape != self.missing.shape:
            raise InputError(
                f"the model returned shape {output.shape} for {where}, but the fine coordinates "
                f"have shape {self.missing.shape}."
            )
        return output
