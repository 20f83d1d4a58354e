"""Ranks: the order in which observations are conditioned. A lower rank comes earlier."""

from dataclasses import dataclass

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats, Ints
from scalefuse.errors import InputError
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import DAY, KEY_BITS

TIME = "time"
"""By time; within one, points first, and places in one random order, so that sets repeat."""
_TIME_BITS, _RANDOM_BITS, _KEY_BITS = 16, 46, 20
_MOST_FOR_ONE_TASK = 5_000_000


@dataclass(frozen=True)
class Ranking:
    """Ranks from the rows' keys, or from a table for orderings that need all rows at once."""

    name: str
    table: list[Ints] | None = None
    metric: Metric | None = None
    """The one under which the table was made."""

    def of_block(self, store: ObservationStore, block: int) -> Ints:
        if self.table is not None:
            return self.table[block]
        rows = store.read(block)
        if self.name == TIME:
            turn = hash_columns(rows.x, rows.y) << _KEY_BITS | rows.key % 2**_KEY_BITS
            within = np.int64(store.areal[block]) << _RANDOM_BITS | turn % 2**_RANDOM_BITS
            return _first_rank_on(rows.days, store) | within
        return self._from_keys(rows.key, store.areal[block])

    def least(self, store: ObservationStore) -> Ints:
        """The lowest rank in each block."""
        if self.table is not None:
            return np.array([ranks.min() for ranks in self.table])
        if self.name == TIME:
            return _first_rank_on(store.boxes[:, DAY], store)
        return self._from_keys(store.least_keys, store.areal)

    def _from_keys(self, keys: Ints, areal: Ints) -> Ints:
        return keys + (np.int64(areal) << (KEY_BITS + 1)) * self.name.startswith("separate")


def _first_rank_on(days: Floats, store: ObservationStore) -> Ints:
    share = (days - store.summary.low[DAY]) / (store.summary.days or 1)
    return (share * (2**_TIME_BITS - 2)).astype(np.int64) << (_RANDOM_BITS + 1)


def has_records(store: ObservationStore) -> bool:
    """Whether most observations return to a site."""
    return bool(2 * store.summary.repeats.sum() > len(store))


def check_ordering(asked: str, observations: int) -> None:
    if not asked.endswith(("auto", "random", TIME)) and observations > _MOST_FOR_ONE_TASK:
        raise InputError(
            f'model.ordering = "{asked}" needs all observations on one worker, and takes at most '
            f'{_MOST_FOR_ONE_TASK:,}; there are {observations:,}. Use "separate-random".'
        )


def choose_ordering(asked: str, observations: int, *, greedy: bool) -> str:
    check_ordering(asked, observations)
    if asked != "auto":
        return asked
    if greedy:
        return TIME
    return "separate-maxmin" if observations <= thresholds.MOST_FOR_MAXMIN else "separate-random"


def rank_observations(name: str, store: ObservationStore, metric: Metric) -> Ranking:
    grouping, _, rule = name.rpartition("-")
    if rule in ("random", TIME):
        return Ranking(name)
    keys, centres = (
        np.concatenate([getattr(store.read(block), column) for block in store.blocks])
        for column in ("key", "centre")
    )
    group = np.repeat(store.areal, store.counts) & (grouping == "separate")
    by_key = np.argsort(keys)  # ties then fall the same way whatever the rows' order
    members = (by_key[group[by_key] == areal] for areal in np.unique(group))
    order = np.concatenate([rows[_order(rule, metric.scale(centres[rows]))] for rows in members])
    return Ranking(name, np.split(np.argsort(order), np.cumsum(store.counts)[:-1]), metric)


def _order(rule: str, points: Floats) -> Ints:
    if rule == "coordinate":
        return np.argsort(points.sum(axis=1), kind="stable")
    from_centre = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    if rule == "middleout":
        return np.argsort(from_centre, kind="stable")
    return Tree.of(points).maxmin_order(int(from_centre.argmin()))
