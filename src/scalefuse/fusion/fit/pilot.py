"""Rough fits to a sample of the stations, which choose the transform and judge the sensors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse import thresholds
from scalefuse.arrays import Floats
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.fit.left_out import LeftOut
from scalefuse.fusion.fit.problem import Problem
from scalefuse.fusion.fit.structure import Candidate
from scalefuse.fusion.fit.whole_structure import count_sites, whole_structure
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.patches import spread_sample
from scalefuse.fusion.model.law import Law, crps_of
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.observed.sensors import Watch
from scalefuse.fusion.observed.treatment import Treatment
from scalefuse.fusion.predict.estimates import STATION_SHAPES, Estimates, reference_sources
from scalefuse.progress import log, progress_bar
from scalefuse.store.observations import ObservationStore
from scalefuse.store.subsets import of_sources

_STEPS, _TOLERANCE, _SET_SIZE = 12, 2.0, 48


def decide_treatment(setup: Setup, store: ObservationStore, runner: Runner) -> Treatment:
    variable = setup.variable.as_found(store.description.limits)
    scales = [variable.scale, *(_rivals(setup, store, runner) if setup.chooses_transform else ())]
    accounts, counts = store.description.sources.values(), store.summary.counts
    stations = [n for n, one in enumerate(accounts) if counts[n] and one.shape in STATION_SHAPES]
    judged = tuple(
        n for n in _doubted(setup) if n in stations and counts[n] >= thresholds.FEWEST_JUDGED
    )
    plain = Treatment(scales[0].name, _doubted(setup), seen=store.identity)
    if len(scales) == 1 and not judged:
        return plain
    with progress_bar("Looking at the readings", None):
        own = of_sources(stations or [_largest_unbiased(setup, store)], store, runner)
        sample = spread_sample(own, thresholds.PILOT_ROWS, runner)
        best = _best(setup, sample, scales, runner)
        if not judged:
            return replace(plain, transform=best.transform)
        watch = Watch(best.parameters, tuple(stations), judged)
        suspects = watch.suspects(store, best.scale, runner)
        sound = suspects.left_out_of(sample, runner)
        if len(sample) - len(sound) > thresholds.SPIKE_SHARE * len(sample):  # they bent the fits
            best = _best(setup, sound, scales, runner)
            watch = replace(watch, parameters=best.parameters)
            suspects = watch.suspects(store, best.scale, runner)
    return replace(plain, transform=best.transform, watch=watch, suspects=suspects)


def _doubted(setup: Setup) -> tuple[int, ...]:
    return tuple(n for n, source in enumerate(setup.sources.values()) if setup.doubts(source))


def _largest_unbiased(setup: Setup, store: ObservationStore) -> int:
    is_biased = [bool(s.additive_bias or s.multiplicative_bias) for s in setup.sources.values()]
    return int(np.minimum(store.summary.counts, np.where(is_biased, 0.5, np.inf)).argmax())


def _rivals(setup: Setup, store: ObservationStore, runner: Runner) -> list[Transform]:
    """The transforms that the values can bear, the milder first."""
    variable = setup.variable.as_found(store.description.limits)
    least, most = np.transpose(runner.map(_extremes, store.blocks, store))
    (low, high), least, most = variable.scale.limits, least.min(), most.max()
    if low < 0 or least < 0 or most < thresholds.SPAN_FOR_TRANSFORMS * least or most == 0:
        return []
    strong = "logit" if high == 1 else "log"
    names = ["sqrt", strong] if least > 0 and most < high else ["sqrt"]
    return [variable.on(name).scale for name in names]


def _extremes(block: int, store: ObservationStore) -> tuple[float, float]:
    values = store.read(block).value
    return values.min(), values.max()


@dataclass(frozen=True)
class _Pilot:
    estimates: Estimates
    likelihood: Likelihood

    @classmethod
    def fitted(
        cls, setup: Setup, store: ObservationStore, scale: Transform, runner: Runner
    ) -> Self:
        few = {"neighbors": thresholds.ROUGH_NEIGHBORS, "ordering": "auto"}
        setup = setup.model_copy(update={"model": setup.model.model_copy(update=few)})
        problem = Problem.of(setup, store, Treatment(scale.name, _doubted(setup)), runner)
        if setup.chooses_structure:
            problem = whole_structure(problem, runner.map(count_sites, [store])[0])
        problem = replace(problem, is_small_sample=True)
        top = Candidate.settled(
            problem, problem.likelihood(problem.start.parameters), _STEPS, _TOLERANCE
        )
        return cls(top.problem.estimates(top.likelihood, top.parameters), top.likelihood)

    def losses(self, left_out: LeftOut) -> Floats:
        """Each reading's CRPS and squared error, in the user's units."""
        scale, value = self.estimates.scale, left_out.readings.value
        mean, sd = left_out.latent(self.estimates, self.likelihood, _SET_SIZE)
        squares = (scale.moments(mean, sd)[0] - value) ** 2
        return np.nan_to_num([crps_of(Law(scale, mean, sd), value), squares])


def _best(
    setup: Setup, sample: ObservationStore, scales: list[Transform], runner: Runner
) -> Estimates:
    """A stronger transform is tried only if the one before it did better at left-out stations."""
    best, losses = _Pilot.fitted(setup, sample, scales[0], runner), None
    sources = reference_sources(setup, sample) or np.flatnonzero(sample.summary.counts).tolist()
    left_out = LeftOut.of(sample, sources, runner, thresholds.PILOT_ROWS) if scales[1:] else None
    if left_out is None:
        return best.estimates
    site = np.unique(left_out.readings.site, return_inverse=True)[1]
    for scale in scales[1:] if site.max() + 1 >= thresholds.FEWEST_CHECKED_STATIONS else ():
        rival = _Pilot.fitted(setup, sample, scale, runner)
        losses, own = best.losses(left_out) if losses is None else losses, rival.losses(left_out)
        # The mean of the shares by which the CRPS and the RMSE fall, site by site.
        shares = (losses - own) / np.maximum(losses.sum(axis=1, keepdims=True), 1e-300)
        gains = np.bincount(site, np.array([1 / 2, 1 / 4]) @ shares)
        gain, error = gains.sum(), gains.std() * np.sqrt(len(gains))
        log.debug("%s gains %.4f, give or take %.4f: %s", scale.name, gain, error, shares.sum(1))
        if not gain > max(error, thresholds.WORTH_A_TRANSFORM):
            break
        best, losses = rival, own
    return best.estimates
