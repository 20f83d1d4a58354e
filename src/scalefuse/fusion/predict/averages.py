"""A target over a span or an area is the average of its parts in the user's units.

A span's parts are its time steps, and an area's its nodes. The estimate is the mean of theirs. The
sd is that of one more target, which weighs each part by how steeply it follows its latent value.
"""

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.law import Law
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.predict.predictor import Predictor
from scalefuse.fusion.rows.build import Nodes
from scalefuse.geometry.units import NANOSECONDS_PER_DAY
from scalefuse.store.rows import DAY, Rows
from scalefuse.targets.batches import Batch

_FEW_NODES = 9


@dataclass(frozen=True)
class Moments:
    """Of each target; NaN for one that cannot be predicted."""

    latent_mean: Floats
    latent_sd: Floats
    centre: Floats
    """Of its law, if the `latent_sd` is that law's width; else NaN."""
    estimate: Floats
    sd: Floats
    site_sd: Floats

    @classmethod
    def unknown(cls, count: int) -> Self:
        return cls(*np.full((len(fields(cls)), count), np.nan))

    def take(self, targets: Ints) -> Self:
        return type(self)(*(values[targets] for values in vars(self).values()))

    def put(self, targets: Ints, found: Self) -> None:
        for name, values in vars(self).items():
            values[targets] = getattr(found, name)


def moments_of(batch: Batch, predictor: Predictor) -> tuple[Moments, Counter[str]]:
    """Also counts the targets that are NaN or otherwise unusual, by reason."""
    nodes, entries, notes = predictor.nodes(batch)
    latent = predictor.latent(nodes.rows, notes)
    return moments_at(batch, nodes, entries, latent, predictor), notes


def moments_at(
    batch: Batch, nodes: Nodes, entries: Ints, latent: Floats, predictor: Predictor
) -> Moments:
    """From what the predictor's `nodes` and `latent` give for the batch."""
    if batch.as_seen_by is None:
        latent = latent + np.outer([1, 0, 0], _missed_by_two_points(nodes, predictor))
    found, within = _as_wholes(nodes.rows, latent, predictor)
    is_span = (batch.step_counts(predictor.step)[entries] > 1) & predictor.sees_steps(batch)
    is_known = np.isfinite(found.latent_mean)
    if len(spans := np.flatnonzero(is_span & is_known)):
        own = batch.take(entries[spans])
        found.put(spans, _of_spans(own, nodes.take(spans), found.take(spans), predictor))
    is_area = (nodes.rows.node_counts > 1) & ~is_span & is_known
    # What a source reports of a footprint is a latent average, as in the fit.
    if is_area.any() and batch.as_seen_by is None and not predictor.transform.is_linear:
        areas = np.flatnonzero(is_area)
        found.put(areas, _of_areas(nodes.take(areas), found.take(areas), within[areas], predictor))
    every = Moments.unknown(len(batch.place))
    every.put(entries, found)
    return every


def _missed_by_two_points(nodes: Nodes, predictor: Predictor) -> Floats:
    """Of a curve's mean. A basin can hold all of a curve, and many nodes follow that better."""
    missed, effects = np.zeros(len(nodes.rows)), predictor.kriging.trend.effects or ()
    wide = np.flatnonzero(nodes.rows.node_counts > _FEW_NODES)
    if len(wide) and any(effect.shape == "curve" for effect in effects):
        own = nodes.take(wide)
        missed[wide] = np.bincount(own.owner, own.rows.node_weights * predictor.trend_within(own))
    return missed


def law_about(found: Moments, transform: Transform) -> Law:
    """An average gets the law that has its estimate and its sd."""
    law = Law(transform, found.centre.copy(), found.latent_sd.copy())
    if len(averages := np.flatnonzero(np.isnan(found.centre) & np.isfinite(found.estimate))):
        matched = Law.matching(transform, found.estimate[averages], found.sd[averages])
        law.centre[averages], law.width[averages] = matched.centre, matched.width
    return law


def _as_wholes(rows: Rows, latent: Floats, predictor: Predictor) -> tuple[Moments, Floats]:
    """Each latent average, transformed back; and the prior variance of its points about it."""
    transform, (mean, sd, prior) = predictor.transform, latent
    within, centre = predictor.variance_within(rows, prior), transform.centre(mean, sd)
    estimate, spread = transform.moments_about(centre, sd)
    site_sd = spread
    if (rows.source == len(predictor.sources)).any():
        at_a_site = np.sqrt(sd**2 + within + predictor.station_variance(rows))
        site_sd = transform.moments(mean, at_a_site)[1]
    return Moments(*np.array([mean, sd, centre, estimate, spread, site_sd])), within


def _of_areas(nodes: Nodes, whole: Moments, within: Floats, predictor: Predictor) -> Moments:
    """Where the transform bends little over an area, its variance within says by how much.

    The prior's will do if that is slight. Else what lasts is looked at, once for all times.
    """
    transform, rows, mean, sd = predictor.transform, nodes.rows, whole.latent_mean, whole.latent_sd
    trend, (low, high) = predictor.trend_within(nodes), transform.extremes
    room = thresholds.SLIGHT_BEND * np.minimum(whole.estimate - low, high - whole.estimate)
    plain = transform.moments_about(mean, sd)[0]

    def is_small(variance: Floats, own: Ints) -> Bools:
        bend = transform.moments_about(mean[own], np.sqrt(sd[own] ** 2 + variance))[0] - plain[own]
        return (np.abs(bend) <= room[own]) & (whole.sd[own] > 0)

    spread = within + np.bincount(nodes.owner, rows.node_weights * trend**2)
    is_slight = is_small(spread, np.arange(len(rows)))
    if (lasting := predictor.kriging.lasting) and len(own := np.flatnonzero(~is_slight)):
        changing = predictor.changing_within(rows.take(own))
        if len(calm := np.flatnonzero(is_small(changing, own))):
            own, changing = own[calm], changing[calm]
            known = lasting.variance_within(nodes.take(own), trend[np.isin(nodes.owner, own)])
            is_slight[own] = is_small(changing + thresholds.DOUBT_OF_A_KNOWN_BEND * known, own)
            spread[own] = changing + known
    of_points = np.sqrt(sd**2 + spread)
    shift = transform.moments(mean, of_points)[0] - whole.estimate
    centre = whole.centre + np.divide(shift * sd, whole.sd, out=0 * sd, where=is_slight)
    moments = transform.moments_about(centre, sd)
    found = Moments(*np.array([mean, sd, centre, *moments, whole.site_sd]))
    if len(bent := np.flatnonzero(~is_slight)):
        nodes, whole = nodes.take(bent), whole.take(bent)
        apiece, weights = nodes.points(), nodes.rows.node_weights
        points = _as_wholes(apiece, predictor.latent(apiece, Counter()), predictor)[0]
        each = np.arange(len(weights))
        averaged = _averaged(whole, nodes, points, nodes.owner, weights, each, predictor)
        apart = points.estimate - averaged.estimate[nodes.owner]
        site_sd = np.sqrt(np.bincount(nodes.owner, weights * (points.site_sd**2 + apart**2)))
        found.put(bent, replace(averaged, site_sd=site_sd))
    return found


def _of_spans(batch: Batch, nodes: Nodes, whole: Moments, predictor: Predictor) -> Moments:
    """A span stands for those of its steps that have their covariates."""
    steps, owner = batch.steps(predictor.step)
    parts = moments_of(steps, predictor)[0]
    known = np.flatnonzero(np.isfinite(parts.estimate))
    assert batch.time is not None and batch.duration is not None and steps.time is not None
    parts, owner = parts.take(known), owner[known]
    start, days, times = (
        each.astype(np.int64) / NANOSECONDS_PER_DAY
        for each in (batch.time, batch.duration, steps.time[known])
    )
    weights = 1 / np.bincount(owner)[owner]
    total = partial(_weighted_sums, owner, weights, len(days))

    def along(targets: Ints, day: Floats) -> Floats:
        """The spans one after another, with wide gaps."""
        return targets + (day - start[targets]) / days[targets] / 4

    # A long span has nodes at only some of its steps.
    layers, of_node = np.unique(along(nodes.owner, nodes.rows.nodes[:, DAY]), return_inverse=True)
    of_part = np.searchsorted((layers[1:] + layers[:-1]) / 2, along(owner, times))
    found = _averaged(whole, nodes, parts, owner, weights, of_part, predictor, of_node)
    of_station = np.sqrt(np.maximum(parts.site_sd**2 - parts.sd**2, 0))
    together, apart = total(of_station) ** 2, total(weights * of_station**2)
    return replace(
        found,
        latent_mean=total(parts.latent_mean),
        site_sd=site_sd_over(days, nodes.rows, found.sd, together, apart, predictor),
    )


def _averaged(
    whole: Moments,
    nodes: Nodes,
    parts: Moments,
    owner: Ints,
    weights: Floats,
    of_part: Ints,
    predictor: Predictor,
    of_node: Ints | None = None,
) -> Moments:
    """Parts and nodes stand for each other in groups; by default each node is one.

    The parts are taken to be as correlated as their latent values, which errs on the wide side.
    """
    rows, total = nodes.rows, partial(_weighted_sums, owner, weights, len(nodes.rows))
    with np.errstate(all="ignore"):
        typical = np.nan_to_num(total(parts.sd) / total(parts.latent_sd))
        steepness = np.where(parts.sd > 0, parts.sd / parts.latent_sd / typical[owner], 0)
    steepness = np.where(parts.latent_sd > 0, steepness, 1)
    noise = predictor.parameters.sources[rows.source, p.ERROR_VARIANCE] + rows.error_variance
    # A row has one reading's noise, but the readings of its steps have their own.
    variance = np.maximum(whole.latent_sd**2 - noise * (1 - total(weights)), 0)
    latent_sd = np.sqrt(variance)
    is_uneven = (total((steepness - 1) ** 2) > thresholds.EVEN_STEEPNESS**2) & (typical > 0)
    if len(uneven := np.flatnonzero(is_uneven)):
        of_node = np.arange(len(rows.nodes)) if of_node is None else of_node
        wanted = np.bincount(of_part, weights * steepness, of_node.max() + 1)
        factors = (wanted / np.bincount(of_node, rows.node_weights))[of_node]
        weighed = predictor.latent(nodes.weighted(factors).take(uneven), Counter())[1]
        size, squares = total(steepness)[uneven], total(weights * steepness**2)[uneven]
        variance[uneven] = np.maximum(size**2 * (weighed**2 - noise[uneven]), 0)
        variance[uneven] += noise[uneven] * squares
    return replace(
        whole,
        latent_sd=latent_sd,
        centre=np.full(len(rows), np.nan),
        estimate=total(parts.estimate),
        sd=typical * np.sqrt(variance),
    )


def _weighted_sums(owner: Ints, weights: Floats, count: int, values: Floats) -> Floats:
    """NaN for a target without parts."""
    sums = np.bincount(owner, weights * values, count)
    return np.where(np.bincount(owner, minlength=count), sums, np.nan)


def site_sd_over(
    days: Floats, rows: Rows, sd: Floats, together: Floats, apart: Floats, predictor: Predictor
) -> Floats:
    """Of a mean over so many days. A station's errors would add the variance `together` if they
    were the same at every step, and `apart` if they were independent."""
    shared = _persistence(days, rows, predictor)
    return np.sqrt(sd**2 + shared * together + (1 - shared) * apart)


def _persistence(days: Floats, rows: Rows, predictor: Predictor) -> Floats:
    """The share of a station's error variance that is common to the steps of so many days."""
    if predictor.station is None:
        return np.ones(len(days))
    parameters = predictor.parameters
    own = parameters.components[parameters.owners == predictor.station]
    ranges = np.clip(days[:, None] / np.maximum(own[:, p.TIME_RANGE], 1e-9), 1e-4, None)
    kept = (2 * (ranges + np.expm1(-ranges)) / ranges**2) @ own[:, p.VARIANCE]
    kept += parameters.sources[predictor.station, p.SITE_VARIANCE]
    total = predictor.station_variance(rows) + predictor.hidden_variance(rows)
    return np.minimum(np.divide(kept, total, out=np.ones(len(days)), where=total > 0), 1)
