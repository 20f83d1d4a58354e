"""Triple collocation: three sources' errors from their covariances alone, with no fitted model.

If each is a line in the truth plus an error of its own, `C_ii - C_ij C_ik / C_jk` is the variance
of source i's error. What only the finest source sees counts as its error.
"""

from itertools import chain

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.model.parameters import (
    ERROR_VARIANCE,
    PROCESS,
    SITE_VARIANCE,
    TIME_RANGE,
    VARIANCE,
)
from scalefuse.fusion.predict.observing import observe
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.store.observations import ObservationStore

_MOST_SITES, _MOST_SITES_WITHOUT_TIMES = 200, 5000
_SAME_PLACE = 10.0  # metres
_FEWEST_AT_A_SITE, _FEWEST_TRIPLETS = 10, 100
_PERIODS, _RESAMPLES = 20, 500
_LEAST_CORRELATION = 0.1
_DAY = np.timedelta64(1, "D")
_PLACE = ["x", "y", "z"]


def triple_collocation(
    store: ObservationStore, runner: Runner, step: np.timedelta64 | None = None
) -> pd.DataFrame:
    """The errors of the finest source, and of the two others with the most observations.

    Args:
        store: The observations.
        runner: Where its blocks are read.
        step: The job's time step. Without one, values up to half a day apart are matched.

    Returns:
        A row for each of the three: `source`; `error_sd` on the transformed scale and in the
        source's own units, with 95 % limits `lower` and `upper`; its `correlation` with the truth;
        `triplets`; `sites`; and a `note` where a number is missing. Lasting offsets of sites are
        left out. With fewer than three sources there is no row.
    """
    counts = np.array([account.observations for account in store.description.sources.values()])
    if (counts > 0).sum() < 3:
        return pd.DataFrame(columns=["source", "error_sd", "lower", "upper", "note"])
    most = _MOST_SITES if store.description.temporal else _MOST_SITES_WITHOUT_TIMES
    sites = pd.DataFrame()
    for part in runner.stream(_some_sites, list(store.blocks), store, most):
        sites = _first_sites(pd.concat([sites, part]), most)
    sizes = sites.groupby("source")["size"].median()
    finest = int(sizes.idxmin())
    others = [int(source) for source in np.argsort(-counts, kind="stable") if source != finest]
    trio, anchors = sorted([finest, *others[:2]]), sites[sites["source"] == finest]
    # A site lies in a pixel, which is about half its diagonal from the centre at most.
    reach = {source: max(0.75 * sizes[source], _SAME_PLACE) for source in trio}
    near = runner.map(_near, list(store.blocks), store, anchors[_PLACE].to_numpy(), reach)
    tolerance = int((_DAY if step is None else step) / np.timedelta64(2, "ns"))
    triplets = _matched(_nearest(pd.concat(near)), trio, tolerance)
    names = [list(store.description.sources)[source] for source in trio]
    found = _errors(triplets, store.description.temporal)
    return pd.DataFrame({"source": names, **found})


def beside_the_fit(fitted: FittedModel, runner: Runner) -> pd.DataFrame:
    """`triple_collocation`, with each source's `fitted_sd`: all its errors that do not last."""
    store, parameters = (
        observe(fitted.for_readings_of(*fitted.setup.sources), runner).completed,
        fitted.parameters,
    )
    found = triple_collocation(store, runner, fitted.setup.domain.time_step)
    stated = store.summary.error_variances / np.maximum(store.summary.counts, 1)
    variances = parameters.sources[:, ERROR_VARIANCE] + stated
    for owner, row in zip(parameters.owners, parameters.components, strict=True):
        if owner != PROCESS and (np.isfinite(row[TIME_RANGE]) or not store.description.temporal):
            variances[owner] += row[VARIANCE]
    if not store.description.temporal:  # one value at each site cannot show its offset
        variances += parameters.sources[:, SITE_VARIANCE]
    by_name = dict(zip(fitted.setup.sources, np.sqrt(variances), strict=True))
    return found.assign(fitted_sd=found["source"].map(by_name))


def _some_sites(block: int, store: ObservationStore, most: int) -> pd.DataFrame:
    rows = store.read(block)
    table = pd.DataFrame(rows.places, columns=_PLACE)
    return _first_sites(table.assign(source=rows.source, site=rows.site, size=rows.size), most)


def _first_sites(sites: pd.DataFrame, most: int) -> pd.DataFrame:
    """A site's number is a hash, so the least are a random choice."""
    distinct = sites.drop_duplicates(["source", "site"])
    return distinct.sort_values("site").groupby("source").head(most)


def _near(
    block: int, store: ObservationStore, anchors: Floats, reach: dict[int, float]
) -> pd.DataFrame:
    rows, parts = store.read(block), []
    for source, metres in reach.items():
        own = np.flatnonzero(rows.source == source)
        lists = KDTree(rows.places[own]).query_ball_point(anchors, metres)
        anchor = np.repeat(np.arange(len(anchors)), [len(found) for found in lists])
        row = own[np.fromiter(chain.from_iterable(lists), int)]
        distance = np.linalg.norm(rows.places[row] - anchors[anchor], axis=1)
        columns = {name: getattr(rows, name)[row] for name in ("source", "time", "site", "latent")}
        parts.append(pd.DataFrame({"anchor": anchor, "distance": distance, **columns}))
    return _nearest(pd.concat(parts))


def _nearest(near: pd.DataFrame) -> pd.DataFrame:
    ordered = near.sort_values(["time", "distance", "site"])
    return ordered.drop_duplicates(["anchor", "source", "time"])


def _matched(near: pd.DataFrame, trio: list[int], tolerance: int) -> pd.DataFrame:
    """Each value of the sparsest source, with the others' nearest in time."""
    series = {
        source: near.loc[near["source"] == source, ["time", "anchor", "latent"]].rename(
            columns={"latent": str(place)}
        )
        for place, source in enumerate(trio)
    }
    matched, *denser = sorted(series.values(), key=len)
    for other in denser:
        matched = pd.merge_asof(
            matched, other, on="time", by="anchor", tolerance=tolerance, direction="nearest"
        )
    return matched.dropna()


def _errors(triplets: pd.DataFrame, temporal: bool) -> dict[str, object]:
    group = triplets["anchor"] * temporal
    count = group.groupby(group).transform("size")
    kept = count >= _FEWEST_AT_A_SITE
    triplets, group, count = triplets[kept], group[kept], count[kept].to_numpy()
    told = {"triplets": len(triplets), "sites": triplets["anchor"].nunique()}
    nothing = dict.fromkeys(("error_sd", "lower", "upper", "correlation"), np.nan)
    if len(triplets) < _FEWEST_TRIPLETS:
        note = (
            f"fewer than {_FEWEST_TRIPLETS} values of all three sources coincide"
            + temporal * f" at places that have {_FEWEST_AT_A_SITE} or more"
        )
        return nothing | told | {"note": note}
    values = triplets[["0", "1", "2"]]
    anomalies = (values - values.groupby(group).transform("mean")).to_numpy()
    anomalies = anomalies * np.sqrt(count / (count - 1))[:, None]
    # Values near in time are alike, so whole periods are resampled.
    periods = np.array([part.T @ part / len(part) for part in np.array_split(anomalies, _PERIODS)])
    covariance = anomalies.T @ anomalies / len(anomalies)
    spread = np.sqrt(np.diag(covariance))
    if not (covariance > _LEAST_CORRELATION * np.outer(spread, spread)).all():
        return nothing | told | {"note": "two of the sources hardly rise and fall together"}
    chosen = np.random.default_rng(0).integers(_PERIODS, size=(_RESAMPLES, _PERIODS))
    limits = np.quantile(_error_variances(periods[chosen].mean(axis=1)), [0.025, 0.975], axis=0)
    lower, upper = np.sqrt(np.maximum(limits, 0))
    variance = _error_variances(covariance)
    variance[variance < 0] = np.nan
    note = "the variance came out below 0: the error is small, or errors are shared"
    return {
        "error_sd": np.sqrt(variance),
        "lower": lower,
        "upper": upper,
        "correlation": np.sqrt(1 - variance / spread**2),
        **told,
        "note": np.where(np.isnan(variance), note, ""),
    }


def _error_variances(covariance: Floats) -> Floats:
    i, j, k = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])
    shared = covariance[..., i, j] * covariance[..., i, k] / covariance[..., j, k]
    return covariance[..., i, i] - shared
