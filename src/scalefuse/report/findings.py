"""A run's findings, in plain words."""

import numpy as np
import pandas as pd

from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.validation.baselines import FUSION

_HELD_OUT = {
    "sites": "at held-out sites",
    "blocks": "in held-out blocks",
    "source": "with the whole source held out",
    "forecast": "as a forecast",
}
_LEAST_COVERAGE = 0.88


def inputs_in_words(fitted: FittedModel) -> list[str]:
    store = fitted.store
    first, last = np.datetime_as_string(store.summary.period.astype("M8[ns]"), "D")
    period = f", from {first} to {last}" if store.description.temporal else ""
    accounts = store.description.sources.items()
    return [f"{len(store):,} observations went in{period}."] + [
        f"{account.in_words(name)}." for name, account in accounts
    ]


def scores_in_words(scores: pd.DataFrame, units: str | None) -> tuple[list[str], list[str]]:
    """A sentence or two for each hold-out and source; and the warnings among them."""
    sentences, warnings = [], []
    overall = scores[scores["period"].isin(["observed", "forecast"])]
    for (kind, source), rows in overall.groupby(["hold_out", "source"], sort=False):
        subject = f"{source}, {_HELD_OUT[str(kind)]}"
        for fusion in rows[rows["method"] == FUSION].to_dict("records"):
            rmse = f"{fusion['rmse']:.3g} {units or ''}".strip()
            sentences.append(
                f"{subject}: RMSE {rmse}, and {fusion['coverage']:.0%} of {fusion['values']:,} "
                f"values lie inside their 95% intervals.{_against_baselines(rows)}"
            )
            could_be_chance = (fusion["coverage_upper"] or 0) >= 0.95
            if fusion["coverage"] < _LEAST_COVERAGE and not could_be_chance:
                warnings.append(
                    f"{subject}: the 95% intervals cover only {fusion['coverage']:.0%}."
                )
            if fusion["note"]:
                warnings.append(f"{subject}: {fusion['note']}.")
    if (scores["parameters"] == "reused").any():
        warnings.append("The scores reuse parameters fitted to all data, so they are optimistic.")
    return sentences, warnings


def _against_baselines(rows: pd.DataFrame) -> str:
    others = rows[rows["method"] != FUSION]
    better, worse = (
        others[f"fusion_gain_{end}"].astype(float) * sign > 0
        for end, sign in (("lower", 1), ("upper", -1))
    )
    verdicts = {
        "The fusion beats": better,
        "It loses to" if better.any() else "The fusion loses to": worse,
        "Too close to call:": ~(better | worse),
    }
    return "".join(
        f" {verdict} {', '.join(others['method'][chosen])}."
        for verdict, chosen in verdicts.items()
        if chosen.any()
    )
