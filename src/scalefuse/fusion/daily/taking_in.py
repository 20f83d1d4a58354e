"""New observations for a model in Python."""

from collections.abc import Mapping
from dataclasses import replace

from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.fusion.daily.advancing import Model, advanced, carrying
from scalefuse.fusion.ingest.source_files import FileList
from scalefuse.fusion.ingest.updating import Update
from scalefuse.fusion.model.spec import Setup, Source
from scalefuse.fusion.rows.covariates import Features
from scalefuse.location import Location
from scalefuse.store.archive import Archive
from scalefuse.store.observations import ObservationStore


def with_observations(
    fitted: Model, new: Mapping[str, object], location: Location, runner: Runner
) -> Model:
    """From a copy of its store at `location`, so that the model itself stays as it is."""
    if not fitted.store.description.temporal:
        raise InputError("the observations have no times to append to. Fit all of them together.")
    setup = _reading(fitted.setup, new)
    fitted.store.copy_to(location)
    store = _taken_in(setup, list(new), ObservationStore.open(location), runner)
    updated = replace(fitted, store=store, carried=None, lasting=None, lasting_sources=None)
    ledger = advanced(updated, fitted.carried.ledger if fitted.carried else None, runner)
    return carrying(updated, ledger, runner)


def _reading(setup: Setup, new: Mapping[str, object]) -> Setup:
    """Data are read as their source's were. The keys of a `Source` overrule those."""
    sources = dict(setup.sources)
    for name, given in new.items():
        if name not in sources:
            raise InputError(unknown_name("source", name, sources))
        asked = Source.from_given(given, {})
        keys = {key: getattr(asked, key) for key in asked.model_fields_set}
        sources[name] = sources[name].model_copy(update=keys)
    domain = setup.domain.model_copy(update={"end": None})
    return setup.model_copy(update={"sources": sources, "domain": domain})


def _taken_in(
    setup: Setup, names: list[str], store: ObservationStore, runner: Runner
) -> ObservationStore:
    """Without an archive, a new row takes the place of any old one of its site and time."""
    store, before = store.amended(origin={}, archive=None), store.description.sources
    features, numbers = Features.of(setup, store.description), list(setup.sources)
    files = [FileList(None) for _ in numbers]
    pieces = [
        piece for n in map(numbers.index, names) for piece in files[n].plan(setup, n, features)
    ]
    origin = {"covariates": None}
    update = Update(setup, store, origin, origin, features, Archive(), files, pieces)
    store = update.carry_out(runner).amended(origin={}, archive=None)
    after = store.description.sources
    if unlike := [name for name in names if before[name].shape not in (None, after[name].shape)]:
        raise InputError(
            f"the new values of {listing(unlike)} have another kind of footprint than the old. "
            "Give a Source with the same support."
        )
    return store
