"""Every component that the design of the data can bear, with a starting point."""

from dataclasses import dataclass, replace

import numpy as np

from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.likelihood.few_sites import sites_if_few
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.parameter_table import Scales
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.fusion.predict.estimates import reference_sources
from scalefuse.store.observations import ObservationStore

_FEWEST_OBSERVATIONS = 200
"""Of the job for a second component, and of a source for errors of its own."""
_FEWEST_SITES = 8
"""For a pattern that lasts."""


@dataclass(frozen=True)
class _Part:
    kind: p.Kind
    share: float
    """Of the data's variance, to start from."""
    reach: float = 0.0
    """Where the range starts, from 0 at the sites' spacing to 1 at the region's size."""
    memory: float | None = None
    """Likewise between a time step and the record; None for a part that lasts."""

    def rows(self, scales: Scales, width: int) -> tuple[list[float], list[float]]:
        """As given, and to start from."""
        days = np.inf
        if self.memory is not None:
            days = scales.time_step * max(scales.period / scales.time_step, 4) ** self.memory
        metres = scales.spacing * max(scales.extent / scales.spacing, 4) ** self.reach
        given = [
            np.nan,
            1.0 if self.kind.per_site else np.nan,
            np.inf if np.isinf(days) else np.nan,
        ]
        rest = [0.0, 0.0, 0.5, *[0.0] * (width - p.MIXING)]
        return given + rest, [self.share * scales.variance, metres, days, *rest]


def whole_structure(listed: Problem) -> tuple[p.Parameters, p.Parameters]:
    """The problem's `given` and `first`."""
    setup, store, given = listed.setup, listed.store, listed.given
    (sites,) = listed.planner.runner.map(_count_sites, [store])
    process = _of_process(store, max(sites)) if setup.chooses_process else []
    stations, errors = reference_sources(setup, store), []
    for number, source in enumerate(setup.sources.values()):
        if source.errors is None and store.summary.counts[number] >= _FEWEST_OBSERVATIONS:
            errors += _of_source(store, number, sites[number], number in stations)
    kept = given.only((given.owners != p.PROCESS) | (not process))
    parts, width = process + errors, given.components.shape[1]
    kinds = (*kept.kinds, *(part.kind for part in parts))
    order = np.argsort([kind.owner for kind in kinds], kind="stable")
    rows = np.reshape([part.rows(listed.scales, width) for part in parts], (-1, 2, width))
    whole, first = (
        replace(
            given,
            components=np.vstack([kept.components, new])[order],
            kinds=tuple(kinds[j] for j in order),
        )
        for new in (rows[:, 0], rows[:, 1])
    )
    return whole, first


def _count_sites(store: ObservationStore) -> list[float]:
    """Of each source; infinite for many."""
    counts = enumerate(store.summary.counts)
    return [
        len(known) if (known := sites_if_few(store, n)) else np.inf if count else 0
        for n, count in counts
    ]


def _of_process(store: ObservationStore, sites: float) -> list[_Part]:
    """Weather on two scales and a lasting pattern; none where one exponential is all that fits."""
    if len(store) < _FEWEST_OBSERVATIONS:
        return []
    kind, timeless = p.Kind(separable=has_records(store)), store.summary.has_one_time
    parts = [
        _Part(kind, 0.3, 0.75, None if timeless else 0.5),
        _Part(kind, 0.15, 0.25, None if timeless else 0.25),
    ]
    return parts + [_Part(p.Kind(), 0.2, 0.5)] * (has_records(store) and sites >= _FEWEST_SITES)


def _of_source(store: ObservationStore, source: int, sites: float, is_station: bool) -> list[_Part]:
    """A station has weather of its own. A product errs over whole regions, for days and for good.

    Only another source can tell such regional errors from the process.
    """
    summary = store.summary
    returns = bool(2 * summary.repeats[source] > summary.counts[source])
    if is_station or np.count_nonzero(summary.counts) == 1:
        return [_Part(p.Kind(source, separable=True, per_site=True), 0.1, memory=0.4)] * (
            returns and sites > 1
        )
    regional = _Part(
        p.Kind(source, separable=has_records(store)),
        0.15,
        0.4,
        None if summary.has_one_time else 0.1,
    )
    return [regional] + [_Part(p.Kind(source), 0.15, 0.6)] * (returns and sites >= _FEWEST_SITES)
