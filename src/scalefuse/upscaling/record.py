"""A network's whole record, left with the workers and visited a period at a time."""

import tempfile
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from scalefuse.arrays import Array, Ints
from scalefuse.cluster.runner import Runner, ThreadRunner
from scalefuse.geostat.network import Network
from scalefuse.geostat.sums import Contents, Roster, add_up, step_length
from scalefuse.readers import XY_IN_METRES, Piece, Readings, SourceOptions, concatenate, open_source
from scalefuse.upscaling.precision import StatedErrors

Result = TypeVar("Result")
_CELLS_PER_PERIOD = 500_000
_CELLS_OF_THE_SAMPLE = 2_000_000
_CHEAP_WORK = 250_000


@dataclass(frozen=True)
class _Read:
    head: Readings
    contents: Contents
    sums: Array | Path


@dataclass(frozen=True)
class Record:
    """Made by `open_record`."""

    times: Ints
    _roster: Roster
    _errors: StatedErrors
    _pieces: list[Contents]
    _held: list[Any]
    _runner: Runner

    def sample(self) -> Network:
        """To fit to: every time of a short record, or evenly spread ones that show every site."""
        most = max(_CELLS_OF_THE_SAMPLE // len(self._roster.blank), 2)
        rows = np.linspace(0, len(self.times) - 1, min(most, len(self.times)))
        network = self._at(self.times[np.unique(rows.round().astype(int))])
        if network.times is None or len(network.times) == len(self.times):
            return network
        seen, more = np.isfinite(network.values).sum(axis=0), [network.times.view(np.int64)]
        for piece, numbers in zip(self._pieces, self._roster.numbers, strict=True):
            rare = seen[numbers] < piece.some_times.shape[1]
            more.append(piece.some_times[rare].ravel())
            seen[numbers] += piece.some_times.shape[1]
        times = np.unique(np.concatenate(more))
        return network if len(times) == len(network.times) else self._at(times)

    def _at(self, times: Ints) -> Network:
        parts = self._runner.stream(_sums_at, self._held, times)
        return self._errors.on(self._roster.network(times, enumerate(parts)))

    def by_period(self, task: Callable[[Network], Result], cost: int) -> list[Result]:
        """`task` for one period after another. `cost` is its work for each reading."""
        sites, runner = len(self._roster.blank), self._runner
        shared_out = max(len(self.times) // (4 * runner.cores), _CHEAP_WORK // (sites * cost))
        length = max(min(_CELLS_PER_PERIOD // sites, shared_out), 1)
        periods = np.split(self.times, range(length, len(self.times), length))
        spans = np.array([period[[0, -1]] for period in periods])
        cuts: list[dict[int, Any]] = [{} for _ in periods]
        for number, (piece, held) in enumerate(zip(self._pieces, self._held, strict=True)):
            met = np.flatnonzero(
                piece.times.searchsorted(spans[:, 0]) < piece.times.searchsorted(spans[:, 1] + 1)
            )
            for period, cut in zip(met, runner.hold(_cut, list(spans[met]), held), strict=True):
                cuts[period][number] = cut
        bundles = [
            runner.hold(_bundle, [(times, list(parts))], *parts.values())[0]
            for times, parts in zip(periods, cuts, strict=True)
        ]
        shared = runner.hold(tuple, [(task, self._roster, self._errors)])[0]
        return runner.map(_visit, bundles, shared, label="Upscaling")


@contextmanager
def open_record(
    options: SourceOptions, step: str | None, errors: StatedErrors, runner: Runner
) -> Iterator[Record]:
    """Dask's workers spill what they hold. Threads cannot, so their sums go to scratch files."""
    length = step_length(step)
    pieces = open_source(
        options, columns=errors.columns, labels=errors.labels, default_crs=XY_IN_METRES
    )
    with tempfile.TemporaryDirectory(prefix="scalefuse-") as scratch:
        folder = Path(scratch) if isinstance(runner, ThreadRunner) and len(pieces) > 1 else None
        held = runner.hold(_read, pieces, length, errors, folder)
        heads, contents = map(list, zip(*runner.map(_summary, held), strict=True))
        head = concatenate(heads)
        errors.require_columns(head)
        roster, times = Roster.of(contents, head, length, options.path)
        yield Record(times, roster, errors.by_sensor(roster, contents), contents, held, runner)


def _read(
    piece: Piece, step: np.timedelta64 | None, errors: StatedErrors, folder: Path | None
) -> _Read:
    readings = errors.as_numbers(piece.read().without_limits())
    contents, sums = add_up(readings, step)
    head = readings.keep(np.arange(len(readings)) == 0, "")
    head.dropped.pop("", None)
    if folder is None or not len(sums):
        return _Read(head, contents, sums)
    np.save(path := folder / f"{uuid.uuid4().hex}.npy", sums)
    return _Read(head, contents, path)


def _summary(read: _Read) -> tuple[Readings, Contents]:
    return read.head, read.contents


def _sums_at(read: _Read, times: Ints) -> Array:
    sums = np.load(read.sums) if isinstance(read.sums, Path) else read.sums
    return sums[np.isin(sums["time"], times)]


def _during(sums: Array | Path, times: Ints) -> Array:
    stored = np.load(sums, mmap_mode="r") if isinstance(sums, Path) else sums
    time = itemgetter("time")
    start, stop = bisect_left(stored, times[0], key=time), bisect_right(stored, times[-1], key=time)
    return np.array(stored[start:stop])


def _cut(span: Ints, read: _Read) -> Array | Path:
    """So that a period's task is sent no more than it needs."""
    return read.sums if isinstance(read.sums, Path) else _during(read.sums, span)


def _bundle(period: tuple[Ints, list[int]], *cuts: Array | Path) -> tuple[Ints, dict[int, Any]]:
    return period[0], dict(zip(period[1], cuts, strict=True))


def _visit(
    bundle: tuple[Ints, dict[int, Any]],
    shared: tuple[Callable[[Network], Result], Roster, StatedErrors],
) -> Result:
    (times, cuts), (task, roster, errors) = bundle, shared
    parts = ((piece, _during(cut, times)) for piece, cut in cuts.items())
    return task(errors.on(roster.network(times, parts)))
