"""Small samples of a store, taken by tasks, that the diagnostics work from."""

from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.cluster.connect import connect
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.predict.observing import observe
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

_BLOCKS_OF_A_KIND, _ROWS_PER_SOURCE = 16, 1000


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Up to a thousand observations of each source, chosen in three ways."""

    fitted: FittedModel
    store: ObservationStore
    """On the model's scale, and without the suspects."""
    blocks: list[int]
    scattered: Rows
    whole_times: Rows
    whole_sites: Rows


def sample_of(fitted: FittedModel | Sample) -> Sample:
    """The same every time. The report takes one sample for all its diagnostics."""
    if isinstance(fitted, Sample):
        return fitted
    with connect(small=True) as runner:
        return take_sample(fitted, runner)


def take_sample(fitted: FittedModel, runner: Runner) -> Sample:
    store = observe(fitted.for_readings_of(*fitted.setup.sources), runner).completed
    blocks = sorted(
        int(alike[place])
        for alike in (np.flatnonzero(store.areal == kind) for kind in np.unique(store.areal))
        for place in set(np.linspace(0, len(alike) - 1, _BLOCKS_OF_A_KIND).astype(int))
    )
    parts = runner.map(_sample_block, blocks, store)
    joined = (Rows.join(list(alike)) for alike in zip(*parts, strict=True))
    return Sample(
        fitted,
        store,
        blocks,
        *(_first(rows, way, _ROWS_PER_SOURCE) for way, rows in enumerate(joined)),
    )


def _sample_block(block: int, store: ObservationStore) -> list[Rows]:
    """Twice its share, since a source need not be in every block."""
    alike = min(int((store.areal == store.areal[block]).sum()), _BLOCKS_OF_A_KIND)
    most = 2 * _ROWS_PER_SOURCE // max(alike, 2)
    return [_first(store.read(block), way, most) for way in range(3)]


def _first(rows: Rows, way: int, most: int) -> Rows:
    priority = (rows.key, hash_columns(rows.time), rows.site)[way]
    chosen: list[Ints] = []
    for source in np.unique(rows.source):
        own = np.flatnonzero(rows.source == source)
        if len(own) > most:
            limit = np.partition(priority[own], most)[most]
            own = own[priority[own] <= limit]
        chosen.append(own[np.lexsort([rows.key[own], priority[own]])[:most]])
    return rows.take(np.concatenate(chosen))
