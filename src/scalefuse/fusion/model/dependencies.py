"""Which of a job's settings each result depends on, as flat keys without paths or credentials."""

from collections.abc import Iterator, Mapping
from typing import Any

from scalefuse.fusion.model.parameter_table import MIXING_COEFFICIENTS, OF_COMPONENTS, OF_SOURCES
from scalefuse.fusion.model.spec import Covariate, ErrorColumn, Setup
from scalefuse.fusion.model.terms import COORDINATES, TIMES, parse_term
from scalefuse.readers import SourceOptions
from scalefuse.settings import Settings

_PLACES = {"path", "sites", "storage_options", "max_unpacked_gb"}
_PARAMETERS = {"additive_bias", "errors", *(parameter.key for parameter in OF_SOURCES)}
_UNTRANSFORMED = ("variable.transform", "identity")
_KIND = {"kind", "form", "per_site", "slope_of"}
_WINDOW = {"bounds", "start", "end"}
_NOT_THE_MODEL = {"prediction_neighbors", "optimizer", "max_iterations"}


def keys_of(name: str, section: Settings, **choice: Any) -> dict[str, Any]:
    """Defaults are left out, so that a key added by a later release changes nothing."""
    choice["exclude"] = _PLACES | choice.get("exclude", set())
    keys = dict(_flattened(name, section.model_dump(mode="json", exclude_defaults=True, **choice)))
    # The identity stores the same rows as "auto" does.
    return {key: item for key, item in keys.items() if (key, item) != _UNTRANSFORMED}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{name}.{key}", item)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield f"number of {name}", len(value)
        for number, item in enumerate(value, 1):
            yield from _flattened(f"{name}[{number}]", item)
    else:
        yield name, value


def _names_in_terms(setup: Setup) -> set[str]:
    terms = map(parse_term, setup.model.mean + setup.model.mixing)
    return {name for term in terms for name in term.names}


def used_covariates(setup: Setup) -> dict[str, Covariate]:
    named = _names_in_terms(setup)
    return {name: covariate for name, covariate in setup.covariates.items() if name in named}


def needed_columns(setup: Setup) -> list[str]:
    """The names that tables must supply themselves."""
    return sorted(_names_in_terms(setup) - {*setup.covariates, *COORDINATES, *TIMES})


def row_settings(setup: Setup) -> dict[str, Any]:
    """What turns a footprint into a row. Observations and targets must agree in these."""
    keys = {"sources": list(setup.sources)}
    keys |= keys_of("variable", setup.variable, include={"transform", "over_time"})
    keys |= keys_of("domain", setup.domain, exclude=_WINDOW)
    keys |= keys_of("model", setup.model, include={"mean", "mixing"})
    for name, covariate in used_covariates(setup).items():
        keys |= keys_of(f"covariates.{name}", covariate)
    return keys


def reading_settings(setup: Setup) -> dict[str, Any]:
    """What, beside `row_settings` and the files, decides which observations are stored."""
    keys = keys_of("domain", setup.domain, include=_WINDOW)
    for name, source in setup.sources.items():
        keys |= keys_of(f"sources.{name}", source, include=set(SourceOptions.model_fields))
        if isinstance(source.error_variance, ErrorColumn):
            keys[f"sources.{name}.error_variance.column"] = source.error_variance.column
    return keys


def model_settings(setup: Setup) -> dict[str, Any]:
    """What a saved model must share with the job that predicts from it."""
    _check_every_key_counts(setup)
    keys = row_settings(setup) | keys_of("model", setup.model, exclude=_NOT_THE_MODEL)
    for name, source in setup.sources.items():
        keys |= keys_of(f"sources.{name}", source, include=_PARAMETERS)
    return keys


def _check_every_key_counts(setup: Setup) -> None:
    """A key that nothing reads, or that is in no fingerprint, would be ignored without a word."""
    of_components = {p.key for p in (*OF_COMPONENTS, MIXING_COEFFICIENTS)} | _KIND
    sections: list[tuple[Settings, set[str]]] = [(c, of_components) for c in setup.model.covariance]
    for source in setup.sources.values():
        sections.append((source, _PARAMETERS | set(SourceOptions.model_fields)))
        sections += [(error, of_components) for error in source.errors or ()]
    for section, known in sections:
        if unknown := set(type(section).model_fields) - known:
            raise NotImplementedError(f"{sorted(unknown)} must be added to parameter_table.py")


def first_difference(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """In words that follow "it was made"."""
    for key in {**before, **now}:
        if before.get(key) != now.get(key):
            then = f"with {key} = {before[key]!r}" if key in before else f"with the default {key}"
            return f"{then}, but the job now has {repr(now[key]) if key in now else 'the default'}"
    return None
