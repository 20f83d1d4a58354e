"""Means over blocks where every fine cell is known, and what averaging does to a model."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.lazy import shared_by_tasks
from scalefuse.transfer.blocks import Blocks, Window
from scalefuse.transfer.grouping import BlocksLike, on_same_cells, resolve_blocks
from scalefuse.transfer.user_models import Fields, Model, apply_model, as_dataset, refuse_cells

_CELLS_AT_ONCE = 2**22


def block_mean(
    fine: xr.DataArray, blocks: BlocksLike, *, weights: xr.DataArray | None = None
) -> xr.Dataset:
    """The area-weighted mean of each block. It is lazy on Dask-backed input.

    Parameters
    ----------
    fine : xarray.DataArray
        A map, a series or any other array. NaN is a gap.
    blocks : int, dict, xarray.DataArray, Zones or polygons
        A factor; a factor, edges or a time frequency by dimension; a coarse array on any grid;
        labels on the fine cells; or Shapely polygons in the map's system.
    weights : xarray.DataArray, optional
        Multiply the cells' areas.

    Returns
    -------
    xarray.Dataset
        `estimate` in the units of `fine`, on the blocks' dimensions and any others of `fine`.
        `coverage` is the weighted share of a block that has values, and so the weight for a further
        step.

    Examples
    --------
    >>> from scalefuse.transfer import block_mean
    >>> import xarray as xr
    >>> fine = xr.DataArray([1.0, 9.0, 4.0, 4.0], {"x": [5.0, 15.0, 25.0, 35.0]})
    >>> block_mean(fine, 2).estimate.values
    array([5., 4.])
    """
    layout = resolve_blocks(fine, blocks)
    known: xr.DataArray = xr.ufuncs.isfinite(fine)
    if weights is None:
        weights = known
    else:
        weights = on_same_cells(weights, fine, "weights")
        weights = refuse_cells(weights, lambda w: w < 0, "weights must not be negative")
        weights = weights.fillna(0).where(known, 0)
    area = reduce_blocks(weights, layout)
    estimate = reduce_blocks(fine.astype(float).where(known, 0) * weights, layout) / area.where(
        area > 0
    )
    coverage = (area / layout.sizes).drop_attrs(deep=False)
    return xr.Dataset({"estimate": described_as(estimate, fine), "coverage": coverage})


def closure_term(a: xr.DataArray, b: xr.DataArray, blocks: BlocksLike) -> xr.Dataset:
    """The term `<a'b'>` in `<ab> = <a><b> + <a'b'>`, which averaging a product leaves over.

    Parameters
    ----------
    a, b : xarray.DataArray
        Two variables on the same fine cells.
    blocks : int, dict, xarray.DataArray, Zones or polygons
        As for `block_mean`.

    Returns
    -------
    xarray.Dataset
        `estimate` in the product of their units, `mean_a` and `mean_b`, on the blocks' dimensions.

    Examples
    --------
    >>> from scalefuse.transfer import closure_term
    >>> import xarray as xr
    >>> fine = xr.DataArray([1.0, 9.0, 4.0, 4.0], {"x": [5.0, 15.0, 25.0, 35.0]})
    >>> closure_term(fine, fine, 2).estimate.values  # the variance inside each block
    array([16.,  0.])
    """
    pair = xr.Dataset({"a": a, "b": on_same_cells(b, a, "b")}).astype(float)
    layout = resolve_blocks(as_dataset(pair)["a"], blocks)
    means = input_means(pair, layout)
    product_mean = block_mean(pair["a"] * pair["b"], layout)["estimate"]
    remainder = (product_mean - means["a"] * means["b"]).drop_attrs(deep=False)
    return xr.Dataset({"estimate": remainder, "mean_a": means["a"], "mean_b": means["b"]})


def aggregation_error(
    model: Model, fine: Fields, blocks: BlocksLike, *, along: str | None = None
) -> xr.Dataset:
    """What is lost by averaging a model's inputs in place of its output.

    Parameters
    ----------
    model : callable
        Takes NumPy arrays of many cells, and returns a value for each.
    fine : xarray.DataArray or xarray.Dataset
        The fine inputs. A model gets an array as its one argument, and a Dataset's variables by
        name.
    blocks : int, dict, xarray.DataArray, Zones or polygons
        As for `block_mean`.
    along : str, optional
        The dimension along which a model has memory. It then gets arrays of shape (cells, steps).

    Returns
    -------
    xarray.Dataset
        `mean_of_model`, `model_of_mean` and their difference `estimate`, on the blocks' dimensions
        and in the output's units.

    Examples
    --------
    >>> from scalefuse.transfer import aggregation_error
    >>> import xarray as xr
    >>> fine = xr.DataArray([1.0, 9.0, 4.0, 4.0], {"x": [5.0, 15.0, 25.0, 35.0]})
    >>> aggregation_error(lambda z: z**2, fine, 2).estimate.values
    array([16.,  0.])
    """
    exact, lumped = _both_ways(model, model, fine, blocks, along)
    return xr.Dataset({"estimate": exact - lumped, "mean_of_model": exact, "model_of_mean": lumped})


def lumping_error(
    fine_model: Model,
    coarse_model: Model,
    fine: Fields,
    blocks: BlocksLike,
    *,
    along: str | None = None,
) -> xr.Dataset:
    """The error `g2(<z>) - <g1(z)>` of a lumped model g2 against a fine one g1.

    Parameters
    ----------
    fine_model, coarse_model : callable
        Each takes NumPy arrays of many cells, and returns a value for each.
    fine : xarray.DataArray or xarray.Dataset
        The fine inputs. A model gets an array as its one argument, and a Dataset's variables by
        name.
    blocks : int, dict, xarray.DataArray, Zones or polygons
        As for `block_mean`.
    along : str, optional
        The dimension along which a model has memory. It then gets arrays of shape (cells, steps).

    Returns
    -------
    xarray.Dataset
        `error` on the blocks' dimensions, and the scalars `bias` and `rmse`, in the output's units.

    Examples
    --------
    >>> from scalefuse.transfer import lumping_error
    >>> import xarray as xr
    >>> fine = xr.DataArray([1.0, 9.0, 4.0, 4.0], {"x": [5.0, 15.0, 25.0, 35.0]})
    >>> lumping_error(lambda z: z**2, lambda z: 1.5 * z**2, fine, 2).error.values
    array([-3.5,  8. ])
    """
    exact, lumped = _both_ways(fine_model, coarse_model, fine, blocks, along)
    error = lumped - exact
    return xr.Dataset({"error": error, "bias": error.mean(), "rmse": (error**2).mean() ** 0.5})


def input_means(fine: Fields, layout: Blocks) -> Fields:
    """Block means of each input, over the cells that have them all."""
    if isinstance(fine, xr.DataArray):
        return block_mean(fine, layout)["estimate"]
    inputs = as_dataset(fine)
    complete = xr.ufuncs.isfinite(inputs.to_dataarray("_input")).all("_input")
    return xr.Dataset(
        {name: block_mean(a.where(complete), layout)["estimate"] for name, a in inputs.items()}
    )


def described_as(result: xr.DataArray, source: xr.DataArray) -> xr.DataArray:
    """With the attributes of `source` that a change of support leaves true."""
    return result.drop_attrs(deep=False).assign_attrs(lasting_attributes(source))


def lasting_attributes(source: xr.DataArray) -> dict[str, Any]:
    kept = ("units", "long_name", "standard_name")
    return {key: str(source.attrs[key]) for key in kept if source.attrs.get(key)}


def _both_ways(
    fine_model: Model, coarse_model: Model, fine: Fields, blocks: BlocksLike, along: str | None
) -> tuple[xr.DataArray, xr.DataArray]:
    output = apply_model(fine_model, fine, along=along)
    layout = resolve_blocks(output, blocks)
    means = input_means(fine.where(output.notnull()), layout)
    return block_mean(output, layout)["estimate"], apply_model(coarse_model, means, along=along)


def reduce_blocks(fine: xr.DataArray, layout: Blocks, how: np.ufunc = np.add) -> xr.DataArray:
    """Area-weighted sums, or with `np.fmin` or `np.fmax` extremes, chunk by chunk."""
    fine = fine.transpose(..., *layout.fine_sizes)
    leading = fine.dims[: fine.ndim - len(layout.fine_sizes)]
    if fine.chunks:
        values = _reduce_lazily(fine.data, layout, how)
    else:
        cells: Any = fine.values
        parts = [_reduce_window(cells[..., *w], layout, w, how) for w in layout.windows()]
        values = _merge(parts, layout.sizes.shape, how)
    coords: Mapping[Any, Any] = {
        name: coord
        for name, coord in fine.coords.items()
        if set(coord.dims) <= set(leading) and not {"crs_wkt", "spatial_ref"} & set(coord.attrs)
    }
    return xr.DataArray(values, {**coords, **layout.sizes.coords}, (*leading, *layout.sizes.dims))


def _reduce_window(
    values: Floats, layout: Blocks, window: Window, how: np.ufunc
) -> tuple[Ints, Floats]:
    overlap = layout.overlap(window)
    leading = values.shape[: values.ndim - len(window)]
    rows = values.reshape(-1, len(overlap.cell_areas))
    reduced = np.full((len(rows), len(overlap.blocks)), np.nan)
    if how is np.add:
        at_once = max(_CELLS_AT_ONCE // rows.shape[1], 1)
        for start in range(0, len(rows), at_once):
            reduced[start : start + at_once] = overlap.total(rows[start : start + at_once])
    else:
        for extremes, row in zip(reduced, rows, strict=True):
            how.at(extremes, overlap.areas.row, row[overlap.areas.col])
    return overlap.blocks, reduced.reshape(*leading, len(overlap.blocks))


def _merge(parts: list[tuple[Ints, Floats]], shape: tuple[int, ...], how: np.ufunc) -> Floats:
    leading = parts[0][1].shape[:-1]
    merged = np.full((*leading, int(np.prod(shape))), 0.0 if how is np.add else np.nan)
    for blocks, reduced in parts:
        merged[..., blocks] = how(merged[..., blocks], reduced)
    return merged.reshape((*leading, *shape))


def _reduce_lazily(values: Any, layout: Blocks, how: np.ufunc) -> Any:
    import dask
    import dask.array

    depth, shape = values.ndim - len(layout.fine_sizes), layout.sizes.shape
    windows, chunks = layout.windows(values.chunks[depth:]), values.to_delayed()
    shared = shared_by_tasks(layout)[0]
    merged = np.empty(values.numblocks[:depth] + (1,) * len(shape), object)
    for index in product(*map(range, values.numblocks[:depth])):
        parts = [
            dask.delayed(_reduce_window)(chunk, shared, window, how)
            for chunk, window in zip(chunks[index].ravel(), windows, strict=True)
        ]
        leading = [sizes[i] for sizes, i in zip(values.chunks, index, strict=False)]
        merged[index + (0,) * len(shape)] = dask.array.from_delayed(
            dask.delayed(_merge)(parts, shape, how), (*leading, *shape), float
        )
    return dask.array.block(merged.tolist())
