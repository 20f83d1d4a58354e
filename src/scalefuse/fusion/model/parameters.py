"""The model's numbers, and their form in a job file."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.fusion.model.components import Component, SlopeOf
from scalefuse.fusion.model.field_types import ESTIMATE
from scalefuse.fusion.model.gaps import Gaps
from scalefuse.fusion.model.parameter_table import (
    ERROR_VARIANCE,
    GAIN,
    MIXING,
    MIXING_COEFFICIENTS,
    OF_COMPONENTS,
    OF_SOURCES,
    PATTERN_GAIN,
    RANGE,
    SHEAR,
    SITE_VARIANCE,
    SMOOTHNESS,
    STRETCH,
    TIME_RANGE,
    VARIANCE,
    Parameter,
    number,
    plane_transform,
)
from scalefuse.fusion.model.spec import Setup
from scalefuse.kernels.layout import PROCESS
from scalefuse.store.records import recorded
from scalefuse.store.rows import Rows

__all__ = [
    "ERROR_VARIANCE", "GAIN", "MIXING", "PATTERN_GAIN", "PROCESS", "RANGE", "SHEAR",
    "SITE_VARIANCE", "SMOOTHNESS", "STRETCH", "TIME_RANGE", "VARIANCE", "WITHOUT_ERROR", "Kind",
    "Parameters", "plane_transform", "tangent_axes", "with_units",
]  # fmt: skip

_TABLES = ("components", "sources", "coefficients", "additive_biases")
WITHOUT_ERROR = (0.0, 0.0, 1.0, 1.0)
"""The row of a source that sees the process as it is."""


@recorded("Slope")
@dataclass(frozen=True)
class Slope:
    """What multiplies a component: a mean term, less its centre, over its unit."""

    term: str
    column: int
    centre: float
    unit: float

    @classmethod
    def of(cls, given: SlopeOf, mean_terms: Sequence[str]) -> Self:
        if given.term not in mean_terms:
            raise InputError(
                f"slope_of: {unknown_name('term', given.term, mean_terms)} Add it to model.mean."
            )
        return cls(given.term, mean_terms.index(given.term), given.centre, given.unit)


@recorded("Kind")
@dataclass(frozen=True)
class Kind:
    """What a component is, apart from its numbers."""

    owner: int = PROCESS
    """Or the number of the source whose error it is."""
    family: str = "exponential"
    separable: bool = False
    per_site: bool = False
    anisotropic: bool = False
    slope: Slope | None = None

    @classmethod
    def of(cls, given: Component, owner: int, mean_terms: Sequence[str]) -> Self:
        per_site, slope_of = getattr(given, "per_site", False), getattr(given, "slope_of", None)
        slope = Slope.of(slope_of, mean_terms) if slope_of else None
        separable = per_site or given.form == "separable"
        return cls(owner, given.kind, separable, per_site, bool(given.anisotropy), slope)

    def keys(self) -> dict[str, Any]:
        if self.per_site:
            return {"per_site": True}
        keys: dict[str, Any] = {"kind": self.family}
        if self.slope:
            keys["slope_of"] = {key: getattr(self.slope, key) for key in SlopeOf.model_fields}
        return keys | ({"form": "separable"} if self.separable else {})


@recorded("Parameters")
@dataclass(frozen=True)
class Parameters:
    """Metres and days. NaN marks what is still to be estimated."""

    components: Floats
    """A row each, those of the process first. `parameter_table` names the columns."""
    sources: Floats
    """A row each: error variance, site variance, and one plus each of its two relative biases."""
    coefficients: Floats
    additive_biases: Floats
    kinds: tuple[Kind, ...]
    tangent_point: tuple[float, float] | None = None
    """On the sphere, anisotropy holds in the plane that touches this longitude and latitude."""
    learned: Floats = field(default_factory=lambda: np.empty(0))
    """The coefficients of the trend's effects; empty while they are all 0."""
    gaps: Gaps | None = None

    @classmethod
    def of(cls, setup: Setup, mean_terms: list[str], mixing_terms: list[str]) -> Self:
        """What the setup lists and fixes. The terms are labels, with categories spelled out."""
        sources = list(setup.sources.values())
        listed: list[tuple[Component, int]] = [(c, PROCESS) for c in setup.model.covariance]
        listed += [(c, owner) for owner, source in enumerate(sources) for c in source.errors or ()]
        kinds = tuple(Kind.of(*pair, mean_terms) for pair in listed)
        components = np.zeros((len(listed), MIXING + (len(mixing_terms) + 1) * bool(mixing_terms)))
        components[:, :MIXING] = [_row(OF_COMPONENTS, given) for given, _ in listed]
        components[[kind.per_site for kind in kinds], RANGE] = 1.0  # sites lie infinitely far apart
        for j, given in enumerate(setup.model.covariance if mixing_terms else ()):
            key = f"model.covariance[{j + 1}].{MIXING_COEFFICIENTS.key}"
            mixing = _coefficients(MIXING_COEFFICIENTS.read(given), mixing_terms, key)
            # Only differences of scores matter, so the first component is the reference.
            components[j, MIXING:] = mixing if j else np.nan_to_num(mixing)
        return cls(
            components,
            np.array([_row(OF_SOURCES, source) for source in sources]),
            _coefficients(setup.model.coefficients, mean_terms, "model.coefficients"),
            np.array([number(source.additive_bias) for source in sources]),
            kinds,
        )

    @property
    def is_complete(self) -> bool:
        return not any(np.isnan(getattr(self, name)).any() for name in _TABLES)

    @property
    def owners(self) -> Ints:
        return np.array([kind.owner for kind in self.kinds], np.int64)

    @property
    def is_mixed(self) -> bool:
        return self.components.shape[1] > MIXING

    @property
    def static(self) -> Bools:
        """Which components never change."""
        return np.isinf(self.components[:, TIME_RANGE])

    @property
    def separable(self) -> Bools:
        """Which components are a product of space and time, as both extreme time ranges are."""
        stated = np.array([kind.separable for kind in self.kinds], bool)
        return stated | self.static | (self.components[:, TIME_RANGE] == 0)

    def only(self, kept: Bools) -> Self:
        """Without the other components."""
        kinds = tuple(kind for kind, keep in zip(self.kinds, kept, strict=True) if keep)
        return replace(self, components=self.components[kept], kinds=kinds)

    def at_typical_terms(self) -> Self:
        """Without what only rows with other terms, or with none, have."""
        return replace(self.only(np.array([not kind.slope for kind in self.kinds])), gaps=None)

    def terms_of(self, rows: Rows) -> Floats:
        """The mean terms, with their gaps filled."""
        return self.gaps.filled(rows) if self.gaps else rows.terms

    @property
    def is_steady(self) -> bool:
        """Whether covariances depend on time through the lag alone."""
        return not self.is_mixed and not any(kind.slope for kind in self.kinds)

    def loadings(self, rows: Rows) -> dict[int, Floats]:
        """What multiplies each component that is a slope."""
        return {
            j: (self.terms_of(rows)[:, slope.column] - slope.centre) / slope.unit
            for j, kind in enumerate(self.kinds)
            if (slope := kind.slope)
        }

    def weights_at_nodes(self, rows: Rows) -> Floats:
        """Of each component."""
        weights = self.mixing_weights(rows.node_terms)
        for j, loading in self.loadings(rows).items():
            weights[:, j] *= np.repeat(loading, rows.node_counts)
        return weights

    def filled_from(self, other: Self) -> Self:
        """With the other's number for each that is missing."""
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in _TABLES}
        filled: dict[str, Any] = {
            name: np.where(np.isnan(own), given, own) for name, (own, given) in pairs.items()
        }
        return replace(self, **filled)

    def same_numbers(self, other: Self) -> bool:
        tables = ((self.components, other.components), (self.sources, other.sources))
        return self.kinds == other.kinds and all(
            np.array_equal(*pair, equal_nan=True) for pair in tables
        )

    @property
    def identity(self) -> Hashable:
        """Of the covariance: the linear parameters have no part in it."""
        arrays = self.components, self.sources, *(vars(self.gaps).values() if self.gaps else ())
        return self.kinds, self.tangent_point, *(np.asarray(a).tobytes() for a in arrays)

    def with_process(self) -> Self:
        """One more source, without bias or error, that stands for the process itself."""
        sources = np.vstack([self.sources, WITHOUT_ERROR])
        return replace(self, sources=sources, additive_biases=np.append(self.additive_biases, 0))

    def mixing_weights(self, terms: Floats) -> Floats:
        """Each component's weight, for mixing terms along the last axis. Errors are not mixed."""
        weights, process = np.ones((*terms.shape[:-1], len(self.kinds))), self.owners == PROCESS
        if self.is_mixed and process.any():
            coefficients = self.components[process, MIXING:]
            # With the components first, since NumPy reduces short rows slowly.
            scores = np.moveaxis(coefficients[:, 0] + terms @ coefficients[:, 1:].T, -1, 0).copy()
            shares = np.exp(scores - scores.max(axis=0))
            weights[..., process] = np.moveaxis(shares / shares.sum(axis=0), 0, -1)
        return weights

    def labels(self, sources: Sequence[str]) -> list[str]:
        """Each component's place in a job file."""
        owners = self.owners.tolist()
        return [
            ("model.covariance" if owner == PROCESS else f"sources.{sources[owner]}.errors")
            + f"[{owners[: j + 1].count(owner)}]"
            for j, owner in enumerate(owners)
        ]

    def by_key(self, sources: Sequence[str], temporal: bool) -> dict[str, Any]:
        """Nested as in a job file, but as plain numbers; `with_units` finishes them."""
        listed: dict[int, list[dict[str, Any]]] = {}
        for kind, row in zip(self.kinds, self.components.tolist(), strict=True):
            keys = kind.keys() | _keys([p for p in OF_COMPONENTS if p.applies(kind)], row)
            if not temporal:
                del keys["time_range"]
            if self.is_mixed and kind.owner == PROCESS:
                keys[MIXING_COEFFICIENTS.key] = row[MIXING:]
            listed.setdefault(kind.owner, []).append(keys)
        of_sources = {}
        for owner, name in enumerate(sources):
            keys = _keys(OF_SOURCES, self.sources[owner].tolist())
            relative = {key: keys.pop(key) for key in ("multiplicative_bias", "pattern_bias")}
            keys |= {"additive_bias": float(self.additive_biases[owner])} | relative
            of_sources[name] = keys | ({"errors": listed[owner]} if owner in listed else {})
        model = {"coefficients": self.coefficients.tolist(), "covariance": listed[PROCESS]}
        return {"sources": of_sources, "model": model}


def with_units(keyed: Any) -> Any:
    """Ranges as text with their units, wherever they stand."""
    if isinstance(keyed, list):
        return [with_units(item) for item in keyed]
    if not isinstance(keyed, dict):
        return keyed
    formats = {parameter.key: parameter.text for parameter in OF_COMPONENTS if parameter.text}
    return {
        key: formats[key](value)
        if key in formats and isinstance(value, float)
        else with_units(value)
        for key, value in keyed.items()
    }


def tangent_axes(point: Sequence[float] | None) -> Floats:
    """As rows: east, north and up at a longitude and latitude; without one, x, y and z."""
    if point is None:
        return np.eye(3)
    lon, lat = np.radians(point)
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([east, np.cross(up, east), up])


def _row(table: Sequence[Parameter], given: Any) -> Floats:
    row = np.empty(sum(len(parameter.columns) for parameter in table))
    for parameter in table:
        row[parameter.columns] = parameter.read(given)
    return row


def _keys(table: Sequence[Parameter], row: list[float]) -> dict[str, Any]:
    return {p.key: p.write(*(row[column] for column in p.columns)) for p in table}


def _coefficients(given: Any, terms: list[str], key: str) -> Floats:
    if given in (ESTIMATE, None):
        return np.full(len(terms) + 1, np.nan)
    if len(given) != len(terms) + 1:
        raise InputError(
            f"{key} has {len(given)} numbers, but needs {len(terms) + 1}: "
            f"one each for {listing(['intercept', *terms])}."
        )
    return np.array(given, float)
