"""A fitted model's observations as the engine sees them. A process keeps the latest."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from scalefuse.cluster.cache import Cache
from scalefuse.cluster.connect import connect
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.covariance.covariances import gains_from_single_precision
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.observed.censored import on_the_scale
from scalefuse.fusion.observed.propagation import settle
from scalefuse.fusion.observed.suspects import Suspects
from scalefuse.fusion.observed.views import Reworked
from scalefuse.fusion.predict.estimates import Carried, Estimates
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import encode
from scalefuse.store.subsets import of_sources
from scalefuse.store.versions import fingerprint

_latest = Cache(waits=False, megabytes=400)


@dataclass(frozen=True)
class Observed:
    """Without the suspects, and on the model's scale."""

    working: ObservationStore
    completed: ObservationStore
    """For diagnostics: a censored reading is a draw from beyond its limit."""
    log_likelihood: float | None = None
    """If some readings are censored."""

    @property
    def nbytes(self) -> int:
        return 48 * len(self.working.working) if isinstance(self.working, Reworked) else 0


@dataclass(frozen=True)
class _Judged:
    suspects: Suspects
    table: pd.DataFrame

    @property
    def nbytes(self) -> int:
        return 100 * len(self.table)


def as_observed(fitted: Estimates, runner: Runner | None) -> Estimates:
    if fitted.is_observed:
        return fitted
    if (carried := _carried(fitted)) and carried.ignored == fitted.treatment.ignored:
        return replace(fitted, store=carried.observed, lasting=carried.lasting, is_observed=True)
    return replace(fitted, store=observe(fitted, runner).working, is_observed=True)


def observe(fitted: Estimates, runner: Runner | None) -> Observed:
    treatment, store, model = fitted.treatment, fitted.store, fitted.setup.model
    is_plain = treatment.transform == "identity" and not (treatment.censored or treatment.suspects)
    if not treatment.censors or (is_plain and treatment.seen == store.identity):
        return Observed(store, store)
    approximation = model.model_dump(include={"neighbors", "ordering", "neighbor_distance"})
    return _kept(
        _observe,
        fitted,
        runner,
        encode(fitted.parameters),
        treatment.doubted,
        treatment.ignored,
        approximation,
    )


def suspect_readings(fitted: Estimates, runner: Runner | None = None) -> pd.DataFrame:
    """Among the store's, which may be more than the fit saw."""
    carried = _carried(fitted)
    return (carried.suspects if carried else _kept(_judge, fitted, runner).table).copy()


def _carried(fitted: Estimates) -> Carried | None:
    """Not for a fold, or any other part of the store."""
    carried = fitted.carried
    return carried if carried and carried.identity == fitted.store.identity else None


def _kept(
    make: Callable[[Estimates, Runner], Any], fitted: Estimates, runner: Runner | None, *more: Any
) -> Any:
    def made() -> Any:
        with nullcontext(runner) if runner else connect(small=True) as workers:
            return make(fitted, workers)

    scale = fitted.scale.name, encode(fitted.scale.limits), encode(fitted.treatment.watch)
    return _latest(fingerprint(make.__name__, fitted.store.identity, scale, *more), made)


def _judge(fitted: Estimates, runner: Runner) -> _Judged:
    suspects = fitted.treatment.suspects_in(fitted.store, fitted.scale, runner)
    return _Judged(suspects, suspects.table(fitted.store, runner))


def _observe(fitted: Estimates, runner: Runner) -> Observed:
    check_chosen_scale(fitted)
    sound = _kept(_judge, fitted, runner).suspects.left_out_of(fitted.store, runner)
    heeded = [n for n in range(len(fitted.setup.sources)) if n not in fitted.treatment.ignored]
    if sound.summary.counts[heeded].any():
        sound = of_sources(heeded, sound, runner)
    store, censored = on_the_scale(sound, fitted.scale, fitted.treatment.doubted, runner)
    if not censored:
        return Observed(store, store)
    planner = Planner(runner, store, fitted.setup.model).for_rounds()
    likelihood = planner.likelihood(fitted.parameters)
    single = gains_from_single_precision(len(store), int(store.summary.nodes))
    request = SumsRequest(fitted.parameters, fitted.trend, None, single, fitted.jitter)
    censored, cavities = settle(censored, likelihood, request)
    found = censored.correction(cavities)
    found += replace(likelihood, working=censored.working).evaluate(request).log_likelihood
    views = (Reworked.of(store, own) for own in (censored.working, censored.drawn(cavities)))
    return Observed(next(views), next(views), found)


def check_chosen_scale(fitted: Estimates) -> None:
    variable, scale = fitted.setup.variable, fitted.scale
    if variable.transform == "auto" and scale.limits != scale.extremes:
        raise InputError(
            f"the fit chose the {scale.name} transform, but the observations are no longer all "
            f"{scale.domain_text}. Fit again."
        )
