"""Of each term's candidates, those that tell the most together."""

from dataclasses import replace

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.fusion.covariance.covariances import Covariances
from scalefuse.fusion.covariance.workspace import lanes, round_up, scratch
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.neighbors.repeats import Repeats
from scalefuse.kernels.layout import AMPLITUDE
from scalefuse.kernels.vecchia.greedy import choose_greedily
from scalefuse.store.rows import Rows

_LEAST_NOISE = 2e-5
"""Of a row's variance: the choice is made in single precision."""


def most_telling(rows: Rows, candidates: Ints, guide: p.Parameters, count: int) -> Ints:
    """`count` of each term's, or -1, as the model `guide` would choose them.

    The rows are points, and the last of a term's `candidates` is its own.
    """
    guide = _with_offsets_as_components(guide)
    unit = guide.components[:, p.VARIANCE].max()
    guide.components[:, p.VARIANCE] /= unit
    covariances = Covariances(guide, rows.centre[candidates[0, -1]], np.float32)
    records = covariances.records(rows)
    signal = (records[:-1, AMPLITUDE : AMPLITUDE + len(guide.kinds)].astype(float) ** 2).sum(axis=1)
    variances = signal + np.maximum(covariances.noise(rows) / unit, _LEAST_NOISE * signal)
    width = round_up(candidates.shape[1] - 1, lanes(np.float32))
    repeats = (
        Repeats.of(rows, candidates) if guide.is_steady else Repeats.none_among(len(candidates))
    )
    chosen = np.empty((len(repeats.first), count), np.int64)
    choose_greedily(
        candidates[repeats.first], records, variances, covariances.components, covariances.tables,
        scratch("packs", width * records.shape[1], np.float32),
        covariances.run(width // lanes(np.float32)),
        scratch("greedy", (count + 3, width), np.float32), chosen,
    )  # fmt: skip
    chosen = chosen[repeats.pattern]
    return np.where(chosen < 0, -1, np.take_along_axis(candidates, chosen, 1))


def _with_offsets_as_components(guide: p.Parameters) -> p.Parameters:
    owners = np.flatnonzero(guide.sources[:, p.SITE_VARIANCE])
    offsets = np.zeros((len(owners), guide.components.shape[1]))
    offsets[:, [p.RANGE, p.TIME_RANGE, p.SMOOTHNESS]] = 1, np.inf, 0.5
    offsets[:, p.VARIANCE] = guide.sources[owners, p.SITE_VARIANCE]
    kinds = tuple(p.Kind(int(owner), separable=True, per_site=True) for owner in owners)
    return replace(
        guide, components=np.vstack([guide.components, offsets]), kinds=guide.kinds + kinds
    )
