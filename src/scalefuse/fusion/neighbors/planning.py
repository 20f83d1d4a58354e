"""Where to look for a term's neighbours: among the nearest, or in records among several kinds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.spec import Model
from scalefuse.fusion.neighbors.distance import Metric, has_one_speed
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.fusion.neighbors.partition import Candidates, Plan
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_SPEEDS = (1.0, 1 / 6, 6.0)
_GUIDE_STEPS_PER_DOUBLING = 2
_FEW_ROWS = 16_000


@dataclass(frozen=True)
class Pitch:
    """How far apart observations typically are."""

    metres: float
    days: float
    """Either is 0 if all are at one place, or at one time."""

    @classmethod
    def of(cls, rows: Rows) -> Self:
        times, places = np.unique(rows.days), len(np.unique(rows.x + 1j * rows.y))
        sides = np.sort(np.ptp(rows.places, axis=0))[1:]
        metres = max(np.sqrt(sides.prod() / places), sides[1] / places)
        return cls(float(metres), float(np.median(np.diff(times))) if len(times) > 1 else 0.0)


def typical_rows(store: ObservationStore, areal: bool) -> Rows:
    """Points or wider supports, in random order: all if they are few, else the fullest block."""
    blocks = np.flatnonzero(store.areal == areal)
    if store.counts[blocks].sum() > _FEW_ROWS:
        return store.read(int(blocks[store.counts[blocks].argmax()]))
    rows = Rows.join([store.read(block) for block in blocks.tolist()])
    return rows.take(np.argsort(rows.key))


def measure_pitches(store: ObservationStore) -> dict[bool, Pitch]:
    """Of points and of wider supports."""
    return {
        areal: Pitch.of(typical_rows(store, areal)) for areal in sorted(set(store.areal.tolist()))
    }


def plan_neighbors(
    model: Model,
    store: ObservationStore,
    pitches: dict[bool, Pitch],
    parameters: p.Parameters,
) -> Plan:
    """The nearest; or, in records at fixed sites, the most telling of several kinds of near."""
    neighbors, in_space = int(model.neighbors), model.neighbor_distance == "space"
    metric = Metric.of(parameters, store.summary, space_only=in_space)
    if in_space or not has_records(store):
        return Plan.nearest(metric, neighbors)
    # Near sets share twice as many pairs as greedy ones, which counts where pairs are dear.
    is_dear = int(store.summary.nodes) >= thresholds.DEAR_NODES * len(store)
    if is_dear and has_one_speed(parameters, thresholds.SPEEDS_FOR_NEAREST):
        return Plan(neighbors, (Candidates(metric, neighbors, per_site=-(-neighbors // 3)),))
    count = -(-thresholds.CANDIDATES_PER_NEIGHBOR * neighbors // (len(_SPEEDS) * len(pitches)))
    # One list of the other kind serves, but for pixels among many stations.
    has_dense_points = store.counts[~store.areal].sum() >= thresholds.SPARSE_POINTS * len(store)
    candidates = [
        Candidates(
            Metric(1.0).with_speed(factor * _speed(pitch, store)),
            count,
            areal,
            is_for_own_kind=factor != 1 and (areal or not has_dense_points),
        )
        for areal, pitch in pitches.items()
        for factor in _SPEEDS
    ]
    own = Candidates(
        Metric.in_space(store.summary), int(np.ceil(thresholds.OWN_RECORD_SHARE * neighbors))
    )
    terms = len(store.description.mean_terms)
    unit = float(store.summary.scatter[terms, terms] / len(store)) or 1.0
    return Plan(neighbors, (*candidates, own), _rounded(parameters, unit))


def _speed(pitch: Pitch, store: ObservationStore) -> float:
    """At which the next site is as near as the next time."""
    return (pitch.metres or 1.0) / (pitch.days or store.summary.days)


def _rounded(parameters: p.Parameters, variance_unit: float) -> p.Parameters:
    """Coarsely, so that like parameters choose the very same neighbours, in any units."""
    components, sources = parameters.components.copy(), parameters.sources.copy()
    with np.errstate(divide="ignore"):
        for table, columns, unit in (
            (components, [p.VARIANCE], variance_unit),
            (components, [p.RANGE, p.TIME_RANGE], 1),
            (sources, [p.ERROR_VARIANCE, p.SITE_VARIANCE], variance_unit),
            (sources, [p.GAIN, p.PATTERN_GAIN], 1),
        ):
            steps = np.rint(np.log2(table[:, columns] / unit) * _GUIDE_STEPS_PER_DOUBLING)
            table[:, columns] = unit * 2 ** (steps / _GUIDE_STEPS_PER_DOUBLING)
    components[:, p.STRETCH : p.MIXING] = components[:, p.STRETCH : p.MIXING].round(1)
    components[:, p.SMOOTHNESS] = np.maximum(components[:, p.SMOOTHNESS], 0.1)
    mixing = components[:, p.MIXING :]
    mixing[:] = np.reshape([float(f"{c:.3g}") for c in mixing.ravel()], mixing.shape)
    return replace(parameters, components=components, sources=sources)
