"""What `init` makes of the covariates: the terms of the mean."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.job.init.inputs import Input

_PLACES_PER_TERM = 5
_MOST_TERMS = 12
_GREATEST_CORRELATION = 0.95
_CLASSES = re.compile(r"land_?(cover|use)|lulc|nlcd|corine|class|soil_?(type|unit)|igbp", re.I)


@dataclass(frozen=True)
class _Candidate:
    covariate: Input
    terms: list[str]
    columns: Floats
    """At the first source's sampled rows, one for each coefficient."""
    is_static: bool


def choose_terms(covariates: list[Input], sources: list[Input]) -> tuple[list[str], dict[str, str]]:
    """The terms of the mean, and the reasons for leaving the other covariates out."""
    candidates, left_out = [], {}
    for covariate in covariates:
        found = _candidate(covariate, sources[0])
        if isinstance(found, str):
            left_out[covariate.name] = found
        else:
            candidates.append(found)
    samples = [source.surveyed.sample for source in sources]
    places = sum(len(np.unique(sample.places, axis=0)) for sample in samples)
    # What lasts is learned from places alone; what changes, from their times too.
    rows = sum(source.surveyed.observations for source in sources)
    bearable = {True: places // _PLACES_PER_TERM, False: rows // _PLACES_PER_TERM}
    chosen: list[_Candidate] = []
    for candidate in sorted(candidates, key=lambda c: -_correlation(c, sources[0].example.value)):
        alike = [one for one in (*chosen, candidate) if one.is_static or not candidate.is_static]
        twins = [one for one in chosen if _are_twins(one, candidate)]
        count = sum(one.columns.shape[1] for one in alike)
        if twins:
            left_out[candidate.covariate.name] = f"it nearly repeats {twins[0].covariate.name}"
        elif count > min(bearable[candidate.is_static], _MOST_TERMS):
            left_out[candidate.covariate.name] = f"{places} places cannot bear more terms"
        else:
            chosen.append(candidate)
    kept = [one for one in candidates if one.covariate.name not in left_out]
    return [term for one in kept for term in one.terms], left_out


def _candidate(covariate: Input, reference: Input) -> _Candidate | str:
    """Or why it is of no use."""
    raster, rows, name = covariate.raster, reference.example, covariate.name
    assert raster is not None
    is_static = raster.times is None or len(raster.times) == 1
    if not is_static and rows.time is None:
        return "it is dated, and the sources are not"
    values = raster.sample(rows.footprints.x, rows.footprints.y, rows.footprints.crs, rows.time)
    known = values[np.isfinite(values)]
    if len(known) < len(values) / 2:
        return "it has no value at most observations of the first source"
    if known.max() == known.min():
        return "it does not vary between them"
    words, terms, columns = f"{name} {raster.name} {covariate.keys['path']}", [name], [values]
    words = re.sub(r"\S*[/\\]", "", words)
    if re.search(r"aspect", words, re.I) and not re.search(r"sin|cos", words, re.I):
        if np.ptp(known) > 2:  # else it is northness or the like already
            factor = 1 if known.max() <= 2 * np.pi else np.pi / 180
            angle = name if factor == 1 else f"{name} * {factor:.9f}"
            terms = [f"sin({angle})", f"cos({angle})"]
            columns = [np.sin(values * factor), np.cos(values * factor)]
    elif _CLASSES.search(words) and not (known % 1).any():
        try:
            codes = raster.categories()
        except InputError:
            return "it has too many classes"
        covariate.keys["categorical"] = True
        if len(codes) > len(np.unique(known)):
            return "some of its classes have no observation"
        columns = [np.where(np.isnan(values), np.nan, values == code) for code in codes[1:]]
    return _Candidate(covariate, terms, np.column_stack(columns), is_static)


def _correlation(candidate: _Candidate, values: Floats) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        each = pd.DataFrame(candidate.columns).corrwith(pd.Series(values)).abs()
    return float(each.fillna(0).max())


def _are_twins(one: _Candidate, other: _Candidate) -> bool:
    is_single = one.columns.shape[1] == other.columns.shape[1] == 1
    return is_single and _correlation(one, other.columns[:, 0]) > _GREATEST_CORRELATION
