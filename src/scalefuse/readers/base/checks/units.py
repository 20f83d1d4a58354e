"""Whether two sets of values can be of one quantity in one unit."""

import re
from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Floats

_SPELLINGS = {
    "fraction": r"1|-|fraction|(c?m)3/?\1-?3|v/v",
    "percent": r"%|percent(age)?|pct|vol%|%vol",
    "percent of saturation": r"(%|percent)(of)?sat(uration)?",
    "fraction of saturation": r"(degree|fraction)ofsaturation",
    # Amounts are often labelled with or without the period that they were summed over.
    "mm": r"(mm|millimet(er|re)s?|kg/?m-?2)(/?(d|day|h|hr|hour|mon|month)(-1)?)?",
    "mm/s": r"(mm|kg/?m-?2)/?s(-1)?",
    "cm": r"cm",
    "m": r"m|met(er|re)s?",
    "inch": r"in|inch(es)?",
    "K": r"k|kelvin|degk",
    "degC": r"(deg(rees?)?_?|°)?c(elsius)?",
    "degF": r"(deg(rees?)?_?|°)?f(ahrenheit)?",
    "ug/m3": r"[uµμ]g/?m-?3",
    "mg/m3": r"mg/?m-?3",
    "ppm": r"ppmv?",
    "ppb": r"ppbv?",
    "Pa": r"pa",
    "hPa": r"hpa|mbar|mb",
    "kPa": r"kpa",
}
_GREATEST_RATIO = 6.0
_GREATEST_SHIFT = 3.0
"""In widths of the wider of the two ranges."""
_FEWEST_VALUES = 3


@dataclass(frozen=True)
class Mismatch:
    """How one set of values differs from another."""

    in_units: bool
    """Both state units that are known, and those differ."""
    ratio: float | None
    """Of their sizes, where that is beyond what a bias explains."""
    shift: float | None
    """Of their medians, where their ranges lie far apart."""

    @property
    def in_size(self) -> bool:
        return self.ratio is not None or self.shift is not None

    def __bool__(self) -> bool:
        return self.in_units or self.in_size


def mismatch(
    values: Floats, units: str | None, others: Floats, other_units: str | None
) -> Mismatch:
    """Compare values with others that should be like them.

    Args:
        values: Some of a source's.
        units: As its files state them.
        others: Some of the other source's, best from the same places and times.
        other_units: Likewise.

    Returns:
        What differs. It is false if nothing does.
    """
    kinds = {_kind(units), _kind(other_units)}
    in_units = None not in kinds and len(kinds) == 2
    pair = [each[np.isfinite(each)] for each in (values, others)]
    if min(map(len, pair)) < _FEWEST_VALUES:
        return Mismatch(in_units, None, None)
    # Dry days are left out, so that a dry spell does not pass for a smaller unit.
    own, other = (np.quantile(np.abs(v[v != 0]), 0.75) if v.any() else np.nan for v in pair)
    ranges = np.array([np.quantile(each, [0.05, 0.5, 0.95]) for each in pair])
    shift, width = ranges[0, 1] - ranges[1, 1], np.ptp(ranges, axis=1).max()
    is_scaled = max(own / other, other / own) > _GREATEST_RATIO
    is_shifted = abs(shift) > _GREATEST_SHIFT * width > 0 and abs(shift) > 0.6 * max(own, other)
    return Mismatch(in_units, own / other if is_scaled else None, shift if is_shifted else None)


def _kind(units: str | None) -> str | None:
    plain = re.sub(r"[\s*^.]", "", (units or "").replace("³", "3").replace("²", "2").lower())
    return next((kind for kind, words in _SPELLINGS.items() if re.fullmatch(words, plain)), None)
