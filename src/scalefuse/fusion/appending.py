"""Daily use: add new times to a store or a map, and replace only the most recent ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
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
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, floor_times, parse_duration
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.blocks import Days, Listing
from scalefuse.store.maps import MapWriter, Region, last_root, read_region
from scalefuse.store.observations import ObservationStore, writing
from scalefuse.store.stored_days import cut_before, days_in_words
from scalefuse.store.versions import fingerprint

_INSTANT = np.timedelta64(1, "ns")
_WITHOUT_REREADING = "reread fewer days."


def append_observations(
    setup: Setup,
    store: ObservationStore,
    runner: Runner,
    origin: Mapping[str, Any],
    *,
    reread: np.datetime64 | None = None,
    drop_days: bool = False,
) -> ObservationStore:
    """Add, as new blocks, what each source has after its own last stored time.

    What is stored from the time `reread` on gives way to what the sources hold now.
    """
    description = store.description
    if not description.temporal:
        raise InputError("the observations have no times to append to. Leave out --append.")
    features, step = Features.of(setup, description.categories), setup.domain.time_step
    starts = {
        name: np.datetime64(account.last_time) + (step or _INSTANT)
        for name, account in description.sources.items()
        if account.last_time
    }
    if reread is not None:
        starts = {name: min(start, reread) for name, start in starts.items()}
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
            log.info("%s %s", "New in" if reread is None else "Read in", account.in_words(name))
        revisions, earlier = store.revisions(), description.sources
        if reread is None:
            if blocks.summary is None:
                return store
            listing = store.listing()
        else:
            listing, removed = cut_before(store, int(reread.astype(np.int64)), staging.name, runner)
            if not drop_days:
                refuse_lost_days(store, removed, setup, blocks.days, _WITHOUT_REREADING)
            earlier = {
                name: account.cut_to(listing.count(number), listing.last_time(number))
                for number, (name, account) in enumerate(earlier.items())
            }
            revisions.append(_revision(store, origin, reread, blocks))
        listing.extend(blocks)
        if listing.summary is None:
            raise InputError("no observation would be left. Restore the source files.")
        totals = {name: old.followed_by(accounts[name]) for name, old in earlier.items()}
        description = replace(description, sources=totals)
        return ObservationStore.finish(
            store.location, listing, description, origin=origin, revisions=revisions
        )


def start_of_last_days(store: ObservationStore, days: int, setup: Setup) -> np.datetime64:
    """The first instant of the store's last `days` days, or of the time step that holds it."""
    first, last = (store.summary.period // NANOSECONDS_PER_DAY).tolist()
    day = np.array([max(first, last - days + 1)], "datetime64[D]")
    start: np.datetime64 = floor_times(day, setup.domain.time_step)[0]
    return start


def was_reread(store: ObservationStore, origin: Mapping[str, Any], start: np.datetime64) -> bool:
    """Whether the store's last revision was from these very files, and went back as far."""
    return any(
        last["files"] == origin["files"] and np.datetime64(last["reread"]) <= start
        for last in store.revisions()[-1:]
    )


def _revision(
    store: ObservationStore, origin: Mapping[str, Any], reread: np.datetime64, new: Listing
) -> dict[str, str]:
    """A source that lags may bring values from before the days that are read again."""
    first = reread if new.summary is None else np.datetime64(int(new.summary.period[0]), "ns")
    name = fingerprint(store.identity, origin, reread)
    return {
        "name": name,
        "files": origin["files"],
        "reread": str(reread),
        "changed": str(min(first, reread)),
    }


def refuse_lost_days(
    store: ObservationStore, before: Days, setup: Setup, now: Days, cure: str
) -> None:
    """Refuse to go from the days `before`, of the store's sources, to those `now`, of the job's.

    Days that the job no longer asks for are not lost, nor are those of a source that it left out.
    """
    old_names, names = list(store.description.sources), list(setup.sources)
    renamed = [number for number, name in enumerate(names) if name not in old_names]
    old_step = parse_duration(store.origin.get("rows", {}).get("domain.step") or "1 d")
    window, losses = setup.window(), []
    for number, name in enumerate(old_names):
        heirs = [names.index(name)] if name in names else renamed
        old = np.array(sorted(day for source, day in before if source == number), "datetime64[D]")
        # A row stands for its whole time step, whether the old step or the new is the longer.
        first = floor_times(old, setup.domain.time_step)
        last = old + math.ceil(old_step)
        new = np.array(sorted(day for source, day in now if source in heirs), "datetime64[D]")
        is_lost = np.searchsorted(new, first.astype(new.dtype)) == np.searchsorted(new, last)
        if window.start is not None:
            is_lost &= old >= window.start
        if window.end is not None:
            is_lost &= old + 1 <= window.end + _INSTANT
        if heirs and is_lost.any():
            losses.append(f"{days_in_words(old[is_lost].astype(int).tolist())} of {name}")
    if losses:
        raise InputError(
            f"{store.location} holds {' and '.join(losses)} that the source files no longer "
            f"give. Nothing was replaced. Restore the files, or {cure} To let those days go, give "
            "--drop-days to `scalefuse run` or `ingest`."
        )


def settled_layers(target: GridTarget, store: ObservationStore, setup: Setup) -> int:
    """How many of a map's first layers are not forecasts."""
    observed = store.summary.period[1].astype("datetime64[ns]")
    return _layers_before(target, observed + (setup.domain.time_step or _INSTANT), setup)


def _layers_before(target: GridTarget, time: np.datetime64, setup: Setup) -> int:
    if target.times is None:
        return 0
    step = setup.domain.time_step or _INSTANT
    ends = target.times + (step if target.durations is None else target.durations)
    return int(np.searchsorted(np.maximum.accumulate(ends), time, side="right"))


def unrevised_layers(
    location: Location, target: GridTarget, store: ObservationStore, setup: Setup
) -> int:
    """How many of the map's first layers end before all days read again since it was written."""
    seen = last_root(location)["attributes"].get("revision")
    unseen = takewhile(lambda revision: revision["name"] != seen, reversed(store.revisions()))
    counts = [
        _layers_before(target, np.datetime64(revision["changed"]), setup) for revision in unseen
    ]
    return min(counts, default=target.shape[0])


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
    names = [name for name in OUTPUTS if (location / name).children()]  # 0.1.0 had no site_sd
    writer = MapWriter.reopen(location, times, attributes)
    regions = [
        (slice(max(layers.start, first), layers.stop), *cells)
        for layers, *cells in writer.regions()
        if layers.stop > first
    ]
    runner.map(
        _copy_region, regions, tail, first, writer, names, label=f"Extending {location.name}"
    )
    writer.finish()


def _copy_region(
    region: Region, tail: Location, first: int, writer: MapWriter, names: list[str]
) -> None:
    shifted = (slice(region[0].start - first, region[0].stop - first), *region[1:])
    writer.write(region, {name: read_region(tail, name, shifted) for name in names})
