"""Write one target of a job: skip it, resume it, extend it or predict it anew."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from scalefuse.arrays import Times
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.daily import layers
from scalefuse.fusion.predict.outputs import (
    fit_attributes,
    map_attributes,
    predict_table,
    report_notes,
    with_fit_columns,
    with_warnings,
    write_map,
)
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.targets import Target
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.job import fingerprints
from scalefuse.job.schema import Job
from scalefuse.job.steps.kept_warnings import keeping_warnings
from scalefuse.job.steps.table_layers import spliced
from scalefuse.job.steps.updating import store_at_work
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.csv import csv_text
from scalefuse.store.drafts import Drafts
from scalefuse.store.observations import ObservationStore
from scalefuse.store.resume import check_replaceable, earlier_attempt, empty_store, new_attempt
from scalefuse.store.versions import PREDICTING_METHOD, fingerprint, read_attributes
from scalefuse.targets.batches import GridTarget, TableTarget
from scalefuse.targets.maps import is_whole_map, last_root
from scalefuse.targets.tables import times_as_text

_FEWEST_ROWS_TO_RESUME = 200_000
_LONGEST_HEADER = 1 << 20
_HEADER_END = re.compile(
    rb",estimate,sd,lower,upper,latent_mean,latent_sd"
    rb"(,site_sd((,(quantile|probability|anomaly|percentile)[-+.\w]*)*,converged,warnings)?)?\n"
)


def file_name(name: str, target: Target) -> str:
    return f"{name}.zarr" if target.path is None else f"{name}.csv"


def count_predictions(target: GridTarget | TableTarget) -> int:
    return math.prod(target.shape) if isinstance(target, GridTarget) else len(target.table)


def _steps_for_each(target: GridTarget) -> int:
    """About how many steps are predicted for each layer."""
    timeline = target.extras.timeline
    if timeline is None or target.times is None:
        return 1
    return 1 + timeline.steps_weighed // len(target.times)


def check_output(location: Location) -> None:
    """Refuse to replace a target's file that is not an earlier prediction."""
    if location.name.endswith(".zarr"):
        check_replaceable(location, "map")
    elif location.exists() and not (location.is_file() and _is_our_table(location)):
        raise InputError(
            f"{location} exists and was not written by scalefuse. Move it, or rename the target."
        )


def _is_our_table(table: Location) -> bool:
    """By the columns that some release ends with; or by its receipt, though that may be deleted."""
    has_header = _HEADER_END.search(table.read_bytes(0, _LONGEST_HEADER))
    return bool(has_header or Drafts(table.parent).made_from(table.name))


def extent_of(
    job: Job, name: str, target: GridTarget | TableTarget, store: ObservationStore, model: bytes
) -> dict[str, Any]:
    """What an update needs to know of a result, to tell which of its layers can stay."""
    asked = job.targets[name]
    definition = fingerprints.of_definition(asked, job), fingerprints.of_files([asked])
    # Times are all written alike, with or without their hours.
    first = [] if target.times is None else times_as_text(target.times)[:1].tolist()
    return {
        "definition": fingerprint(definition, model.decode(), PREDICTING_METHOD, first),
        "settled_layers": layers.settled_layers(target, store, job),
        "revision": next((last["name"] for last in store.revisions()[-1:]), ""),
    }


@dataclass
class TargetWriter:
    """Writes drafts. `runner_for` gives the runner for so many predictions."""

    job: Job
    fitted: FittedModel
    drafts: Drafts
    runner_for: Callable[[int], Runner]
    _predictors: dict[tuple[int, ...], Predictor] = field(default_factory=dict)

    def _predictor(self, as_seen_by: str | None) -> Predictor:
        fitted = self.fitted.for_readings_of(as_seen_by)
        if (key := fitted.treatment.ignored) not in self._predictors:
            self._predictors[key] = Predictor.of(
                fitted, self.runner_for(len(store_at_work(fitted)))
            )
        return self._predictors[key]

    @cached_property
    def _shared_fingerprint(self) -> str:
        model_file = self.drafts.latest("model.json").read_bytes()
        return fingerprints.of_predictions(self.job, self.fitted.store, model_file)

    def write(
        self, name: str, target: GridTarget | TableTarget, overturned: Times | None = None
    ) -> None:
        """An update gives the times of the `overturned` readings. A table then keeps its past."""
        file, made_from = file_name(name, self.job.targets[name]), self._fingerprint(name)
        if isinstance(target, TableTarget):
            done = self.drafts.has_file(file, made_from) or (
                overturned is not None and self.drafts.has_file(file, f"{made_from} extended")
            )
        else:
            done = self.drafts.finished(file, lambda map_: _is_current(map_, made_from))
        if done:
            log.info("%s is up to date.", file)
            return
        with keeping_warnings(self.drafts.out, name, made_from):
            if isinstance(target, TableTarget):
                self._write_table(name, target, overturned)
            else:
                attributes = self._attributes(name, target, made_from)
                self._write_map(self.drafts.place(file), target, attributes)
        log.info("Predicted %s", self.drafts.out / file)

    def prepare_extension(
        self, name: str, target: GridTarget, overturned: Times
    ) -> Callable[[], None]:
        """Predict the layers after the map's settled ones, or from the first `overturned` reading.

        Returns what puts them in.
        """
        asked = self.job.targets[name]
        file = file_name(name, asked)
        final, tail = self.drafts.out / file, self.drafts.folder / f"{file}.tail"
        definition = fingerprints.of_definition(asked, self.job, target.kept)
        layers.check_definition(final, definition)
        first = layers.layers_to_keep(final, asked, target, self.fitted.store, self.job, overturned)
        made_from, times = self._fingerprint(name), target.times
        assert times is not None
        # An extended map differs from one predicted whole, so a plain run must not skip it.
        attributes = self._attributes(name, target, f"{made_from} extended")
        is_revised = read_attributes(final).get("revision") != attributes.get("revision")
        if not is_revised and any(
            _is_current(final, f) for f in (made_from, attributes["fingerprint"])
        ):
            return lambda: log.info("%s is up to date.", file)
        later, tail_from = target.layers(slice(first, None)), f"{made_from} from {first}"
        if first < len(times) and not _is_current(tail, tail_from):
            with keeping_warnings(self.drafts.out, name, made_from):
                self._write_map(tail, later, {"fingerprint": tail_from})

        def extend() -> None:
            runner = self.runner_for(count_predictions(later))
            described = map_attributes(self.fitted.variable, target.as_seen_by) | attributes
            if first < len(times):
                described = with_warnings(described, read_attributes(tail)["warnings"].splitlines())
            layers.splice_map(final, tail, target, self.fitted, first, described, runner)
            empty_store(tail)
            tail.remove()
            log.info("Extended %s: kept %d times, predicted %d.", final, first, len(times) - first)

        return extend

    def can_extend(self, name: str, target: GridTarget) -> bool:
        location = self.drafts.out / file_name(name, self.job.targets[name])
        return target.times is not None and bool(last_root(location))

    def _fingerprint(self, name: str) -> str:
        return fingerprints.of_target(self.job.targets[name], self.job, self._shared_fingerprint)

    def _attributes(self, name: str, target: GridTarget, made_from: str) -> dict[str, Any]:
        definition = fingerprints.of_definition(self.job.targets[name], self.job, target.kept)
        attributes: dict[str, Any] = {"fingerprint": made_from, "definition": definition}
        if target.times is not None:
            attributes["settled_layers"] = layers.settled_layers(
                target, self.fitted.store, self.job
            )
        for last in self.fitted.store.revisions()[-1:]:
            attributes["revision"] = last["name"]
        return attributes | fit_attributes(self.fitted)

    def _write_map(self, place: Location, target: GridTarget, attributes: dict[str, Any]) -> None:
        runner = self.runner_for(count_predictions(target) * _steps_for_each(target))
        keys = {"attributes": attributes, "fingerprint": attributes["fingerprint"]}
        write_map(
            target, self._predictor(target.as_seen_by), self.fitted.variable, place, runner, **keys
        )

    def _write_table(self, name: str, target: TableTarget, overturned: Times | None) -> None:
        file, made_from = file_name(name, self.job.targets[name]), self._fingerprint(name)
        parts, extent = self.drafts.folder / f"{file}.parts", self._extent(name, target)
        if overturned is not None and (
            first := self._table_layers_to_keep(name, target, overturned)
        ):
            later = target.layers(slice(first, None))
            content = spliced(
                (self.drafts.out / file).read_bytes(),
                len(target.table) - len(later.table),
                self._table(file, later, parts, f"{made_from} from {first}"),
            )
            made_from += " extended"
        else:
            content = self._table(file, target, parts, made_from)
        if target.times is not None:
            self.drafts.vouch_for(file, content, json.dumps(extent))
        self.drafts.write_file(file, content, made_from)
        parts.remove()

    def _extent(self, name: str, target: TableTarget) -> dict[str, Any]:
        """What a map has in its attributes, a table has in a receipt."""
        model = self.drafts.latest("model.json").read_bytes()
        return extent_of(self.job, name, target, self.fitted.store, model)

    def _table_layers_to_keep(self, name: str, target: TableTarget, overturned: Times) -> int:
        """The last is always predicted, since it brings the warnings."""
        receipts = self.drafts.made_from(file_name(name, self.job.targets[name]))
        extents = [json.loads(receipt) for receipt in receipts if receipt.startswith("{")]
        definition = self._extent(name, target)["definition"]
        if target.times is None or not extents or extents[-1]["definition"] != definition:
            return 0
        kept = layers.unchanged_layers(extents[-1], target, self.fitted.store, self.job, overturned)
        return min(kept, len(target.times) - 1)

    def _table(self, file: str, target: TableTarget, parts: Location, made_from: str) -> bytes:
        receipts = None
        if len(target.table) >= _FEWEST_ROWS_TO_RESUME or target.whole.places.shape != "point":
            receipts = earlier_attempt(parts, made_from) or new_attempt(parts, made_from)
        runner, label = self.runner_for(len(target.table)), f"Predicting {file}"
        table, notes = predict_table(
            target, self._predictor(target.as_seen_by), runner, label, receipts=receipts
        )
        standing = with_warnings(fit_attributes(self.fitted), report_notes(file, notes))
        return csv_text(with_fit_columns(table, standing)).encode()


def _is_current(location: Location, made_from: str) -> bool:
    return read_attributes(location).get("fingerprint") == made_from and is_whole_map(location)
