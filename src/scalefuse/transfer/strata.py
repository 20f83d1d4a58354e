"""Stratified kriging: each class from its own sites, independently of the others."""

from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scalefuse.arrays import Bools, Floats
from scalefuse.errors import InputError, naming
from scalefuse.geometry.crs import positions
from scalefuse.geostat import Variogram
from scalefuse.progress import log
from scalefuse.transfer.survey import Survey

_SITES_FOR_OWN_VARIOGRAM = 200
_FEWEST_SITES = 3
_RANGES = 2.0 ** np.arange(-5, 1.1, 0.5)
"""Of the sites' extent."""
_NUGGET_SHARES = (0.01, 0.05, 0.15, 0.3, 0.6)
_SHAPES_AVERAGED = 6
_NEIGHBORS_FOR_DENSITY = 3


def stratified_kriging(survey: Survey) -> dict[str, Floats]:
    """A variogram fitted to a few sites is far too sure of itself.

    So small classes share a shape, each with a variance of its own, and the result is averaged
    over the shapes and variances that their sites leave likely.
    """
    sites, classes = survey.sites, survey.classes()
    metres = positions(sites.x, sites.y, sites.crs, sites.crs)
    members = {label: cells[survey.cell] for label, cells in classes.items()}
    scores, small = np.full(len(metres), np.nan), {}
    for label, rows in members.items():
        own = sites.values[rows]
        if len(own) < (1 if survey.variogram else _FEWEST_SITES):
            raise InputError(
                f"class {label!r} has only {len(own)} sites. Add sites, join it to another class, "
                "or use the method zones."
            )
        if own.std() > 1e-12 * np.abs(own).max():
            scores[rows] = (own - own.mean()) / own.std()
            if survey.variogram is None and len(own) < _SITES_FOR_OWN_VARIOGRAM:
                small[label] = rows
    likely = _likely_models(metres, sites.values, small) if small else [(1.0, {})]
    results = np.zeros((len(likely), 2, survey.areas.shape[0]))
    for label, cells in classes.items():
        rows, share = members[label], survey.share(cells, survey.known)
        with naming(f"class {label!r}, with {rows.sum()} sites"):
            models = [m[label] for _, m in likely] if label in small else [None]
            parts = [
                survey.krige_part(
                    cells, rows, sites.values, m or survey.model_of(sites.values, rows)
                )
                for m in models
            ]
        results += np.array(parts) * [share, share**2]
    _warn_if_preferential(metres[np.isfinite(scores)], scores[np.isfinite(scores)])
    chance = np.array([weight for weight, _ in likely])
    estimate = chance @ results[:, 0]
    variance = chance @ (results[:, 1] + (results[:, 0] - estimate) ** 2)
    return {"estimate": estimate, "sd": np.sqrt(variance)}


def _likely_models(
    metres: Floats, values: Floats, members: dict[object, Bools]
) -> list[tuple[float, dict[object, Variogram]]]:
    """Weighted quantiles of the posterior by restricted likelihood, with a model for each class."""
    extent = float(np.linalg.norm(np.ptp(metres, axis=0)))
    logs, models = [], []
    for reach, share in product(_RANGES * extent, _NUGGET_SHARES):
        loss, by_class = 0.0, {}
        for label, rows in members.items():
            count = int(rows.sum())
            correlation = (1 - share) * np.exp(-cdist(metres[rows], metres[rows]) / reach)
            root = linalg.cholesky(correlation + share * np.eye(count), lower=True)
            columns = np.column_stack([np.ones(count), values[rows] - values[rows].mean()])
            one, own = linalg.solve_triangular(root, columns, lower=True).T
            squares = own @ own - (one @ own) ** 2 / (one @ one)
            loss += (count - 1) * np.log(squares) + 2 * np.log(np.diag(root)).sum()
            loss += np.log(one @ one)
            sill = squares / max(count - 3, 0.5)  # the variance of Student's t
            by_class[label] = Variogram(
                variance=(1 - share) * sill, range=reach, nugget=share * sill
            )
        logs.append(-loss / 2)
        models.append(by_class)
    below = np.cumsum(np.exp(np.subtract(logs, max(logs))))
    picks = below.searchsorted((np.arange(_SHAPES_AVERAGED) + 0.5) / _SHAPES_AVERAGED * below[-1])
    chosen, counts = np.unique(picks, return_counts=True)
    return [(n / _SHAPES_AVERAGED, models[pick]) for pick, n in zip(chosen, counts, strict=True)]


def _warn_if_preferential(metres: Floats, scores: Floats) -> None:
    """Kriging takes it that, within a class, sites were not chosen for their values."""
    if len(scores) < 4 * _NEIGHBORS_FOR_DENSITY:
        return
    apart = KDTree(metres).query(metres, [_NEIGHBORS_FOR_DENSITY + 1])[0][:, 0]
    ranks = [np.sort(a).searchsorted(a) for a in (np.round(apart / apart.max(), 6), scores)]
    alike = float(np.corrcoef(np.array(ranks)).ravel()[1]) if ranks[0].any() else 0.0
    # Neighbours share their density, so only about every other site counts.
    if abs(alike) * np.sqrt(len(scores) / 2) > 2:
        side = "high" if alike < 0 else "low"
        log.warning(
            f"the sites crowd where values are {side} for their class. If they were chosen for "
            f"that, the estimates are too {side} and the sd too small. Add sites elsewhere."
        )
