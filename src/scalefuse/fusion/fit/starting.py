"""Starting values and bounds, from the data."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.parameter_table import (
    OF_COMPONENTS,
    OF_SOURCES,
    Scales,
    Standing,
    by_column,
)
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.model.trend import Trend, invert_information
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.fusion.neighbors.planning import Pitch, typical_rows
from scalefuse.fusion.neighbors.tree import Tree
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import SPACE
from scalefuse.store.summary import Summary

_ERROR_SHARE = 0.3
_FEWEST_STEPS = 30


def measure_scales(store: ObservationStore, runner: Runner | None = None) -> Scales:
    """With a `runner`, also of each source, which takes a pass over the rows."""
    if runner is not None:
        scales = runner.map(measure_scales, [store])[0]
        if len(store.summary.counts) == 1:
            return replace(scales, of_sources=(scales.variance,))
        by_source = zip(*runner.map(_summaries, store.blocks, store), strict=True)
        found = (
            _unexplained(reduce(add, own), store) if (own := list(filter(None, parts))) else 0
            for parts in by_source
        )
        usable = (own if own > 1e-6 * scales.variance else scales.variance for own in found)
        return replace(scales, of_sources=tuple(usable))
    summary, terms = store.summary, len(store.description.mean_terms)
    variance = _unexplained(summary, store)
    extent, period = float(np.linalg.norm(summary.sides)) or 1.0, summary.days or 1.0

    pitch = Pitch.of(store.read(int(store.counts.argmax())))  # the fullest block stands for all
    spacing, time_step = pitch.metres or extent, pitch.days or period
    size = max(abs(summary.mean[terms]), np.sqrt(variance)) or 1.0
    floor = (1e-7 * size) ** 2  # for constant data
    return Scales(max(variance, floor), float(spacing), extent, time_step, period)


def _summaries(block: int, store: ObservationStore) -> list[Summary | None]:
    rows, count = store.read(block), len(store.summary.counts)
    parts = (np.flatnonzero(rows.source == source) for source in range(count))
    return [Summary.of(rows.take(own), count) if len(own) else None for own in parts]


def _unexplained(summary: Summary, store: ObservationStore) -> float:
    """The variance that the mean's terms leave."""
    scatter, terms = summary.scatter, len(store.description.mean_terms)
    across = scatter[terms, :terms]
    explained = across @ invert_information(scatter[:terms, :terms])[0] @ across
    whole = scatter[terms, terms]
    return float(max(whole - explained, 1e-6 * whole) / summary.count)


def measure_dispersion(store: ObservationStore) -> float:
    """By how much heavy tails, as of rain, exaggerate differences of log-likelihood.

    That is half of the kurtosis less one, here of the steps between like and near observations.
    """
    rows = typical_rows(store, bool(store.areal.all()))
    rows = rows.take(np.flatnonzero(rows.source == np.bincount(rows.source).argmax()))
    if has_records(store):
        order = np.lexsort([rows.time, rows.site])
        steps = np.diff(rows.latent[order])[np.diff(rows.site[order]) == 0]
    else:
        steps = np.diff(rows.latent[Tree.of(rows.centre).ids])
    if len(steps) < _FEWEST_STEPS or not steps.any():
        return 1.0
    steps = steps / np.abs(steps).max()
    return float(
        np.clip((np.mean(steps**4) / np.mean(steps**2) ** 2 - 1) / 2, 1, thresholds.MOST_DISPERSION)
    )


@dataclass(frozen=True)
class Start:
    """What a fit estimates, where it begins and how far it may go."""

    unknowns: Unknowns
    trend: Trend
    lower: Floats
    upper: Floats
    units: Floats
    """Of each unknown, a change that is large but not wild."""

    @property
    def parameters(self) -> p.Parameters:
        return self.unknowns.template

    @classmethod
    def of(cls, setup: Setup, store: ObservationStore, scales: Scales) -> Self:
        """For the model as the job lists it."""
        return cls.of_model(as_listed(setup, store), store, scales)

    @classmethod
    def of_model(
        cls,
        given: p.Parameters,
        store: ObservationStore,
        scales: Scales,
        first: p.Parameters | None = None,
    ) -> Self:
        """What is NaN in `given` is estimated, from its value in `first` if it has one there."""
        summary, description = store.summary, store.description
        if any(kind.anisotropic for kind in given.kinds) and not summary.is_on_a_plane:
            given = replace(given, tangent_point=_tangent_point(summary))
        terms = len(description.mean_terms)
        deviation = np.sqrt(summary.scatter.diagonal() / len(store))
        constant = deviation <= 1e-12 * np.abs(summary.mean)
        # A constant term is left uncentred, so that it shows as collinear with the intercept.
        as_it_is = [0 * deviation, np.maximum(np.abs(summary.mean), 1)]
        standard = np.where(constant, as_it_is, [summary.mean, deviation])
        trend = Trend(
            standard[:, :terms],
            bool(np.isnan(given.coefficients).any()),
            tuple(np.flatnonzero(np.isnan(given.additive_biases)).tolist()),
            tuple(np.flatnonzero(np.isnan(given.sources[:, p.GAIN])).tolist()),
        )
        unknowns = Unknowns(
            _first_guess(given.filled_from(first or given), scales, summary.mean[terms]),
            np.isnan(given.components),
            np.isnan(given.sources),
            np.ascontiguousarray(standard[:, terms + 1 :]),
        )
        return cls(unknowns, trend, *_limits(unknowns, scales))


def as_listed(setup: Setup, store: ObservationStore) -> p.Parameters:
    """What the job lists and fixes; what the data cannot bear on is fixed too."""
    summary, description = store.summary, store.description
    given = p.Parameters.of(setup, description.mean_terms, description.mixing_terms)
    components = given.components.copy()
    sources = given.sources.copy()
    biases = given.additive_biases.copy()
    if summary.has_one_time:
        components[:, p.TIME_RANGE] = np.nan_to_num(
            components[:, p.TIME_RANGE], nan=np.inf, posinf=np.inf
        )
    for number, source in enumerate(setup.sources.values()):
        if source.site_variance is None and not summary.repeats[number]:
            sources[number, p.SITE_VARIANCE] = 0
        if not summary.counts[number]:
            sources[number] = np.where(np.isnan(sources[number]), p.WITHOUT_ERROR, sources[number])
            biases[number] = np.nan_to_num(biases[number])
    given = replace(given, components=components, sources=sources, additive_biases=biases)
    unseen = (given.owners != p.PROCESS) & (summary.counts[given.owners] == 0)
    return given.only(~(unseen & np.isnan(components).any(axis=1)))


def _tangent_point(summary: Summary) -> tuple[float, float]:
    """The middle of data on the sphere, in whole degrees."""
    x, y, z = (summary.low + summary.high)[SPACE]
    lon, lat = np.rint(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return float(lon), float(lat)


def _first_guess(given: p.Parameters, scales: Scales, mean: float) -> p.Parameters:
    components, owners = np.zeros_like(given.components), given.owners
    for j, owner in enumerate(owners):
        count = int((owners == owner).sum())
        share = count if given.is_mixed else 1 / count
        # Components begin apart, from short to long, or they would stay alike.
        reach = ((owners[:j] == owner).sum() + 0.5) / count
        standing = Standing(share if owner == p.PROCESS else _ERROR_SHARE / count, reach)
        table = by_column(OF_COMPONENTS, components.shape[1])
        components[j] = [parameter.first(scales, standing) for parameter in table]
    coefficients = np.zeros_like(given.coefficients)
    coefficients[0] = mean
    sources = np.array([parameter.first(scales, Standing()) for parameter in OF_SOURCES])
    return given.filled_from(
        p.Parameters(components, sources, coefficients, np.zeros(1), given.kinds)
    )


def _limits(unknowns: Unknowns, scales: Scales) -> tuple[Floats, Floats, Floats]:
    """Lower bounds, upper bounds and units."""
    tables = []
    for table, free in ((OF_COMPONENTS, unknowns.of_components), (OF_SOURCES, unknowns.of_sources)):
        limits = np.empty((3, *free.shape))
        for column, parameter in enumerate(by_column(table, free.shape[1])):
            bounds = np.reshape(parameter.bounds(scales), (2, -1))
            bounds = bounds[:, min(column - parameter.columns[0], bounds.shape[1] - 1), None]
            limits[:2, :, column] = np.log(bounds) if parameter.logarithmic else bounds
            limits[2, :, column] = parameter.unit(scales)
        tables.append(limits)
    lower, upper, units = (unknowns.select(*pair) for pair in zip(*tables, strict=True))
    return lower, upper, units
