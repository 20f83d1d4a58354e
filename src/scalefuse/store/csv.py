"""Write tables as CSV that is safe to open in a spreadsheet."""

import os
import re

import pandas as pd

from scalefuse.location import Location

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"\s*[-+](?:\d[\d.,]*|[.,]\d+)?(?:[eE][-+]?\d+)?\s*")


def write_table(frame: pd.DataFrame, location: Location | str | os.PathLike[str]) -> None:
    """Replace the file in one step."""
    Location.of(location).write_bytes(csv_text(frame).encode())


def csv_text(frame: pd.DataFrame) -> str:
    """Floats keep every digit; text that a spreadsheet would run gets a leading apostrophe."""
    columns = {place: _as_cells(frame.iloc[:, place]) for place in range(frame.shape[1])}
    header = [_defuse(str(name)) for name in frame.columns]
    return str(pd.DataFrame(columns).to_csv(index=False, header=header, lineterminator="\n"))


def _as_cells(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True)
    if column.dtype == "float64":  # Python prints them sooner than NumPy
        return column.astype(object)
    if column.dtype.kind in "biufmM":
        return column
    codes, distinct = pd.factorize(column)
    cells = [_defuse(cell) if isinstance(cell, str) else cell for cell in distinct]
    return pd.Series(pd.array([*cells, None], dtype=object)[codes])


def _defuse(text: str) -> str:
    # A bare carriage return is not quoted by the writer, and would start a new row.
    runs = _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return ("'" if runs else "") + re.sub(r"\r(?!\n)", "\n", text)
