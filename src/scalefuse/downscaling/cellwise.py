"""Treat coarse cells, or whole series, one by one: lazily, each with its own random numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scalefuse.arrays import Array
from scalefuse.errors import InputError
from scalefuse.transfer.means import described_as
from scalefuse.transfer.moments import generator
from scalefuse.transfer.user_models import Labels, cell_name, labels_of, require_count

DRAW = "draw"
_DEFAULT_DRAWS = 20


@dataclass(frozen=True)
class Cell:
    labels: Labels
    index: int

    def __str__(self) -> str:
        return cell_name(self.labels, self.index)

    def rng(self, seed: int) -> np.random.Generator:
        return generator(seed, self.index)


def with_draws(coarse: xr.DataArray, draws: int | None) -> xr.DataArray:
    """With `draw` first. Where `coarse` already has draws, each keeps its own means."""
    if DRAW in coarse.dims:
        if draws not in (None, coarse.sizes[DRAW]):
            raise InputError(f"coarse has {coarse.sizes[DRAW]} draws, not {draws}.")
        return coarse.transpose(DRAW, ...)
    draws = _DEFAULT_DRAWS if draws is None else draws
    require_count("draws", draws)
    return coarse.expand_dims({DRAW: np.arange(draws)})


def each_cell(
    function: Callable[..., Any],
    coarse: xr.DataArray,
    fine: Mapping[str, Array],
    *,
    along: str | None = None,
    scalars: tuple[str, ...] = (),
    inputs: Mapping[Any, xr.DataArray] | None = None,
) -> xr.Dataset:
    """Gather `function(value or series, cell, **inputs)` over the cells.

    It returns the `estimate` on the coordinates `fine`, followed by the `scalars` if there are any.
    """
    across, inputs = [dim for dim in coarse.dims if dim != along], inputs or {}
    labels, shape = labels_of(coarse, across), [coarse.sizes[dim] for dim in across]
    index = xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), dims=across)
    series = coarse if along is None else coarse.rename({along: "_coarse"})
    arguments: list[Any] = [series, index, *inputs.values()]
    if any(argument.chunks for argument in arguments):
        whole = [a.chunk({d: -1 for d in a.dims if d not in across}) for a in arguments]
        arguments = list(xr.unify_chunks(*whole))

    def on_cell(values: Any, position: int, *given: Any) -> Any:
        named = dict(zip(map(str, inputs), given, strict=True))
        return function(values, Cell(labels, int(position)), **named)

    outputs = xr.apply_ufunc(
        on_cell,
        *arguments,
        input_core_dims=[[dim for dim in a.dims if dim not in across] for a in arguments],
        output_core_dims=[list(fine), *[[]] * len(scalars)],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * (1 + len(scalars)),
        dask_gufunc_kwargs={"output_sizes": {dim: len(values) for dim, values in fine.items()}},
    )
    estimate, *others = outputs if scalars else [outputs]
    if along is not None:
        estimate = estimate.transpose(*coarse.dims)
    named = {n: a.drop_attrs(deep=False) for n, a in zip(scalars, others, strict=True)}
    return xr.Dataset({"estimate": described_as(estimate, coarse), **named}).assign_coords(fine)
