"""What each known satellite or raster product needs beyond its own attributes."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scalefuse.geometry.named_grids import named_grid
from scalefuse.readers.arrays.variables import FileVariable, Group
from scalefuse.readers.base.conditions import Condition
from scalefuse.readers.base.footprint_keys import Support
from scalefuse.readers.base.request import VOLUMETRIC

_LIMITS = ("valid_min", "valid_max", "valid_range")
_MODIS = re.compile(r"(?:M[COY]D|VNP)15A([23])H.*?(Lai|Fpar)(?:_|StdDev)", re.IGNORECASE)
MODIS_QUALITY = "FparLai_QC"


@dataclass(frozen=True)
class Product:
    name: str = ""
    value: str | None = None
    """The variable to read by default."""
    units: str | None = None
    """Of that variable."""
    quality: Mapping[str, Condition] = field(default_factory=dict)
    """Recommended filters. Those on variables that a file lacks are left out."""
    clock: Mapping[str, str] = field(default_factory=dict)
    """Variables that add up to the acquisition time: one with an epoch, then any in seconds."""
    span: str | None = None
    support: Support | None = None
    cell_degrees: float | None = None
    """For files that list only the centres of a regular grid."""
    morning: str | None = None
    """Which of "ascending" and "descending" the morning pass is."""
    is_morning: bool | None = None
    """For a file or group that holds one pass."""
    descending_flag: str | None = None


def recognise(group: Group) -> tuple[Product, Group]:
    """The product, and its variables with their attributes put right."""
    for recogniser in (_smap, _smos, _cci, _ascat, _modis, _others):
        if found := recogniser(group):
            return found
    return Product(), group


def _amended(group: Group, amend: Callable[[FileVariable], dict[str, Any]]) -> Group:
    variables = {name: replace(v, attrs=amend(v)) for name, v in group.variables.items()}
    return replace(group, variables=variables)


def _without_limits(variable: FileVariable) -> dict[str, Any]:
    return {key: value for key, value in variable.attrs.items() if key not in _LIMITS}


def _pass_in(name: str, pattern: str, morning: str) -> bool | None:
    match = re.search(pattern, name)
    return match[1] == morning if match else None


def _smap(group: Group) -> tuple[Product, Group] | None:
    renamed = {name.removesuffix("_pm"): v for name, v in group.variables.items()}
    in_granule = group.name.startswith("Soil_Moisture_Retrieval_Data")
    is_export = group.grid is not None and group.file_name.startswith("SMAP_L")
    if not (in_granule or is_export or {"retrieval_qual_flag", "soil_moisture"} <= renamed.keys()):
        return None

    def amend(variable: FileVariable) -> dict[str, Any]:
        # Real retrievals exceed valid_max, and times have outrun theirs.
        return _without_limits(variable) | (
            {"missing_value": -9999.0} if variable.dtype.kind == "f" else {}
        )

    is_morning = _pass_in(group.name or group.file_name, r"Data_(?:Polar_)?([AP])M", "A")
    if is_morning is None:
        is_morning = _pass_in(group.file_name, r"SMAP_L2.*_([AD])_\d{8}T", "D")
    is_moisture = is_export and re.search(r"soil_moisture(?!_error)", group.file_name)
    level = re.search(r"SMAP_(L\d)", group.file_name)
    product = Product(
        " ".join(["SMAP", *(level.groups() if level else ()), *["GeoTIFF"] * is_export]),
        next(iter(renamed)) if is_moisture else "soil_moisture",
        VOLUMETRIC,
        {"retrieval_qual_flag": Condition.of([0, 8]), "vegetation_water_content": Condition(max=5)},
        {"tb_time_seconds": "seconds since 2000-01-01 12:00"},
        morning="descending",
        is_morning=is_morning,
    )
    variables = {name: replace(variable, name=name) for name, variable in renamed.items()}
    return product, _placed_by_index(_amended(replace(group, variables=variables), amend))


def _placed_by_index(group: Group) -> Group:
    """A list of SMAP cells that was cut down to their indices gets x and y from those."""
    rows, columns = (group.variables.get(f"EASE_{axis}_index") for axis in ("row", "column"))
    if rows is None or columns is None or "latitude" in group.variables:
        return group
    grid, axes = named_grid("EASE2_M09" if "_E_" in group.file_name else "EASE2_M36"), {}
    for name, index, centres in (("x", columns, grid.x), ("y", rows, grid.y)):
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        attrs = {"_FillValue": 65534, "scale_factor": step, "add_offset": centres[0]}
        axes[name] = replace(index, name=name, attrs=attrs)
    return replace(group, variables=group.variables | axes, attrs=group.attrs | {"crs": grid.crs})


def _smos(group: Group) -> tuple[Product, Group] | None:
    names = group.variables.keys()
    smos = Product(
        "SMOS CATDS L3",
        "Soil_Moisture",
        VOLUMETRIC,
        # The limit on radio interference that CATDS gives in announcing its version 3.3.
        {"Rfi_Prob": Condition(max=0.2), "Ratio_RFI": Condition(max=0.2)},
        clock={"Mean_Acq_Time_Days": "days since 2000-01-01", "Mean_Acq_Time_Seconds": "s"},
        morning="ascending",
        is_morning=_pass_in(group.file_name, r"(?:MIR_C[LD]F3.|_L\d_+)([AD])_", "A"),
    )
    if {"Soil_Moisture", "Quality_Flag"} <= names:
        clock = {"Days": "days since 2000-01-01", "UTC_Seconds": "s"}
        quality = {"Quality_Flag": Condition.of(0)}
        return replace(smos, name="SMOS-IC", quality=quality, clock=clock), group
    if "Soil_Moisture" in names and ("Mean_Acq_Time_Days" in names or "MIR_C" in group.file_name):
        return smos, group
    if "SM" in names and re.search(r"BEC|Barcelona", group.says("institution", "title")):
        quality = {"quality_flag": Condition.of(0)}
        return replace(smos, name="SMOS BEC", value="SM", quality=quality, clock={}), group
    return None


def _cci(group: Group) -> tuple[Product, Group] | None:
    said = group.says("title", "product", "id")
    by_variables = {"flag", "t0"} <= group.variables.keys()
    if "sm" not in group.variables or not (by_variables or re.search(r"ESA.?CCI|C3S", said)):
        return None
    # Some times pass their stated range by a rounding error.
    group = _amended(group, lambda v: _without_limits(v) if v.name == "t0" else v.attrs)
    is_active = re.search(r"SSMS|ACTIVE", said)
    return Product(
        "C3S soil moisture" if "C3S" in said else "ESA CCI soil moisture",
        "sm",
        "percent of saturation" if is_active else group.variables["sm"].text("units") or VOLUMETRIC,
        {"flag": Condition.of(0)},
        {"t0": "days since 1970-01-01"},
        span="1 month" if "-MONTHLY-" in said else None,
        cell_degrees=0.25,
    ), group


def _ascat(group: Group) -> tuple[Product, Group] | None:
    names = group.variables.keys()
    is_swath = {"utc_line_nodes", "soil_moisture"} <= names
    if not is_swath and not ("sm" in names and "ASCAT" in group.says("product_name", "title")):
        return None
    # The footprint is twice the sampling: 42 cells a row are 25 km apart, and 82 are 12.5 km.
    is_coarse = is_swath and group.variables["soil_moisture"].shape[-1] == 42
    return Product(
        "ASCAT L2" if is_swath else "ASCAT time series",
        "soil_moisture" if is_swath else "sm",
        "percent of saturation",
        {"ssf": Condition(max=1)},
        support=Support(fwhm="50 km" if is_coarse else "25 km"),
        morning="descending",
        descending_flag="dir",
    ), group


def _modis(group: Group) -> tuple[Product, Group] | None:
    match = _MODIS.search(group.file_name)
    if match is None or group.grid is None or MODIS_QUALITY in group.file_name:
        return None
    is_lai = match[2].lower() == "lai"

    def amend(variable: FileVariable) -> dict[str, Any]:
        # Codes above 100 stand for water, towns and ice.
        codes = {"scale_factor": 0.1 if is_lai else 0.01, "valid_max": np.uint8(100)}
        is_coded = variable.dtype == np.uint8 and variable.name != MODIS_QUALITY
        return variable.attrs | (codes if is_coded else {})

    return Product(
        "MODIS LAI" if is_lai else "MODIS FPAR",
        next(iter(group.variables)),
        "m2 m-2" if is_lai else "1",
        {MODIS_QUALITY: Condition(bits_clear=(0,))},
        span="4 d" if match[1] == "3" else "8 d",
    ), _amended(group, amend)


def _others(group: Group) -> tuple[Product, Group] | None:
    if match := re.match(r"PRISM_([a-z]+)", group.file_name, re.IGNORECASE):
        units = {"p": "mm", "t": "degC", "v": "hPa"}.get(match[1][0].lower())
        return Product("PRISM", next(iter(group.variables), None), units), group
    if "ERA5-LAND" in group.says("product").upper():
        return Product("ERA5-Land", "swvl1", cell_degrees=0.1), group
    return None
