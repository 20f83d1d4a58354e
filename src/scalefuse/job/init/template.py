"""The commented job that `init` writes."""

import glob
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from scalefuse.errors import InputError
from scalefuse.geometry.crs import (
    LONLAT,
    is_geographic,
    metres_per_unit,
    reproject,
    same_crs,
    wrap_longitude,
)
from scalefuse.geometry.grid import Bounds
from scalefuse.geometry.units import format_length
from scalefuse.job.init.inputs import Input, Inputs, sort_inputs
from scalefuse.location import Location, redact
from scalefuse.progress import log
from scalefuse.readers import Readings
from scalefuse.readers.overview import Overview

_CELLS_ACROSS_THE_MAP = 80
_DAYS_OF_MAPS = 3


@dataclass(frozen=True)
class _Extent:
    """Where and when the sources meet."""

    crs: str
    bounds: Bounds
    """Of the first source."""
    margin: tuple[float, float]
    """Along x and y, wide enough to take in the pixels that touch the bounds."""
    period: tuple[date, date] | None


def draft_job(paths: Sequence[str], keys: dict[str, Any], job: Location | None) -> str:
    """The text of a job for these files, with paths that hold from where `job` lies."""
    inputs = sort_inputs(paths, keys)
    for source in inputs.sources:
        if not _overview(source).observations:
            dropped = _overview(source).dropped
            reasons = "; ".join(f"{count:,}: {reason}" for reason, count in dropped.items())
            raise InputError(
                f"{redact(str(source.keys['path']))}: no values are left ({reasons or 'no rows'}). "
                "Leave it out, or try --keep-flagged."
            )
    inputs.sources.sort(key=_rank)
    extent = _extent(inputs.sources)
    sections = [
        ["# Run with: scalefuse run job.toml --out results", "# Paths are relative to this file."],
        _variable(inputs.sources[0]),
        _domain(extent, several=len(inputs.sources) > 1),
        *(_source(source, inputs.sources, job) for source in inputs.sources),
        *_covariates_and_model(inputs, extent, job),
        *(_target(target, extent, job) for target in inputs.targets),
        _map(extent),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _rank(source: Input) -> tuple[bool, bool]:
    """Stations set the level and the region; degrees of saturation never do."""
    example = _example(source)
    return "saturation" in (example.units or ""), example.footprints.shape != "point"


def _overview(source: Input) -> Overview:
    assert source.overview is not None
    return source.overview


def _example(source: Input) -> Readings:
    example = _overview(source).example
    assert example is not None
    return example


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (tomli_w.dumps({key: 0})[:-2] + _toml(inner) for key, inner in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        items = [_toml(item) for item in value]
        line = f"[{', '.join(items)}]"
        return line if len(line) < 90 else "[\n" + "".join(f"  {i},\n" for i in items) + "]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").strip()


def _line(key: str, value: Any, remark: str = "") -> str:
    return f"{key} = {_toml(value)}" + (f"  {_comment(remark)}" if remark else "")


def _comment(text: str) -> str:
    return "# " + "".join(filter(str.isprintable, text))


def _switched_off(lines: list[str], name: str, reason: str) -> list[str]:
    log.warning("%s is commented out: %s.", name, reason)
    return [_comment(f"Left out: {reason}."), *map(_comment, "\n".join(lines).split("\n"))]


def _reading_keys(one: Input, job: Location | None) -> list[str]:
    paths = {key: _portable(one.keys[key], job) for key in ("path", "sites") if key in one.keys}
    return [_line(key, value) for key, value in (one.keys | paths).items()]


def _portable(path: str | list[str], job: Location | None) -> str | list[str]:
    """Relative if it lies in the job's folder; a glob if that names just these files."""
    if isinstance(path, list):
        first = Path(path[0])
        pattern = str(first.with_name(re.sub(r"\d[\d_.-]*\d|\d", "*", first.name)))
        if len(path) > 3 and set(glob.glob(pattern)) == set(path):  # noqa: PTH207
            return _portable(pattern, job)
        return [str(_portable(one, job)) for one in path]
    location = Location.of(path)
    if not location.is_local:
        if str(location) != location.url:
            log.warning("The credentials in %s are left out of the job. Add them back.", location)
        return str(location)
    whole, folder = Path(os.path.normpath(location.url)), job and Path(job.url).parent
    return (
        whole.relative_to(folder) if folder and whole.is_relative_to(folder) else whole
    ).as_posix()


def _extent(sources: list[Input]) -> _Extent:
    first = _overview(sources[0]).shown_crs
    is_shared = all(same_crs(_overview(source).shown_crs, first) for source in sources)
    crs = first if is_shared and not is_geographic(first) else LONLAT
    west, south, east, north = _box(_overview(sources[0]), crs)
    along_x, along_y = (float(m) for m in metres_per_unit(crs, np.array((south + north) / 2)))
    widest = max(float(np.max(_example(s).footprints.size_in_metres())) for s in sources)
    metres = max(widest, 0.05 * max((east - west) * along_x, (north - south) * along_y)) or 1000.0
    margin = (metres / max(along_x, along_y / 100), metres / along_y)
    return _Extent(crs, (west, south, east, north), margin, _period(sources))


def _box(overview: Overview, crs: str) -> Bounds:
    xs, ys = overview.range_of("x"), overview.range_of("y")
    assert xs is not None and ys is not None and overview.example is not None
    if is_geographic(overview.shown_crs) and xs[1] - xs[0] > 180:  # perhaps across the seam
        sample = overview.example.footprints
        lon, _ = reproject(sample.x, sample.y, sample.crs, LONLAT)
        turned = min((wrap_longitude(lon, west) for west in (-180.0, 0.0)), key=np.ptp)
        xs = (turned.min(), turned.max()) if np.ptp(turned) < 180 else (-180.0, 180.0)
    across, down = np.meshgrid(np.linspace(xs[0], xs[1], 9), np.linspace(ys[0], ys[1], 9))
    x, y = reproject(across.ravel(), down.ravel(), overview.shown_crs, crs)
    x, y = x[np.isfinite(x)], y[np.isfinite(y)]
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _period(sources: list[Input]) -> tuple[date, date] | None:
    """The days of the first source that others cover too, or else the days of all."""
    periods = [_overview(source).range_of("time") for source in sources]
    if not any(periods):
        return None
    if not all(periods):
        path = sources[periods.index(None)].keys["path"]
        raise InputError(
            f"{redact(str(path))}: it has no times, but other sources have. Give it a time "
            "column, or ignore all times with --set time_column=false."
        )
    starts, ends = np.array(periods).astype("datetime64[D]").T.tolist()
    start, end = max(starts[0], min(starts[1:] or starts)), min(ends[0], max(ends[1:] or ends))
    if start <= end:
        return start, end
    log.warning("The sources have no day in common.")
    return min(starts), max(ends)


def _widened(extent: _Extent, share: float) -> list[float]:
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


def _variable(reference: Input) -> list[str]:
    example = _example(reference)
    is_moisture = example.units == "m3 m-3"
    name = re.sub(r"\W+", "_", "soil_moisture" if is_moisture else example.variable).strip("_")
    return [
        "[variable]",
        _line("name", name or "value"),
        *([_line("units", example.units)] if example.units else []),
        _line("transform", "identity", 'or "log"; or "logit" for values between 0 and 1'),
    ]


def _domain(extent: _Extent, *, several: bool) -> list[str]:
    lines = ["[domain]"]
    if is_geographic(extent.crs):
        lines.append("# Distances are measured on the sphere, unless crs names a projection.")
    else:
        lines.append(_line("crs", extent.crs, "distances are measured in this plane"))
    if several:
        lines.append(_line("bounds", _widened(extent, 1), "round the first source"))
    if extent.period:
        lines.append(_line("step", "1 d", "a sensor's values within a step are averaged"))
    if extent.period and several:
        lines += [_line("start", extent.period[0]), _line("end", extent.period[1])]
    return lines


def _source(source: Input, sources: list[Input], job: Location | None) -> list[str]:
    facts = _overview(source).facts()
    for note in facts["notes"]:
        log.warning("%s: %s.", source.name, note.rstrip("."))
    lines = [
        _comment(f"{facts['product']}: {facts['observations']:,} values; {facts['support']}"),
        *(_comment(f"Dropped {count:,}: {reason}") for reason, count in facts["dropped"].items()),
        *(_comment(f"Note: {note}") for note in facts["notes"]),
        f"[sources.{source.name}]",
        *_reading_keys(source, job),
    ]
    if source is sources[0]:
        return [*lines, "# This source is taken to be unbiased. Error variances are estimated."]
    lines.append(_line("additive_bias", "estimate"))
    ratio = facts["mean"] / (_overview(sources[0]).facts()["mean"] or math.inf)
    for scale in (0.01, 100.0):
        if 0.2 < ratio * scale < 5:
            remark = f"CHECK: assumes percent against fraction, as its mean is {ratio:.3g} times"
            log.warning("%s: %s that of %s.", source.name, remark, sources[0].name)
            lines.append(_line("scale", scale, f"{remark} that of {sources[0].name}"))
            return [*lines, _line("multiplicative_bias", "estimate")]
    return [*lines, _comment(_line("multiplicative_bias", "estimate"))]


def _covariates_and_model(inputs: Inputs, extent: _Extent, job: Location | None) -> list[list[str]]:
    sections, terms = [], []
    for covariate in inputs.covariates:
        lines = [f"[covariates.{covariate.name}]", *_reading_keys(covariate, job)]
        if reason := _why_unusable(covariate, _example(inputs.sources[0])):
            sections.append(_switched_off(lines, covariate.name, reason))
        else:
            sections.append(lines)
            terms.append(covariate.name)
    model = ["[model]", _line("mean", terms, 'arithmetic on covariates, such as "log(lai)"')]
    covariance = [
        "[[model.covariance]]",
        _line("kind", "exponential", 'or "matern"'),
        '# Its variance and ranges are estimated; a value such as range = "50 km" holds one fixed.',
    ]
    return [*sections, model, covariance]


def _why_unusable(covariate: Input, reference: Readings) -> str | None:
    raster, at = covariate.raster, reference.footprints
    assert raster is not None
    if raster.times is not None and len(raster.times) > 1 and reference.time is None:
        return "it is dated, and the sources are not"
    values = raster.sample(at.x, at.y, at.crs, reference.time)
    if np.isfinite(values).mean() < 0.5:
        return "it has no value at most observations of the first source"
    return None if np.nanmax(values) > np.nanmin(values) else "it does not vary between them"


def _days(extent: _Extent) -> list[str]:
    if extent.period is None:
        return []
    first, last = extent.period
    start = max(first, date.fromordinal(last.toordinal() - _DAYS_OF_MAPS + 1))
    return [_line("start", start), _line("end", last, "inclusive; later days are forecasts")]


def _target(target: Input, extent: _Extent, job: Location | None) -> list[str]:
    assert target.sites is not None
    lines = [f"[targets.{target.name}]", *_reading_keys(target, job)]
    return lines + (_days(extent) if target.sites.time is None else [])


def _map(extent: _Extent) -> list[str]:
    bounds = _widened(extent, 0.5)
    west, south, east, north = bounds
    along_x, along_y = (
        float(m) for m in metres_per_unit(extent.crs, np.array((south + north) / 2))
    )
    size = max((east - west) * along_x, (north - south) * along_y) / _CELLS_ACROSS_THE_MAP
    decade = 10.0 ** math.floor(math.log10(size))
    size = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= size)
    return [
        "[targets.map]",
        _line("resolution", format_length(size)),
        _line("bounds", bounds, "west, south, east, north"),
        *_days(extent),
    ]
