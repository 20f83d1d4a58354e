"""Times as people write them, and as CF counts them."""

import re
import zoneinfo
from datetime import date, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from scalefuse.arrays import Array, Bools, Floats, Times
from scalefuse.errors import InputError

NO_TIME = np.datetime64("NaT", "ns")
DAY = np.timedelta64(86_400 * 10**9, "ns")

_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2,
    "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10, "jst": 9, "aest": 10, "aedt": 11,
}  # fmt: skip
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?)(?::?(\d\d))?")
_SECONDS = {"d": 86_400, "h": 3600, "min": 60, "mil": 1e-3, "mic": 1e-6, "n": 1e-9, "s": 1}
_UNITS = re.compile(
    r"\s*(d|h|min|mil|mic|n|s)[a-z]* +since +(\d{1,4})-(\d\d?)-(\d\d?)"
    r"(?:[ t]+(\d\d?)(?::(\d\d?))?(?::([\d.]+))?)? *(.*?)\s*"
)
_MONTHS = (
    "jan|ene|gen|jän", "feb|fév|fev", "mar|mär|mrz|mrt", "apr|avr|abr", "may|mai|mei|mag",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic",
)  # fmt: skip
_CLOCK = re.compile(
    r"(?:^|[ t,_]+|(?<=\d{4}):)(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?([ap]\.?m\.?)? ?([a-z]{1,4}|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)?(\d\d)?)?(?:\.0)?(z)?")
_YEAR_LAST = re.compile(r"^([a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$")
_BARE_HOUR = re.compile(r"(?<=\dt\d\d)(?=z?$)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?"
_YEAR = r"((?:19|20)\d\d)"


class BadCell(InputError):
    """A cell that cannot be read. The table adds the file, line and column."""

    def __init__(self, cell: str, cause: str = "") -> None:
        super().__init__(cell, cause)
        self.cell, self.cause = cell, cause


def parse_zone(text: str) -> tzinfo:
    name = text.strip().lower()
    if name in _ZONE_HOURS:
        return timezone(timedelta(hours=_ZONE_HOURS[name]))
    if (offset := _OFFSET.fullmatch(name)) and int(offset[2]) < 15:
        length = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-length if offset[1] == "-" else length)
    try:
        return zoneinfo.ZoneInfo(text.strip())
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'{text!r} names no single time zone. Write one such as "America/Chicago" or "-06:00".'
        ) from None


def _offset_seconds(zone: str) -> float:
    offset = parse_zone(zone).utcoffset(None)
    return offset.total_seconds() if offset else 0.0


def parse_time_units(units: str) -> tuple[float, float]:
    """Seconds per unit, and the epoch in seconds since 1970."""
    match = _UNITS.fullmatch(units.lower())
    try:
        day = date(*map(int, match.groups()[1:4])) if match else None
    except ValueError:
        day = None
    if match is None or day is None:
        raise InputError(f'{units!r} are not units of time, such as "days since 2000-01-01".')
    hour, minute, second = (float(part or 0) for part in match.groups()[4:7])
    zone = _offset_seconds(match[8]) if match[8].strip("0: ") else 0.0
    epoch = (day - date(1970, 1, 1)).days * 86_400 + hour * 3600 + minute * 60 + second - zone
    return _SECONDS[match[1]], epoch


def decode_times(
    counts: Floats, units: str, calendar: str = "proleptic_gregorian", *, as_bounds: bool = False
) -> Times:
    """Rounded to a millisecond, which is as fine as a count of days can be trusted."""
    calendar = calendar.lower()
    if calendar != "proleptic_gregorian" and (
        calendar not in ("standard", "gregorian")
        or re.search(r"since +(\d{1,3}|0\d+|1[0-5]\d\d)-|^\s*month", units)
    ):
        return _decode_other_calendar(counts, units, calendar, as_bounds)
    seconds, epoch = parse_time_units(units)
    return _from_seconds(counts * seconds + epoch)


def _from_seconds(seconds: Floats, ticks: int = 1000) -> Times:
    known = np.abs(seconds) < 9e9  # what nanoseconds since 1970 can hold
    whole = np.rint(np.where(known, seconds, 0) * ticks).astype(np.int64) * (10**9 // ticks)
    return np.where(known, whole.view("datetime64[ns]"), NO_TIME)


def _decode_other_calendar(counts: Floats, units: str, calendar: str, as_bounds: bool) -> Times:
    """A model calendar's dates are taken at face value.

    Those that never occur are missing, or `as_bounds` become the start of the next month.
    """
    import cftime

    times, known = np.full(counts.shape, NO_TIME), np.isfinite(counts)
    distinct, codes = np.unique(counts[known], return_inverse=True)
    try:
        dates = cftime.num2date(distinct, units, "360_day" if "month" in units else calendar)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"times in {units!r} cannot be decoded ({error}). Set time_units."
        ) from None
    written = pd.to_datetime([d.isoformat() for d in dates], format="ISO8601", errors="coerce")
    real = written.to_numpy("datetime64[ns]").copy()
    for place in np.flatnonzero(np.isnat(real)) if as_bounds else ():
        if 1677 < dates[place].year < 2262:
            real[place] = np.datetime64(dates[place].isoformat()[:7]) + np.timedelta64(1, "M")
    times[known] = real[codes]
    return times


def to_utc(times: Times, zone: str | None) -> Times:
    """An hour that clocks repeat or skip is read as standard time."""
    if zone is None:
        return times
    local = pd.DatetimeIndex(times).tz_localize(
        parse_zone(zone), ambiguous=np.zeros(len(times), bool), nonexistent=timedelta(hours=1)
    )
    return local.tz_convert(None).to_numpy("datetime64[ns]")


def parse_times(
    cells: Array, order: str | None, zone: str | None, known_day: np.datetime64 | None = None
) -> Times:
    """UTC times of distinct texts; an empty one has none. A date alone is a calendar day.

    `known_day`, from the file's name, can settle the order of day and month.
    """
    text = pd.Series(cells, dtype="str")
    times, on_local_clock = np.full(len(cells), NO_TIME), np.zeros(len(cells), bool)
    if (iso := text.str.fullmatch(_ISO).to_numpy(bool, copy=True)).any():
        stamps = pd.to_datetime(text[iso], format="ISO8601", utc=True, errors="coerce")
        stamps = stamps.where(stamps.dt.year.between(1678, 2261))
        times[iso] = stamps.dt.tz_convert(None).to_numpy("datetime64[ns]")
        on_local_clock[iso] = text[iso].str.fullmatch(r".{11}[\d:.]+")
    if (others := np.isnat(times) & (cells != "")).any():
        times[others], on_local_clock[others] = _parse_spelled(cells[others], order, known_day)
    if zone is not None and (times[on_local_clock].view(np.int64) % DAY.astype(int)).any():
        times[on_local_clock] = to_utc(times[on_local_clock], zone)
    return times


def _parse_spelled(
    cells: Array, order: str | None, known_day: np.datetime64 | None
) -> tuple[Times, Bools]:
    days, seconds, on_local_clock = zip(*map(_split_clock, cells), strict=True)
    examples = dict(zip(reversed(days), reversed(cells), strict=True))
    midnights = _parse_days({day: examples[day] for day in dict.fromkeys(days)}, order, known_day)
    since_1970 = np.array([midnights[day] for day in days]) * 86_400.0 + np.array(seconds)
    return _from_seconds(since_1970, 10**6), np.array(on_local_clock)


def _split_clock(cell: str) -> tuple[str, float, bool]:
    """The date's text, seconds after its midnight, and whether those are on a local clock."""
    text = _WEEKDAY.sub("", " ".join(cell.lower().split()))
    text = _YEAR_LAST.sub(r"\1 \3 \2", _BARE_HOUR.sub(":00", text) if "-" in text else text)
    if compact := _COMPACT.fullmatch(text):
        hour, minute, second = (float(part or 0) for part in compact.groups()[3:6])
        day, half, zone = "-".join(compact.groups()[:3]), None, compact[7]
        has_clock = compact[4] is not None
    elif clock := _CLOCK.search(text):
        hour, minute, second = (float((p or "0").replace(",", ".")) for p in clock.groups()[:3])
        day, half, zone = text[: clock.start()].removesuffix(" at"), clock[4], clock[5]
        has_clock = True
    else:
        return text, 0.0, False
    if hour > (12 if half else 24) or minute > 59 or second > 60:
        raise BadCell(cell, "is not a time of day. Correct it.")
    if half:
        hour = hour % 12 + 12 * (half[0] == "p")
    try:
        offset = _offset_seconds(zone) if zone else 0.0
    except InputError:
        raise BadCell(cell, "has no clear time zone. Write an offset such as -06:00.") from None
    return day, hour * 3600 + minute * 60 + second - offset, has_clock and not zone


def _parse_days(
    days: dict[str, str], order: str | None, known_day: np.datetime64 | None
) -> dict[str, int]:
    """Days since 1970 of each date, in the one order of day and month that fits them all."""
    readings = {day: _readings_of(day) for day in days}
    orders = [order] if order else ["dmy", "mdy"]
    for day, ways in readings.items():
        if "any" in ways:
            continue
        if not ways or not (fitting := [way for way in orders if way in ways]):
            cause = f"is not a date in the order {' or '.join(orders)}" if ways else "is not a date"
            raise BadCell(days[day], f"{cause}. Write it like 2024-01-31 13:00.")
        orders = fitting
    if known_day is not None:
        known = int(known_day.astype("datetime64[D]").astype(int))
        orders = [o for o in orders if known in (w.get(o) for w in readings.values())] or orders
    for day, ways in readings.items():
        if len({ways.get(way) for way in orders}) > 1:
            raise BadCell(
                days[day],
                "is ambiguous: day and month could be either way round. Set date_order = "
                '"dmy" or "mdy" (--date-order on the command line), or write 2024-01-31.',
            )
    return {day: ways.get("any", ways.get(orders[0], 0)) for day, ways in readings.items()}


def month_number(word: str) -> int | None:
    """Of a month's name or its abbreviation, in several languages."""
    return next((n for n, names in enumerate(_MONTHS, 1) if re.match(names, word.lower())), None)


def _readings_of(text: str) -> dict[str, int]:
    """The day that `text` is in each order that gives a real one; "any" if order is no matter."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(de|of)\b|[年月日]", " ", text)
    parts, words = re.findall(r"\d+", text), re.findall(r"[^\W\d_]+", text)
    if re.search(r"[^\w\s./,'-]", text):
        return {}
    if day_of_year := re.fullmatch(rf"{_YEAR}[-/ ](\d{{3}})", text):
        first = date(int(day_of_year[1]), 1, 1)
        found = first + timedelta(int(day_of_year[2]) - 1)
        return {"any": (found - date(1970, 1, 1)).days} if found.year == first.year else {}
    if words:
        month = month_number(words[0])
        if len(words) > 1 or not month or not parts or len(parts) > 2:
            return {}
        parts = parts if len(parts) == 2 or len(parts[0]) != 4 else ["1", *parts]
        day, year = (parts[::-1] if len(parts[0]) == 4 else [*parts, ""])[:2]
        ways = {"any": (year, str(month), day)}
    elif len(parts) == 3 and len(parts[0]) == 4:
        ways = {"any": (parts[0], parts[1], parts[2])}
    elif len(parts) == 2 and len(parts[0]) == 4 and "." not in text:
        ways = {"any": (parts[0], parts[1], "1")}
    elif len(parts) == 3:
        a, b, c = parts
        ways = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    else:
        return {}
    days = {way: _day_number(*fields) for way, fields in ways.items()}
    return {way: day for way, day in days.items() if day is not None}


def _day_number(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4):
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (1900 if int(year) > 68 else 2000)
    try:
        found = date(full_year, int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return (found - date(1970, 1, 1)).days if 1677 < full_year < 2262 else None
