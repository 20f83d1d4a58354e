"""Stratified kriging: each class from its own sites, independently of the others."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from scalefuse.arrays import Bools, Floats
from scalefuse.errors import InputError, naming
from scalefuse.geometry.crs import positions
from scalefuse.geostat import Variogram, kriging_weights, mean_covariance
from scalefuse.progress import log
from scalefuse.transfer.survey import Survey

_SITES_FOR_OWN_VARIOGRAM = 200
_FEWEST_SITES = 3
_RANGES = 2.0 ** np.arange(-5, 1.1, 0.5)
"""Of the sites' extent."""
_NUGGET_SHARES = (0.01, 0.05, 0.15, 0.3, 0.6)
_SHAPES_AVERAGED = 6
_LEAST_PREFERENCE = 1.1
"""In sds of the score. A stricter test would miss many small preferential samples."""
_SITES_TO_TELL = 120
"""From here on, the test is known to find a strong preference."""


def stratified_kriging(survey: Survey) -> dict[str, Floats]:
    """A variogram fitted to a few sites is far too sure of itself.

    So small classes share a shape, each with a variance of its own, and the result is averaged
    over the shapes and variances that their sites leave likely.
    """
    sites, classes = survey.sites, survey.classes()
    metres = positions(sites.x, sites.y, sites.crs, sites.crs)
    members = {label: cells[survey.cell] for label, cells in classes.items()}
    varied, small = set(), {}
    for label, rows in members.items():
        own = sites.values[rows]
        if len(own) < (1 if survey.variogram else _FEWEST_SITES):
            raise InputError(
                f"class {label!r} has only {len(own)} sites. Add sites, join it to another class, "
                "or use the method zones."
            )
        if own.std() > 1e-12 * np.abs(own).max():
            varied.add(label)
            if survey.variogram is None and len(own) < _SITES_FOR_OWN_VARIOGRAM:
                small[label] = rows
    likely = _likely_models(metres, sites.values, small) if small else [(1.0, {})]
    chance = np.array([weight for weight, _ in likely])
    results = np.zeros((len(likely), 2, survey.areas.shape[0]))
    score, spread, bias = 0.0, 1.0, np.zeros(survey.areas.shape[0])  # the 1 is the prior's
    for label, cells in classes.items():
        rows, share = members[label], survey.share(cells, survey.known)
        with naming(f"class {label!r}, with {rows.sum()} sites"):
            if label in small:
                models = [by_class[label] for _, by_class in likely]
            else:
                models = [survey.model_of(sites.values, rows)]
            parts = [survey.krige_part(cells, rows, sites.values, model) for model in models]
            if label in varied:
                terms = np.array([_preference(survey, cells, model) for model in models])
                mean = (chance[:, None] * terms).sum(axis=0)
                score, spread, bias = score + mean[0], spread + mean[1], bias + share * mean[2]
        results += np.array(parts) * [share, share**2]
    estimate = chance @ results[:, 0]
    sd = np.sqrt(chance @ (results[:, 1] + (results[:, 0] - estimate) ** 2))
    bias = np.abs(score / spread * bias)
    if survey.variogram is None:
        sd = np.hypot(sd, bias)
    if abs(score) > _LEAST_PREFERENCE * np.sqrt(spread):
        sd += bias  # a first-order bias falls short, by half under a strong preference
        side = "high" if score > 0 else "low"
        log.warning(
            f"the sites crowd where values are {side} for their class. If they were chosen for "
            f"that, the estimates are too {side}, and the sd is widened by the likely bias. "
            "Add sites elsewhere."
        )
    elif varied and len(sites.values) < _SITES_TO_TELL:
        log.info(
            "the sites are too few to show whether they were chosen for their values. If they "
            "were, the estimates are biased and the sd is too small: add sites at random."
        )
    return {"estimate": estimate, "sd": sd, "likely_bias": bias}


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


def _preference(survey: Survey, cells: Bools, model: Variogram) -> tuple[float, float, float]:
    """For one class, if a place is sampled in proportion to `exp(b * value / sd)`.

    These are the score for b at 0, which compares the sites' mean with the kriged one; its
    variance; and the kriged mean's bias for each unit of b. With a standard normal prior, b is
    about `score / (variance + 1)`.
    """
    sites = survey.sites.take(cells[survey.cell])
    whole = replace(survey, areas=sparse.csr_array(np.ones((1, len(cells))))).parts(cells)[1]
    assert whole is not None
    (weights,), (variance,) = kriging_weights(sites.points, whole, model)
    count, sd = len(weights), sites.values.std()
    contrast = (1 - count * weights) / sd
    between = mean_covariance(model, sites.points, sites.points) + model.nugget * np.eye(count)
    return contrast @ sites.values, contrast @ between @ contrast, count * variance / sd
