"""Scores of held-out predictions, with confidence intervals from resampling whole sites."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from scalefuse.arrays import Floats
from scalefuse.fusion.model.law import Law, crps_of
from scalefuse.fusion.model.transforms import Transform

_RESAMPLES, _MOST_CLUSTERS, _FEWEST_CLUSTERS = 1000, 500, 3


def crps(predicted: Mapping[str, Floats], value: Floats, transform: Transform) -> Floats:
    """For a bare estimate, its absolute error."""
    if "latent_sd" not in predicted:
        return np.abs(predicted["estimate"] - value)
    return crps_of(_law(predicted, transform), value)


def level(predicted: Mapping[str, Floats], value: Floats, transform: Transform) -> Floats:
    """Of the narrowest central interval that holds each value; NaN for a bare estimate."""
    if "latent_sd" not in predicted:
        return np.full(len(value), np.nan)
    law = _law(predicted, transform)
    below, above = 1 - law.above(value), law.above(np.nextafter(value, -np.inf))
    return np.maximum(1 - 2 * np.minimum(below, above), 0)


def wetness(
    predicted: Mapping[str, Floats], value: Floats, transform: Transform, least: float
) -> dict[str, Floats]:
    """Whether each value is at `least` so large, and the chance of that: 0 or 1 if bare."""
    least *= 1 - 1e-9  # a sum of tenths can fall just short
    is_bare = "latent_sd" not in predicted
    chance = predicted["estimate"] > least if is_bare else _law(predicted, transform).above(least)
    return {"wet": (value > least) / 1, "probability_wet": chance / 1}


def _law(predicted: Mapping[str, Floats], transform: Transform) -> Law:
    sd = predicted["latent_sd"]
    return Law(transform, transform.centre(predicted["latent_mean"], sd), sd)


def score(held_out: pd.DataFrame, seed: int) -> dict[str, float]:
    """Of one method's predictions; each score also with `_lower` and `_upper`, a 95 % interval."""
    cluster, distinct = pd.factorize(held_out["cluster"], sort=True)
    terms = _terms(held_out)
    sums = np.array([np.bincount(cluster % _MOST_CLUSTERS, term) for term in terms.values()])
    count = sums.shape[1]
    picks = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    totals = sums @ np.vstack([np.ones(count), picks]).T
    found: dict[str, float] = {"values": len(held_out), "clusters": len(distinct)}
    for name, values in _scores(dict(zip(terms, totals / totals[0], strict=True))).items():
        lower, upper = _interval(values[1:], count)
        found |= {name: values[0], f"{name}_lower": lower, f"{name}_upper": upper}
    return found


def _terms(held_out: pd.DataFrame) -> dict[str, Floats]:
    """What every score needs the means of. The count comes first."""
    pair = held_out[["estimate", "value"]]
    # Centred, or large values would cancel in the variances.
    x, y = (pair - pair.mean()).to_numpy().T
    own_x, own_y = (pair - pair.groupby(held_out["site_id"]).transform("mean")).to_numpy().T
    error = (pair["estimate"] - pair["value"]).to_numpy()
    inside = held_out["value"].between(held_out["lower"], held_out["upper"])
    return {
        "count": np.ones(len(x)), "error": error, "squared": error**2,
        "x": x, "y": y, "xx": x * x, "yy": y * y, "xy": x * y,
        "own_xx": own_x**2, "own_yy": own_y**2, "own_xy": own_x * own_y,
        "crps": held_out["crps"].to_numpy(),
        "inside": np.where(held_out["lower"].isna(), np.nan, inside),
        "fusion_squared": (held_out["fusion_estimate"] - held_out["value"]).to_numpy() ** 2,
        **_wet_terms(held_out),
    }  # fmt: skip


def _wet_terms(held_out: pd.DataFrame) -> dict[str, Floats]:
    if "wet" not in held_out:
        return {}
    wet, chance = held_out[["wet", "probability_wet"]].to_numpy().T
    alarm = (chance > 0.5) / 1
    return {"wet": wet, "alarm": alarm, "hit": wet * alarm, "brier": (chance - wet) ** 2}


def _wet_scores(mean: dict[str, Floats]) -> dict[str, Floats]:
    if "wet" not in mean:
        return {}
    with np.errstate(invalid="ignore"):
        found, right = mean["hit"] / mean["wet"], mean["hit"] / mean["alarm"]
    return {"brier": mean["brier"], "detection": found, "false_alarms": 1 - right}


def _scores(mean: dict[str, Floats]) -> dict[str, Floats]:
    spread_x, spread_y = mean["xx"] - mean["x"] ** 2, mean["yy"] - mean["y"] ** 2
    together, rmse = mean["xy"] - mean["x"] * mean["y"], np.sqrt(mean["squared"])
    own_squared = np.maximum(mean["own_xx"] + mean["own_yy"] - 2 * mean["own_xy"], 0)
    return {
        "bias": mean["error"],
        "rmse": rmse,
        "ubrmse": np.sqrt(np.maximum(spread_x + spread_y - 2 * together, 0)),
        "r": _correlation(together, spread_x, spread_y),
        "crps": mean["crps"],
        "coverage": mean["inside"],
        "site_ubrmse": np.where(mean["own_yy"] > 0, np.sqrt(own_squared), np.nan),
        "site_r": _correlation(mean["own_xy"], mean["own_xx"], mean["own_yy"]),
        "fusion_gain": rmse - np.sqrt(mean["fusion_squared"]),
        **_wet_scores(mean),
    }


def _correlation(together: Floats, one: Floats, other: Floats) -> Floats:
    """NaN where either side is constant, to rounding."""
    varies = np.minimum(one, other) > 1e-16 * np.maximum(one, other)
    with np.errstate(all="ignore"):
        return np.where(varies, np.clip(together / np.sqrt(one * other), -1, 1), np.nan)


def _interval(resampled: Floats, clusters: int) -> tuple[float, float]:
    """Percentiles, moved outwards as Student's t is, because few clusters understate the spread."""
    known = resampled[np.isfinite(resampled)]
    if clusters < _FEWEST_CLUSTERS or len(known) < len(resampled) / 2:
        return np.nan, np.nan
    tail = special.ndtr(special.stdtrit(clusters - 1, 0.025) * np.sqrt(clusters / (clusters - 1)))
    lower, upper = np.quantile(known, [tail, 1 - tail])
    return float(lower), float(upper)
