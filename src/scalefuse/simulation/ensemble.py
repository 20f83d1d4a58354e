"""Write an ensemble of draws, with exceedance probabilities and basin totals."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from scalefuse.arrays import Array, Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.predict.batches import law_of
from scalefuse.fusion.predict.outputs import grid_chunks, map_attributes, predict_table, table_parts
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import MOST_VALUES
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.location import Location
from scalefuse.progress import progress_bar
from scalefuse.readers import Sites
from scalefuse.settings import ONE_OR_MANY, Settings
from scalefuse.simulation.basins import Basins, probability_name
from scalefuse.simulation.conditional import VALUES_AT_ONCE, Sampler
from scalefuse.simulation.prior import Frame
from scalefuse.targets.batches import Batch, GridTarget, TableTarget
from scalefuse.targets.maps import MapWriter, Region, chunk_slices, last_root, open_map
from scalefuse.targets.tables import times_as_text, write_after

_MOST_DRAWS_PER_TASK, _TABLE_VALUES_AT_ONCE = 128, 30_000_000
_CHECKSUM = "table_checksum"


class Draws(Settings):
    """How many draws, and what to derive."""

    draws: Annotated[int, Field(ge=1)] = 100
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    thresholds: Annotated[list[float], ONE_OR_MANY] = Field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Simulation:
    """Joint draws from the posterior, and what follows from them. `simulate` makes one.

    Attributes
    ----------
    draws : xarray.Dataset
        `value` in the variable's units, by `draw` and the target's dimensions; lazy.
    exceedance : xarray.Dataset, pandas.DataFrame or None
        With thresholds. For a grid, `probability` (0 to 1) by `threshold` and its dimensions; for a
        table, its rows with a column for each threshold.
    totals : pandas.DataFrame or None
        For a grid, a row per basin and time: `area_m2`; the mean's `estimate`, `sd` and 95 % limits
        `lower` and `upper`, in the variable's units; and each of them times the area, as
        `total_estimate` and so on.

    Examples
    --------
    >>> import scalefuse as sf
    >>> stations, _ = sf.example_data()
    >>> fitted = sf.fit(stations, structure="simple")
    >>> found = sf.simulate(fitted, resolution="30 km", time="2024-06-03", draws=5)
    >>> found
    <Simulation: draws (draw: 5, time: 1, lat: ..., lon: ...), totals>
    >>> found.totals.columns[:5].tolist()
    ['basin', 'time', 'area_m2', 'estimate', 'sd']
    """

    draws: xr.Dataset
    exceedance: xr.Dataset | pd.DataFrame | None
    totals: pd.DataFrame | None

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {size}" for name, size in self.draws["value"].sizes.items())
        more = [name for name in ("exceedance", "totals") if getattr(self, name) is not None]
        return f"<Simulation: {', '.join([f'draws ({sizes})', *more])}>"


class Simulator:
    """Writes `draws.zarr`; for a grid `totals.csv` and `exceedance.zarr`, else `rows.csv`."""

    def __init__(
        self, fitted: FittedModel, options: Draws, runner: Runner, frame: Frame | None = None
    ) -> None:
        self.options, self.runner, self.predictor = options, runner, Predictor.of(fitted, runner)
        frame = frame or Frame.of(fitted.store.summary)
        self.sampler = Sampler(self.predictor, frame, options.seed)
        variable = fitted.variable
        self.described: dict[str, Any] = {"long_name": f"posterior draw of {variable.name}"}
        self.described |= {"units": variable.units} if variable.units else {}
        self.variable, self.thresholds = variable, sorted(set(options.thresholds))
        for threshold in self.thresholds:
            if not variable.scale.is_possible(np.array(threshold)):
                raise InputError(
                    f"the threshold {threshold:g} is outside what the {variable.transform} "
                    "transform allows. Give it in the units of the values."
                )

    def check(self, target: GridTarget | TableTarget, polygons: Sites | None) -> None:
        """Refuse what cannot be done, before anything is replaced."""
        if isinstance(target, GridTarget):
            Basins.of(polygons, target.grid)
        size = int(np.prod(target.shape)) if isinstance(target, GridTarget) else len(target.table)
        if size * self.options.draws > MOST_VALUES:
            raise InputError(
                f"{self.options.draws:,} draws of {size:,} targets are more than {MOST_VALUES:,} "
                "values. Take fewer draws, or a smaller target."
            )

    def can_extend(self, target: GridTarget | TableTarget, folder: Location) -> bool:
        """Whether the files that go with the draws are as they were written."""
        is_grid = isinstance(target, GridTarget)
        if is_grid and self.thresholds and not last_root(folder / "exceedance.zarr"):
            return False
        table = folder / ("totals.csv" if is_grid else "rows.csv")
        written = last_root(folder / "draws.zarr")["attributes"].get(_CHECKSUM)
        return table.exists() and zlib.crc32(table.read_bytes()) == written

    def write(
        self,
        target: GridTarget | TableTarget,
        folder: Location,
        polygons: Sites | None,
        *,
        kept: int = 0,
        attributes: Mapping[str, Any] | None = None,
    ) -> Simulation:
        """The folder's first so many layers are `kept`. The draws are finished last."""
        for name in () if kept else ("exceedance.zarr", "rows.csv", "totals.csv"):
            (folder / name).remove()
        described = map_attributes(self.variable, target.as_seen_by) | {"seed": self.options.seed}
        described |= attributes or {}
        if isinstance(target, TableTarget):
            return self._table(target, folder, kept, described)
        return self._grid(target, folder, Basins.of(polygons, target.grid), kept, described)

    def _map(
        self,
        location: Location,
        target: GridTarget,
        kept: int,
        variables: dict[str, dict[str, Any]],
        attributes: Mapping[str, Any],
        *,
        leading: dict[str, Array],
        **layout: Any,
    ) -> MapWriter:
        if target.times is not None:
            if kept:
                periods = target.times, None
                return MapWriter.reopen(location, periods, variables, attributes, kept=kept)
            leading = leading | {"time": target.times}
        return MapWriter.create(
            location, target.grid, variables, leading=leading, attributes=attributes, **layout
        )

    def _grid(
        self,
        target: GridTarget,
        folder: Location,
        basins: Basins,
        kept: int,
        attributes: Mapping[str, Any],
    ) -> Simulation:
        chunks, count = grid_chunks(target, self.predictor.maker), self.options.draws
        at_once = int(np.clip(VALUES_AT_ONCE // np.prod(chunks), 1, _MOST_DRAWS_PER_TASK))
        writer = self._map(
            folder / "draws.zarr",
            target,
            kept,
            {"value": self.described},
            attributes,
            leading={"draw": np.arange(count)},
            chunks=(-(-count // -(-count // at_once)), *chunks),
            dtype="float32",
        )
        regions, times = writer.regions(kept), target.times
        totals = np.zeros((count, 1 if times is None else len(times) - kept, len(basins.table)))
        areas = np.zeros(totals.shape[1:])
        with progress_bar(f"Simulating {folder.name}", len(regions)) as advance:
            sums = self.runner.stream(_write_draws, regions, target, self.sampler, writer, basins)
            for (draws, layers, *_), (total, area) in zip(regions, sums, strict=True):
                period = slice(layers.start - kept, layers.stop - kept)
                period = slice(None) if times is None else period
                totals[draws, period] += total
                areas[period] += area * (draws.start == 0)
                advance()
        later = times_as_text(times)[kept:] if kept and times is not None else times
        table = basins.summarise(totals, areas, later, self.thresholds)
        exceedance = self._exceedance_map(target, folder, kept) if self.thresholds else None
        checksum = write_after(table, folder / "totals.csv", kept * len(basins.table))
        return Simulation(_finished(writer, checksum), exceedance, table)

    def _exceedance_map(self, target: GridTarget, folder: Location, kept: int) -> xr.Dataset:
        meaning = f"probability that {self.variable.name} exceeds the threshold"
        writer = self._map(
            folder / "exceedance.zarr",
            target,
            kept,
            {"probability": {"long_name": meaning, "units": "1"}},
            map_attributes(self.variable, target.as_seen_by),
            leading={"threshold": np.array(self.thresholds)},
            chunks=(len(self.thresholds), *grid_chunks(target, self.predictor.maker)),
        )
        shared = (target, self.predictor, self.thresholds, writer)
        self.runner.map(_write_exceedance, writer.regions(kept), *shared, label="Exceedance")
        writer.finish()
        return open_map(writer.location)

    def _table(
        self, whole: TableTarget, folder: Location, kept: int, attributes: Mapping[str, Any]
    ) -> Simulation:
        """The table is on the client already; a few draws of it at a time join it there."""
        count, size = self.options.draws, len(whole.table)
        target = whole.layers(slice(kept, None)) if kept else whole
        rows = slice(size - len(target.table), size)
        at_once = np.clip(_TABLE_VALUES_AT_ONCE // size, 1, min(count, _MOST_DRAWS_PER_TASK))
        parts = table_parts(target, self.predictor)
        batches, back = list(map(target.batch, parts)), np.argsort(np.concatenate(parts))
        writer = MapWriter.of_rows(
            folder / "draws.zarr",
            {"value": self.described},
            {"draw": count, "row": size},
            (int(at_once), min(size, 65_536)),
            attributes,
            kept=kept,
        )
        for draws in chunk_slices(writer.shape, writer.chunks)[0]:
            found = self.runner.map(_draws, batches, self.sampler, range(count)[draws])
            writer.write((draws, rows), {"value": np.hstack(found)[:, back]})
        table = predict_table(target, self.predictor, self.runner)[0]
        if self.thresholds:
            found = self.runner.map(_exceedance, batches, self.predictor, self.thresholds)
            names = map(probability_name, self.thresholds)
            table = table.assign(**dict(zip(names, np.hstack(found)[:, back], strict=True)))
        checksum = write_after(table, folder / "rows.csv", rows.start)
        return Simulation(_finished(writer, checksum), table if self.thresholds else None, None)


def _finished(writer: MapWriter, checksum: int) -> xr.Dataset:
    replace(writer, attributes={**writer.attributes, _CHECKSUM: checksum}).finish()
    return open_map(writer.location)


def _draws(batch: Batch, sampler: Sampler, draws: range) -> Floats:
    return sampler.values(batch, draws)


def _exceedance(batch: Batch, predictor: Predictor, thresholds: list[float]) -> Floats:
    return np.array(list(map(law_of(batch, predictor).above, thresholds)))


def _write_draws(
    region: Region, target: GridTarget, sampler: Sampler, writer: MapWriter, basins: Basins
) -> tuple[Floats, Floats]:
    draws, shape = range(region[0].start, region[0].stop), _shape(region)
    values = sampler.values(target.batch(region[1:]), draws)
    writer.write(region, {"value": values.reshape(shape)})
    by_cell = values.reshape(len(draws), -1, shape[-2] * shape[-1])
    return basins.sums(target.grid.window(*region[-2:]), by_cell)


def _write_exceedance(
    region: Region,
    target: GridTarget,
    predictor: Predictor,
    thresholds: list[float],
    writer: MapWriter,
) -> None:
    above = _exceedance(target.batch(region[1:]), predictor, thresholds)
    writer.write(region, {"probability": above.reshape(_shape(region))})


def _shape(region: Region) -> list[int]:
    return [part.stop - part.start for part in region]
