"""Dates in the names of files and bands."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from scalefuse.readers.text.times import month_number

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH_WORD = (
    r"(?P<word>(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?))(?![a-zA-Z])"
)
_CLOCK = (
    r"(?:[T_ ](?P<hms>\d\d:\d\d(?::\d\d)?|\d\d_\d\d_\d\d)"
    r"|[T_]?(?P<clock>\d{6}|\d{4})|T?(?P<hour>\d\d))?"
)
_WORD_ENDS = r"(?![\da-zA-Z])"


def _patterns(*patterns: str) -> tuple[re.Pattern[str], ...]:
    return tuple(re.compile(rf"(?<!\d){pattern}(?!\d)") for pattern in patterns)


_DAYS = _patterns(
    rf"(?<=doy){_YEAR}(?P<doy>\d{{3}})",
    rf"(?:(?<=\bA)|(?<=_A)){_YEAR}(?P<doy>\d{{3}})",
    rf"{_YEAR}[-_.]?(?P<month>\d\d)[-_.]?(?P<day>\d\d){_CLOCK}",
    rf"{_YEAR}([-_.])(?P<month>\d\d?)\2(?P<day>\d\d?)(?:(?=[T_ ]){_CLOCK})?(?![a-zA-Y])",
    rf"(?P<day>\d\d?)[-_ ]?{_MONTH_WORD}[-_ ]?{_YEAR}",
    rf"{_YEAR}[-_ ]?{_MONTH_WORD}[-_ ]?(?P<day>\d\d?){_WORD_ENDS}",
    rf"(?<![a-zA-Z]){_MONTH_WORD}[-_ ]?(?P<day>\d\d?)[-_ ,]+{_YEAR}",
    rf"{_YEAR}[-_.]?(?i:doy|day)[-_]?(?P<doy>\d{{1,3}})",
    rf"{_YEAR}[-_.]?(?P<doy>\d{{3}}){_WORD_ENDS}",
)
_IN_ORDER = {
    order: _patterns(rf"(?P<{first}>\d\d?)[-_.](?P<{second}>\d\d?)[-_.]{_YEAR}")
    + _patterns(rf"(?P<{first}>\d\d)(?P<{second}>\d\d){_YEAR}")
    for order, first, second in (("dmy", "day", "month"), ("mdy", "month", "day"))
}
_MONTHS = _patterns(
    rf"{_YEAR}[-_.]?(?P<month>\d\d){_WORD_ENDS}",
    rf"{_YEAR}[-_. ]?{_MONTH_WORD}",
    rf"(?<![a-zA-Z]){_MONTH_WORD}[-_. ]?{_YEAR}",
)
_ONLY_IN_SERIES = _patterns(
    rf"{_YEAR}[-_.]?[mM]?(?P<month>\d\d?){_WORD_ENDS}",
    # A year that follows other numbers may end a date whose order is open.
    rf"(?<!\d[-_.]){_YEAR}(?![-_.]\d){_WORD_ENDS}",
)
_SPANS = {"day": None, "doy": None, "month": "1 month", "word": "1 month", "year": "1 year"}


@dataclass(frozen=True)
class NamedTime:
    time: np.datetime64
    span: str | None
    """For a whole month or year."""
    rest: str
    """The name without it."""


def time_in_name(
    name: str, *, in_series: bool = False, order: str | None = None
) -> NamedTime | None:
    """The first date in a name.

    A bare year or an unpadded month counts only `in_series`, since a lone name may hold a version.
    Dates that end with the year need their `order`, "dmy" or "mdy".
    """
    ordered = _IN_ORDER.get(order or "", ())
    for pattern in (*_DAYS, *ordered, *_MONTHS, *(_ONLY_IN_SERIES if in_series else ())):
        for match in pattern.finditer(name):
            fields = {key: text for key, text in match.groupdict().items() if text}
            if (time := _time_of(fields)) is not None:
                span = next(span for key, span in _SPANS.items() if key in fields)
                rest = name[: match.start()] + name[match.end() :]
                return NamedTime(np.datetime64(time, "ns"), span, rest)
    return None


def _time_of(fields: dict[str, str]) -> datetime | None:
    month = month_number(fields["word"]) if "word" in fields else int(fields.get("month", 1))
    try:
        first = datetime(int(fields["year"]), month or 0, int(fields.get("day", 1)))
    except ValueError:
        return None
    day = first + timedelta(int(fields.get("doy", 1)) - 1)
    clock = "".join(re.sub(r"\D", "", fields.get(key, "")) for key in ("hms", "clock", "hour"))
    hour, minute, second = map(int, re.findall("..", clock.ljust(6, "0")))
    if hour < 24 and max(minute, second) < 60:
        day = day.replace(hour=hour, minute=minute, second=second)
    return day if day.year == first.year else None
