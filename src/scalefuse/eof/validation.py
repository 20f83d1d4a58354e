"""Leave sites out, and score EOF interpolation beside interpolating each time directly."""

from dataclasses import dataclass

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.eof.decomposition import Modes, decompose
from scalefuse.eof.interpolators import Choices, Interpolator, Points
from scalefuse.errors import InputError
from scalefuse.geostat.network import gap_patterns, mean_without_gaps
from scalefuse.geostat.pooled import spatial_variance

_FEWEST_SITES = 5
_FEWEST_SCORED = 3


@dataclass(frozen=True)
class _Trial:
    sites: Points
    values: Floats
    scored: Ints
    modes: Modes
    choices: list[Choices]


def cross_validate(
    sites: Points,
    values: Floats,
    modes: Modes,
    choices: list[Choices],
    runner: Runner,
    *,
    folds: int,
    times: int,
    seed: int,
) -> list[dict[str, object]]:
    """Rows of scores, at up to `times` evenly spread times. Held-out sites enter no fit or fill."""
    count = values.shape[1]
    if count < _FEWEST_SITES or folds < 2 or times < 1:
        raise InputError(
            f"leaving sites out needs at least {_FEWEST_SITES} sites (there are {count}), "
            "2 folds and 1 time."
        )
    usable = np.flatnonzero(np.isfinite(values).sum(axis=1) >= _FEWEST_SITES)
    if not len(usable):
        raise InputError(f"at no time do {_FEWEST_SITES} sites report, so none can be left out.")
    scored = usable[np.unique(np.linspace(0, len(usable) - 1, times).round().astype(int))]
    groups = np.array_split(np.random.default_rng(seed).permutation(count), min(folds, count))
    trial = _Trial(sites, values, scored, modes, choices)
    predicted = np.empty((len(choices), 2, len(scored), count))
    for group, part in zip(
        groups, runner.map(_hold_out, groups, trial, label="folds"), strict=True
    ):
        predicted[..., group] = part
    rows: list[dict[str, object]] = []
    for chosen, pair in zip(choices, predicted, strict=True):
        truth = np.where(np.isfinite(pair).all(axis=0), values[scored], np.nan)
        for approach, estimate in zip(("eof", "direct"), pair, strict=True):
            rows.append({"method": chosen.method, "approach": approach, **scores(truth, estimate)})
    return rows


def scores(truth: Floats, estimate: Floats) -> dict[str, float]:
    """Nash-Sutcliffe efficiency over the sites, averaged over times; and errors over everything."""
    count, error = np.isfinite(truth).sum(axis=1), estimate - truth
    spread = spatial_variance(truth) * (count - 1)
    usable = (count >= _FEWEST_SCORED) & (spread > 0)
    efficiency = 1 - np.nansum(error[usable] ** 2, axis=1) / spread[usable]
    return {
        "nse": float(mean_without_gaps(efficiency, axis=0)),
        "rmse": float(np.sqrt(mean_without_gaps(error.ravel() ** 2, axis=0))),
        "mae": float(mean_without_gaps(np.abs(error.ravel()), axis=0)),
        "times": int(usable.sum()),
    }


def _hold_out(group: Ints, trial: _Trial) -> Floats:
    """Shape (methods, EOF then direct, scored times, held-out sites)."""
    rest = np.setdiff1d(np.arange(trial.values.shape[1]), group)
    sites, targets, values = trial.sites.take(rest), trial.sites.take(group), trial.values[:, rest]
    reported = np.isfinite(values).sum(axis=1) > 0
    parts = decompose(values[reported], modes=trial.modes, confidence=trial.choices[0].confidence)
    rows, known = (np.cumsum(reported) - 1)[trial.scored], reported[trial.scored]
    found = np.full((len(trial.choices), 2, len(rows), len(group)), np.nan)
    for pair, choices in zip(found, trial.choices, strict=True):
        patterns = Interpolator.fit(sites, parts.patterns, choices)(targets)
        pair[0, known] = (parts.mean[rows, None] + parts.coefficients[rows] @ patterns.T)[known]
        pair[1] = _directly(sites, values[trial.scored], targets, choices)
    return found


def _directly(sites: Points, values: Floats, targets: Points, choices: Choices) -> Floats:
    found = np.full((len(values), len(targets.positions)), np.nan)
    patterns, which = gap_patterns(np.isfinite(values))
    varies = spatial_variance(values) > 0
    for number, present in enumerate(patterns):
        rows = (which == number) & varies
        if not rows.any():
            continue
        try:
            interpolate = Interpolator.fit(sites.take(present), values[rows][:, present].T, choices)
        except InputError:  # too few sites for a variogram: neither approach is scored then
            continue
        found[rows] = interpolate(targets).T
    return found
