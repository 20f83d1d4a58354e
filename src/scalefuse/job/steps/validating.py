"""Hold-out validation for a job."""

import json

import pandas as pd

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.job import fingerprints
from scalefuse.job.schema import Job
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.csv import write_table
from scalefuse.store.folder import PRIVATE
from scalefuse.store.observations import ObservationStore
from scalefuse.store.versions import read_record, write_record
from scalefuse.validation.diagnostics import report_tables
from scalefuse.validation.results import ValidationResult, validate_store
from scalefuse.validation.spec import Validation


def write_validation(
    job: Job,
    store: ObservationStore,
    spec: Validation,
    out: Location,
    runner: Runner,
    fitted: FittedModel | None = None,
) -> ValidationResult:
    """Write `validation.csv`, the predictions behind it, and what the report shows of them.

    In `held_out.csv`, `sd`, `lower` and `upper` are those of a reading, not of the map.
    """
    result = validate_store(job, store, spec, runner, fitted)
    _record(out).remove()
    write_table(result.held_out, out / "validation" / "held_out.csv")
    write_table(result.scores, out / "validation.csv")
    content = {
        name: json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))
        for name, table in report_tables(result).items()
    }
    keys = {"fingerprint": _fingerprint(job, store), "settings": _settings(job, spec)}
    write_record(_record(out), "receipt", keys | {"tables": content})
    log.info("Wrote %s", out / "validation.csv")
    return result


def saved_validation(
    job: Job, store: ObservationStore, out: Location, spec: Validation | None = None
) -> dict[str, pd.DataFrame] | None:
    """The report's tables, if they are of these observations, this model and any given `spec`."""
    saved = read_record(_record(out), "receipt")
    if (
        saved.get("fingerprint") != _fingerprint(job, store)
        or not (out / "validation.csv").exists()
    ):
        return None
    if spec is not None and saved["settings"] != _settings(job, spec):
        return None
    return {name: pd.DataFrame(rows) for name, rows in saved["tables"].items()}


def _settings(job: Job, spec: Validation) -> dict[str, object]:
    """Folds from a column can change while the observations stay the same."""
    files = {"files": fingerprints.of_files(job.sources.values())} if spec.fold_column else {}
    return spec.model_dump(exclude=None if spec.wet else {"wet"}) | files


def _record(out: Location) -> Location:
    return out / PRIVATE / "validation.json"


def _fingerprint(job: Job, store: ObservationStore) -> str:
    limits = f" {job.variable.limits}" if job.variable.limits else ""
    return f"{fingerprints.of_fit(job, store)} {job.model.prediction_neighbors}{limits}"
