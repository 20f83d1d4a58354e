"""Where and when the sources given to `init` meet, and the times to map."""

import math
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Domain, last_instant
from scalefuse.geometry.crs import LONLAT, is_geographic, metres_per_unit, reproject, same_crs
from scalefuse.geometry.date_line import narrowest_span
from scalefuse.geometry.grid import Bounds
from scalefuse.job.init.inputs import Input, Inputs
from scalefuse.location import redact
from scalefuse.readers import Window
from scalefuse.readers.overview import Overview, survey
from scalefuse.readers.text.times import DAY

_TIMES_OF_MAPS = 3
_CALENDAR_SPANS = {"1 month": range(28, 32), "1 year": range(365, 367)}


@dataclass(frozen=True)
class Extent:
    crs: str
    bounds: Bounds
    """Of the first source."""
    margin: tuple[float, float]
    """Along x and y, wide enough to take in the pixels that touch the bounds."""
    period: tuple[date, date] | None


def meet(inputs: Inputs, asked: Domain) -> tuple[Extent, list[tuple[Input, str]]]:
    """Rank the sources, and take out those that have nothing where and when the first has.

    Returns the extent, and the sources left out with their reasons. The overviews of the others
    then describe what the job will read.
    """
    _require_times_alike(inputs.sources, asked)
    left_out = _take_out_empty(inputs, "")
    if asked.start or asked.end:
        for source in inputs.sources:
            _narrow(source, _window(asked.start, asked.end))
        left_out += _take_out_empty(inputs, "its values lie outside the period")
    inputs.sources.sort(key=_rank)
    first, *others = inputs.sources
    extent = _extent(inputs.sources)
    period = _period(first)
    window = _window(*(str(day) for day in period)) if period else Window()
    west, south, east, north = widened(extent, 1)
    for source in others:
        _narrow(source, replace(window, bounds=(west, south, east, north), crs=extent.crs))
    left_out += _take_out_empty(inputs, f"it does not overlap {first.name} in place and time")
    if period and len(inputs.sources) > 1 and not (asked.start or asked.end):
        starts, ends = zip(*filter(None, map(_period, inputs.sources[1:])), strict=True)
        period = max(period[0], min(starts)), min(period[1], max(ends))
    return replace(_extent(inputs.sources), period=period), left_out


def _require_times_alike(sources: list[Input], asked: Domain) -> None:
    filled = [source for source in sources if source.surveyed.observations]
    undated = [source for source in filled if not source.surveyed.days]
    if undated and len(undated) < len(filled):
        raise InputError(
            f"{redact(str(undated[0].keys['path']))}: it has no times, but other sources have. "
            "Give it a time column, or ignore all times with --set time_column=false."
        )
    if undated and (asked.start or asked.end):
        raise InputError("the sources have no times. Remove --start and --end.")


def _window(start: str | None, end: str | None) -> Window:
    first = np.datetime64(start, "ns") if start else None
    return Window(start=first, end=last_instant(end) if end else None)


def _narrow(source: Input, window: Window) -> None:
    whole = source.surveyed
    source.overview = survey(whole.options, window=window)
    source.overview.notes[:] = dict.fromkeys(whole.notes + source.overview.notes)


def _take_out_empty(inputs: Inputs, reason: str) -> list[tuple[Input, str]]:
    empty = [one for one in inputs.sources if not one.surveyed.observations]
    reasons = [reason or f"no values are left ({_dropped(one.surveyed)})" for one in empty]
    if len(empty) == len(inputs.sources):
        raise InputError(
            f"{redact(str(empty[0].keys['path']))}: {reasons[0]}. Check the file and any --start "
            "and --end, or try --keep-flagged."
        )
    inputs.sources[:] = [one for one in inputs.sources if one.surveyed.observations]
    return list(zip(empty, reasons, strict=True))


def _dropped(overview: Overview) -> str:
    return "; ".join(f"{n:,}: {reason}" for reason, n in overview.dropped.items()) or "no rows"


def _rank(source: Input) -> tuple[bool, bool]:
    """Stations set the level and the region; degrees of saturation never do."""
    example = source.example
    return "saturation" in (example.units or ""), example.footprints.shape != "point"


def _period(source: Input) -> tuple[date, date] | None:
    """To the last day that a span covers."""
    days, lengths = source.surveyed.days, source.example.duration
    if not days:
        return None
    more = 0 if lengths is None else max(math.ceil(lengths.max() / DAY) - 1, 0)
    return min(days), date.fromordinal(max(days).toordinal() + more)


def target_times(sources: list[Input], extent: Extent, *, is_asked_for: bool) -> dict[str, Any]:
    """Keys for times that have data: all of a period that was asked for, or else the last few."""
    if extent.period is None:
        return {}
    first, last = extent.period
    counts = {day: n for day, n in sources[0].surveyed.days.items() if first <= day <= last}
    days = sorted(counts := counts or dict(sources[0].surveyed.days))
    keys = _span_of(sources[0])
    if not is_asked_for:
        full = [day for day in days if 2 * counts[day] >= np.median(list(counts.values()))]
        shared = [day for day in full if any(day in one.surveyed.days for one in sources[1:])]
        days = [day for day in days if day <= (shared or full)[-1]][-_TIMES_OF_MAPS:]
    gaps = np.diff([day.toordinal() for day in days])
    if not keys and len(gaps) and not is_asked_for:
        # Only evenly spaced days make a target without empty days between them.
        days = days[np.append(0, np.flatnonzero(gaps != gaps[-1]) + 1)[-1] :]
        gaps = gaps[-1:]
    if not keys and len(gaps) and (step := int(np.gcd.reduce(gaps))) > 1:
        keys["step"] = f"{step} d"
    return {"start": days[0], "end": days[-1], **keys}


def _span_of(source: Input) -> dict[str, Any]:
    """Means over months or other spans are mapped as such."""
    if source.example.duration is None:
        return {}
    lengths = set(np.unique(source.example.duration / DAY).tolist())
    for span, days in _CALENDAR_SPANS.items():
        if lengths <= set(days):
            return {"span": span}
    return {"span": f"{min(lengths):g} d"} if len(lengths) == 1 and min(lengths) > 1 else {}


def _extent(sources: list[Input]) -> Extent:
    first = sources[0].surveyed.shown_crs
    is_shared = all(same_crs(source.surveyed.shown_crs, first) for source in sources)
    crs = first if is_shared and not is_geographic(first) else LONLAT
    west, south, east, north = _box(sources[0].surveyed, crs)
    along_x, along_y = (float(m) for m in metres_per_unit(crs, np.array((south + north) / 2)))
    widest = max(float(np.max(s.example.footprints.size_in_metres())) for s in sources)
    metres = max(widest, 0.05 * max((east - west) * along_x, (north - south) * along_y)) or 1000.0
    margin = (metres / max(along_x, along_y / 100), metres / along_y)
    return Extent(crs, (west, south, east, north), margin, None)


def _box(overview: Overview, crs: str) -> Bounds:
    xs, ys = overview.range_of("x"), overview.range_of("y")
    assert xs is not None and ys is not None
    if is_geographic(overview.shown_crs) and xs[1] - xs[0] > 180:  # perhaps across the seam
        xs = narrowest_span(overview.sample.x, overview.sample.x)
        xs = xs if xs[1] - xs[0] < 270 else (-180.0, 180.0)
    across, down = np.meshgrid(np.linspace(xs[0], xs[1], 9), np.linspace(ys[0], ys[1], 9))
    x, y = reproject(across.ravel(), down.ravel(), overview.shown_crs, crs)
    x, y = x[np.isfinite(x)], y[np.isfinite(y)]
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def widened(extent: Extent, share: float) -> list[float]:
    """The bounds with a share of the margin, rounded outward."""
    pads = np.array(extent.margin) * share
    digits = 1 - math.floor(math.log10(pads.min()))
    lower = np.floor((np.array(extent.bounds[:2]) - pads) * 10.0**digits) / 10.0**digits
    upper = np.ceil((np.array(extent.bounds[2:]) + pads) * 10.0**digits) / 10.0**digits
    west, south, east, north = (round(float(edge), digits) for edge in (*lower, *upper))
    if not is_geographic(extent.crs):
        return [west, south, east, north]
    west, east = (west, east) if east - west < 360 else (-180.0, 180.0)
    return [west, max(south, -90.0), east, min(north, 90.0)]
