"""Predictions for a whole target: as tasks that write Zarr, as a table, or as a lazy Dataset."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats, Ints, Times
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.ingest.screening import LEFT_OUT
from scalefuse.fusion.model.spec import Variable
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.fusion.observed.suspects import in_words
from scalefuse.fusion.predict.batches import predict_batch
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.observing import suspect_readings
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.rows.build import RowMaker, check_node_spacing
from scalefuse.fusion.rows.hashing import normalised
from scalefuse.geometry.crs import positions
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.nodes import nodes_per_axis
from scalefuse.geometry.supports import count_steps
from scalefuse.geometry.units import as_days
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.resume import map_once
from scalefuse.targets.batches import Extras, GridTarget, TableTarget
from scalefuse.targets.maps import MapWriter, Region
from scalefuse.targets.tables import beside, clear_of
from scalefuse.targets.weights import Weights

_NODES_PER_TASK, _ROWS_PER_TASK, _TIMES_PER_CHUNK = 600_000, 12_000, (32, 128)
_TIMES_WITH_A_PAST, _FEWEST_LONG_CHUNKS = 128, 8
_MEANINGS = {
    "estimate": "posterior mean of {}",
    "sd": "posterior standard deviation of {}",
    "lower": "2.5 % quantile of {}",
    "upper": "97.5 % quantile of {}",
    "latent_mean": "posterior mean of {} on the transformed scale",
    "latent_sd": "posterior standard deviation of {} on the transformed scale",
    "site_sd": "standard deviation of a new station's reading of {}",
}
_OF_A_BASELINE = (
    "{} less its mean in the baseline",
    "posterior standard deviation of the anomaly of {}",
    "percentile of {} in the baseline",
)
OUTPUTS = tuple(_MEANINGS)
FIT_COLUMNS = ("converged", "warnings")
AS_ABOVE, NO_WARNINGS = "as in the first row", "none"


def describe_variables(variable: Variable, extras: Extras) -> dict[str, dict[str, Any]]:
    """CF attributes of each output."""
    more = [f"{100 * level:g} % quantile of {{}}" for level in extras.quantiles]
    more += [f"probability that {{}} exceeds {value:g}" for value in extras.thresholds]
    if extras.comparisons:
        more += _OF_A_BASELINE
        more += [
            f"probability that {{}} is at most its percentile {n:g}" for n in extras.percentiles
        ]
    meanings = _MEANINGS | dict(zip(extras.names, more, strict=True))
    subject = f"filtered {variable.name}" if extras.is_filtered else variable.name
    described = {name: {"long_name": text.format(subject)} for name, text in meanings.items()}
    for name, attributes in described.items():
        transformed = name.startswith("latent") and variable.transform != "identity"
        if units := "1" if transformed or name.startswith("probability") else variable.units:
            attributes["units"] = units
    if extras.comparisons:
        described["percentile"]["units"] = "%"
    return described


def describe_layers(
    target: GridTarget, variable: Variable, step: np.timedelta64 | None
) -> dict[str, dict[str, Any]]:
    """The same for a grid, whose values are over cells, and over spans or time steps."""
    described = describe_variables(variable, target.extras)
    for name, attributes in described.items():
        over_time = "sum" if target.adds_up and not name.startswith("latent") else "mean"
        if target.durations is None and step is None:
            over_time = "point"
        in_time = "" if target.times is None else f" time: {over_time}"
        attributes["cell_methods"] = f"area: mean{in_time}"
    return described


def layer_ends(target: GridTarget, step: np.timedelta64 | None) -> Times:
    assert target.times is not None
    if target.durations is not None:
        return target.times + target.durations
    return target.times if step is None else target.times + step


def current_warnings(fitted: Estimates) -> list[str]:
    """The fit's, with the values that the store leaves out now in place of those it did then."""
    others = [text for text in fitted.warnings if LEFT_OUT not in text]
    return fitted.store.findings + in_words(suspect_readings(fitted)) + others


def fit_attributes(fitted: Estimates) -> dict[str, Any]:
    """A number and lines of text, because netCDF has no truth values and no empty lists."""
    return {"converged": int(fitted.converged), "warnings": "\n".join(current_warnings(fitted))}


def with_warnings(attributes: Mapping[str, Any], more: Iterable[str]) -> dict[str, Any]:
    lines = dict.fromkeys([*attributes.get("warnings", "").splitlines(), *more])
    return {**attributes, "warnings": "\n".join(lines)}


def with_fit_columns(table: pd.DataFrame, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """No cell is empty, lest `dropna` take its row; and long text is not repeated in every row."""
    warnings = " | ".join(attributes["warnings"].splitlines())
    cells = np.full(len(table), AS_ABOVE if warnings else NO_WARNINGS, object)
    cells[:1] = warnings or NO_WARNINGS
    table = clear_of(table, FIT_COLUMNS)
    return table.assign(converged=bool(attributes["converged"]), warnings=cells)


def _node_counts(places: Footprints, duration: Any, maker: RowMaker) -> Ints:
    """Roughly; 1 for rows without coordinates."""
    width, height = (np.nan_to_num(size) for size in places.size_in_metres())
    spacing, step = maker.node_spacing, maker.features.step
    if isinstance(spacing, float) and places.shape == "pixel":
        check_node_spacing(spacing, float(height.max()))
    counts = np.minimum(nodes_per_axis(width, spacing) * nodes_per_axis(height, spacing), 4096)
    layers = 1
    if duration is not None and duration.any():
        layers = count_steps(duration, step).max()
    return np.where(width > 0, counts, 1) * max(int(layers), 1)


def grid_chunks(target: GridTarget, maker: RowMaker) -> tuple[int, ...]:
    """About equal chunks, each a task of a second or two."""
    rows, columns = target.grid.shape
    cells = target.grid.footprints(np.arange(rows), np.zeros(rows, np.int64))
    nodes = int(_node_counts(cells, target.durations, maker).max())
    times: tuple[int, ...] = ()
    if target.times is not None:
        # Tiles at a chunk's first and last days are solved twice, so a small map has long chunks.
        fitting = _NODES_PER_TASK // (max(nodes, 4) * rows * columns)
        layers = np.clip(min(fitting, len(target.times) // _FEWEST_LONG_CHUNKS), *_TIMES_PER_CHUNK)
        times = (min(len(target.times), int(layers)),)
    steps = float(np.prod(times))
    if (timeline := target.extras.timeline) and target.times is not None:
        # Each chunk predicts its own past, which many layers had better share.
        last = target.layers(slice(-_TIMES_WITH_A_PAST, None))
        assert last.times is not None
        times, spans = (len(last.times),), last.durations
        lengths = np.ones(times, int) if spans is None else count_steps(spans, timeline.step)
        steps = len(Weights.of(timeline, last.times, lengths).steps) / lengths.max()
    cells_per_chunk = max(int(_NODES_PER_TASK // (max(nodes, 4) * steps)), 1)
    down = -(-rows // int(np.ceil(rows / np.sqrt(cells_per_chunk))))
    across = int(np.ceil(columns * down / cells_per_chunk))
    across += across > 1 and across * -(-rows // down) % 2  # an odd last task leaves a core idle
    return (*times, down, -(-columns // across))


def map_attributes(variable: Variable, as_seen_by: str | None) -> dict[str, Any]:
    seen = {} if as_seen_by is None else {"as_seen_by": as_seen_by}
    return {"title": variable.name, "source": "scalefuse", "transform": variable.transform, **seen}


def predict_region(
    region: Region, target: GridTarget, predictor: Predictor
) -> tuple[dict[str, Floats], Counter[str]]:
    prediction = predict_batch(target.batch(region), predictor)
    shape = [part.stop - part.start for part in region]
    blocks = {name: values.reshape(shape) for name, values in prediction.values.items()}
    return blocks, prediction.notes


def write_region(
    region: Region, target: GridTarget, predictor: Predictor, writer: MapWriter
) -> Counter[str]:
    values, notes = predict_region(region, target, predictor)
    writer.write(region, values)
    return notes


def write_map(
    target: GridTarget,
    predictor: Predictor,
    variable: Variable,
    location: Location,
    runner: Runner,
    *,
    attributes: Mapping[str, Any] | None = None,
    fingerprint: str | None = None,
) -> None:
    """One task per chunk. Unusual targets are warned of, in the map too.

    An unfinished map with the same `fingerprint` keeps its finished chunks.
    """
    step = predictor.maker.features.step
    writer = MapWriter.create(
        location,
        target.grid,
        describe_layers(target, variable, step),
        leading={} if target.times is None else {"time": target.times},
        chunks=grid_chunks(target, predictor.maker),
        attributes=map_attributes(variable, target.as_seen_by) | dict(attributes or {}),
        fingerprint=fingerprint,
        ends=None if target.times is None else layer_ends(target, step),
    )
    regions, label = writer.regions(), f"Predicting {location.name}"
    if writer.receipts is not None and (done := _count_receipts(writer.receipts)):
        log.info("Resuming %s: %d of %d chunks are done.", location.name, done, len(regions))
    shared = (target, predictor, writer)
    notes = map_once(runner, write_region, regions, *shared, receipts=writer.receipts, label=label)
    lines = report_notes(location.name.removesuffix(".tail"), sum(notes, Counter()))
    replace(writer, attributes=with_warnings(writer.attributes, lines)).finish()


def _count_receipts(receipts: Location) -> int:
    return sum(name.endswith(".json") for name in receipts.children())


def table_parts(target: TableTarget, predictor: Predictor) -> list[Ints]:
    """Rows that lie together, so that a task reads little and its tiles are full."""
    whole = target.whole
    places = normalised(whole.places)  # or how a longitude is written would break ties
    where = positions(places.x, places.y, places.crs, predictor.maker.features.crs)[whole.place]
    when = np.zeros(len(where)) if whole.time is None else as_days(whole.time)
    # All times of a place share the steps of its filter and its baseline.
    tiler = None if whole.extras.timeline else predictor.tiler
    speed = tiler.search.metric.speed if tiler else 0.0
    order = Tree.of(np.nan_to_num(np.column_stack([where, when * speed]), posinf=0, neginf=0)).ids
    work = np.maximum(
        _node_counts(whole.places, whole.duration, predictor.maker)[whole.place[order]],
        _NODES_PER_TASK / _ROWS_PER_TASK,
    )
    parts = np.ceil(work.sum() / _NODES_PER_TASK)
    parts = max(parts, 4) if predictor.tiler and len(order) >= 1000 else parts
    return np.split(
        order,
        np.flatnonzero(np.diff(((np.cumsum(work) - work) * parts / work.sum()).astype(int))) + 1,
    )


def predict_table(
    target: TableTarget,
    predictor: Predictor,
    runner: Runner,
    label: str | None = None,
    *,
    receipts: Location | None = None,
) -> tuple[pd.DataFrame, Counter[str]]:
    """The input's rows and columns, then the predictions."""
    parts = table_parts(target, predictor)
    batches = map(target.batch, parts)
    predictions = map_once(
        runner, predict_batch, batches, predictor, receipts=receipts, label=label
    )
    back = np.argsort(np.concatenate(parts))
    values = {
        name: np.concatenate([p.values[name] for p in predictions])[back]
        for name in predictions[0].values
    }
    notes = sum((prediction.notes for prediction in predictions), Counter[str]())
    return beside(target.table, slice(None), pd.DataFrame(values)), notes


def without_clashes(target: TableTarget) -> pd.DataFrame:
    return clear_of(target.table, [*OUTPUTS, *target.extras.names])


def report_notes(name: str, notes: Counter[str]) -> list[str]:
    lines = [f"{name}: {count:,} targets {note}." for note, count in notes.items()]
    for line in lines:
        log.warning(line)
    return lines
