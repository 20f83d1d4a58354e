"""Predictions that need no model."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.model.spec import Setup
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, parse_duration
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

FUSION = "fusion"
"""The method that the baselines are set beside."""
_MOST_STATIONS, _NEAREST_OF_MORE = 2000, 64


def step_in_days(setup: Setup) -> float:
    """Times this close count as simultaneous."""
    return parse_duration(setup.domain.step) if setup.domain.step else 1.0


def nearest_pixel(
    targets: Rows,
    store: ObservationStore,
    source: int,
    step: float,
    blocks: Iterable[int] | None = None,
) -> Floats:
    """The source's nearest value in the same `step` of days, within one footprint; else NaN."""
    values, best = np.full(len(targets), np.nan), np.full(len(targets), np.inf)
    reach = 2 * store.description.largest_footprint
    for rows in _nearby(targets, store, blocks, reach, step):
        if (rows.source == source).any():
            distance, value = closest_in(rows, source, targets.centre, step)
            closer = distance < best
            best[closer], values[closer] = distance[closer], value[closer]
    return values


def closest_in(rows: Rows, source: int, centres: Floats, step: float) -> tuple[Floats, Floats]:
    """For `nearest_pixel`, in one block that has the source: distances, or inf, and values."""
    from scipy.spatial import KDTree

    own = np.flatnonzero(rows.source == source)
    size = float(rows.size[own].max())
    # Half a step, or half a composite's span, counts as much as one footprint.
    days = step + float((rows.last_days - rows.first_days)[own].max())
    scale = np.array([1, 1, 1, 2 * size / days])
    tree = KDTree(rows.centre[own] * scale, balanced_tree=False, compact_nodes=False)
    distance, nearest = tree.query(centres * scale, distance_upper_bound=size)
    return distance, np.append(rows.value[own], np.nan)[nearest]


def station_blocks(store: ObservationStore, sources: list[int]) -> list[int]:
    """Those that can hold these networks. A cosmic-ray probe's lie among the pixels'."""
    shapes = [account.shape for account in store.description.sources.values()]
    has_areas = any(shapes[source] != "point" for source in sources)
    return np.flatnonzero(~store.areal | has_areas).tolist() if sources else []


def inverse_distance(targets: Rows, store: ObservationStore, sources: list[int]) -> Floats:
    """The sources' values of the same time, weighted by 1 / distance^2; NaN without any.

    Where times are not floored to a step and nothing is simultaneous, the same day serves.
    """
    days, parts = np.unique(targets.time // NANOSECONDS_PER_DAY), []
    for rows in _nearby(targets, store, station_blocks(store, sources), np.inf, 1):
        own = np.isin(rows.source, sources) & np.isin(rows.time // NANOSECONDS_PER_DAY, days)
        parts.append((rows.time[own], rows.places[own], rows.value[own]))
    found = np.full(len(targets), np.nan)
    if not parts:
        return found
    time, places, values = map(np.concatenate, zip(*parts, strict=True))
    for unit in (1, NANOSECONDS_PER_DAY):
        known, lacking = _indices_by(time // unit), np.flatnonzero(np.isnan(found))
        for moment, some in _indices_by(targets.time[lacking] // unit).items():
            if moment in known:
                wanted, then = lacking[some], known[moment]
                found[wanted] = _weighted(places[then], values[then], targets.places[wanted])
    return found


def _indices_by(keys: Ints) -> dict[Any, Any]:
    return pd.Series(keys).groupby(keys).indices


def _weighted(places: Floats, values: Floats, targets: Floats) -> Floats:
    from scalefuse.geostat.inverse_distance import inverse_distance as interpolated

    nearest = None if len(places) <= _MOST_STATIONS else _NEAREST_OF_MORE
    return interpolated(places, values, targets, 2, nearest)


def last_value(targets: Rows, store: ObservationStore) -> Floats:
    """Each sensor's or pixel's latest value in the store; NaN if it has none."""
    values, latest = np.full(len(targets), np.nan), np.full(len(targets), np.iinfo(np.int64).min)
    for rows in _nearby(targets, store, None, store.description.largest_footprint + 1, np.inf):
        order = np.lexsort([rows.time, rows.site])
        last = order[np.searchsorted(rows.site[order], targets.site, side="right") - 1]
        later = (rows.site[last] == targets.site) & (rows.time[last] > latest)
        latest[later], values[later] = rows.time[last[later]], rows.value[last[later]]
    return values


def _nearby(
    targets: Rows, store: ObservationStore, blocks: Iterable[int] | None, metres: float, days: float
) -> Iterator[Rows]:
    # A composite's centre lies up to half a month from the days that it covers.
    margin = np.array([metres, metres, metres, days + 16])
    low, high = targets.centre.min(axis=0) - margin, targets.centre.max(axis=0) + margin
    touching = ((store.boxes[:, :4] <= high) & (store.boxes[:, 4:] >= low)).all(axis=1)
    return (store.read(b) for b in (store.blocks if blocks is None else blocks) if touching[b])
