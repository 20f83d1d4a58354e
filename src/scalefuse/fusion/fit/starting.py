"""Starting values and bounds, from the data."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.model.trend import Trend, invert_information
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.store.observations import ObservationStore
from scalefuse.store.summary import Summary

_SMALLEST_ERROR_SHARE = 1e-8


@dataclass(frozen=True)
class Scales:
    """The sizes of things in the data: metres, days and the latent variance about the trend."""

    variance: float
    spacing: float
    extent: float
    time_step: float
    period: float


def measure_scales(store: ObservationStore) -> Scales:
    summary, terms = store.summary, len(store.description.mean_terms)
    scatter = summary.scatter
    explained = (
        scatter[terms, :terms]
        @ invert_information(scatter[:terms, :terms])[0]
        @ scatter[terms, :terms]
    )
    variance = max(scatter[terms, terms] - explained, 1e-6 * scatter[terms, terms]) / len(store)
    extent, period = float(np.linalg.norm(summary.sides)) or 1.0, summary.days or 1.0

    rows = store.read(int(store.counts.argmax()))  # the fullest block stands for all
    times = np.unique(rows.days)
    time_step = float(np.median(np.diff(times))) if len(times) > 1 else period
    places = np.unique(rows.x + 1j * rows.y)
    area = np.sort(np.ptp(rows.places, axis=0))[1:]
    spacing = max(np.sqrt(area.prod() / len(places)), area[1] / len(places)) or extent
    floor = (1e-7 * max(abs(summary.mean[terms]), 1)) ** 2  # for constant data
    return Scales(max(variance, floor), float(spacing), extent, time_step, period)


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
        summary, description = store.summary, store.description
        given = _without_unidentifiable(
            p.Parameters.of(setup, description.mean_terms, description.mixing_terms),
            setup,
            summary,
        )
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
            _first_guess(given, scales, summary.mean[terms]),
            np.isnan(given.components),
            np.isnan(given.sources),
            np.ascontiguousarray(standard[:, terms + 1 :]),
        )
        return cls(unknowns, trend, *_limits(unknowns, scales))


def _without_unidentifiable(given: p.Parameters, setup: Setup, summary: Summary) -> p.Parameters:
    """Fix what the data cannot bear on."""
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
            sources[number] = np.where(np.isnan(sources[number]), [0, 0, 1], sources[number])
            biases[number] = np.nan_to_num(biases[number])
    return replace(given, components=components, sources=sources, additive_biases=biases)


def _first_guess(given: p.Parameters, scales: Scales, mean: float) -> p.Parameters:
    count, mixed = len(given.components), given.components.shape[1] > p.MIXING
    # Components begin apart, from short to long, or they would stay alike.
    spread = (np.arange(count) + 0.5) / count
    components = np.zeros_like(given.components)
    components[:, p.VARIANCE] = 0.8 * scales.variance * (count if mixed else 1 / count)
    components[:, p.RANGE] = scales.spacing * max(scales.extent / 2 / scales.spacing, 4) ** spread
    components[:, p.TIME_RANGE] = (
        2 * scales.time_step * max(scales.period / 4 / scales.time_step, 4) ** 0.5
    )
    components[:, p.SMOOTHNESS] = 0.8
    coefficients = np.zeros_like(given.coefficients)
    coefficients[0] = mean
    guess: tuple[Any, ...] = (
        components,
        np.array([0.1 * scales.variance, 0.1 * scales.variance, 1]),
        coefficients,
        0.0,
    )
    return p.Parameters(
        *(
            np.where(np.isnan(own), other, own)
            for own, other in zip(vars(given).values(), guess, strict=True)
        )
    )


def _limits(unknowns: Unknowns, scales: Scales) -> tuple[Floats, Floats, Floats]:
    """Lower bounds, upper bounds and units, far outside what the data can resolve."""
    components = np.empty((3, *unknowns.of_components.shape))
    components[:] = np.array([-30.0, 30.0, 1.0])[:, None, None]
    for column, low, high in (
        (p.VARIANCE, 1e-7 * scales.variance, 1e5 * scales.variance),
        (p.RANGE, 1e-3 * scales.spacing, 1e2 * scales.extent),
        (p.TIME_RANGE, 1e-2 * scales.time_step, 1e3 * scales.period),
        (p.SMOOTHNESS, 0.1, 8.0),
    ):
        components[:2, :, column] = np.log([[low], [high]])
    components[:2, :, p.STRETCH] = [[-3.0], [3.0]]
    sources = np.empty((3, *unknowns.of_sources.shape))
    # The smallest error variance keeps duplicates apart.
    sources[:, :, p.ERROR_VARIANCE] = (
        np.array([[_SMALLEST_ERROR_SHARE], [1e3], [0.2]]) * scales.variance
    )
    sources[:, :, p.SITE_VARIANCE] = np.array([[0], [1e3], [0.2]]) * scales.variance
    sources[:, :, p.GAIN] = [[0.01], [1e3], [0.5]]
    lower, upper, units = (
        unknowns.select(*tables) for tables in zip(components, sources, strict=True)
    )
    return lower, upper, units
