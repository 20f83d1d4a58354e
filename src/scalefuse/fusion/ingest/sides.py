"""Readings such as "<0.5", on their way into a time step. Only tables that have some carry sides.

Until a step's readings have all met, a row holds the means of their sides and of their stand-ins.
"""

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.fusion.rows.hashing import hash_columns
from scalefuse.readers.base.readings import stand_ins
from scalefuse.store.columns import Columns

SIDE, STAND_IN = "side", "stand-in"


def is_limit(columns: Columns) -> Bools:
    return columns[SIDE] != 0 if SIDE in columns else np.zeros(len(columns["value"]), bool)


def hashed_with(hashes: Ints, side: Floats | None) -> Ints:
    """An ordinary reading keeps its hash, whatever else its table holds."""
    return hashes if side is None else np.where(side != 0, hash_columns(hashes, side), hashes)


def with_stand_ins(columns: Columns) -> Columns:
    if SIDE not in columns:
        return columns
    return columns | {STAND_IN: stand_ins(columns["value"], columns[SIDE])}


def settled(columns: Columns) -> Columns:
    """A step keeps a side that all of its readings have. A mix is an ordinary reading."""
    side = np.trunc(columns[SIDE]) + 0.0
    return columns | {SIDE: side, "value": np.where(side != 0, columns["value"], columns[STAND_IN])}
