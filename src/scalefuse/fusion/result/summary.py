"""A fitted model in words and a table, for terminals, notebooks and the report."""

from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from scalefuse.fusion.model.parameter_table import MIXING_COEFFICIENTS, OF_COMPONENTS
from scalefuse.fusion.predict.estimates import Estimates
from scalefuse.fusion.result.profiles import drawn, profiles
from scalefuse.fusion.result.wording import in_words
from scalefuse.phrases import counted

HEADINGS = ("Part", "Parameter", "Value", "Standard error")
_FIXED, _NO_ERROR, _SHRUNK = "fixed", "at a bound, or undetermined", "shrunk to nothing"


class Line(NamedTuple):
    part: str
    name: str
    value: str
    error: str


def headline(fitted: Estimates) -> str:
    if not fitted.estimated_parameters:
        outcome = "Every parameter was fixed, so nothing was estimated"
    else:
        verb = "converged" if fitted.converged else "DID NOT converge"
        outcome = f"The fit of {fitted.estimated_parameters} parameters {verb}"
        if fitted.iterations:  # none, where the choice of structure has already found the top
            outcome += f" in {counted(fitted.iterations, 'iteration')}"
    return f"{outcome}. Log-likelihood {fitted.log_likelihood:,.2f}, AIC {fitted.aic:,.2f}."


def scale_note(fitted: Estimates) -> str:
    variable = fitted.variable
    if variable.transform != "identity":
        why = ", which predicted left-out stations best" * fitted.setup.chooses_transform
        return f"Coefficients, biases and variances are on the {variable.transform} scale{why}."
    units = variable.units or "the values' units"
    return f"The intercept and additive biases are in {units}, and variances in the square of that."


def parameter_lines(fitted: Estimates) -> list[Line]:
    """What was estimated, and what was fixed at anything but 0."""
    values, errors, terms = fitted.values, fitted.standard_errors, fitted.store.description
    model, model_errors = values["model"], errors.get("model", {})
    names = ["intercept", *terms.mean_terms]
    lines = list(_listed("mean", names, model["coefficients"], model_errors.get("coefficients")))
    if fitted.trend.effects is not None:
        lines = [line._replace(error=_SHRUNK) if line.value == "0" else line for line in lines]
    for j, component in enumerate(model["covariance"]):
        own = model_errors["covariance"][j] if "covariance" in model_errors else {}
        lines += _of_component(f"covariance {j + 1}", component, own, terms.mixing_terms)
    for source, keys in values["sources"].items():
        own = errors.get("sources", {}).get(source, {})
        lines += [
            _line(source, name, value, own) for name, value in keys.items() if name != "errors"
        ]
        for j, component in enumerate(keys.get("errors", ())):
            of_error = own["errors"][j] if "errors" in own else {}
            lines += _of_component(f"{source}, error {j + 1}", component, of_error, [])
    return [line for line in lines if (line.value, line.error) != ("0", _FIXED)]


def _of_component(
    title: str, component: dict[str, Any], errors: dict[str, Any], mixing_terms: list[str]
) -> Iterator[Line]:
    kind = "per site" if component.get("per_site") else component["kind"]
    kind = f"slope of {component['slope_of']['term']}" if "slope_of" in component else kind
    part = f"{title} ({kind}{', separable' * ('form' in component)})"
    for name in (parameter.key for parameter in OF_COMPONENTS if parameter.key in component):
        if isinstance(value := component[name], dict):
            yield from (_line(part, key, value[key], errors.get(name, {})) for key in value)
        else:
            yield _line(part, name, value, errors)
    if (name := MIXING_COEFFICIENTS.key) in component:
        labels = [f"mixing: {term}" for term in ["intercept", *mixing_terms]]
        yield from _listed(part, labels, component[name], errors.get(name))


def _listed(part: str, names: list[str], values: list, errors: list | None) -> Iterator[Line]:
    for k, (name, value) in enumerate(zip(names, values, strict=True)):
        error = _FIXED if errors is None else _error("", errors[k])
        yield Line(part, name, _number("", value, 4), error)


def _line(part: str, name: str, value: Any, errors: dict[str, Any]) -> Line:
    error = _error(name, errors[name]) if name in errors else _FIXED
    return Line(part, name, _number(name, value, 4), error)


def _error(name: str, error: Any) -> str:
    return _NO_ERROR if error is None else _number(name, error, 2)


def _number(name: str, value: Any, digits: int) -> str:
    if isinstance(value, dict):
        return f"column {value['column']}"
    if isinstance(value, str):
        number, _, unit = value.partition(" ")
        return f"{_number('', float(number), digits)} {unit}".strip()
    return f"{float(f'{value:.{digits}g}') + 0.0:g}" + "°" * (name == "azimuth")


def _title(fitted: Estimates) -> str:
    counts = zip(fitted.setup.sources, fitted.store.summary.counts, strict=True)
    each = ", ".join(f"{name} {count:,}" for name, count in counts)
    title = f"Fusion of {fitted.setup.variable.name}: {fitted.observations:,} observations ({each})"
    censored = fitted.treatment.censored
    return title + f", of which {censored:,} are at or beyond a limit" * bool(censored)


def _table(fitted: Estimates) -> pd.DataFrame:
    return pd.DataFrame(parameter_lines(fitted), columns=HEADINGS).set_index(list(HEADINGS[:2]))


def as_text(fitted: Estimates) -> str:
    table = _table(fitted).to_string()
    plots = [line for one in profiles(fitted) if one.is_clear for line in (*drawn(one), "")]
    warnings = [f"Warning: {warning}" for warning in fitted.warnings]
    return "\n".join(
        [
            _title(fitted),
            headline(fitted),
            "",
            table,
            "",
            *plots,
            scale_note(fitted),
            *in_words(fitted),
            *warnings,
        ]
    )


def as_html(fitted: Estimates) -> str:
    notes = [
        scale_note(fitted),
        *in_words(fitted),
        *(f"Warning: {warning}" for warning in fitted.warnings),
    ]
    # These classes keep notebooks from reading a user's dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{escape(_title(fitted))}</b><br>{escape(headline(fitted))}</p>"
        f"{_table(fitted).to_html(border=0)}"
        f"<p>{'<br>'.join(map(escape, notes))}</p></div>"
    )
