"""Interpolate columns of values from sites to other points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geostat.inverse_distance import inverse_distance
from scalefuse.geostat.kriging import krige
from scalefuse.geostat.models import Variogram
from scalefuse.geostat.pooled import PairBins, fit_pooled

_SAME_PLACE = 0.01  # metres
_IDW_NEIGHBORS = 5
_MOST_GLOBAL_SITES = 400
_KRIGING_NEIGHBORS = 40


@dataclass(frozen=True)
class Points:
    """Positions in metres, shape (n, 3), and covariates, shape (n, covariates)."""

    positions: Floats
    covariates: Floats

    def take(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.positions[rows], self.covariates[rows])


@dataclass(frozen=True)
class Choices:
    """An interpolator and its options."""

    method: str = "idw"
    neighbors: int | None = None
    power: float = 2.0
    confidence: float = 0.95


class _Between(Protocol):
    def __call__(self, targets: Points) -> Floats: ...


@dataclass(frozen=True)
class Interpolator:
    """Fitted to values of shape (sites, columns). A target on a site gets that site's values."""

    sites: Points
    values: Floats
    between: _Between

    @classmethod
    def fit(cls, sites: Points, values: Floats, choices: Choices) -> Self:
        return cls(sites, values, METHODS[choices.method](sites, values, choices))

    def __call__(self, targets: Points) -> Floats:
        found = self.between(targets)
        tree = KDTree(self.sites.positions)
        distance, _ = tree.query(targets.positions, distance_upper_bound=_SAME_PLACE)
        for row in np.flatnonzero(np.isfinite(distance)):
            same = tree.query_ball_point(targets.positions[row], _SAME_PLACE)
            found[row] = self.values[same].mean(axis=0)
        return found


@dataclass(frozen=True)
class InverseDistance:
    sites: Points
    values: Floats
    choices: Choices

    def __call__(self, targets: Points) -> Floats:
        near = self.choices.neighbors or _IDW_NEIGHBORS
        here, there = self.sites.positions, targets.positions
        return inverse_distance(here, self.values, there, self.choices.power, near)


@dataclass(frozen=True)
class KrigingInterpolator:
    """Ordinary kriging with an exponential variogram for each column."""

    sites: Points
    values: Floats
    variograms: list[Variogram]
    neighbors: int | None

    @classmethod
    def fit(cls, sites: Points, values: Floats, choices: Choices) -> Self:
        try:
            bins = PairBins.of(sites.positions)
            variograms = [fit_pooled(bins, column[None]) for column in values.T]
        except InputError as error:
            raise InputError(f"{str(error).split('. ')[0].rstrip('.')}. Use idw.") from None
        many = len(values) > _MOST_GLOBAL_SITES
        return cls(
            sites, values, variograms, choices.neighbors or many * _KRIGING_NEIGHBORS or None
        )

    def __call__(self, targets: Points) -> Floats:
        here, there = self.sites.positions, targets.positions
        found = np.empty((len(there), len(self.variograms)))
        for number, (column, model) in enumerate(zip(self.values.T, self.variograms, strict=True)):
            kriged = krige(here, column, there, model, neighbors=self.neighbors, filter_nugget=True)
            found[:, number] = kriged.estimate
        return found


@dataclass(frozen=True)
class Regression:
    """Stepwise regression on the covariates, for each column."""

    intercepts: Floats
    slopes: Floats
    """Shape (covariates, columns); 0 for a covariate that was not chosen."""

    @classmethod
    def fit(cls, sites: Points, values: Floats, choices: Choices) -> Self:
        centre, spread = sites.covariates.mean(axis=0), sites.covariates.std(axis=0)
        spread = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
        scaled = (sites.covariates - centre) / spread
        slopes = np.zeros((len(centre), values.shape[1]))
        for number, column in enumerate((values - values.mean(axis=0)).T):
            chosen = stepwise(scaled, column, choices.confidence)
            slopes[chosen, number] = np.linalg.lstsq(scaled[:, chosen], column)[0] / spread[chosen]
        return cls(values.mean(axis=0) - centre @ slopes, slopes)

    def __call__(self, targets: Points) -> Floats:
        used = self.slopes.any(axis=1)
        return self.intercepts + targets.covariates[:, used] @ self.slopes[used]


def stepwise(covariates: Floats, values: Floats, confidence: float) -> list[int]:
    """Add the best covariate while its partial F is significant; drop one that no longer is.

    Both are centred already. Dropping takes twice the p-value, so that nothing cycles.
    """
    level, floor = 1 - confidence, 1e-20 * float(values @ values) + np.finfo(float).tiny

    def unexplained(columns: list[int]) -> float:
        residual = (
            values - covariates[:, columns] @ np.linalg.lstsq(covariates[:, columns], values)[0]
        )
        return max(float(residual @ residual), floor)

    def p_value(without: float, including: float, terms: int) -> float:
        freedom = len(values) - terms - 1
        return float(special.fdtrc(1, freedom, max(without / including - 1, 0) * freedom))

    chosen: list[int] = []
    for _ in range(4 * covariates.shape[1]):
        others = [column for column in range(covariates.shape[1]) if column not in chosen]
        if not others or len(chosen) + 3 > len(values):
            break
        loss, best = min((unexplained([*chosen, column]), column) for column in others)
        if p_value(unexplained(chosen), loss, len(chosen) + 1) > level:
            break
        chosen.append(best)
        without, worst = min((unexplained([c for c in chosen if c != out]), out) for out in chosen)
        if p_value(without, loss, len(chosen)) > 2 * level:
            chosen.remove(worst)
    return chosen


METHODS: dict[str, Callable[[Points, Floats, Choices], _Between]] = {
    "idw": InverseDistance,
    "kriging": KrigingInterpolator.fit,
    "regression": Regression.fit,
}
