"""The four ways of holding observations out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from scalefuse.arrays import Bools, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, unknown_name
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.estimates import STATION_SHAPES
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, parse_duration, parse_length
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows
from scalefuse.store.subsets import Filter, from_sources
from scalefuse.validation.given_folds import sites_by_fold
from scalefuse.validation.groups import Lattice, group_sites
from scalefuse.validation.spec import HoldOut, Validation

Grouping = Callable[[Rows], Ints]
_FORECAST_SHARE, _MOST_FORECAST_STEPS = 5, 5


@dataclass(frozen=True)
class Split:
    """Each fold marks the rows that it holds out."""

    kind: HoldOut
    folds: list[Filter]
    cluster: Grouping
    """Rows whose errors go together."""
    labels: list[str] | None = None
    """Of the folds, if the user gave them; otherwise they are numbered from 1."""


def station_sources(store: ObservationStore) -> list[int]:
    return [n for n, shape in _shapes(store).items() if shape in STATION_SHAPES]


def satellite_sources(store: ObservationStore) -> list[int]:
    return [number for number in _shapes(store) if number not in station_sources(store)]


def _shapes(store: ObservationStore) -> dict[int, str | None]:
    accounts = enumerate(store.description.sources.values())
    return {n: account.shape for n, account in accounts if store.summary.counts[n]}


def make_splits(
    setup: Setup, store: ObservationStore, spec: Validation, runner: Runner
) -> list[Split]:
    """Those asked for; by default, those that the data allow."""
    splitter = _Splitter(setup, store, spec, runner)
    if spec.hold_out:
        return [getattr(splitter, kind)() for kind in dict.fromkeys(spec.hold_out)]
    in_space = [splitter.sites] if splitter.chosen or station_sources(store) else []
    splits, refusals = [splitter.sites()] if spec.fold_column else [], []
    for choices in ([] if splits else [*in_space, splitter.blocks], [splitter.forecast]):
        for make in choices:
            try:
                splits.append(make())
                break
            except InputError as error:
                refusals.append(error)
    if not splits or (spec.forecast and splits[-1].kind != "forecast"):
        raise refusals[-1 if splits else 0]
    return splits


class _Splitter:
    def __init__(
        self, setup: Setup, store: ObservationStore, spec: Validation, runner: Runner
    ) -> None:
        self.setup, self.store, self.spec, self.runner = setup, store, spec, runner
        names = list(store.description.sources)
        for name in spec.sources:
            if name not in names:
                raise InputError(f"validation.sources: {unknown_name('source', name, names)}")
            if not store.summary.counts[names.index(name)]:
                raise InputError(f"validation.sources: {name!r} has no observations. Remove it.")
        self.chosen = sorted({names.index(name) for name in spec.sources})
        self.cells = Lattice.of(store, parse_length(spec.block_size) if spec.block_size else None)
        self.within = parse_length(spec.same_site_within) if spec.same_site_within else None
        stations = station_sources(store)
        self.stations = group_sites(store, stations, self.within, runner) if stations else None
        # Neighbouring pixels err together, so they are resampled by block.
        self.cluster = partial(_cluster, stations, self.stations or self.cells, self.cells)

    def sites(self) -> Split:
        stations = station_sources(self.store)
        sources = self.chosen or stations or satellite_sources(self.store)
        if column := self.spec.fold_column:
            given = sites_by_fold(self.setup, sources, column, self.runner)
            folds: list[Filter] = [partial(_at_sites, sites) for sites in given.values()]
            return Split("sites", folds, self.cluster, list(given))
        if self.stations is not None and set(sources) <= set(stations):
            # Another network's sensor at the same spot would give the answer away.
            return Split(
                "sites", self._folds("sites", self.stations, sources, stations), self.cluster
            )
        grouping = group_sites(self.store, sources, self.within, self.runner)
        return Split("sites", self._folds("sites", grouping, sources, sources), self.cluster)

    def blocks(self) -> Split:
        sources = list(_shapes(self.store))
        return Split("blocks", self._folds("blocks", self.cells, sources, sources), self.cells)

    def source(self) -> Split:
        if len(_shapes(self.store)) < 2:
            raise InputError(
                "validation: holding out a source needs two with observations. "
                'Hold out "sites" or "blocks" instead.'
            )
        sources = self.chosen or list(_shapes(self.store))
        return Split("source", [partial(from_sources, [n]) for n in sources], self.cluster)

    def forecast(self) -> Split:
        first, last = self.store.summary.period.tolist()
        if first == last:
            raise InputError(
                'validation: a forecast needs observations at several times. Hold out "sites".'
            )
        if self.spec.forecast:
            length = round(parse_duration(self.spec.forecast) * NANOSECONDS_PER_DAY)
        else:
            (step,) = self.runner.map(_time_step, [self.store])
            length = min((last - first) // _FORECAST_SHARE + 1, _MOST_FORECAST_STEPS * step)
        if length > last - first:
            raise InputError(
                f"validation.forecast: {self.spec.forecast} leaves nothing to fit; the "
                f"observations span {(last - first) / NANOSECONDS_PER_DAY:g} d. Shorten it."
            )
        return Split("forecast", [partial(_after, last - length)], self.cluster)

    def _folds(
        self, kind: str, grouping: Grouping, seen_in: list[int], held: list[int]
    ) -> list[Filter]:
        """Groups are dealt out in a seeded order; with very many, a hash does as well."""
        groups = np.empty(0, np.int64)
        blocks, seed = list(self.store.blocks), self.spec.seed
        for more in self.runner.stream(_groups_in, blocks, self.store, grouping, seen_in):
            groups = np.union1d(groups, more)
            if len(groups) > 100_000:
                count = self.spec.folds
                return [partial(_hashed, grouping, held, seed, count, n) for n in range(count)]
        if len(groups) < 2:
            raise InputError(
                f"validation: the observations make fewer than two {kind}, so none can be held "
                'out. Lower same_site_within or block_size, or hold out a "forecast".'
            )
        dealt, count = np.random.default_rng(seed).permutation(groups), self.spec.folds
        hands = [dealt[start::count] for start in range(min(count, len(groups)))]
        return [partial(_among, grouping, held, hand) for hand in hands]


def _at_sites(sites: Ints, rows: Rows) -> Bools:
    return np.isin(rows.site, sites)


def _among(grouping: Grouping, sources: list[int], groups: Ints, rows: Rows) -> Bools:
    return from_sources(sources, rows) & np.isin(grouping(rows), groups)


def _hashed(
    grouping: Grouping, sources: list[int], seed: int, count: int, fold: int, rows: Rows
) -> Bools:
    shuffled = hash_columns(grouping(rows), np.full(len(rows), seed))
    return from_sources(sources, rows) & (shuffled % count == fold)


def _after(cut: int, rows: Rows) -> Bools:
    """A composite that reaches past the cut holds some of the future."""
    reaches = rows.last_days > cut / NANOSECONDS_PER_DAY + 1e-9
    return (rows.time > cut) | reaches


def _cluster(stations: list[int], sites: Grouping, cells: Grouping, rows: Rows) -> Ints:
    return np.where(from_sources(stations, rows), sites(rows), cells(rows))


def _groups_in(block: int, store: ObservationStore, grouping: Grouping, sources: list[int]) -> Ints:
    rows = store.read(block)
    return np.unique(grouping(rows)[from_sources(sources, rows)])


def _time_step(store: ObservationStore) -> int:
    """A day, or the usual gap between times if that is longer."""
    gaps = np.diff(np.unique(store.read(int(store.counts.argmax())).time))
    return max(int(np.median(gaps.astype(float))) if len(gaps) else 0, NANOSECONDS_PER_DAY)
