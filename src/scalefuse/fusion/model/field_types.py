"""The kinds of value that job keys take, each with one clear complaint."""

import datetime
import math
import re
from collections.abc import Callable
from numbers import Real
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, AllowInfNan, BeforeValidator, PlainSerializer

from scalefuse.fusion.model.terms import parse_term
from scalefuse.geometry.crs import crs_text
from scalefuse.geometry.units import parse_duration, parse_length
from scalefuse.settings import checked_by

ESTIMATE: Literal["estimate"] = "estimate"


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def number_or_estimate(expected: str, allowed: Callable[[float], bool]) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if _is_number(value) and allowed(value):
            return float(value)
        if isinstance(value, str) and value == ESTIMATE:
            return value
        raise ValueError(f'{value!r} is not allowed. Give {expected}, or "estimate".')

    return check


def _numbers_or_estimate(value: Any) -> Any:
    if isinstance(value, str) and value == ESTIMATE:
        return value
    if isinstance(value, list | tuple | np.ndarray) and all(map(_is_number, value)):
        return [float(number) for number in value]
    raise ValueError(f'{value!r} is not allowed. Give a list of numbers, or "estimate".')


def _bounds(bounds: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    if bounds[1] >= bounds[3] or bounds[0] == bounds[2]:
        raise ValueError(f"{list(bounds)} encloses nothing. Give [west, south, east, north].")
    return bounds


def _limits(value: Any) -> tuple[float, float]:
    """An open end is inf, as a number or as text, or None."""
    try:
        ends = zip(value, (-math.inf, math.inf), strict=True)
        low, high = (open_end if end is None else float(end) for end, open_end in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(value, str | dict) or not low < high:
        raise ValueError(
            f"{value!r} is not allowed. Give the least and then the greatest value, such as "
            "[0, 100]; or [0, inf] for a floor alone."
        )
    return low, high


def _for_json(limits: tuple[float, float]) -> list[float | str]:
    return [end if math.isfinite(end) else str(end) for end in limits]


def _moment(value: Any) -> str:
    """ISO text in UTC. A date stays a date, so that as an end it can mean the whole day."""
    whole_day = isinstance(value, datetime.date) and not isinstance(value, datetime.datetime)
    text = value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
    try:
        moment = pd.Timestamp(datetime.datetime.fromisoformat(text)).as_unit("ns")
    except ValueError:
        raise ValueError(
            f"{value!r} is not a time. Write 2017-07-06 or 2017-07-06T12:00:00."
        ) from None
    if whole_day or len(text) <= len("2017-07-06"):
        return moment.date().isoformat()
    return (moment.tz_convert(None) if moment.tzinfo else moment).isoformat()


def parse_time_range(text: object) -> float:
    """In days. Unlike other durations, it may be 0 or infinite."""
    if text == "inf":
        return math.inf
    if zero := re.fullmatch(r"\s*0+\.?0*\s*([a-zA-Z]+)\s*", str(text)):
        return 0 * parse_duration(f"1 {zero[1]}")
    return parse_duration(text)


Fixed = float | Literal["estimate"]
check_variance = number_or_estimate("a number that is 0 or more", lambda number: number >= 0)
Variance = Annotated[Fixed, BeforeValidator(check_variance)]
Positive = Annotated[
    Fixed, BeforeValidator(number_or_estimate("a positive number", lambda n: n > 0))
]
Number = Annotated[Fixed, BeforeValidator(number_or_estimate("a number", lambda _: True))]
RelativeChange = Annotated[
    Fixed, BeforeValidator(number_or_estimate("a number above -1", lambda n: n > -1))
]
Smoothness = Annotated[
    Fixed,
    BeforeValidator(number_or_estimate("a number from 0.05 to 50", lambda n: 0.05 <= n <= 50)),
]
Numbers = Annotated[list[float] | Literal["estimate"], BeforeValidator(_numbers_or_estimate)]
_End = Annotated[float, AllowInfNan()]
Limits = Annotated[tuple[_End, _End], BeforeValidator(_limits), PlainSerializer(_for_json)]
Length = Annotated[str, checked_by(parse_length)]
Duration = Annotated[str, checked_by(parse_duration)]
Range = Annotated[str, checked_by(parse_length, ESTIMATE)]
TimeRange = Annotated[str, checked_by(parse_time_range, ESTIMATE, "inf")]
TermText = Annotated[str, AfterValidator(lambda text: parse_term(text).text)]
Edges = Annotated[tuple[float, float, float, float], AfterValidator(_bounds)]
Moment = Annotated[str, BeforeValidator(_moment)]
CrsText = Annotated[str, BeforeValidator(crs_text)]
