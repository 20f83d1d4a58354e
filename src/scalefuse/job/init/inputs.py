"""Sort the files given to `init` into sources, covariates and targets."""

import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from scalefuse.errors import InputError
from scalefuse.geometry.crs import LOCAL
from scalefuse.job.init.paths import families, warn_of_a_mixture, without_side_files
from scalefuse.location import redact
from scalefuse.progress import log
from scalefuse.quantities.kinds import kind_of
from scalefuse.quantities.units import conversion
from scalefuse.readers import (
    CovariateOptions,
    Raster,
    Readings,
    SourceOptions,
    TargetOptions,
    open_raster,
    read_sites,
)
from scalefuse.readers.arrays.containers import ArrayFormat
from scalefuse.readers.base.checks.units import mismatch
from scalefuse.readers.base.detect import data_files
from scalefuse.readers.base.format import FORMATS, Format
from scalefuse.readers.base.request import VOLUMETRIC
from scalefuse.readers.overview import Overview, survey
from scalefuse.readers.tables.table_roles import NeedsSites
from scalefuse.readers.tables.targets import Sites
from scalefuse.readers.text.names import ValueIsUnknown, find_name, usual_names

_TAKEN_NAMES = {"x", "y", "lon", "lat", "log", "exp", "sqrt", "abs", "map", "observations"}
_LEAST_LIKENESS = 0.7
"""The correlation of a grid with the stations whose quantity it has."""
_LETTERS = re.compile(r"[^\W\d_]{2}")


@dataclass
class Input:
    """A section of the job, with the keys that read it."""

    name: str
    keys: dict[str, Any]
    overview: Overview | None = None
    raster: Raster | None = None
    sites: Sites | None = None

    @property
    def surveyed(self) -> Overview:
        assert self.overview is not None
        return self.overview

    @property
    def example(self) -> Readings:
        assert self.surveyed.example is not None
        return self.surveyed.example


@dataclass
class Inputs:
    sources: list[Input] = field(default_factory=list)
    covariates: list[Input] = field(default_factory=list)
    targets: list[Input] = field(default_factory=list)

    def new_name(self, hint: str) -> str:
        """One that terms can use, and that no other section has."""
        words = re.findall(r"(?<![a-z0-9])[a-z][a-z0-9]*", hint.lower())[:3]
        base = "_".join(words) or "data"
        taken = _TAKEN_NAMES | {one.name for one in self.sources + self.covariates + self.targets}
        names = (base if n == 1 else f"{base}_{n}" for n in range(1, len(taken) + 3))
        return next(name for name in names if name not in taken and not keyword.iskeyword(name))


def sort_inputs(paths: Sequence[str], keys: dict[str, Any]) -> Inputs:
    """`keys` are reading keys; each is kept for the files that it applies to."""
    inputs = Inputs()
    unplaced: list[tuple[dict[str, Any], InputError]] = []
    unvalued: list[tuple[dict[str, Any], ValueIsUnknown]] = []
    for family in families(without_side_files(paths)):
        given = _applicable(family, keys)
        warn_of_a_mixture(SourceOptions(**given))
        try:
            _add_values(inputs, given)
        except NeedsSites as error:
            unplaced.append((given, error))
        except ValueIsUnknown as error:
            unvalued.append((given, error))
    for given, complaint in unplaced:
        _add_with_site_table(inputs, given, complaint, unvalued)
    unvalued = [pair for pair in unvalued if not _add_by_shared_name(inputs, *pair)]
    _demote_rasters(inputs)
    unvalued += _tables_of_places(inputs)
    for given, fault in unvalued:
        if not inputs.sources:
            raise fault
        _add_without_values(inputs, given, fault)
    _require_real_crs(inputs)
    return inputs


def _require_real_crs(inputs: Inputs) -> None:
    """Plain metres cannot be placed beside an input that is tied to the Earth."""
    systems = [(one, one.overview.shown_crs) for one in inputs.sources if one.overview]
    systems += [(one, one.raster.grid.crs) for one in inputs.covariates if one.raster]
    local = [one for one, crs in systems if crs == LOCAL]
    placed = [one for one, crs in systems if crs != LOCAL]
    if local and placed:
        path, other = (redact(_first_path(some[0].keys)) for some in (local, placed))
        raise InputError(
            f"{path}: its x and y have no coordinate system, so they cannot be placed beside "
            f"{other}. Give theirs with --crs, such as --crs EPSG:32614."
        )


def _first_path(keys: dict[str, Any]) -> str:
    return keys["path"] if isinstance(keys["path"], str) else str(keys["path"][0])


def _kind(keys: dict[str, Any]) -> Format:
    return data_files(keys["path"], SourceOptions(**keys))[0][1]


def _applicable(path: str | list[str], keys: dict[str, Any]) -> dict[str, Any]:
    given = {"path": path, **keys}
    kind = _kind(given)
    special = {key for other in FORMATS.values() for key in other.keys}
    return {key: value for key, value in given.items() if key in kind.keys or key not in special}


def _hint(keys: dict[str, Any]) -> str:
    path = PurePosixPath(_first_path(keys))
    stem = path.name.split(".")[0]
    return stem if _LETTERS.search(stem) else path.parent.name


def _survey(keys: dict[str, Any]) -> tuple[dict[str, Any], Overview]:
    """Try without the keys that a file can do without: `--value` may be meant for another."""
    if "crs" in keys and not _kind(keys).is_table:
        bare = {key: value for key, value in keys.items() if key != "crs"}
        found = _survey(bare)
        if found[1].options.crs is None:
            return found
    try:
        return keys, survey(SourceOptions(**keys))
    except ValueIsUnknown:
        if "value" not in keys or _kind(keys).is_table:
            raise
    return _survey({key: value for key, value in keys.items() if key != "value"})


def _add_values(inputs: Inputs, keys: dict[str, Any]) -> None:
    keys, overview = _survey(keys)
    example = overview.example
    assert example is not None
    assumed = {key: getattr(overview.options, key) for key in ("crs", "time_column")}
    keys = keys | {key: value for key, value in assumed.items() if value is not None}
    if example.product in ("table", "CF grid", "CF swath", "CF time series"):
        keys["value"] = example.variable
    is_known = example.product and not example.product.startswith(("table", "CF", "raster"))
    hint = re.sub(" (soil moisture|time series)", "", example.product) if is_known else _hint(keys)
    inputs.sources.append(Input(inputs.new_name(hint), keys, overview))


def _add_with_site_table(
    inputs: Inputs, keys: dict[str, Any], fault: InputError, unvalued: list[Any]
) -> None:
    """Any other table with coordinates may be the one that places these sites."""
    others = [given for given, _ in unvalued] + [source.keys for source in inputs.sources]
    for other in others:
        if _kind(other).is_table and "sites" not in other:
            try:
                _add_values(inputs, keys | {"sites": other["path"]})
            except ValueIsUnknown as error:
                fault = error
            except InputError:
                continue
            else:
                unvalued[:] = [pair for pair in unvalued if pair[0] is not other]
                inputs.sources[:] = [one for one in inputs.sources if one.keys is not other]
                return
    raise fault


def _add_by_shared_name(inputs: Inputs, keys: dict[str, Any], fault: ValueIsUnknown) -> bool:
    """Of several columns or variables, one that is named for a source's quantity is a source."""
    if "value" in keys:
        return False
    examples = [one.example for one in inputs.sources if not _is_a_still(one)]
    named = [find_name(example.variable, fault.candidates) for example in examples]
    kinds = set(map(_quantity, examples)) - {None}
    alike = [name for name in fault.candidates if kind_of(name) in kinds]
    name = next(filter(None, named), None)
    if not _kind(keys).is_table:
        name = name or next(iter(alike), None)
        for other in [other for other in fault.candidates if name and other != name]:
            _add_covariate(inputs, other, keys | {"value": other})
    if name:
        _add_values(inputs, keys | {"value": name})
    return bool(name)


def _is_a_still(source: Input) -> bool:
    """An undated image, which is more often terrain or soil than what is to be mapped."""
    return source.example.product == "raster" and not source.surveyed.days


def _quantity(example: Readings) -> str | None:
    is_moisture = example.units == VOLUMETRIC
    return "soil moisture" if is_moisture else kind_of(example.described or example.variable)


def _measures_the_same(grid: Input, stations: Input) -> bool:
    """As their names tell; or where one tells nothing, as units and values at the stations do."""
    own, rows = grid.example, stations.example
    if (
        grid is stations
        or (own.time is None) != (rows.time is None)
        or not (len(own) and len(rows))
    ):
        return False
    if None not in (kinds := {_quantity(own), _quantity(rows)}):
        return len(kinds) == 1
    if own.time is None or own.product not in ("raster", "CF grid"):
        return False
    keys = {key: value for key, value in grid.keys.items() if key in CovariateOptions.model_fields}
    at = rows.footprints
    try:
        seen = open_raster(CovariateOptions(**keys)).sample(at.x, at.y, at.crs, rows.time)
    except InputError:
        return False
    if own.units and rows.units:
        is_comparable = conversion(own.units, rows.units) is not None
    else:
        is_comparable = not mismatch(seen, None, rows.value, None)
    pairs = pd.DataFrame({"grid": seen, "stations": rows.value})
    return is_comparable and bool(pairs.corr(min_periods=10).to_numpy()[0, 1] > _LEAST_LIKENESS)


def _demote_rasters(inputs: Inputs) -> None:
    """Beside other sources, a raster is a covariate if it is static or is known to be one."""

    def is_covariate(source: Input) -> bool:
        assert source.overview is not None and source.overview.example is not None
        example = source.overview.example
        if any(_measures_the_same(source, station) for station in stations):
            return False
        if example.is_covariate:
            return True
        if example.product not in ("raster", "CF grid") or example.units == "m3 m-3":
            return False
        if usual_names("value", [example.variable]) or example.variable in table_values:
            return False
        period = source.overview.range_of("time")
        return period is None or period[0] == period[1] or "value" in source.keys

    stations = [one for one in inputs.sources if one.example.footprints.shape == "point"]
    table_values = {s.keys.get("value") for s in inputs.sources if _kind(s.keys).is_table}
    demoted = [source for source in inputs.sources if is_covariate(source)]
    if len(demoted) < len(inputs.sources):
        inputs.sources[:] = [s for s in inputs.sources if all(s is not d for d in demoted)]
        for source in demoted:
            _add_covariate(inputs, source.name, source.keys)


def _tables_of_places(inputs: Inputs) -> list[tuple[dict[str, Any], ValueIsUnknown]]:
    """Take out undated tables beside dated sources: their lone number is a height or the like."""
    undated = [s for s in inputs.sources if s.overview and not s.overview.range_of("time")]
    if len(undated) == len(inputs.sources):
        return []
    tables = [s for s in undated if _kind(s.keys).is_table]
    tables = [table for table in tables if not usual_names("value", [table.keys.get("value", "")])]
    inputs.sources[:] = [s for s in inputs.sources if all(s is not table for table in tables)]
    return [(table.keys, ValueIsUnknown()) for table in tables]


def _add_covariate(inputs: Inputs, hint: str, keys: dict[str, Any]) -> None:
    keys = {key: value for key, value in keys.items() if key in CovariateOptions.model_fields}
    raster = open_raster(CovariateOptions(**keys))
    inputs.covariates.append(Input(inputs.new_name(hint), keys, raster=raster))


def _add_without_values(inputs: Inputs, keys: dict[str, Any], fault: ValueIsUnknown) -> None:
    """A file of several rasters gives covariates, and a table of places gives a target."""
    keys = {key: value for key, value in keys.items() if key != "value"}
    if isinstance(_kind(keys), ArrayFormat):
        if not fault.candidates:
            raise fault
        for name in fault.candidates:
            _add_covariate(inputs, name, keys | {"value": name})
        return
    keys = {key: value for key, value in keys.items() if key in TargetOptions.model_fields}
    assert inputs.sources[0].overview is not None
    sites = read_sites(TargetOptions(**keys), default_crs=inputs.sources[0].overview.options.crs)
    if fault.candidates and _holds_readings(sites) and all(map(_is_a_still, inputs.sources)):
        raise fault
    name = inputs.new_name(_hint(keys))
    log.info("%s is taken for places to predict at; --value would make it a source.", name)
    inputs.targets.append(Input(name, keys, sites=sites))


def _holds_readings(sites: Sites) -> bool:
    """Dates, and two columns of numbers beside the coordinates."""
    numbers = sites.table.apply(pd.to_numeric, errors="coerce").notna().any()
    return sites.time is not None and numbers.sum() >= 4
