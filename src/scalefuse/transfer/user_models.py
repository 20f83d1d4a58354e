"""Name cells in messages, and run users' models so that a failure names its cell."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from scalefuse.arrays import Array, Floats
from scalefuse.errors import InputError, unknown_name

Model: TypeAlias = Callable[..., Any]
Fields: TypeAlias = xr.DataArray | xr.Dataset
"""A model gets a DataArray's values as one argument, and a Dataset's variables by name."""
Labels: TypeAlias = Mapping[Any, Array]

_UNNAMED = "value"


def labels_of(array: Fields, dims: Any = None) -> Labels:
    """The coordinates, or else the positions, along each dimension."""
    return {dim: array[dim].values for dim in (array.dims if dims is None else dims)}


def cell_name(labels: Labels, index: int) -> str:
    """Such as "cell y=4500, x=1500", for a position in the flattened array."""
    if not labels:
        return "the cell"
    position = np.unravel_index(index, [len(values) for values in labels.values()])
    pairs = zip(labels.items(), position, strict=True)
    return "cell " + ", ".join(f"{dim}={_label(values[i])}" for (dim, values), i in pairs)


def _label(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def require_choice(what: str, name: object, known: Any) -> None:
    if name not in known:
        raise InputError(unknown_name(what, name, known))


def require_count(what: str, count: Any, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {count!r}.")


@contextmanager
def blaming_model(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(
            f"the model raised {type(error).__name__} ({error}) for {where}. "
            "Correct the model, or keep it from these inputs."
        ) from error


def run_once(model: Model, where: str, /, *arguments: Any, **keywords: Any) -> Floats:
    """One run, all of whose output must be finite."""
    with blaming_model(where):
        output = np.asarray(model(*arguments, **keywords), float)
    if not np.isfinite(output).all():
        raise InputError(
            f"the model returned {output[~np.isfinite(output)][0]} for {where}. "
            "Correct the model, or keep it from these inputs."
        )
    return output


def run_on_cells(model: Model, inputs: Mapping[str, Floats], name: Callable[[int], str]) -> Floats:
    """Run on all cells (the first axis) at once. If that fails, find the first that fails alone."""
    shape = next(iter(inputs.values())).shape

    def run(start: int, stop: int, where: str) -> Floats:
        return run_once(model, where, **{key: a[start:stop].copy() for key, a in inputs.items()})

    if not shape[0]:
        return np.empty(shape)
    try:
        output = run(0, shape[0], f"an array of {shape[0]} cells, though for no cell alone")
    except InputError:
        start, stop = 0, shape[0]
        while stop - start > 1:
            middle = (start + stop) // 2
            try:
                run(start, middle, "")
                start = middle
            except InputError:
                stop = middle
        given = ", ".join(f"{key}={a[start]:.6g}" for key, a in inputs.items() if a.ndim == 1)
        run(start, stop, name(start) + (f" ({given})" if given else ""))
        raise
    if output.shape not in (shape, ()):
        raise InputError(
            f"the model returned shape {output.shape} for inputs of shape {shape}. "
            "It must return one value for each that it gets."
        )
    return np.broadcast_to(output, shape)


def refuse_cells(array: xr.DataArray, bad: Callable[[Floats], Any], cure: str) -> xr.DataArray:
    """`array`, which raises on being computed if any of its values is `bad`."""

    def check(chunk: xr.DataArray) -> xr.DataArray:
        for index in np.flatnonzero(bad(chunk.values))[:1]:
            where = cell_name(labels_of(chunk), int(index))
            raise InputError(f"{where} is {chunk.values.flat[index]:.6g}, but {cure}.")
        return chunk

    labelled = array.assign_coords(labels_of(array))
    return array.copy(data=labelled.map_blocks(check, template=labelled).data)


def by_keyword(model: Model, name: str = _UNNAMED) -> Model:
    """The model, with its first argument to be given as `name`."""
    return lambda **inputs: model(inputs.pop(name), **inputs)


def as_dataset(fields: Fields) -> xr.Dataset:
    """All variables on the same dimensions, in the same order."""
    if isinstance(fields, xr.DataArray):
        return fields.to_dataset(name=_UNNAMED)
    if not isinstance(fields, xr.Dataset):
        raise InputError(f"expected an xarray DataArray or Dataset, not {type(fields).__name__}.")
    mappings = [name for name in ("crs", "spatial_ref") if name in fields.data_vars]
    fields = fields.set_coords(mappings)
    if not fields.data_vars:
        raise InputError("the Dataset has no variables. Add the inputs to it.")
    widest = max(fields.data_vars.values(), key=lambda variable: variable.ndim)
    return xr.broadcast(fields)[0].transpose(..., *widest.dims)


def apply_model(model: Model, fields: Fields, *, along: str | None = None) -> xr.DataArray:
    """The model's output in each cell, lazily. Cells that lack an input stay missing.

    With `along`, the model gets whole series: arrays of shape (cells, steps).
    """
    model = by_keyword(model) if isinstance(fields, xr.DataArray) else model
    inputs = as_dataset(fields)
    if along is not None:
        require_choice("dimension", along, inputs.dims)
    unlabelled = [dim for dim in inputs.dims if dim not in inputs.coords]
    inputs = inputs.assign_coords(labels_of(inputs, unlabelled))

    def on_chunk(chunk: xr.Dataset) -> xr.DataArray:
        return _apply_in_memory(model, chunk, along)

    if not any(variable.chunks for variable in inputs.data_vars.values()):
        return on_chunk(inputs).drop_vars(unlabelled)
    inputs = inputs.unify_chunks()
    inputs = inputs.chunk({**inputs.chunksizes, **({along: -1} if along else {})})
    template = next(iter(inputs.data_vars.values())).astype(float).rename(None)
    output = inputs.map_blocks(on_chunk, template=template.drop_attrs(deep=False))
    return output.drop_vars(unlabelled)


def _apply_in_memory(model: Model, inputs: xr.Dataset, along: str | None) -> xr.DataArray:
    first = next(iter(inputs.data_vars.values()))
    across = [dim for dim in first.dims if dim != along]
    series = [along] if along else []
    shape = (-1, *(inputs.sizes[dim] for dim in series))
    rows = {
        str(name): np.asarray(variable.transpose(*across, *series), float).reshape(shape)
        for name, variable in inputs.data_vars.items()
    }
    complete = [np.isfinite(a).reshape(len(a), -1).all(axis=1) for a in rows.values()]
    known, labels = np.flatnonzero(np.all(complete, axis=0)), labels_of(inputs, across)
    output = np.full(first.size, np.nan).reshape(shape)
    given = {name: a[known] for name, a in rows.items()}
    output[known] = run_on_cells(model, given, lambda row: cell_name(labels, known[row]))
    layout = first.transpose(*across, *series)
    result = xr.DataArray(output.reshape(layout.shape), layout.coords, layout.dims)
    return result.transpose(*first.dims)
