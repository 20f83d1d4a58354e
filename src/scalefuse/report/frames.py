"""Small images of the inputs and of a map, for a few days. Tasks thin them; the client paints."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from scalefuse.arrays import Floats, Ints, Times
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.predict.targets import default_bounds
from scalefuse.geometry.crs import is_geographic, metres_per_unit, reproject, wrap_longitude
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.supports import count_within
from scalefuse.geometry.units import as_days, as_timedelta, floor_times
from scalefuse.location import Location
from scalefuse.report.cartography import Sheet, scale_of
from scalefuse.report.images import VALUES, Scale
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import DAY, SPACE, Rows
from scalefuse.store.versions import ROOT, read_json
from scalefuse.targets.batches import Extras, GridTarget
from scalefuse.targets.maps import read_region
from scalefuse.validation.splits import station_sources

if TYPE_CHECKING:
    import xarray as xr

MOST_FRAMES = 20
_MAP_PIXELS, _INPUT_PIXELS, _MOST_CHUNKS, _MOST_INPUTS = 320, 300, 96, 6
_STATION_RADIUS = 3
_OUTPUTS = {"estimate": "Estimate", "sd": "Standard deviation", "site_sd": "Site sd"}


@dataclass(frozen=True)
class MapLayer:
    title: str
    images: list[str]
    scale: Scale
    has_units: bool = False
    is_stations: bool = False


@dataclass(frozen=True)
class Slides:
    """Layers that share a grid and a slider."""

    name: str
    sheet: Sheet
    times: Times | None
    labels: list[str]
    first_shown: int
    inputs: list[MapLayer]
    outputs: list[MapLayer]
    thinned: bool

    def for_script(self) -> dict[str, Any]:
        times = None if self.times is None else self.times.astype("M8[ms]").astype(int).tolist()
        return self.sheet.for_script() | {"labels": self.labels, "times": times}


@dataclass(frozen=True)
class Projector:
    store: ObservationStore
    step: float
    """In days: an observation shows in a frame if it is less than this after the frame's time."""
    runner: Runner

    def of_map(
        self,
        name: str,
        target: GridTarget,
        path: Location,
        *,
        share: int,
        since: np.datetime64 | None = None,
    ) -> Slides:
        """The frames are divided among `share` maps. They begin with the one that holds `since`."""
        grid, times, titles = target.grid, target.times, _titles(target.extras)
        layers = np.arange(1 if times is None else len(times))
        first = 0 if times is None or since is None else np.searchsorted(times[1:], since, "right")
        names = [name for name in titles if (path / name / ROOT).exists()]
        shown, maps = self._read_map(grid, path, names, layers[first:], MOST_FRAMES // share)
        times = None if times is None else times[shown]
        outputs = _outputs({name: titles[name] for name in names}, maps)
        return self._with_inputs(name, grid, times, outputs, len(shown) < len(layers))

    def of_prediction(
        self, name: str, grid: Grid, times: Times | None, found: "xr.Dataset", *, thinned: bool
    ) -> Slides:
        """From a lazy prediction of few times."""
        cells = dict(zip(grid.dimensions, map(_thinned, (grid.y_edges, grid.x_edges)), strict=True))
        maps = found[list(_OUTPUTS)].isel(cells).to_dataarray().to_numpy()
        outputs = _outputs(_OUTPUTS, maps.reshape(len(maps), -1, *maps.shape[-2:]))
        return self._with_inputs(name, grid, times, outputs, thinned)

    def of_inputs(self) -> Slides:
        """For a run without a map."""
        crs, (first, last) = self.store.description.crs, self.store.summary.period
        west, south, east, north = default_bounds(crs, self.store)
        margin = np.array([-1, 1]) * max(east - west, north - south) / 25
        grid = Grid(crs, np.add([west, east], margin), np.add([south, north], margin))
        if not self.store.description.temporal:
            return self._with_inputs("Observations", grid, None, [], False)
        moments = first + np.linspace(0, last - first, MOST_FRAMES).astype(np.int64)
        times = np.unique(floor_times(moments.astype("M8[ns]"), as_timedelta(self.step)))
        return self._with_inputs("Observations", grid, times, [], len(times) == MOST_FRAMES)

    def _with_inputs(
        self, name: str, grid: Grid, times: Times | None, outputs: list[MapLayer], thinned: bool
    ) -> Slides:
        painted = self._paint(grid, times)
        stack = np.array(list(painted.values()))
        scale = outputs[0].scale if outputs else Scale.spanning(VALUES, stack)
        stations = [list(self.store.description.sources)[n] for n in station_sources(self.store)]
        inputs = [
            _layer(
                source,
                frames,
                scale.over(frames) if scale.shows(frames) else Scale.spanning(VALUES, frames),
                is_stations=source in stations,
            )
            for source, frames in painted.items()
        ]
        labels = [""] if times is None else [self._label(time) for time in times]
        # Open on the last of the days on which the most sources report.
        reporting = np.isfinite(stack).any(axis=(2, 3)).sum(axis=0)
        first = len(labels) - 1 - int(np.argmax(reporting[::-1]))
        return Slides(name, Sheet(grid), times, labels, first, inputs, outputs, thinned)

    def _label(self, time: np.datetime64) -> str:
        is_ahead = time.astype(np.int64) > self.store.summary.period[1]
        label = str(np.datetime_as_string(time, "m")).removesuffix("T00:00").replace("T", " ")
        return f"{label} (forecast)" if is_ahead else label

    def _read_map(
        self, grid: Grid, path: Location, names: list[str], layers: Ints, most: int
    ) -> tuple[Ints, Floats]:
        layout = read_json(path / "estimate" / ROOT)["chunk_grid"]["configuration"]["chunk_shape"]
        chunks = (1, *layout)[-3:]
        axes = [_thinned(edges) for edges in (grid.y_edges, grid.x_edges)]
        per_slab = math.prod(
            [len(np.unique(a // size)) for a, size in zip(axes, chunks[1:], strict=True)]
        )
        # Every chunk that is touched is read whole, so a long and large map shows its end.
        slabs = np.unique(layers // chunks[0])
        if min(len(slabs), most) * per_slab > _MOST_CHUNKS:
            layers = layers[-max(_MOST_CHUNKS // per_slab, 1) * chunks[0] :]
        axes = [spread(layers, most), *axes]
        runs = [
            [np.flatnonzero(axis // size == chunk) for chunk in np.unique(axis // size)]
            for axis, size in zip(axes, chunks, strict=True)
        ]
        places = list(product(*runs))
        wanted = [[axis[run] for axis, run in zip(axes, place, strict=True)] for place in places]
        frames = np.empty((len(names), *map(len, axes)), np.float32)
        for place, values in zip(
            places, self.runner.stream(_read_chunk, wanted, path, names, len(layout)), strict=True
        ):
            when, down, across = np.ix_(*place)
            frames[:, when, down, across] = values
        return axes[0], frames

    def _paint(self, grid: Grid, times: Times | None) -> dict[str, Floats]:
        store, aspect = self.store, Sheet(grid).aspect
        rows, columns = (
            max(round(_INPUT_PIXELS * min(side, 1)), 1) for side in (1 / aspect, aspect)
        )
        west, south, east, north = grid.bounds
        canvas = Grid(
            grid.crs, np.linspace(west, east, columns + 1), np.linspace(south, north, rows + 1)
        )
        days = np.zeros(1) if times is None else as_days(times)
        # A composite's centre can lie half a month after its first day.
        touched = (store.boxes[:, [7]] >= days) & (store.boxes[:, [3]] < days + self.step + 16)
        sources = np.flatnonzero(store.summary.counts)[:_MOST_INPUTS]
        frames = np.full((len(sources), len(days), rows, columns), np.nan, np.float32)
        blocks = np.flatnonzero(touched.any(axis=1)).tolist()
        shared = (store, canvas, days, self.step, sources)
        for marks in self.runner.stream(_mark_block, blocks, *shared):
            for panel, cells, values in marks:
                frames[panel].flat[cells] = values
        names = list(store.description.sources)
        return {names[source]: frames[panel] for panel, source in enumerate(sources)}


def _titles(extras: Extras) -> dict[str, str]:
    """Of a baseline's chances, only the first is shown."""
    titles = _OUTPUTS | ({"estimate": "Filtered estimate"} if extras.is_filtered else {})
    if extras.comparisons:
        titles |= {"anomaly": "Anomaly", "percentile": "Percentile"}
    for level in extras.percentiles[:1]:
        titles[f"probability_below_p{level:g}"] = f"Chance below percentile {level:g}"
    return titles


def _outputs(titles: dict[str, str], maps: Floats) -> list[MapLayer]:
    return [
        _layer(title, frames, scale_of(name, frames), has_units=name in (*_OUTPUTS, "anomaly"))
        for (name, title), frames in zip(titles.items(), maps, strict=True)
    ]


def _layer(title: str, frames: Floats, scale: Scale, **kind: bool) -> MapLayer:
    return MapLayer(title, [scale.image(frame) for frame in frames], scale, **kind)


def spread(layers: Ints, most: int) -> Ints:
    return layers[np.unique(np.linspace(0, len(layers) - 1, most).round().astype(int))]


def _thinned(edges: Floats) -> Ints:
    """The cells under evenly spaced pixels, from the low end up."""
    cells = np.arange(len(edges) - 1)[:: 1 if edges[0] < edges[-1] else -1]
    pixels = np.linspace(edges.min(), edges.max(), 2 * min(len(cells), _MAP_PIXELS) + 1)[1::2]
    return cells[np.searchsorted(np.sort(edges), pixels) - 1]


def _read_chunk(wanted: list[Ints], path: Location, names: list[str], dimensions: int) -> Floats:
    window = tuple(slice(axis.min(), axis.max() + 1) for axis in wanted[-dimensions:])
    inside = np.ix_(*(axis - axis.min() for axis in wanted))
    blocks = (read_region(path, name, window) for name in names)
    return np.array([np.array(block, np.float32, ndmin=3)[inside] for block in blocks])


def _mark_block(
    block: int, store: ObservationStore, canvas: Grid, days: Floats, step: float, sources: Ints
) -> list[tuple[int, Ints, Floats]]:
    """Per source's panel: the pixels that its footprints cover, as rectangles, and their values."""
    rows = store.read(block)
    shapes = [account.shape for account in store.description.sources.values()]
    marks: list[tuple[int, Ints, Floats]] = []
    start = as_days(rows.time.astype("M8[ns]"))
    frame = np.searchsorted(days, start + 1e-9) - 1
    in_a_frame = (frame >= 0) & (start < days[frame] + step - 1e-9)
    for panel, source in enumerate(sources):
        own = np.flatnonzero(in_a_frame & (rows.source == source))
        if len(own):
            x, y = reproject(rows.x[own], rows.y[own], store.description.crs, canvas.crs)
            per_frame = store.summary.counts[source] / (store.summary.days / step + 1)
            is_pixel = shapes[source] == "pixel"
            height = _pixel_height(rows.take(own)) if is_pixel else rows.size[own]
            radius = _mark_radius(canvas, per_frame)
            which, row, column = _covered(canvas, x, y, (height, rows.size[own]), radius)
            cells = np.ravel_multi_index(
                (frame[own][which], row, column), (len(days), *canvas.shape)
            )
            marks.append((panel, cells.astype(np.int32), rows.value[own][which].astype(np.float32)))
    return marks


def _mark_radius(canvas: Grid, stations: float) -> int:
    """In pixels: smaller for a crowd, so that all marks together would fill at most the canvas."""
    side = math.sqrt(math.prod(canvas.shape) / stations)
    return int(np.clip((side - 1) // 2, 0, _STATION_RADIUS))


def _pixel_height(rows: Rows) -> Floats:
    """The store keeps only widths; a whole pixel's nodes, which run row by row, tell its height."""
    whole = int(rows.node_counts.argmax())
    nodes = rows.nodes[rows.offsets[whole] : rows.offsets[whole + 1]]
    nodes = nodes[nodes[:, DAY] == nodes[0, DAY], SPACE]
    apart = np.linalg.norm(nodes - nodes[0], axis=1)
    across = round(rows.size[whole] / apart[1]) if len(nodes) > 1 and apart[1] else 0
    if not 0 < across < len(nodes):
        return rows.size
    return np.full(len(rows), apart[across] * len(nodes) / across)


def _covered(
    canvas: Grid, x: Floats, y: Floats, sizes: tuple[Floats, Floats], radius: int
) -> tuple[Ints, Ints, Ints]:
    """Footprint, row and column of each pixel that a footprint, or a station's mark, covers."""
    if is_geographic(canvas.crs):
        x = wrap_longitude(x, canvas.x.mean() - 180)
    units, spans = metres_per_unit(canvas.crs, y)[::-1], []
    axes = zip((y, x), (canvas.y_edges, canvas.x_edges), sizes, units, strict=True)
    for centre, edges, size, metres in axes:
        pixel, half = edges[1] - edges[0], size / 2 / np.maximum(metres, 1e-9)
        reach = np.maximum(half / pixel + 0.25, np.where(size > 0, 0.5, radius + 0.5))
        middle = np.nan_to_num((centre - edges[0]) / pixel, nan=-1e9)
        low, high = (
            np.clip(np.floor(middle + side * reach + 0.5), 0, len(edges) - 1).astype(int)
            for side in (-1, 1)
        )
        spans.append((low, high - low))
    (bottom, height), (left, width) = spans
    which = np.repeat(np.arange(len(x)), height * width)
    down, across = np.divmod(count_within(height * width), width[which])
    return which, bottom[which] + down, left[which] + across
