"""Save a fitted model in a folder, under the lock and the guard of a run."""

from scalefuse.cluster.connect import connect
from scalefuse.fusion.ingest.losses import Contents, Replacement, changed_days
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.result.model_file import check_model_file, write_model
from scalefuse.location import Location
from scalefuse.store.folder import locked
from scalefuse.store.observations import ObservationStore, is_a_runs

_CURE = "Save to another folder, or delete that one first."


def save_model(fitted: Estimates, folder: Location) -> None:
    place = folder / "observations.zarr"
    with locked(folder):
        check_model_file(folder / "model.json")
        if place != fitted.store.location and not _keeps_its_rows(place, fitted.store):
            fitted.store.copy_to(place)
        write_model(fitted, folder / "model.json")


def _keeps_its_rows(place: Location, new: ObservationStore) -> bool:
    """Whether a run's store has these very rows, and can stay. Refuses to let any be lost."""
    if not is_a_runs(place):
        return False
    old = ObservationStore.open(place)
    if old.identity == new.identity:
        return old.is_whole()
    with connect(small=True) as runner:
        before, after = (Contents.of(store, runner) for store in (old, new))
        days = changed_days(before, after, runner)
        Replacement(old, before, after, None).refuse_losses(days, runner, _CURE)
    return False
