"""The least and the greatest value that a quantity can have, as far as its readings tell."""

import math
import re

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.readers.text.names import usual_name

UNLIMITED = (-math.inf, math.inf)
_DEPARTURES = re.compile(r"anom|diff|change|delta|bias|error|resid|log|index|zscore")
_AMOUNTS = re.compile(
    r"\brain|precip|prcp|\b(ppt|pr|tp|rr|swe|lai|aod|pm ?(1|10|2 ?5)|no2|so2|o3|co2?)\b|snow|ozone"
    r"|concentration|runoff|discharge|wind ?speed|\b[umnµ]g[ /](m|l|kg)|\bpp[mb]\b"
)
_SHARES = re.compile(r"moisture|\b(sm|vwc|swc|theta|rh|fa?par)\b|fraction|humidity|saturation")
_PERCENT = re.compile(r"%|percent|pct|\brh\b|rel\w* ?hum")
_SLACK = 0.05
"""Retrievals stray a little beyond what is possible."""
_LEAST_SHARE_AT_A_FLOOR = 0.2


def natural_limits(name: str, units: str | None, values: Floats) -> tuple[float, float]:
    """Where the name or the units tell and the values agree, or where those pile up on 0."""
    if not len(values := values[np.isfinite(values)]):
        return UNLIMITED
    words = re.sub(r"[_.()\[\]-]+", " ", f"{name} {units or ''}".lower())
    least, most = np.quantile(values, [0.01, 0.99])
    if _DEPARTURES.search(words) or least < -_SLACK * most:
        return UNLIMITED
    is_moisture = usual_name("value", [name]) and name.lower() != "value"
    if is_moisture or units == "m3 m-3" or _SHARES.search(words):
        if most <= 1 + _SLACK and "%" not in words:
            return 0, 1
        # Without a unit, the moisture may as well be millimetres of water.
        return 0, 100 if _PERCENT.search(words) and most <= 100 * (1 + _SLACK) else math.inf
    is_piled = values.min() == 0 < most and np.mean(values == 0) >= _LEAST_SHARE_AT_A_FLOOR
    return (0, math.inf) if is_piled or _AMOUNTS.search(words) else UNLIMITED
