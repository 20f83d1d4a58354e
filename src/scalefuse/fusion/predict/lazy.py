"""Predictions as xarray Datasets that compute a chunk when it is needed."""

from itertools import product
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from scalefuse.arrays import Floats
from scalefuse.cluster.lazy import on_any_worker, shared_by_tasks
from scalefuse.fusion.model.spec import Variable
from scalefuse.fusion.predict.batches import predict_batch
from scalefuse.fusion.predict.outputs import (
    describe_layers,
    describe_variables,
    grid_chunks,
    map_attributes,
    report_notes,
    table_parts,
    without_clashes,
)
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.targets.batches import Batch, GridTarget, TableTarget
from scalefuse.targets.maps import Region, chunk_slices


def lazy_prediction(
    target: GridTarget | TableTarget, predictor: Predictor, variable: Variable
) -> xr.Dataset:
    """A grid has dimensions time, y, x (or lat, lon); a table has `row`, and its columns on it."""
    described, held = describe_variables(variable, target.extras), shared_by_tasks(predictor)
    coords: dict[str, Any]
    if isinstance(target, TableTarget):
        parts = table_parts(target, predictor)
        blocks = [
            _block(_stacked, (len(described), len(rows)), shared_by_tasks(target.batch(rows)), held)
            for rows in parts
        ]
        stack = dask.array.concatenate(blocks, axis=1)[:, np.argsort(np.concatenate(parts))]
        dims, as_seen_by = ["row"], target.whole.as_seen_by
        coords = {
            str(name): ("row", column.to_numpy())
            for name, column in without_clashes(target).items()
        }
    else:
        stack = _grid_stack(target, grid_chunks(target, predictor.maker), held, len(described))
        as_seen_by = target.as_seen_by
        described = describe_layers(target, variable, predictor.maker.features.step)
        dims = [*(["time"] if target.times is not None else []), *target.grid.dimensions]
        coords = {name: (name, *axis) for name, axis in target.grid.cf_axes().items()}
        coords |= {"crs": ((), 0, target.grid.cf_grid_mapping())} | (
            {} if target.times is None else {"time": target.times}
        )
    encoding = {"grid_mapping": "crs"} if isinstance(target, GridTarget) else {}
    variables = {
        name: (dims, stack[k], attributes, encoding)
        for k, (name, attributes) in enumerate(described.items())
    }
    return xr.Dataset(variables, coords, map_attributes(variable, as_seen_by))


def _block(task: Any, shape: tuple[int, ...], *arguments: Any) -> Any:
    return dask.array.from_delayed(dask.delayed(task)(*arguments), shape, float)


def _grid_stack(target: GridTarget, chunks: tuple[int, ...], predictor: Any, variables: int) -> Any:
    along = chunk_slices(target.shape, chunks)
    blocks, held = np.empty([len(parts) for parts in along], object), shared_by_tasks(target)
    for index, region in zip(np.ndindex(blocks.shape), product(*along), strict=True):
        shape = (variables, *(part.stop - part.start for part in region))
        blocks[index] = _block(_stacked_region, shape, region, held, predictor)
    return dask.array.block(blocks.tolist())


def _stacked(batch: list[Batch], predictor: list[Predictor]) -> Floats:
    with on_any_worker():
        prediction = predict_batch(batch[0], predictor[0])
    report_notes("In a part of the prediction", prediction.notes)
    return np.stack(list(prediction.values.values()))


def _stacked_region(region: Region, target: list[GridTarget], predictor: list[Predictor]) -> Floats:
    return _stacked([target[0].batch(region)], predictor).reshape(
        -1, *(part.stop - part.start for part in region)
    )
