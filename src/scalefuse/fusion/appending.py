"""Daily use: add new times to a store or a map, and leave what is there as it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from scalefuse.arrays import Times
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.ingest import pipeline
from scalefuse.fusion.ingest.staging import OUTSIDE_THE_PERIOD
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.outputs import OUTPUTS
from scalefuse.fusion.predict.targets import GridTarget
from scalefuse.fusion.rows.build import RowMaker
from scalefuse.fusion.rows.covariates import Features
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.maps import MapWriter, Region, last_root, read_region
from scalefuse.store.observations import ObservationStore, writing
from scalefuse.store.versions import fingerprint

_INSTANT = np.timedelta64(1, "ns")


def append_observations(
    setup: Setup, store: ObservationStore, runner: Runner, origin: Mapping[str, Any]
) -> ObservationStore:
    """Add, as new blocks, what each source has after its own last stored time."""
    description = store.description
    if not description.temporal:
        raise InputError("the observations have no times to append to. Leave out --append.")
    features, step = Features.of(setup, description.categories), setup.domain.time_step
    starts = {
        name: np.datetime64(account.last_time) + (step or _INSTANT)
        for name, account in description.sources.items()
        if account.last_time
    }
    pieces = pipeline.plan_pieces(setup, features, starts)
    maker = RowMaker(features, description.node_spacing, setup.domain.min_coverage)
    with writing(store.location):
        staging = pipeline.staging_folder(store.location, {**origin, "after": store.identity})
        fragments = pipeline.stage_sources(pieces, setup, features, staging, runner)
        if any(f.rows and not f.temporal for f in fragments):
            raise InputError("some new files have no times. Give them times, or remove them.")
        if maker.node_spacing is None and any(f.rows and f.shape == "pixel" for f in fragments):
            raise InputError("the store has no pixels, but the new data do. Leave out --append.")
        blocks, dropped = pipeline.write_blocks(
            fragments, staging, store.location, setup, maker, runner
        )
        accounts = pipeline.source_accounts(setup, fragments, blocks, dropped)
        for name, account in accounts.items():
            account.dropped.pop(OUTSIDE_THE_PERIOD, None)
            log.info("New in %s", account.in_words(name))
        if not blocks:
            return store
        totals = {
            name: old.followed_by(accounts[name]) for name, old in description.sources.items()
        }
        return ObservationStore.finish(
            store.location,
            blocks,
            replace(description, sources=totals),
            origin=origin,
            earlier=store,
        )


def settled_layers(target: GridTarget, store: ObservationStore, setup: Setup) -> int:
    """How many of a map's first layers are not forecasts."""
    if target.times is None:
        return 0
    step = setup.domain.time_step or _INSTANT
    observed = store.summary.period[1].astype("datetime64[ns]") + step
    ends = target.times + (step if target.durations is None else target.durations)
    return int(np.searchsorted(np.maximum.accumulate(ends), observed, side="right"))


def layers_to_keep(location: Location, target: GridTarget, definition: str) -> int:
    """The settled layers of the map, if the target only adds times to them."""
    attributes = last_root(location)["attributes"]
    cure = "Restore the target, or leave out --append to predict the whole map again."
    if attributes.get("definition") != definition:
        raise InputError(f"{location} was made for another target or variable. {cure}")
    for name, (axis, _) in target.grid.cf_axes().items():
        if not np.array_equal(read_region(location, name, (slice(None),)), axis):
            raise InputError(
                f"{location} has another grid: without bounds, a grid follows the data. Give the "
                "target bounds, and run once without --append."
            )
    settled = int(attributes["settled_layers"])
    assert target.times is not None
    if settled and attributes["settled_times"] != times_fingerprint(target.times[:settled]):
        raise InputError(f"the target's times do not begin with those of {location}. {cure}")
    return settled


def times_fingerprint(times: Times) -> str:
    return fingerprint(times.astype("datetime64[ns]").astype(np.int64).tolist())


def later_layers(target: GridTarget, first: int) -> GridTarget:
    assert target.times is not None
    durations = None if target.durations is None else target.durations[first:]
    return replace(target, times=target.times[first:], durations=durations)


def splice_map(
    location: Location,
    tail: Location,
    times: Times,
    first: int,
    attributes: Mapping[str, Any],
    runner: Runner,
) -> None:
    """Copy the map `tail` in from layer `first` on. Doing so twice does no harm."""
    writer = MapWriter.reopen(location, times, attributes)
    regions = [
        (slice(max(layers.start, first), layers.stop), *cells)
        for layers, *cells in writer.regions()
        if layers.stop > first
    ]
    runner.map(_copy_region, regions, tail, first, writer, label=f"Extending {location.name}")
    writer.finish()


def _copy_region(region: Region, tail: Location, first: int, writer: MapWriter) -> None:
    shifted = (slice(region[0].start - first, region[0].stop - first), *region[1:])
    writer.write(region, {name: read_region(tail, name, shifted) for name in OUTPUTS})
