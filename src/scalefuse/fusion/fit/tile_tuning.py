"""Choose the tiles' metric and size by the kriging variance at a few probes.

A tile's variance exceeds the exact one by just the mean square of its error against the exact mean,
so the smaller variance is the better prediction.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.neighbors.distance import Metric, has_one_speed
from scalefuse.fusion.neighbors.planning import Pitch, measure_pitches, typical_rows
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.predict.tiles import Tiler
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import DAY, SPACE, Rows

_PROBES, _AT_ONCE = 24, 2
_STEP, _MOST_STEPS = 2**1.5, 14
_PAST_THE_BEST = 0.003
"""As a share of the variance."""


def tune_tiles(estimates: Estimates, runner: Runner) -> tuple[Metric, int | None, bool]:
    """The metric, the size unless the job gives one, and whether tiles must fade widely."""
    predictor, store, model = (
        Predictor.of(estimates, runner),
        estimates.store,
        estimates.setup.model,
    )
    if predictor.tiler is None:
        return estimates.metric, None, False
    tiler, ((probes, fastest),) = predictor.tiler, runner.map(_survey, [store])
    changing = predictor.kriging.parameters
    if model.neighbor_distance != "space" and not has_one_speed(changing):
        tilers = [_at_speed(tiler, speed) for speed in _speeds(changing, fastest)]
        losses: list[float] = []
        for first in range(0, len(tilers), _AT_ONCE):
            found = runner.map(_losses, tilers[first : first + _AT_ONCE], predictor, probes)
            losses += [whole for whole, _ in found]
            is_past = losses > np.minimum.accumulate(losses) + _PAST_THE_BEST
            if is_past.any():
                losses = losses[: is_past.argmax()]
                break
        tiler = tilers[np.argmin(losses)]
    if model.prediction_neighbors:
        return tiler.search.metric, None, False
    # Slow fields gain little from each doubling, so the yardstick is two doublings ahead.
    sizes = tiler.size << np.arange(3)
    sizes = sizes[sizes <= max(thresholds.LARGEST_TILE, tiler.size)].tolist()
    tilers = [replace(tiler, size=size) for size in sizes[::-1]]  # the slowest first
    some = probes.take(np.arange(1, len(probes), 3))
    by_size = np.array(runner.map(_losses, tilers, predictor, some)[::-1])
    is_enough = by_size < by_size[-1] + thresholds.LARGE_ENOUGH_TILE
    size = sizes[is_enough[:, 0].argmax()]
    if size == sizes[-1] > tiler.size and len(store) <= thresholds.MOST_AS_ONE_TILE:
        size = len(store)  # one factor then costs less than many
    # Errors that are small beside the lasting uncertainty still show as patches in a day's map.
    return tiler.search.metric, size, not is_enough[0].all()


def _losses(tiler: Tiler, predictor: Predictor, probes: Rows) -> tuple[float, float]:
    """The mean logarithm of the whole variance, and of the part that the tiles alone give."""
    kriged = predictor.kriging.blend(probes, [tiler.around(probes)])
    variances = predictor.finish(probes, kriged, Counter())[1] ** 2, kriged.of_tiles
    whole, changing = (float(np.log(each[each > 0]).sum() / len(each)) for each in variances)
    return whole, changing


def _at_speed(tiler: Tiler, speed: float) -> Tiler:
    metric = tiler.search.metric.with_speed(speed)
    return replace(tiler, search=replace(tiler.search, metric=metric))


def _speeds(changing: p.Parameters, fastest: float) -> Floats:
    """Downwards, since low speeds form a plateau on which a search from below would stay."""
    table = changing.components[~changing.static]
    own = table[:, p.RANGE] / np.maximum(table[:, p.TIME_RANGE], 1e-9)
    slowest = own[changing.owners[~changing.static] == p.PROCESS].min(initial=own.max())
    speeds = min(_STEP * own.max(), fastest) / _STEP ** np.arange(_MOST_STEPS)
    return speeds[: max(np.count_nonzero(speeds >= slowest / _STEP**3), 1)]


def _survey(store: ObservationStore) -> tuple[Rows, float]:
    """The probes; and the speed beyond which all of one time is nearer than any of the next."""
    days = max(pitch.days for pitch in measure_pitches(store).values()) or store.summary.days or 1.0
    return probes_between(store, _PROBES), 2 * float(
        np.linalg.norm(store.summary.sides) or 1.0
    ) / days


def probes_between(store: ObservationStore, most: int) -> Rows:
    """Points of the process from beside observations to midway between them; some a step later."""
    kinds, parts = sorted(set(store.areal.tolist())), []
    for rows in (typical_rows(store, areal) for areal in kinds):
        count, pitch = min(most // len(kinds), len(rows)), Pitch.of(rows)
        own = rows.take(np.arange(count))
        towards: Floats = rows.places[::-1][:count] - own.places
        apart = np.maximum(np.linalg.norm(towards, axis=1), 1e-9)
        moved = np.minimum(np.linspace(0.1, 1.2, count) ** 2 * pitch.metres / apart, 0.5)
        centre = own.centre.copy()
        centre[:, SPACE] += towards * moved[:, None]
        centre[3::4, DAY] += pitch.days
        parts.append(replace(own, centre=centre).as_points())
    rows, process = Rows.join(parts), len(store.summary.counts)
    nowhere, blank = np.full(len(rows), -1), np.zeros(len(rows))
    return replace(rows, source=np.full(len(rows), process), site=nowhere, error_variance=blank)
