"""What in a table of scores should worry the user."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from scalefuse.validation.baselines import FUSION

HELD_OUT = {
    "sites": "at held-out sites",
    "blocks": "in held-out blocks",
    "source": "with the whole source held out",
    "forecast": "as a forecast",
}
_LEAST_COVERAGE, _TIE = 0.88, 0.01

Score = dict[Any, Any]


def contests(scores: pd.DataFrame) -> Iterator[tuple[str, Score, list[Score]]]:
    """For each hold-out and source: its name in words, the fusion's row and the baselines'."""
    overall = scores[scores["period"].isin(["observed", "forecast"])]
    numbers = overall.columns.difference(
        ["hold_out", "source", "period", "method", "parameters", "note", "values", "clusters"]
    )
    overall = overall.astype(dict.fromkeys(numbers, float))  # JSON has null for NaN
    for (kind, source), rows in overall.groupby(["hold_out", "source"], sort=False):
        baselines = rows[rows["method"] != FUSION].to_dict("records")
        for fusion in rows[rows["method"] == FUSION].to_dict("records"):
            yield f"{source}, {HELD_OUT[str(kind)]}", fusion, baselines


def beats_the_fusion(baseline: Score) -> bool:
    """By more than 1 % of its RMSE, whether or not that could be chance."""
    return bool(baseline["fusion_gain"] < -_TIE * baseline["rmse"] - 1e-12)


def is_too_narrow(fusion: Score) -> bool:
    return bool(fusion["coverage"] < _LEAST_COVERAGE and not fusion["coverage_upper"] >= 0.95)


def score_warnings(scores: pd.DataFrame) -> list[str]:
    """Losses to a baseline, intervals that are too narrow, and caveats of the folds."""
    warnings = []
    for subject, fusion, baselines in contests(scores):
        if losses := [_loss(baseline) for baseline in baselines if beats_the_fusion(baseline)]:
            warnings.append(f"{subject}: the fusion loses to {' and to '.join(losses)}.")
        if is_too_narrow(fusion):
            warnings.append(f"{subject}: the 95% intervals cover only {fusion['coverage']:.0%}.")
        if fusion["note"]:
            warnings.append(f"{subject}: {fusion['note']}.")
    return warnings


def _loss(baseline: Score) -> str:
    ours, theirs = baseline["rmse"] - baseline["fusion_gain"], baseline["rmse"]
    chance = "" if baseline["fusion_gain_upper"] < 0 else ", which could be chance"
    return f"{baseline['method']} (RMSE {ours:#.3g} against {theirs:#.3g}{chance})"
