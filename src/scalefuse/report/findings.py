"""A run's findings, in plain words."""

import numpy as np
import pandas as pd

from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.validation.verdicts import Score, contests, score_warnings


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
    sentences, warnings = [], score_warnings(scores)
    for subject, fusion, baselines in contests(scores):
        rmse = f"{fusion['rmse']:.3g} {units or ''}".strip()
        sentences.append(
            f"{subject}: RMSE {rmse}, and {fusion['coverage']:.0%} of {fusion['values']:,} "
            f"values lie inside their 95% intervals.{_against_baselines(baselines)}"
        )
    if (scores["parameters"] == "reused").any():
        warnings.append("The scores reuse parameters fitted to all data, so they are optimistic.")
    return sentences, warnings


def _against_baselines(baselines: list[Score]) -> str:
    better = [row["method"] for row in baselines if row["fusion_gain_lower"] > 0]
    return f" The fusion beats {', '.join(better)}." if better else ""
