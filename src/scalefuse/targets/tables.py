"""Results as tables: beside the targets' own columns, and growing by later times."""

import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Ints, Times
from scalefuse.location import Location
from scalefuse.store.csv import csv_text


def clear_of(table: pd.DataFrame, outputs: Iterable[str]) -> pd.DataFrame:
    """Input columns that are named like an output are kept, as `input_sd` and so on."""
    return table.rename(columns={name: f"input_{name}" for name in outputs})


def beside(table: pd.DataFrame, rows: Ints | slice, results: pd.DataFrame) -> pd.DataFrame:
    """These rows of the targets' table, and then the columns of the results."""
    own = clear_of(table, results).iloc[rows]
    return pd.concat([own.reset_index(drop=True), results.reset_index(drop=True)], axis=1)


def times_as_text(times: Times) -> Array:
    """As a CSV of them all has them, though the last alone may all be midnights."""
    return np.asarray(pd.Series(times).astype(str).to_numpy(), object)


def cut_lines(text: bytes, counts: list[int | None]) -> list[bytes]:
    """After so many lines each. A line break within quotes ends none."""
    codes = np.frombuffer(text, np.uint8)
    breaks, quotes = (np.flatnonzero(codes == ord(sign)) for sign in '\n"')
    ends = breaks[np.searchsorted(quotes, breaks) % 2 == 0] + 1
    stops = [len(text) if count is None else int(ends[count - 1]) for count in counts]
    return [text[start:stop] for start, stop in zip([0, *stops], stops, strict=False)]


def write_after(table: pd.DataFrame, location: Location, rows: int) -> int:
    """The file keeps its first so many `rows` as they are written. Returns its checksum."""
    content = csv_text(table).encode()
    if rows:
        content = cut_lines(location.read_bytes(), [rows + 1])[0] + cut_lines(content, [1, None])[1]
    location.write_bytes(content)
    return zlib.crc32(content)
