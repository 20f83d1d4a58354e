"""What a run refuses, or warns of, before it does any work."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.errors import InputError, naming
from scalefuse.fusion.ingest.losses import Contents, Replacement, changed_days
from scalefuse.fusion.likelihood.evaluation import MOST_EXACT, is_exact
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.neighbors.ordering import check_ordering
from scalefuse.fusion.predict.targets import check_target, resolve_target
from scalefuse.job import fingerprints
from scalefuse.job.schema import Job
from scalefuse.job.steps.predicting import check_output, file_name
from scalefuse.job.steps.runners import Runners, is_small
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.observations import ObservationStore
from scalefuse.store.resume import check_replaceable
from scalefuse.targets.batches import GridTarget, TableTarget

_SURELY_TOO_MANY = 20 * MOST_EXACT
"""Rows read; averaging and missing covariates can still make fewer observations of them."""


def check_targets(job: Job) -> None:
    for name, target in job.targets.items():
        with naming(f"targets.{name}"):
            check_target(target, job)


def resolve_targets(job: Job, store: ObservationStore) -> dict[str, GridTarget | TableTarget]:
    resolved = {}
    for name, target in job.targets.items():
        with naming(f"targets.{name}"):
            resolved[name] = resolve_target(target, job, store)
    return resolved


def check_target_files(job: Job, out: Location) -> None:
    """A target's output may replace only an earlier prediction that is not also an input."""
    for name, target in job.targets.items():
        output = out / file_name(name, target)
        with naming(f"targets.{name}"):
            _refuse_an_input(job, output)
            check_output(output)


def check_store(job: Job, store: Location) -> None:
    _refuse_an_input(job, store)
    check_replaceable(store, "observations")


def compare_stores(
    job: Job, old: ObservationStore, new: ObservationStore, runners: Runners
) -> Ints:
    """The days on which they differ. Refuses a loss, for the files of `old` may be gone."""
    if old.identity == new.identity:
        return np.empty(0, np.int64)
    runner = runners.get(small=is_small(int(max(old.summary.nodes, new.summary.nodes))))
    before, after = (Contents.of(store, runner) for store in (old, new))
    days = changed_days(before, after, runner)
    if not job.updates.drop_days and old.description.temporal == new.description.temporal:
        cure = ", or keep what is stored with --append" * old.description.temporal
        Replacement(old, before, after, job).refuse_losses(
            days,
            runner,
            f"The job's files no longer give them. Restore the files{cure}. To let them go, give "
            "--drop-days to `scalefuse run` or `ingest`.",
        )
    return days


def _refuse_an_input(job: Job, output: Location) -> None:
    if any(output.holds(Location.of(path)) for path in job.input_paths()):
        raise InputError(
            f"{output} is an input of this job, and would be overwritten. Rename the target, or "
            "choose another --out."
        )


def check_neighbors(job: Setup, observations: int) -> None:
    if not is_exact(job.model, observations):
        check_ordering(job.model.ordering, observations)


def row_limit(job: Setup) -> Callable[[int], None]:
    def check(rows: int) -> None:
        if job.model.neighbors == "all" and rows > _SURELY_TOO_MANY:
            check_neighbors(job, rows)

    return check


def warn_of_changed_inputs(job: Job, store: ObservationStore) -> None:
    """Predicting needs only the store, so sources that are gone are no fault."""
    with suppress(InputError):
        now = fingerprints.origin_of(job, appended="stamps" in store.origin)
        if store.origin and not fingerprints.has_same_inputs(store.origin, now, job):
            log.warning(
                "the job's inputs have changed since %s was made, and are not used. "
                "Run `scalefuse ingest` first to use them.",
                store.location,
            )
