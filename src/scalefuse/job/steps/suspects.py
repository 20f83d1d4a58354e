"""`checks/suspects.csv`: the readings that a run leaves out as wrong."""

import io

import numpy as np
import pandas as pd

from scalefuse.arrays import Times
from scalefuse.location import Location
from scalefuse.store.csv import csv_text, write_table


def _file(out: Location) -> Location:
    return out / "checks" / "suspects.csv"


def write_suspects(table: pd.DataFrame, out: Location) -> None:
    """There is no file if there are none."""
    if not len(table):
        _file(out).remove()
    elif not _file(out).exists() or _file(out).read_bytes() != csv_text(table).encode():
        write_table(table, _file(out))


def overturned(table: pd.DataFrame, out: Location) -> Times:
    """The times of readings that are newly found to be a dead sensor's. That can take days."""
    lines = pd.read_csv(io.StringIO(csv_text(table)), dtype=str, keep_default_na=False)
    is_new = lines["reason"] != "spike"
    if _file(out).exists():
        known = pd.read_csv(io.BytesIO(_file(out).read_bytes()), dtype=str, keep_default_na=False)
        pairs = [one.reindex(columns=["source", "site", "time"]) for one in (lines, known)]
        is_new &= ~pd.MultiIndex.from_frame(pairs[0]).isin(pd.MultiIndex.from_frame(pairs[1]))
    return table["time"].to_numpy()[is_new] if "time" in table else np.empty(0, "M8[ns]")
