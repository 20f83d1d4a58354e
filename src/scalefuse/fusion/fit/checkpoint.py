"""A fit that saves its journal after every step, and goes on from the last one saved."""

from collections.abc import Callable
from typing import Any

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fit.fitting import fit_store
from scalefuse.fusion.fit.journal import Journal
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.fusion.result.input_files import record_inputs
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import decode
from scalefuse.store.versions import read_record, write_record


def fit_with_checkpoints(
    setup: Setup,
    store: ObservationStore,
    runner: Runner,
    checkpoint: Location,
    fingerprint: str,
    *,
    before_saving: Callable[[], None],
) -> FittedModel:
    """A checkpoint counts only if it has this `fingerprint` of the observations and settings."""

    def save(entries: list[list[Any]]) -> None:
        before_saving()
        write_record(checkpoint, "checkpoint", {"fingerprint": fingerprint, "journal": entries})

    record_inputs(setup, checkpoint)
    if entries := read_checkpoint(checkpoint, fingerprint):
        log.info("Resuming the fit from its checkpoint.")
    return fit_store(setup, store, runner, Journal(entries, save))


def read_checkpoint(checkpoint: Location, fingerprint: str) -> list[list[Any]]:
    """The entries of its journal. Earlier releases took other steps, and kept none."""
    record = read_record(checkpoint, "checkpoint")
    if record.get("fingerprint") != fingerprint:
        return []
    entries: list[list[Any]] = record.get("journal", [])
    try:
        for _, answer in entries:
            decode(answer)
    except (ValueError, KeyError, TypeError):
        log.warning("%s is damaged, so the fit starts again.", checkpoint)
        return []
    return entries
