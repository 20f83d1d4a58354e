"""Readings that are wrong: spikes, and the runs of a stuck or blocked sensor.

Each station's reading is set against its cavity. A sound one follows Student's law, with tails as
heavy as the source's own, and a wrong one a far wider law. A run of equal readings is judged whole.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from scalefuse import thresholds
from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.covariance.covariances import JITTER
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.spec import Model
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.model.trend import Trend
from scalefuse.fusion.observed.cavities import surprises
from scalefuse.fusion.observed.censored import Censored, on_the_scale, sides_of
from scalefuse.fusion.observed.propagation import Background, cavities_of, settle
from scalefuse.fusion.observed.suspects import BLOCKED, NO_SUSPECTS, SPIKE, STUCK, Suspects
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.fusion.rows.working import AS_READ, Working
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import recorded
from scalefuse.store.subsets import of_sources

_PASSES, _LAW_ROUNDS, _MOST_FOR_A_LAW = 2, 25, 20_000
_DEGREES = (2.0, 3.0, 5.0, 10.0)
_UPPER_QUARTILE, _LEAST_SCALE = 0.6745, 0.1
_NO_WEIGHT = 1e4
"""In variances of the readings."""


@recorded("Watch")
@dataclass(frozen=True)
class Watch:
    """A rough model of the stations alone. It judges later readings as it did the first."""

    parameters: p.Parameters
    stations: tuple[int, ...]
    judged: tuple[int, ...]
    """Those of them whose readings may be left out."""

    def suspects(self, store: ObservationStore, transform: Transform, runner: Runner) -> Suspects:
        if not store.summary.counts[list(self.judged)].any():
            return NO_SUSPECTS
        stations = of_sources(list(self.stations), store, runner)
        network = _Network.of(stations, transform, self, runner)
        readings, reason = network.readings, network.wrong_at_limits()
        is_judged = readings["source"].isin(self.judged).to_numpy()
        first = network.standardised(is_judged & (reason != 0))
        groups, size = _comparable(readings, first.z), np.full(len(readings), np.inf)
        for own in groups:
            size[own] = _usual_size(readings.loc[own], first.z[own])
            reason[own[_is_stuck(readings.loc[own], first.z[own] / size[own])]] = STUCK
        found = network.without_the_odd(first, size, reason, is_judged)
        for own in (own[reason[own] == 0] for own in groups):
            reason[
                own[network.spikes(own, found.z[own] / size[own], first.sd[own] * size[own])]
            ] = SPIKE
        own = np.flatnonzero((reason != 0) & is_judged)
        names = readings["name"].to_numpy()
        return Suspects(names[own], reason[own], transform.from_latent(found.expected[own]))


class _Standardised(NamedTuple):
    expected: Floats
    """Each cavity's mean."""
    z: Floats
    """The reading's distance from it, in `sd`."""
    sd: Floats


@dataclass(frozen=True)
class _Network:
    readings: pd.DataFrame
    """Site by site, in order of time."""
    likelihood: Likelihood
    request: SumsRequest
    censored: Censored | None

    @classmethod
    def of(cls, store: ObservationStore, scale: Transform, watch: Watch, runner: Runner) -> Self:
        store, censored = on_the_scale(store, scale, watch.judged, runner)
        parameters = watch.parameters
        readings = pd.concat(runner.map(_readings_in, store.blocks, store, scale))
        readings = readings.sort_values(["site", "time", "name"], ignore_index=True)
        is_new = (readings[["site", "value", "side"]].diff() != 0).any(axis=1)
        readings = readings.assign(run=is_new.cumsum(), side=readings["side"] * bool(censored))
        model = Model(neighbors=thresholds.ROUGH_NEIGHBORS)
        likelihood = Planner(runner, store, model).likelihood(parameters)
        terms = len(store.description.mean_terms)
        trend = Trend(np.ones((2, terms)), False, (), ())
        request = SumsRequest(parameters, trend, None, jitter=JITTER)
        if censored:
            censored = settle(censored, likelihood, request)[0]
        return cls(readings, likelihood, request, censored)

    def without_the_odd(
        self, first: _Standardised, size: Floats, reason: Ints, is_judged: Bools
    ) -> _Standardised:
        """A spike makes its neighbours look wrong too, until they are judged without it."""
        found, was_out = first, is_judged & ~np.isin(reason, [0, STUCK])
        for _ in range(_PASSES):
            is_odd = np.abs(found.z) > thresholds.ODD * size
            if ((is_out := is_judged & (is_odd | (reason != 0))) == was_out).all():
                break
            found, was_out = self.standardised(is_out), is_out
            found = found._replace(z=found.z * np.minimum(found.sd / first.sd, 1))
        return found

    def spikes(self, own: Ints, z: Floats, sd: Floats) -> Bools:
        """Among these readings of one source."""
        if not (np.abs(z) > thresholds.ODD).any():
            return np.zeros(len(own), bool)
        readings = self.readings
        spread = np.ptp(np.quantile(readings["latent"][own], [0.05, 0.95]))
        side = readings.loc[readings["source"] == readings["source"][own[0]], "side"]
        # A storm may strike one gauge, and a dry record says nothing of how hard.
        is_storm = (z > 0) & bool((side < 0).mean() >= thresholds.OFTEN_AT_A_FLOOR)
        return _is_spike(z, spread / np.median(sd)) & ~is_storm

    def standardised(self, is_out: Bools) -> _Standardised:
        """Without some readings."""
        readings, working = self.readings, self.censored.working if self.censored else AS_READ
        latent, names = readings["latent"].to_numpy(), readings["name"].to_numpy()
        number, index = working.index.find(names), PlaceIndex.of(names)
        seen = np.where(number < 0, latent, np.append(working.latent, 0)[number])
        own = np.append(working.error_variance, 0)[number]
        own = np.where(number < 0, readings["error_variance"], own)
        added = is_out * _NO_WEIGHT * latent.var()
        likelihood = replace(self.likelihood, working=Working(index, seen, own + added))
        found = surprises(likelihood, self.request, likelihood.effects(self.request), index)
        excess, variance = found.from_all
        least = (1 - thresholds.MOST_FROM_LATER_TERMS) * (found.from_earlier[1] - added)
        sd = np.sqrt(np.maximum(variance - added, np.where(is_out, least, 0) + 1e-12 * variance))
        return _Standardised(seen - excess, excess / sd, sd)

    def wrong_at_limits(self) -> Ints:
        """Runs that the others contradict again and again; and spikes, where limits are rare."""
        from scipy import special

        readings, chance = self.readings, np.ones(len(self.readings))
        if censored := self.censored:
            wary = replace(self.request, parameters=_without_memory(self.request.parameters))
            plain = replace(self.likelihood, lasting=None)
            rows, mean, variance = cavities_of(censored, plain, Background(wary, None))
            own = PlaceIndex.of(readings["name"].to_numpy()).find(censored.names[rows])
            inside = censored.side[rows] * (mean - censored.limit[rows])
            chance[own] = special.ndtr(inside / np.sqrt(variance))
        evidence = -np.log(chance + thresholds.FLUKE) - thresholds.RECOVERY
        share = (readings["side"] != 0).groupby(readings["source"]).transform("mean")
        is_spike = (chance < special.ndtr(-thresholds.ODD)) & (share < thresholds.OFTEN_AT_A_FLOOR)
        return np.select([_is_convicted(readings["run"], evidence), is_spike], [BLOCKED, SPIKE])


def _comparable(readings: pd.DataFrame, z: Floats) -> list[Ints]:
    """Each source's readings that are not at a limit, if they are enough to show its law."""
    return [
        own.to_numpy()
        for own in readings[readings["side"] == 0].groupby("source").groups.values()
        if len(own) >= thresholds.FEWEST_JUDGED and np.median(np.abs(z[own])) > 0
    ]


def _usual_size(readings: pd.DataFrame, z: Floats) -> Floats:
    """A robust sd. A site that is restless throughout is not wrong throughout."""
    sizes = pd.Series(np.abs(z)).groupby(readings["site"].to_numpy())
    has_record = sizes.transform("size") >= thresholds.FEWEST_JUDGED / 2
    own = (sizes.transform("median") * has_record).to_numpy()
    return np.maximum(own, np.median(np.abs(z))) / _UPPER_QUARTILE


def _is_stuck(readings: pd.DataFrame, z: Floats) -> Bools:
    """Runs that are longer than other sites' are, or in which the neighbours move."""
    length = readings.groupby("run")["run"].transform("size")
    sites = length.groupby(readings["site"]).agg(["max", "size"])
    rarity = np.log(sites["size"].median()) / sites["max"].quantile(0.75, "higher")
    # A sensor of coarse resolution repeats itself often.
    runs = (length > 1)[~readings["run"].duplicated()].groupby(readings["site"])
    seldom = np.log((runs.size() + thresholds.FEWEST_JUDGED) / np.maximum(runs.sum(), 1))
    rarity = np.minimum(readings["site"].map(seldom), rarity)
    against = np.minimum(z**2 / 2, -np.log(thresholds.FLUKE)) - 0.5
    return _is_convicted(readings["run"], (rarity + against) * readings["run"].duplicated())


def _is_spike(z: Floats, spread: float) -> Bools:
    """Wrong readings follow Cauchy's law, as wide as the `spread` of all. The rest is fitted."""
    width = max(spread, thresholds.LEAST_WIDTH_OF_SPIKES)
    some, fits = z[:: len(z) // _MOST_FOR_A_LAW + 1], []
    for degrees in _DEGREES:
        scale, share, if_wrong = 1.0, thresholds.SPIKE_SHARE, np.exp(_log_student(some, 1, width))
        for _ in range(_LAW_ROUNDS):  # of the EM algorithm
            if_sound = (1 - share) * np.exp(_log_student(some, degrees, scale))
            weight = if_sound / (total := if_sound + share * if_wrong)
            tamed = weight * (degrees + 1) / (degrees + (some / scale) ** 2)
            scale = max(np.sqrt(tamed @ some**2 / weight.sum()), _LEAST_SCALE)
            share = max(1 - weight.mean(), thresholds.SPIKE_SHARE)
        fits.append((np.log(total).sum(), degrees, scale, share))
    _, degrees, scale, share = max(fits)
    odds = np.log(share / (1 - share)) + _log_student(z, 1, width) - _log_student(z, degrees, scale)
    return np.asarray(odds > np.log(thresholds.ODDS_OF_A_SPIKE)) & (np.abs(z) > thresholds.ODD)


def _log_student(z: Floats, degrees: float, scale: float) -> Floats:
    """The log density. Importing `scipy.stats` would take longer than all the judging."""
    height = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    height -= math.log(scale * math.sqrt(degrees * math.pi))
    return height - (degrees + 1) / 2 * np.log1p((z / scale) ** 2 / degrees)


def _is_convicted(run: pd.Series, evidence: Floats | pd.Series) -> Bools:
    """`evidence` is each reading's log odds of a dead sensor."""
    pooled = pd.Series(np.asarray(evidence)).groupby(run.to_numpy()).transform("sum")
    return (pooled > -np.log(thresholds.FAILURE)).to_numpy()


def _without_memory(parameters: p.Parameters) -> p.Parameters:
    """With whatever is a site's own as noise. Otherwise a dead sensor would vouch for itself."""
    is_own = (parameters.owners != p.PROCESS) | parameters.static
    is_own &= ~is_own.all()
    sources, variances = parameters.sources.copy(), parameters.components[:, p.VARIANCE] * is_own
    for number, source in enumerate(sources):
        its = np.isin(parameters.owners, [p.PROCESS, number])
        source[p.ERROR_VARIANCE] += source[p.SITE_VARIANCE] + variances[its].sum()
    sources[:, p.SITE_VARIANCE] = 0
    return replace(parameters.only(~is_own), sources=sources)


def _readings_in(block: int, store: ObservationStore, transform: Transform) -> pd.DataFrame:
    rows = store.read(block)
    kept = ("source", "site", "time", "value", "latent", "error_variance")
    columns = {"name": rows.names, "side": sides_of(rows, transform)}
    return pd.DataFrame(columns | {name: getattr(rows, name) for name in kept})
