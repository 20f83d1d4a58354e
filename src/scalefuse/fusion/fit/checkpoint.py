"""A fit that saves its state after every step, and goes on from the last one saved."""

from collections.abc import Callable

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fit.fitting import FitState, fit_store
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.fusion.result.input_files import record_inputs
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import decode, encode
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

    def save(state: FitState) -> None:
        before_saving()
        write_record(checkpoint, "checkpoint", {"fingerprint": fingerprint, "state": encode(state)})

    record_inputs(setup, checkpoint)
    state = read_checkpoint(checkpoint, fingerprint)
    if state is not None and state.progress is not None:
        log.info("Resuming the fit after step %d.", state.earlier_steps + state.progress.steps)
    return fit_store(setup, store, runner, resume=state, after_step=save)


def read_checkpoint(checkpoint: Location, fingerprint: str) -> FitState | None:
    record = read_record(checkpoint, "checkpoint")
    if record.get("fingerprint") != fingerprint:
        return None
    try:
        state = decode(record["state"])
    except (ValueError, KeyError, TypeError):
        state = None
    if not isinstance(state, FitState):
        log.warning("%s is damaged, so the fit starts again.", checkpoint)
        return None
    return state
