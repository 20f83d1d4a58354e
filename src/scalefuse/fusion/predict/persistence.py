"""How the errors of one place's predictions hang together from step to step.

What comes from the lasting effects and the trend is known exactly, as loadings on shared normal
variables. The tiles' own errors get one correlation in time for each place, which is worked out at
a few times of the record. Whatever a step's variance has beyond theirs, as in a gap or a forecast,
is as persistent as the process itself, but for what readings between two steps take away: a
process without memory beyond its value starts afresh at each.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.covariance.covariances import Covariances
from scalefuse.fusion.model.families import FAMILIES
from scalefuse.fusion.model.parameters import SITE_VARIANCE, SMOOTHNESS, Parameters
from scalefuse.fusion.model.trend import invert_information
from scalefuse.fusion.predict.kriging import Blended
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.geometry.supports import count_within
from scalefuse.store.rows import DAY, WEIGHT, Rows

LAGS = np.array(thresholds.LAGS_OF_ERRORS)
_KEPT_PER_STEP = np.array([0, *np.exp(-(0.5 ** np.arange(-1, 11))), 1])
"""The decays whose mixture stands for a process's correlation in time."""
_ROWS_AT_ONCE, _VALUES_AT_ONCE = 32, 500_000


def inflation_of(rows: Rows, kriged: Blended, predictor: Predictor) -> Floats:
    """The factor on each row's variance that allows for an estimated covariance."""
    known, allowed = predictor.variances(rows, kriged)
    return np.divide(allowed, known, out=np.ones(len(rows)), where=known > 0)


def root_of_coefficients(predictor: Predictor) -> Floats:
    """R, where `R R'` is the covariance of their errors."""
    values, vectors = np.linalg.eigh(invert_information(predictor.linear_information)[0])
    return vectors * np.sqrt(np.maximum(values, 0))


def latent_with_errors(
    rows: Rows, predictor: Predictor, notes: Counter[str]
) -> tuple[Floats, Floats, Floats]:
    """What `Predictor.latent` gives; of its variance, the tiles' share; the others' loadings."""
    kriged = predictor.kriging.blend(rows, predictor.tiles(rows))
    mean, sd = predictor.finish(rows, kriged, notes)
    inflation = inflation_of(rows, kriged, predictor)
    of_coefficients = kriged.unexplained_design @ root_of_coefficients(predictor)
    of_effects = [] if kriged.of_effects is None else [kriged.of_effects]
    loadings = np.hstack([of_coefficients, *of_effects]) * np.sqrt(inflation)[:, None]
    of_tiles = inflation * np.maximum(kriged.of_tiles - _of_lasting_gaps(rows, predictor), 0)
    # The rest is the place's own, and the same at every step.
    rest = np.sqrt(np.maximum(sd**2 - of_tiles - np.einsum("ij,ij->i", loadings, loadings), 0))
    return np.array([mean, sd, kriged.prior_variance]), of_tiles, np.column_stack([loadings, rest])


def lagged_covariances(rows: Rows, predictor: Predictor, step: float) -> Floats:
    """Of each row's error in its tiles with that of the same place earlier; lag 0, then `LAGS`."""
    probes, count = _probes(rows, step), 1 + 2 * len(LAGS)
    tiles = [
        replace(
            own,
            offsets=own.offsets * count,
            targets=(own.targets[:, None] + len(rows) * np.arange(count)).ravel(),
            weights=np.repeat(own.weights, count),
        )
        for own in predictor.tiles(rows)
    ]
    kriging = replace(predictor.kriging, lasting=None, single_precision=False)
    noise = Covariances(kriging.parameters, rows.centre[0]).noise(rows)
    variances = kriging.blend(probes, tiles).variance.reshape(count, -1)
    now, (earlier, of_mean) = variances[0], np.split(variances[1:], 2)
    lagged = 2 * of_mean - (now + earlier) / 2 - noise
    return np.vstack([np.maximum(now - _of_lasting_gaps(rows, predictor), 0), lagged]).T


def _of_lasting_gaps(rows: Rows, predictor: Predictor) -> Floats:
    """The variance for static covariates that are missing. The tiles take it for noise."""
    if not (gaps := predictor.kriging.parameters.gaps):
        return np.zeros(len(rows))
    return gaps.split(np.ones(len(gaps.lasting), bool))[0].variance(rows)


def prior_covariances(rows: Rows, predictor: Predictor, step: float) -> Floats:
    """The same before any observation, of what changes."""
    model = predictor.parameters
    if model.static.all():
        return np.ones((len(rows), 1 + len(LAGS)))
    sources = model.sources.copy()
    sources[:, SITE_VARIANCE] = 0
    changing = replace(model.only(~model.static), sources=sources, gaps=None)
    both = Rows.join([rows, *(_earlier(rows, lag * step) for lag in LAGS)])
    other = np.arange(len(both))
    found = Covariances(changing, rows.centre[0]).between(both, other % len(rows), other)
    return found.reshape(-1, len(rows)).T


def is_markov(model: Parameters) -> bool:
    """Whether every component that changes is exponential in time, or rougher."""
    return all(
        is_static or kind.separable or (FAMILIES[kind.family].is_matern and smoothness <= 0.5)
        for kind, is_static, smoothness in zip(
            model.kinds, model.static, model.components[:, SMOOTHNESS], strict=True
        )
    )


def _earlier(rows: Rows, days: float) -> Rows:
    nodes, centre = rows.nodes.copy(), rows.centre.copy()
    nodes[:, DAY] -= days
    centre[:, DAY] -= days
    return replace(rows, nodes=nodes, centre=centre)


def _probes(rows: Rows, step: float) -> Rows:
    """The rows; each at every lag; and each one's mean with those."""
    earlier, counts = [_earlier(rows, lag * step) for lag in LAGS], rows.node_counts
    within, own = count_within(2 * counts), np.repeat(counts, 2 * counts)
    node = np.repeat(rows.offsets[:-1], 2 * counts) + within % own
    means = []
    for lag in LAGS:
        nodes = rows.nodes[node]
        nodes[:, DAY] -= lag * step * (within < own)
        nodes[:, WEIGHT] /= 2
        means.append(replace(_earlier(rows, lag * step / 2), offsets=2 * rows.offsets, nodes=nodes))
    return Rows.join([rows, *earlier, *means])


@dataclass(frozen=True)
class Errors:
    """Of the latent values of some places, at the same steps."""

    steps: Ints
    loadings: Floats
    """By place, step and variable."""
    sizes: Floats
    """The sd of the tiles' usual error, and of its excess: by part, place and step."""
    correlations: Floats
    """Of those two: by part, place, and lag from 0 up to the last of `LAGS`."""
    decays: Floats | None
    """If readings part the excess: its correlation as shares of `_KEPT_PER_STEP`, by place."""

    @classmethod
    def of(
        cls,
        steps: Ints,
        loadings: Floats,
        of_tiles: Floats,
        usual: Floats,
        prior: Floats,
        *,
        is_markov: bool,
    ) -> Self:
        """`usual` and `prior` are each place's covariances at lag 0 and at the `LAGS`."""
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import nnls

        base = np.minimum(of_tiles, usual[:, :1])
        both = np.array([usual, prior])
        known = np.divide(both, both[..., :1], out=np.ones_like(both), where=both[..., :1] > 0)
        curves = PchipInterpolator(np.log1p([0, *LAGS]), np.clip(known, 0, 1), axis=2)
        correlations = curves(np.log1p(np.arange(min(LAGS[-1], np.ptp(steps)) + 1)))
        decays = None
        if is_markov:
            basis = _KEPT_PER_STEP ** np.append(0, LAGS)[:, None]
            decays = np.array([nnls(basis, own, maxiter=1000)[0] for own in known[1]])
        return cls(steps, loadings, np.sqrt([base, of_tiles - base]), correlations, decays)

    def variances(self, slopes: Floats, *terms: tuple[Any, Floats]) -> Floats:
        """Of weighted sums of the errors times their `slopes`, by place and row.

        Each term is a sparse matrix of weights, with a factor for each place and row. They add up.
        """
        found: Floats = np.zeros_like(terms[0][1])
        for first in range(0, found.shape[1], _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            used = np.unique(np.concatenate([weights[rows].indices for weights, _ in terms]))
            # All longer lags are alike, so wide gaps may shrink.
            at = np.cumsum(
                np.minimum(np.diff(self.steps[used], prepend=self.steps[used[0]]), LAGS[-1])
            )
            dense = [weights[rows][:, used].toarray() for weights, _ in terms]
            at_once = max(_VALUES_AT_ONCE // (_ROWS_AT_ONCE * (at[-1] + 1)), 1)
            for start in range(0, len(found), at_once):
                own = slice(start, start + at_once)
                pairs = zip(dense, terms, strict=True)
                each = sum(weights * factors[own, rows, None] for weights, (_, factors) in pairs)
                found[own, rows] = self._of(each * slopes[own, None, used], own, used, at)
        return np.maximum(found, 0)

    def _of(self, weights: Floats, places: slice, used: Ints, at: Ints) -> Floats:
        """By Parseval's theorem, which spares a matrix of all pairs of steps."""
        from scipy import fft

        total = np.square(weights @ self.loadings[places, used]).sum(axis=2)
        length = 2 * fft.next_fast_len(int(at[-1]) + 1, real=True)
        lags = np.minimum(np.arange(length), length - np.arange(length))
        spaced = np.zeros((*weights.shape[:2], length))
        parts = list(zip(self.sizes, self.correlations, strict=True))
        if self.decays is not None:
            size, gaps = parts.pop()[0][places, None, used], np.diff(self.steps[used])
            total += _of_parted(weights, size, gaps, self.decays[places])
        for size, correlation in parts:
            spaced[..., at] = weights * size[places, None, used]
            spectrum = fft.rfft(correlation[places].take(lags, axis=1, mode="clip")).real
            spectrum[:, 1:-1] *= 2
            waves = fft.rfft(spaced)
            total += np.einsum("prf,pf->pr", waves.real**2 + waves.imag**2, spectrum) / length
        return total


def _of_parted(weights: Floats, sizes: Floats, gaps: Ints, decays: Floats) -> Floats:
    """The variance of sums of errors that share no more than the lesser of two neighbours has.

    That is exact for the forecasts of a Markov process, and for the gaps between exact readings.
    Only the steps that a row weighs count, so that it does not depend on what else is predicted.
    """
    terms, weighed = weights * sizes, np.where(weights != 0, np.arange(weights.shape[2]), 0)
    last = np.take_along_axis(sizes, np.maximum.accumulate(weighed, axis=2), axis=2)
    low, high = (pick(last[..., 1:], last[..., :-1]) for pick in (np.minimum, np.maximum))
    shared = np.divide(low, high, out=np.ones_like(low), where=high > 0)
    used = np.flatnonzero(decays.any(axis=0))
    kept = (_KEPT_PER_STEP[used] ** gaps[:, None])[..., None, None]
    terms, shared = (np.ascontiguousarray(np.moveaxis(each, 2, 0)) for each in (terms, shared))
    earlier, products = np.zeros((2, len(used), *weights.shape[:2]))
    for step in range(len(gaps)):
        earlier += terms[step]
        earlier *= kept[step] * shared[step]
        products += earlier * terms[step + 1]
    return np.square(terms).sum(axis=0) + 2 * np.einsum("kpr,pk->pr", products, decays[:, used])
