"""Predict each fold's held-out values, by the fusion and by its baselines."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Bools, Floats
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.model.transforms import summarise
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.geometry.crs import is_geographic
from scalefuse.progress import log
from scalefuse.readers.base.checks.units import mismatch
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import KEY_BITS, Rows
from scalefuse.store.subsets import Filter, of_sources, subset
from scalefuse.validation.baselines import (
    FUSION,
    inverse_distance,
    last_value,
    nearest_pixel,
    step_in_days,
)
from scalefuse.validation.scores import crps, level, wetness
from scalefuse.validation.splits import (
    STATION_SHAPES,
    Split,
    satellite_sources,
    station_sources,
)
from scalefuse.validation.totals import predicted_totals

STATIONS_ALONE, MEAN_ALONE, PERSISTENCE = "stations alone", "mean model alone", "persistence"
INVERSE_DISTANCE, _NEAREST = "inverse distance", "nearest pixel of {}"
_VALUES_PER_MONTH = 100
"""A total costs about as much to predict as so many single values."""


@dataclass
class Trial:
    """One kind of hold-out. With `shared`, every fold uses that fit's parameters."""

    setup: Setup
    store: ObservationStore
    split: Split
    runner: Runner
    shared: FittedModel | None
    wet: float | None = None
    """The least value of a wet step, if that is to be scored."""
    totals: list[pd.DataFrame] = field(default_factory=list)
    """Of amounts at held-out gauges: months, with the fusion's predictions."""
    notes: dict[tuple[str, str | None], list[str]] = field(default_factory=dict)
    """Caveats by method, and by source unless they hold for all."""
    discounted: set[str] = field(default_factory=set)
    """The sources that any fold's fit discounted."""

    def predictions(self, most: int) -> pd.DataFrame:
        """A row per held-out value and method, for about `most` values of each source."""
        held = sum(self.runner.map(_count_held_out, self.store.blocks, self.store, self.split))
        key_limits = np.minimum(most / np.maximum(held, 1), 2) * 2.0**KEY_BITS
        scored = np.array(list(self.setup.sources))[np.flatnonzero(held)].tolist()
        parts, refusal = [], InputError("a fold holds out every observation")
        for number, fold in enumerate(self.split.folds, 1):
            label = self.split.labels[number - 1] if self.split.labels else number
            name = f"Holding out {self.split.kind}, fold {number} of {len(self.split.folds)}"
            log.info(name)
            training = subset(self.store, partial(_not, fold), self.runner)
            if training is None:
                continue
            try:
                task = _Fold(
                    self.split,
                    fold,
                    key_limits,
                    step_in_days(self.setup),
                    self._biased,
                    training,
                    self._fit(training, scored),
                    self.wet,
                )
            except InputError as error:
                refusal = error
                log.warning("%s was skipped: %s", name, error)
                self._note(FUSION, None, f"fold {label} could not be fitted and is left out")
                continue
            found = self.runner.map(_predict_block, self.store.blocks, self.store, task)
            parts += [part.assign(fold=label) for block in found for part in block]
            if self.store.description.adds_up and self.split.kind == "sites":
                months = -(-most // (_VALUES_PER_MONTH * len(self.split.folds)))
                self.totals += predicted_totals(
                    self.store, self.split, fold, task.predictors[FUSION], self.runner, months
                )
        if not parts:
            raise InputError(f"validation: no {self.split.kind} could be held out: {refusal}")
        rows = self._without_discounted(pd.concat(parts, ignore_index=True))
        return self._in_like_units(rows).assign(hold_out=self.split.kind)

    def _without_discounted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The model's errors of such a source are a weight, and no prediction of its readings."""
        is_discounted = rows["source"].isin(self.discounted)
        for name in rows.loc[is_discounted, "source"].unique():
            if is_discounted.all():
                self._note(FUSION, name, "discounted, so its intervals are far too wide")
            else:
                log.warning("%s is discounted, so its own readings are not scored.", name)
        return rows if is_discounted.all() else rows[~is_discounted].reset_index(drop=True)

    @property
    def _biased(self) -> list[int]:
        sources = enumerate(self.setup.sources.values())
        return [n for n, source in sources if source.additive_bias or source.multiplicative_bias]

    def _in_like_units(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A pixel in other units, which only the fitted biases reconcile, is no baseline."""
        accounts, unlike = self.store.description.sources, np.zeros(len(rows), bool)
        satellites = {_NEAREST.format(name): name for name in accounts}
        biased = {list(accounts)[number] for number in self._biased}
        for (source, method), own in rows.groupby(["source", "method"]):
            if (other := satellites.get(str(method))) and biased & {source, other}:
                pixels, values = own[["estimate", "value"]].to_numpy().T
                found = mismatch(pixels, accounts[other].units, values, accounts[str(source)].units)
                unlike[own.index] = bool(found)
        return rows[~unlike]

    def _fit(self, training: ObservationStore, scored: list[str]) -> dict[str, Predictor]:
        predictors = {FUSION: self._predictor(FUSION, self.setup, training, scored)}
        stations = station_sources(training)
        if stations and satellite_sources(training):
            alone = of_sources(stations, training, self.runner)
            try:
                setup = _with_a_reference(self.setup, stations)
                predictors[STATIONS_ALONE] = self._predictor(STATIONS_ALONE, setup, alone, scored)
            except InputError as error:
                self._note(STATIONS_ALONE, None, f"a fold could not be fitted: {error}")
        return predictors

    def _predictor(
        self, method: str, setup: Setup, training: ObservationStore, scored: list[str]
    ) -> Predictor:
        with _without_warnings():
            fitted = self.shared or fit_store(setup, training, self.runner)
        fitted = fitted.for_readings_of(*scored)
        self.discounted |= {check.source for check in fitted.source_checks if check.discount > 1}
        if self.shared is not None:
            return Predictor.of(replace(fitted, store=training), self.runner)
        if not fitted.converged:
            self._note(method, None, "a fold's fit did not converge")
        for name, count in zip(setup.sources, training.summary.counts, strict=True):
            if not count:
                self._note(
                    method,
                    name,
                    "fitted without this source, so its bias and error are 0 unless fixed",
                )
        return Predictor.of(fitted, self.runner)

    def _note(self, method: str, source: str | None, note: str) -> None:
        if note not in (notes := self.notes.setdefault((method, source), [])):
            notes.append(note)


def _with_a_reference(setup: Setup, present: list[int]) -> Setup:
    """Without the satellite that fixed the level, the first network does."""
    sources = [list(setup.sources.items())[number] for number in present]
    if not all(source.additive_bias or source.multiplicative_bias for _, source in sources):
        return setup
    name, first = sources[0]
    unbiased = first.model_copy(update={"additive_bias": 0.0, "multiplicative_bias": 0.0})
    return setup.model_copy(update={"sources": setup.sources | {name: unbiased}})


@contextmanager
def _without_warnings() -> Iterator[None]:
    """A fold's warnings would read as if they were about the job's own fit."""

    def is_mild(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING

    log.addFilter(is_mild)
    try:
        yield
    finally:
        log.removeFilter(is_mild)


def _not(fold: Filter, rows: Rows) -> Bools:
    return ~fold(rows)


def _count_held_out(block: int, store: ObservationStore, split: Split) -> Array:
    rows = store.read(block)
    held = np.any([fold(rows) for fold in split.folds], axis=0)
    return np.bincount(rows.source, held, len(store.summary.counts))


@dataclass(frozen=True)
class _Fold:
    split: Split
    holds_out: Filter
    key_limits: Floats
    step: float
    biased: list[int]
    training: ObservationStore
    predictors: dict[str, Predictor]
    wet: float | None

    def predict(self, targets: Rows) -> Iterator[tuple[str, dict[str, Floats]]]:
        """The targets are of one source. Nothing here reads their values."""
        fusion = self.predictors[FUSION]
        for method, predictor in self.predictors.items():
            mean, sd, _ = predictor.latent(targets, Counter())
            yield method, summarise(mean, sd, predictor.transform)
        yield MEAN_ALONE, summarise(*fusion.prior(targets), fusion.transform)
        training, names = self.training, list(fusion.sources)
        if self.split.kind == "forecast":
            yield PERSISTENCE, {"estimate": last_value(targets, training)}
            return
        if peers := self._peers(int(targets.source[0]), training):
            yield INVERSE_DISTANCE, {"estimate": inverse_distance(targets, training, peers)}
        for source in satellite_sources(training):
            nearest = nearest_pixel(targets, training, source, self.step)
            yield _NEAREST.format(names[source]), {"estimate": nearest}

    def _peers(self, source: int, training: ObservationStore) -> list[int]:
        """The networks whose values stand for this one's as they are."""
        if list(training.description.sources.values())[source].shape not in STATION_SHAPES:
            return []
        stations = station_sources(training)
        return [n for n in stations if n == source or not {n, source} & set(self.biased)]


def _predict_block(block: int, store: ObservationStore, fold: _Fold) -> list[pd.DataFrame]:
    rows, parts = store.read(block), []
    scored = fold.holds_out(rows) & (rows.key < fold.key_limits[rows.source])
    x, y = ("lon", "lat") if is_geographic(store.description.crs) else ("x", "y")
    for source in np.unique(rows.source[scored]).tolist():
        chosen = np.flatnonzero(scored & (rows.source == source))
        targets = rows.take(chosen)
        time = {"time": targets.time.astype("M8[ns]")} if store.description.temporal else {}
        described = {
            "source": list(store.description.sources)[source],
            "site": store.site_names(block)[chosen],
            **time,
            x: targets.x,
            y: targets.y,
            "value": targets.value,
            "site_id": targets.site,
            "cluster": fold.split.cluster(targets),
        }
        hidden = np.full(len(targets), np.nan)
        predictions = dict(fold.predict(replace(targets, value=hidden, latent=hidden)))
        for method, predicted in predictions.items():
            frame = pd.DataFrame(described | {"method": method} | predicted)
            transform = fold.predictors.get(method, fold.predictors[FUSION]).transform
            judged = predicted, targets.value, transform
            frame = frame.assign(transform=transform.name, level=level(*judged), crps=crps(*judged))
            frame = frame.assign(**wetness(*judged, fold.wet)) if fold.wet else frame
            frame["fusion_estimate"] = predictions[FUSION]["estimate"]
            parts.append(frame[np.isfinite(predicted["estimate"])])
    return parts
