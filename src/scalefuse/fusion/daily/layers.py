"""Daily use: keep a map's layers up to the first day that has changed, and replace the others."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any

import numpy as np

from scalefuse.arrays import Times
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.outputs import describe_layers, layer_ends
from scalefuse.fusion.predict.targets import Target
from scalefuse.location import Location
from scalefuse.store.observations import ObservationStore
from scalefuse.targets.batches import GridTarget, TableTarget
from scalefuse.targets.maps import MapWriter, Region, last_root, last_times, read_region

_INSTANT = np.timedelta64(1, "ns")
_CURE = "Restore the target, or leave out --append to predict the whole map again."


def settled_layers(target: GridTarget | TableTarget, store: ObservationStore, setup: Setup) -> int:
    """How many of a map's first layers are not forecasts."""
    observed = store.summary.period[1].astype("datetime64[ns]")
    return _layers_before(target, observed + (setup.domain.time_step or _INSTANT), setup)


def _layers_before(target: GridTarget | TableTarget, time: np.datetime64, setup: Setup) -> int:
    if target.times is None:
        return 0
    step = setup.domain.time_step or _INSTANT
    ends = target.times + (step if target.durations is None else target.durations)
    return int(np.searchsorted(np.maximum.accumulate(ends), time, side="right"))


def unchanged_layers(
    attributes: Mapping[str, Any],
    target: GridTarget | TableTarget,
    store: ObservationStore,
    setup: Setup,
    overturned: Times,
) -> int:
    """How many of a result's layers were no forecasts, and end before all that has changed."""
    seen = attributes.get("revision")
    unseen = takewhile(lambda revision: revision["name"] != seen, reversed(store.revisions()))
    changes = [_layers_before(target, np.datetime64(one["changed"]), setup) for one in unseen]
    changes += [_layers_before(target, time, setup) for time in np.sort(overturned)[:1]]
    return min(int(attributes["settled_layers"]), settled_layers(target, store, setup), *changes)


def layers_to_keep(
    location: Location,
    asked: Target,
    target: GridTarget,
    store: ObservationStore,
    setup: Setup,
    overturned: Times,
) -> int:
    """The `unchanged_layers` of a map. One of another grid or other times is refused."""
    attributes = last_root(location)["attributes"]
    for name, (axis, _) in target.grid.cf_axes().items():
        if not np.array_equal(read_region(location, name, (slice(None),)), axis):
            raise InputError(
                f"{location} has another grid: without bounds, a grid follows the data. Give the "
                "target bounds, and run once without --append."
            )
    settled = int(attributes["settled_layers"])
    kept = unchanged_layers(attributes, target, store, setup, overturned)
    # An end that follows the data moves when they are corrected. One in the job is a promise.
    assert target.times is not None
    before, shared = last_times(location)[:settled], min(settled, len(target.times))
    has_other_start = not np.array_equal(before[:shared], target.times[:shared])
    if (has_other_start and (asked.start or kept)) or (
        asked.end and asked.start and shared < settled
    ):
        raise InputError(f"the target's times do not begin with those of {location}. {_CURE}")
    return kept


def check_definition(location: Location, definition: str) -> None:
    if last_root(location)["attributes"].get("definition") != definition:
        raise InputError(f"{location} was made for another target or variable. {_CURE}")


def splice_map(
    location: Location,
    tail: Location,
    target: GridTarget,
    fitted: Estimates,
    first: int,
    attributes: Mapping[str, Any],
    runner: Runner,
) -> None:
    """Copy the map `tail` in from layer `first` on. Doing so twice does no harm."""
    assert target.times is not None
    step = fitted.setup.domain.time_step
    periods = target.times, layer_ends(target, step)
    variables = describe_layers(target, fitted.variable, step)
    names = [name for name in variables if (location / name).children()]  # 0.1.0 had no site_sd
    writer = MapWriter.reopen(location, periods, variables, attributes, kept=first)
    label = f"Extending {location.name}"
    runner.map(_copy_region, writer.regions(first), tail, first, writer, names, label=label)
    writer.finish()


def _copy_region(
    region: Region, tail: Location, first: int, writer: MapWriter, names: list[str]
) -> None:
    shifted = (slice(region[0].start - first, region[0].stop - first), *region[1:])
    writer.write(region, {name: read_region(tail, name, shifted) for name in names})
