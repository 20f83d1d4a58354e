"""When a file is written again: which readings were withdrawn, and which only scrolled out of it.

A file does not say. In doubt a reading stays, since it may exist nowhere else.
"""

import numpy as np
import pandas as pd

from scalefuse.arrays import Bools, Ints
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.geometry.units import NANOSECONDS_PER_DAY
from scalefuse.store.columns import Columns, take_rows

COMPARED = ("file", "site", "moment", "time", "value")
_LONGEST_ADVANCE = 45 * NANOSECONDS_PER_DAY


def reading_ids(readings: Columns) -> Ints:
    """What a revision of the value leaves the same."""
    return hash_columns(readings["site"], readings["moment"])


def outlives(old: Columns, new: Columns) -> Bools:
    """Which readings of a file's `old` contents stay in the store, though the `new` lack them."""
    old_ids, new_ids = reading_ids(old), reading_ids(new)
    stays = ~np.isin(old_ids, new_ids)
    if not stays.any() or not len(new_ids):
        return stays
    arrived = take_rows(new, ~np.isin(new_ids, old_ids))
    is_renamed = _has_twin(old, arrived, "moment")
    is_covered = old["moment"] >= new["moment"].min()
    # A file that keeps most of its period was edited. Any other was replaced, as an inbox is.
    if 2 * (~stays).sum() >= is_covered.sum() > 0:
        survivors = old["moment"][~stays]
        is_stray = survivors.min() - old["moment"] > (2 * np.ptp(survivors) or np.inf)
        stays &= ~(is_covered & _is_cut_out(old, new)) & ~is_renamed
        stays &= ~(is_stray & _has_twin(old, arrived, "site"))
    # If all that left has come back at other times or sites, those were mistyped. A window that
    # moves on brings only the next times, and dry days are alike by chance.
    jump = arrived["moment"] - old["moment"].max()
    redated = take_rows(arrived, (jump <= 0) | (jump > _LONGEST_ADVANCE))
    is_mended = is_renamed | _has_twin(old, redated, "site")
    return stays & ~(is_mended[stays].all() and old["value"][stays].any())


def _has_twin(old: Columns, new: Columns, shared: str) -> Bools:
    """Whether a new reading has the same value, and the same in this column."""
    before, after = (hash_columns(each[shared], each["value"]) for each in (old, new))
    return np.isin(before, after)


def _is_cut_out(old: Columns, new: Columns) -> Bools:
    """False for a site's whole record, and for its oldest readings if each site has a window."""
    before, after = (
        pd.DataFrame(each).groupby("site")["moment"].agg(["min", "max"]) for each in (old, new)
    )
    is_present = before.index.isin(after.index)
    after = after.reindex(before.index, fill_value=0)
    grew = is_present & (after["max"] > before["max"]).to_numpy()
    moved_on = grew & (after["min"] > before["min"]).to_numpy()
    has_window = moved_on & (2 * moved_on.sum() >= grew.sum())
    is_lost = ~is_present & (before["max"] > before["min"]).to_numpy()
    site = before.index.get_indexer(pd.Index(old["site"]))
    has_scrolled = has_window[site] & (old["moment"] < after["min"].to_numpy()[site])
    return np.asarray(~(is_lost[site] | has_scrolled))
