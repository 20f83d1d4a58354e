"""The International Soil Moisture Network's .stm files, in their three layouts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalefuse.arrays import Bools, Floats, Times
from scalefuse.errors import InputError, unknown_name
from scalefuse.geometry.crs import LONLAT
from scalefuse.geometry.footprints import Footprints
from scalefuse.readers.base.conditions import Condition
from scalefuse.readers.base.depths import at_depth, depth_label
from scalefuse.readers.base.files import InputFile, damaged
from scalefuse.readers.base.options import SourceOptions
from scalefuse.readers.base.readings import Readings
from scalefuse.readers.base.request import VOLUMETRIC, ReadRequest
from scalefuse.readers.networks.station_format import StationFormat, split_fields
from scalefuse.readers.tables.site_table import SiteTable
from scalefuse.readers.text.delimited import as_utf8
from scalefuse.readers.text.names import find_name, require_name

_NAME = re.compile(r"(.+)_([a-z]+)_(-?\d+\.\d+)_(-?\d+\.\d+)_(.*?)(?:_\d{8}_\d{8})?\.stm")
_DATED_LINE = re.compile(rb"\s*\d{4}/\d\d/\d\d ")
_PLACE = re.compile(
    r"\s(-?\d+\.\d+)\s+(-?\d+\.\d+)\s+(-?[\d.]+|nan)\s+(-?[\d.]+|-)\s+(-?[\d.]+)(?!\S)"
)
_VARIABLES = {
    "soil_moisture": "sm", "soil_temperature": "ts", "air_temperature": "ta", "precipitation": "p",
}  # fmt: skip
_UNITS = {"sm": VOLUMETRIC, "ts": "degC", "ta": "degC", "p": "mm"}
_RECOMMENDED = {"flag": Condition.of(["G", "U"])}


def _wanted_variable(options: SourceOptions) -> str:
    wanted = (options.value or "sm").lower()
    return _VARIABLES.get(find_name(wanted, _VARIABLES) or "", wanted)


def choose_files(files: Sequence[InputFile], options: SourceOptions) -> list[InputFile]:
    """Those of the wanted variable and depth, going by their names."""
    named = {file: match for file in files if (match := _NAME.fullmatch(file.name))}
    present = sorted({match[2] for match in named.values()})
    wanted = present[0] if len(present) == 1 and not options.value else _wanted_variable(options)
    if named and wanted not in present:
        raise InputError(unknown_name("ISMN variable", wanted, present))
    matches = {file: match for file, match in named.items() if match[2] == wanted}
    layers = [(float(match[3]), float(match[4])) for match in matches.values()]
    chosen = at_depth(layers, options, [match[1] for match in matches.values()])
    kept = {file for file, is_chosen in zip(matches, chosen, strict=True) if is_chosen}
    return [file for file in files if file in kept or file not in named]


@dataclass(frozen=True)
class _Lines:
    station: str
    place: dict[str, float]
    layer: tuple[float, float]
    time: Times
    value: Floats
    flag: pa.Array
    at_depth: Bools


def read_ismn(file: InputFile, request: ReadRequest, sites: SiteTable | None) -> Readings:
    name, options = _NAME.fullmatch(file.name), request.options
    variable = name[2] if name else _wanted_variable(options)
    try:
        lines = _parse(as_utf8(file.read_bytes(), options.encoding), variable, options)
    except pa.ArrowInvalid as error:
        raise damaged(file, error) from None
    if name:  # the lines round the depth
        sensor = f"{depth_label(float(name[3]), float(name[4]))} {name[5]}"
    else:
        sensor = depth_label(*lines.layer)
    count, place = len(lines.value), lines.place
    tests = {"other depth": lines.at_depth, "no value": lines.value > -999}
    flags = lines.flag.dictionary_encode()
    for key, condition in options.filters(_RECOMMENDED).items():
        require_name("ISMN filter", key, ["flag"])
        accepted = [_all_accepted(flag, condition) for flag in flags.dictionary.to_pylist()]
        tests[condition.failure("flag")] = np.array(accepted, bool)[flags.indices.to_numpy()]
    found = {asked: find_name(asked, place) for asked in request.columns}
    return Readings(
        Footprints.of("point", np.full(count, place["lon"]), place["lat"], LONLAT),
        lines.value,
        lines.time,
        site=np.full(count, f"{lines.station} {sensor}", object),
        columns={asked: np.full(count, place[key]) for asked, key in found.items() if key},
        units=_UNITS.get(variable),
        available_columns=tuple(place),
        product="ISMN",
        variable=variable,
    ).keep_passing(tests)


def _all_accepted(flags: str, condition: Condition) -> bool:
    if not condition.is_on_text:
        raise InputError('ISMN flags are letters. Write them like flag = ["G", "D01"].')
    return bool(condition.holds(np.array(flags.split(","), object)).all())


def _place_in(line: str, fields_before: int) -> re.Match[str] | None:
    """A station's name can be a number, or end in one. Coordinates have the most decimals."""
    blanks = [blank.end() - 1 for blank in re.finditer(r"\s+", line)][fields_before - 1 :]
    places = [found for at in blanks if (found := _PLACE.match(line, at))]
    return max(places, key=lambda p: min(len(p[n].partition(".")[2]) for n in (1, 2)), default=None)


def _parse(text: bytes, variable: str, options: SourceOptions) -> _Lines:
    first, _, rest = text.lstrip().partition(b"\n")
    line, has_header = first.decode(), not _DATED_LINE.match(first)
    found = _place_in(line, 3 if has_header else 7)
    if found is None:
        raise InputError("its first line has no station coordinates. Download it again from ISMN.")
    words = line[: found.start()].split()
    place = dict(zip(("lat", "lon", "elevation"), map(float, found.groups()), strict=False))
    station = "/".join(
        [words[1], "_".join(words[2:])] if has_header else [words[5], "_".join(words[6:])]
    )
    after_place = len(words) + 5
    if found[4] == "-":
        return _parse_old_layout(text, after_place, station, place, variable, options)
    fields = split_fields(rest, 4, 2) if has_header else split_fields(text, after_place + 2)
    value = fields[-2].cast(pa.float64()).to_numpy()
    time = _times(*(fields[:2] if has_header else fields[2:4]))
    layer = (float(found[4]), float(found[5]))
    return _Lines(station, place, layer, time, value, fields[-1], np.ones(len(value), bool))


def _parse_old_layout(
    text: bytes,
    after_place: int,
    station: str,
    place: dict[str, float],
    variable: str,
    options: SourceOptions,
) -> _Lines:
    """Temperature and moisture side by side, with the depths interleaved."""
    fields = split_fields(text, after_place + 4)
    offset = {"ts": 0, "sm": 2}[require_name("ISMN variable", variable, ["sm", "ts"])]
    value = fields[after_place + offset].cast(pa.float64()).to_numpy()
    depth = fields[after_place - 1].cast(pa.float64()).to_numpy()
    depths = np.unique(depth[value > -999] if (value > -999).any() else depth)
    chosen = depths[at_depth([(d, d) for d in depths], options)]
    layer, flag = (chosen.min(), chosen.max()), fields[after_place + offset + 1]
    return _Lines(station, place, layer, _times(*fields[2:4]), value, flag, np.isin(depth, chosen))


def _times(days: pa.Array, clocks: pa.Array) -> Times:
    written = pc.binary_join_element_wise(pc.replace_substring(days, "/", "-"), clocks, " ")
    return written.cast(pa.timestamp("ns")).to_numpy()


ISMN = StationFormat(
    name="ismn",
    suffixes=(".stm",),
    text_signature=rb"[^\r\n,;]+( +-?\d+\.\d+){3}[^\r\n]*\s+\d{4}/\d\d/\d\d \d\d:\d\d ",
    read=read_ismn,
    choose=choose_files,
)
