"""The model's numbers, and their form in a job file."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.errors import InputError, listing
from scalefuse.fusion.model.field_types import ESTIMATE
from scalefuse.fusion.model.spec import Anisotropy, Covariance, ErrorColumn, Setup, Source
from scalefuse.geometry.units import format_duration, format_length, parse_duration, parse_length
from scalefuse.kernels import layout as at

VARIANCE, RANGE, TIME_RANGE = at.BY_VARIANCE, at.BY_RANGE, at.BY_TIME_RANGE
STRETCH, SHEAR, SMOOTHNESS, MIXING = at.BY_STRETCH, at.BY_SHEAR, at.BY_SMOOTHNESS, at.BY_MIXING
ERROR_VARIANCE, SITE_VARIANCE, GAIN = at.ERROR_VARIANCE, at.SITE_VARIANCE, at.GAIN


@dataclass(frozen=True)
class Parameters:
    """Metres and days. NaN marks what is still to be estimated."""

    components: Floats
    """A row each: variance, range, time range, stretch, shear, smoothness, mixing coefficients."""
    sources: Floats
    """A row each: error variance, site variance, and one plus the multiplicative bias."""
    coefficients: Floats
    additive_biases: Floats

    @classmethod
    def of(cls, setup: Setup, mean_terms: list[str], mixing_terms: list[str]) -> Self:
        """What the setup fixes. The terms are labels, with categories spelled out."""
        components = [
            _component_row(covariance, number, mixing_terms)
            for number, covariance in enumerate(setup.model.covariance)
        ]
        return cls(
            np.array(components),
            np.array([_source_row(source) for source in setup.sources.values()]),
            _coefficients(setup.model.coefficients, mean_terms, "model.coefficients"),
            np.array([_number(source.additive_bias) for source in setup.sources.values()]),
        )

    @property
    def speeds(self) -> Floats:
        """For each component, the metres that count as much as one day."""
        return self.components[:, RANGE] / self.components[:, TIME_RANGE]

    def mixing_weights(self, terms: Floats) -> Floats:
        """Each component's weight, for mixing terms along the last axis."""
        coefficients = self.components[:, MIXING:]
        if not coefficients.size:
            return np.ones((*terms.shape[:-1], len(coefficients)))
        scores = coefficients[:, 0] + terms @ coefficients[:, 1:].T
        weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def by_key(self, setup: Setup, temporal: bool) -> dict[str, Any]:
        """Nested as in a job file, but as plain numbers; `with_units` finishes them."""
        sources = {
            name: {
                "error_variance": row[ERROR_VARIANCE],
                "site_variance": row[SITE_VARIANCE],
                "additive_bias": bias,
                "multiplicative_bias": round(row[GAIN] - 1, 15),
            }
            for name, row, bias in zip(
                setup.sources, self.sources.tolist(), self.additive_biases.tolist(), strict=True
            )
        }
        rows = zip(setup.model.covariance, self.components.tolist(), strict=True)
        covariance = [_component_keys(given, row, temporal) for given, row in rows]
        return {
            "sources": sources,
            "model": {"coefficients": self.coefficients.tolist(), "covariance": covariance},
        }


def with_units(keyed: Any) -> Any:
    """Ranges as text with their units, wherever they stand."""
    if isinstance(keyed, list):
        return [with_units(item) for item in keyed]
    if not isinstance(keyed, dict):
        return keyed
    formats = {"range": format_length, "time_range": format_duration}
    return {
        key: formats[key](value)
        if key in formats and isinstance(value, float)
        else with_units(value)
        for key, value in keyed.items()
    }


def plane_transform(stretch: float, shear: float) -> Floats:
    """The map of the plane, with determinant 1, after which correlation is isotropic."""
    return np.array([[np.exp(stretch), np.exp(stretch) * shear], [0, np.exp(-stretch)]])


def _stretch_and_shear(anisotropy: Anisotropy) -> tuple[float, float]:
    angle = np.radians(anisotropy.azimuth)
    along, across = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    metric = np.outer(along, along) / anisotropy.ratio + np.outer(across, across) * anisotropy.ratio
    return np.log(metric[0, 0]) / 2, metric[0, 1] / metric[0, 0]


def _component_keys(given: Covariance, row: list[float], temporal: bool) -> dict[str, Any]:
    keys: dict[str, Any] = {"variance": row[VARIANCE], "range": row[RANGE]}
    if temporal:
        keys["time_range"] = row[TIME_RANGE]
    if given.kind == "matern":
        keys["smoothness"] = row[SMOOTHNESS]
    if given.anisotropy:
        _, scales, axes = np.linalg.svd(plane_transform(row[STRETCH], row[SHEAR]))
        azimuth = float(np.degrees(np.arctan2(*axes[1])) % 180)
        keys["anisotropy"] = {"ratio": float(scales[0] / scales[1]), "azimuth": azimuth}
    if len(row) > MIXING:
        keys["mixing_coefficients"] = row[MIXING:]
    return keys


def _number(value: Any) -> float:
    return np.nan if value in (ESTIMATE, None) else float(value)


def _source_row(source: Source) -> list[float]:
    own = 0.0 if isinstance(source.error_variance, ErrorColumn) else _number(source.error_variance)
    return [own, _number(source.site_variance), 1 + _number(source.multiplicative_bias)]


def _coefficients(given: Any, terms: list[str], key: str) -> Floats:
    if given in (ESTIMATE, None):
        return np.full(len(terms) + 1, np.nan)
    if len(given) != len(terms) + 1:
        raise InputError(
            f"{key} has {len(given)} numbers, but needs {len(terms) + 1}: "
            f"one each for {listing(['intercept', *terms])}."
        )
    return np.array(given, float)


def _component_row(given: Covariance, number: int, mixing_terms: list[str]) -> Floats:
    row = np.zeros(MIXING)
    row[VARIANCE] = _number(given.variance)
    row[RANGE] = np.nan if given.range == ESTIMATE else parse_length(given.range)
    named = {ESTIMATE: np.nan, "inf": np.inf}
    row[TIME_RANGE] = named.get(given.time_range) or parse_duration(given.time_range)
    row[SMOOTHNESS] = _number(given.smoothness) if given.kind == "matern" else 0.5
    if given.anisotropy:
        fixed = given.anisotropy
        row[[STRETCH, SHEAR]] = (
            _stretch_and_shear(fixed) if isinstance(fixed, Anisotropy) else np.nan
        )
    if not mixing_terms:
        return row
    key = f"model.covariance[{number + 1}].mixing_coefficients"
    mixing = _coefficients(given.mixing_coefficients, mixing_terms, key)
    # Only differences of scores matter, so the first component is the reference.
    return np.concatenate([row, np.nan_to_num(mixing) if number == 0 else mixing])
