"""Lengths and durations as users write them: "9 km", "8 d"."""

import math
import re
from collections.abc import Callable

import numpy as np

from scalefuse.arrays import Array, Floats, Times
from scalefuse.errors import InputError

NANOSECONDS_PER_DAY = 86_400 * 10**9

_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "ft": 0.3048}
_LONG_NAMES = {
    "kilometre": "km", "kilometer": "km", "metre": "m", "meter": "m",
    "d": "D", "w": "W", "week": "W",
}  # fmt: skip
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]+)\s*", re.IGNORECASE)


def _parse(text: object, what: str, size_of: Callable[[str], float], examples: str) -> float:
    match = _QUANTITY.fullmatch(text) if isinstance(text, str) else None
    number, unit = (match[1], match[2].lower()) if match else ("", "")
    try:
        value = float(number) * size_of(_LONG_NAMES.get(unit.removesuffix("s"), unit))
    except (KeyError, ValueError):
        raise InputError(
            f"{text!r} is not a {what}. Write a number and a unit, such as {examples}."
        ) from None
    if not 0 < value < math.inf:
        raise InputError(f"{text!r}: a {what} must be positive, such as {examples}.")
    return value


def parse_length(text: object) -> float:
    """Metres."""
    return _parse(text, "length", _METRES.__getitem__, '"9 km", "450 m" or "2 in"')


def parse_duration(text: object) -> float:
    """Days."""
    return _parse(text, "duration", _days_in, '"8 d", "6 h" or "10 min"')


def _days_in(unit: str) -> float:
    import pandas as pd

    if unit == "m":  # metres, minutes or months
        raise ValueError(unit)
    return pd.Timedelta(1, unit) / pd.Timedelta(days=1)


def format_length(metres: float, digits: int = 15) -> str:
    return f"{metres / 1000:.{digits}g} km" if metres >= 1000 else f"{metres:.{digits}g} m"


def format_duration(days: float, digits: int = 15) -> str:
    if math.isinf(days):
        return "inf"
    return f"{days:.{digits}g} d" if days >= 1 else f"{days * 24:.{digits}g} h"


def as_timedelta(days: float) -> np.timedelta64:
    """Rounded to a microsecond, so that "10 min" is exactly ten minutes."""
    return np.timedelta64(round(days * NANOSECONDS_PER_DAY / 1000) * 1000, "ns")


def as_days(times: Times) -> Floats:
    """Days since 1970."""
    whole, rest = np.divmod(times.astype("datetime64[ns]").astype(np.int64), NANOSECONDS_PER_DAY)
    return whole + rest / NANOSECONDS_PER_DAY


def floor_times(times: Times, step: np.timedelta64 | None) -> Times:
    """Floor to whole steps since 1970."""
    times = times.astype("datetime64[ns]")
    return times if step is None else times - (times - np.datetime64(0, "ns")) % step


def steps_of(times: Times, durations: Array | None, step: np.timedelta64 | None) -> Times:
    """Assign values to time steps.

    Args:
        times: Their starts.
        durations: Their lengths, if they are means over spans.
        step: None leaves the times as they are.

    Returns:
        The start of each value's step. A span that fits in a step goes by its middle, so that a
        day that ends at noon counts for the date on which it ends.
    """
    if step is None or durations is None:
        return floor_times(times, step)
    return floor_times(np.where(durations <= step, times + durations // 2, times), step)
