"""The report of a run."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import pandas as pd

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.predict.outputs import current_warnings
from scalefuse.fusion.predict.targets import resolve_target
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.job import fingerprints
from scalefuse.job.schema import Job
from scalefuse.job.steps.kept_model import fitting_method, keep_with_model, kept_with_model
from scalefuse.job.steps.kept_warnings import kept_warnings
from scalefuse.job.steps.updating import running_score
from scalefuse.location import Location
from scalefuse.report.frames import Projector, Slides
from scalefuse.report.page import Diagnosis, write_page
from scalefuse.store.drafts import Drafts
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import decode, encode
from scalefuse.store.versions import read_attributes
from scalefuse.targets.batches import GridTarget
from scalefuse.validation.baselines import step_in_days

_MOST_MAPS = 4


def write_report(job: Job, fitted: FittedModel, out: Location, runner: Runner) -> None:
    """Write `report.html` from what the folder holds."""
    fitted, notes = replace(fitted, warnings=current_warnings(fitted)), list[str]()
    as_fitted = fitted.store
    if "appended" in as_fitted.origin and fitted.treatment.seen:
        # Only the identity counts below. What was found of the model stays true as days are added.
        as_fitted = replace(as_fitted, identity=fitted.treatment.seen)
    if fitting_method(job, as_fitted, Drafts(out)) is None:
        notes.append("model.json was not fitted to just this job and these observations.")
    validation = _validation(job, fitted, as_fitted, out, runner, notes)
    slides = _slides(job, fitted, out, runner, notes)
    shared = fingerprints.of_predictions(job, fitted.store, (out / "model.json").read_bytes())
    for name, target in job.targets.items():
        notes += kept_warnings(out, name, fingerprints.of_target(target, job, shared))
    write_page(
        fitted,
        out / "report.html",
        runner,
        slides=slides,
        validation=validation,
        notes=notes,
        diagnosis=_diagnosis(fitted, out, runner),
        score=running_score(out),
    )


def _diagnosis(fitted: FittedModel, out: Location, runner: Runner) -> Diagnosis:
    """An update keeps that of the fit."""
    if "appended" in fitted.store.origin:
        with suppress(ValueError, KeyError, TypeError):
            kept: Diagnosis = decode(kept_with_model(out, "diagnosis")["diagnosis"])
            return kept
    found = Diagnosis.of(fitted, runner)
    keep_with_model(out, "diagnosis", {"diagnosis": encode(found)})
    return found


def _validation(
    job: Job,
    fitted: FittedModel,
    as_fitted: ObservationStore,
    out: Location,
    runner: Runner,
    notes: list[str],
) -> dict[str, pd.DataFrame] | None:
    if not (job.validation.during_run or (out / "validation.csv").exists()):
        return None
    from scalefuse.job.steps.validating import saved_validation, write_validation

    store = fitted.store
    if job.validation.during_run and not any(
        saved_validation(job, one, out, job.validation) for one in (as_fitted, store)
    ):
        write_validation(job, store, job.validation, out, runner, fitted)
    tables = saved_validation(job, store, out) or saved_validation(job, as_fitted, out)
    if tables is None:
        notes.append(
            "validation.csv is of other observations or another model, so it is not shown."
        )
    return tables


def _slides(
    job: Job, fitted: FittedModel, out: Location, runner: Runner, notes: list[str]
) -> list[Slides]:
    projector = Projector(fitted.store, step_in_days(job), runner)
    maps = list(islice(_current_maps(job, fitted, out, notes), _MOST_MAPS))
    shown: dict[str, Any] = {"share": len(maps)}
    if fitted.carried:
        shown["since"] = fitted.carried.recent.summary.period[0].astype("M8[ns]")
    return [
        projector.of_map(name, target, out / f"{name}.zarr", **shown) for name, target in maps
    ] or [projector.of_inputs()]


def _current_maps(
    job: Job, fitted: FittedModel, out: Location, notes: list[str]
) -> Iterator[tuple[str, GridTarget]]:
    shared = fingerprints.of_predictions(job, fitted.store, (out / "model.json").read_bytes())
    for name, target in job.targets.items():
        if target.path is None:
            made_from = read_attributes(out / f"{name}.zarr").get("fingerprint", "")
            resolved = resolve_target(target, job, fitted.store)
            assert isinstance(resolved, GridTarget)
            if made_from.startswith(fingerprints.of_target(target, job, shared)):
                yield name, resolved
            else:
                notes.append(f"{name}.zarr is missing or out of date. Run `scalefuse predict`.")
