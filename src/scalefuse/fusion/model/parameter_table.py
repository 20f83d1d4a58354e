"""Every covariance parameter, once: its key, how it is read and written, and where a fit takes it.

Keys, starting values, bounds, fingerprints and summaries all come from these tables.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model.components import Anisotropy
from scalefuse.fusion.model.families import FAMILIES
from scalefuse.fusion.model.field_types import ESTIMATE, parse_time_range
from scalefuse.fusion.model.spec import ErrorColumn
from scalefuse.geometry.units import format_duration, format_length, parse_length
from scalefuse.kernels import layout as at

VARIANCE, RANGE, TIME_RANGE = at.BY_VARIANCE, at.BY_RANGE, at.BY_TIME_RANGE
STRETCH, SHEAR, SMOOTHNESS, MIXING = at.BY_STRETCH, at.BY_SHEAR, at.BY_SMOOTHNESS, at.BY_MIXING
ERROR_VARIANCE, SITE_VARIANCE, GAIN = at.ERROR_VARIANCE, at.SITE_VARIANCE, at.GAIN
PATTERN_GAIN = at.PATTERN_GAIN


@dataclass(frozen=True)
class Scales:
    """The sizes of things in the data: metres, days and the latent variance about the trend."""

    variance: float
    spacing: float
    extent: float
    time_step: float
    period: float
    of_sources: tuple[float, ...] = ()
    """Each source's own variance about the trend."""


@dataclass(frozen=True)
class Standing:
    """What sets one component's starting values apart from the others'."""

    share: float = 1.0
    """Of the variance."""
    reach: float = 0.5
    """From 0 for the shortest range to 1 for the longest."""


@dataclass(frozen=True)
class Parameter:
    key: str
    columns: list[int]
    read: Callable[[Any], Any]
    """From a job's section to the columns' values; NaN is to be estimated."""
    first: Callable[[Scales, Standing], float]
    bounds: Callable[[Scales], Sequence[Any]]
    """Far outside what the data can resolve."""
    logarithmic: bool = False
    unit: Callable[[Scales], float] = lambda _: 1.0
    """A change that is large but not wild; of the logarithm, if `logarithmic`."""
    write: Callable[..., Any] = lambda value: value
    """From the columns' values to plain numbers."""
    text: Callable[[float], str] | None = None
    """Adds the units, as a job has them."""
    applies: Callable[[Any], bool] = lambda _: True
    """Whether a component of this `Kind` has the key."""
    may_vanish: bool = False
    """Whether a fit that ends on the lower bound is an ordinary result."""


def plane_transform(stretch: float, shear: float) -> Floats:
    """The map of the plane, with determinant 1, after which correlation is isotropic."""
    return np.array([[np.exp(stretch), np.exp(stretch) * shear], [0, np.exp(-stretch)]])


def number(value: Any, parse: Callable[[Any], float] = float) -> float:
    return np.nan if value in (ESTIMATE, None) else parse(value)


def _stretch_and_shear(anisotropy: Any) -> tuple[float, float]:
    if not isinstance(anisotropy, Anisotropy):
        return (np.nan, np.nan) if anisotropy else (0.0, 0.0)
    angle = np.radians(anisotropy.azimuth)
    along, across = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    metric = np.outer(along, along) / anisotropy.ratio + np.outer(across, across) * anisotropy.ratio
    return np.log(metric[0, 0]) / 2, metric[0, 1] / metric[0, 0]


def _ratio_and_azimuth(stretch: float, shear: float) -> dict[str, float]:
    _, scales, axes = np.linalg.svd(plane_transform(stretch, shear))
    azimuth = float(np.degrees(np.arctan2(*axes[1])) % 180)
    return {"ratio": float(scales[0] / scales[1]), "azimuth": azimuth}


OF_COMPONENTS = (
    Parameter(
        "variance",
        [VARIANCE],
        read=lambda given: number(given.variance),
        first=lambda s, own: 0.8 * s.variance * own.share,
        bounds=lambda s: (1e-7 * s.variance, 1e5 * s.variance),
        logarithmic=True,
    ),
    Parameter(
        "range",
        [RANGE],
        read=lambda given: number(given.range, parse_length),
        first=lambda s, own: s.spacing * np.power(max(s.extent / 2 / s.spacing, 4), own.reach),
        bounds=lambda s: (1e-3 * s.spacing, 1e2 * s.extent),
        logarithmic=True,
        text=format_length,
        applies=lambda kind: not kind.per_site,
    ),
    Parameter(
        "time_range",
        [TIME_RANGE],
        read=lambda given: number(given.time_range, parse_time_range),
        first=lambda s, _: 2 * s.time_step * max(s.period / 4 / s.time_step, 4) ** 0.5,
        bounds=lambda s: (1e-2 * s.time_step, 1e3 * s.period),
        logarithmic=True,
        text=lambda days: format_duration(days) if days else "0 d",
    ),
    Parameter(
        "smoothness",
        [SMOOTHNESS],
        read=lambda given: FAMILIES[given.kind].smoothness or number(given.smoothness),
        first=lambda *_: 0.8,
        bounds=lambda _: (0.1, 8.0),
        logarithmic=True,
        applies=lambda kind: FAMILIES[kind.family].smoothness is None,
    ),
    Parameter(
        "anisotropy",
        [STRETCH, SHEAR],
        read=lambda given: _stretch_and_shear(given.anisotropy),
        first=lambda *_: 0.0,
        bounds=lambda _: ([-3.0, -30.0], [3.0, 30.0]),
        write=_ratio_and_azimuth,
        applies=lambda kind: kind.anisotropic,
    ),
)

# The sources' variances are not logarithms, since their best value is often 0.
OF_SOURCES = (
    Parameter(
        "error_variance",
        [ERROR_VARIANCE],
        read=lambda given: (
            0.0 if isinstance(given.error_variance, ErrorColumn) else number(given.error_variance)
        ),
        first=lambda s, _: 0.1 * s.variance,
        bounds=lambda s: (1e-8 * s.variance, 1e3 * s.variance),  # above 0, to keep duplicates apart
        unit=lambda s: 0.2 * s.variance,
        may_vanish=True,
    ),
    Parameter(
        "site_variance",
        [SITE_VARIANCE],
        read=lambda given: number(given.site_variance),
        first=lambda s, _: 0.1 * s.variance,
        bounds=lambda s: (1e-8 * s.variance, 1e3 * s.variance),
        unit=lambda s: 0.2 * s.variance,
        may_vanish=True,
    ),
    Parameter(
        "multiplicative_bias",
        [GAIN],
        read=lambda given: 1 + number(given.multiplicative_bias),
        first=lambda *_: 1.0,
        bounds=lambda _: (0.01, 1e3),
        unit=lambda _: 0.5,
        write=lambda gain: round(gain - 1, 15),
    ),
    Parameter(
        "pattern_bias",
        [PATTERN_GAIN],
        read=lambda given: 1 + number(given.pattern_bias or 0.0),
        first=lambda *_: 1.0,
        bounds=lambda _: (0.01, 1e2),
        unit=lambda _: 0.5,
        write=lambda gain: round(gain - 1, 15),
    ),
)

MIXING_COEFFICIENTS = Parameter(
    "mixing_coefficients",
    [MIXING],
    read=lambda given: given.mixing_coefficients,
    first=lambda *_: 0.0,
    bounds=lambda _: (-30.0, 30.0),
)
"""It has all the further columns."""


def by_column(table: Sequence[Parameter], width: int) -> list[Parameter]:
    known = {column: parameter for parameter in table for column in parameter.columns}
    return [known.get(column, MIXING_COEFFICIENTS) for column in range(width)]
