"""From a store and a model's settings to a likelihood that suits given parameters."""

import math
from dataclasses import dataclass, field, replace

from scalefuse import thresholds
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.effects.places import gather_places, sources_to_ask
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import Likelihood, is_exact
from scalefuse.fusion.likelihood.lasting import Lasting
from scalefuse.fusion.likelihood.patches import in_patches, spread_sample
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.spec import Model
from scalefuse.fusion.neighbors.ordering import TIME, choose_ordering, has_records
from scalefuse.fusion.neighbors.partition import Plan
from scalefuse.fusion.neighbors.planning import Pitch, measure_pitches, plan_neighbors
from scalefuse.store.observations import ObservationStore

_PROBED_TERMS, _MORE_NEIGHBORS, _MOST_PROBED_NEIGHBORS = 240, 3, 400


@dataclass(frozen=True)
class Planner:
    runner: Runner
    store: ObservationStore
    model: Model
    lasting_sources: tuple[int, ...] | None = None
    """Those that have effects; by default, whichever the model calls for."""
    share_chosen: float = 1.0
    """Of the neighbours, where they are chosen greedily. The candidates stay as many."""
    _lasting: dict[tuple[int, ...], Lasting | None] = field(default_factory=dict)
    """By the sources that were asked for."""
    _pitches: dict[bool, Pitch] = field(default_factory=dict)

    @property
    def is_exact(self) -> bool:
        return is_exact(self.model, len(self.store))

    @property
    def pitches(self) -> dict[bool, Pitch]:
        if not self._pitches:
            self._pitches.update(self.runner.map(measure_pitches, [self.store])[0])
        return self._pitches

    def with_neighbors(self, neighbors: int) -> "Planner":
        return replace(self, model=self.model.model_copy(update={"neighbors": neighbors}))

    def for_steps(self) -> "Planner":
        """For the estimates of a chosen structure, in a record so large that steps are dear."""
        is_open = "neighbors" not in self.model.model_fields_set
        if not is_open or not has_records(self.store) or len(self.store) <= thresholds.ROUGH_ROWS:
            return self
        return replace(self, share_chosen=thresholds.SHARE_IN_STEPS)

    def for_rounds(self) -> "Planner":
        """With fewer neighbours in a large image, where each round would pair all sets anew."""
        if self.is_exact or has_records(self.store) or len(self.store) <= thresholds.CENSORED_ROWS:
            return self
        return self.with_neighbors(
            math.ceil(thresholds.SHARE_IN_ROUNDS * int(self.model.neighbors))
        )

    def lasting(self, parameters: Parameters) -> Lasting | None:
        """The places whose effects are integrated out."""
        sources = self.lasting_sources
        if sources is None:
            sources = () if self.is_exact else sources_to_ask(parameters, self.store)
        if sources and sources not in self._lasting:
            places = gather_places(sources, self.store, self.runner)
            self._lasting[sources] = Lasting(places) if places else None
        return self._lasting.get(sources)

    def in_patches(self, parameters: Parameters, size: int | None = None) -> "Planner":
        """For a part of the rows, if the model has effects and the store is large."""
        if not (lasting := self.lasting(parameters)):
            return self
        return self._of(in_patches(self.store, lasting.places, size, self.runner))

    def spread(self, size: int) -> "Planner":
        return self._of(spread_sample(self.store, size, self.runner))

    def _of(self, store: ObservationStore) -> "Planner":
        if store is self.store:
            return self
        return Planner(self.runner, store, self.model)

    def plan(self, parameters: Parameters) -> Plan:
        lasting = self.lasting(parameters)  # what is integrated out asks nothing of the neighbours
        changing = lasting.places.split(parameters)[1] if lasting else parameters
        plan = plan_neighbors(self.model, self.store, self.pitches, changing)
        return (
            replace(plan, neighbors=round(self.share_chosen * plan.neighbors))
            if plan.guide
            else plan
        )

    def likelihood(
        self, parameters: Parameters, *, sample: int | None = None, like: Parameters | None = None
    ) -> Likelihood:
        """With neighbours for these parameters. What lasts in `like` must be integrated out."""
        if self.is_exact:
            return Likelihood.exact(self.runner, self.store)
        plan, lasting = self.plan(parameters), self.lasting(like or parameters)
        ordering = self._ordering(plan, sampled=sample is not None)
        return Likelihood.of(
            self.runner, self.store, plan, ordering, sample=sample, lasting=lasting
        )

    def divergence(self, request: SumsRequest) -> float:
        """By how much log-likelihood per observation the approximation is expected to fall short.

        It is estimated on a sample of terms, from what three times the neighbours would gain.
        """
        if self.is_exact:
            return 0.0
        plan, lasting = self.plan(request.parameters), self.lasting(request.parameters)
        more = plan.scaled(_MORE_NEIGHBORS)
        more = replace(more, neighbors=min(more.neighbors, _MOST_PROBED_NEIGHBORS))
        usual, better = (
            Likelihood.of(
                self.runner,
                self.store,
                each,
                self._ordering(plan, sampled=True),
                sample=_PROBED_TERMS,
                lasting=lasting,
            ).log_variances(request)
            for each in (plan, more)
        )
        return max(usual - better, 0.0) / 2

    def neighbors_for_evidence(self, approximation_error: float | None) -> int:
        """More than usual, where the approximation shows and the record is short enough.

        Slow weather looks like a lasting effect to a few neighbours, and one pass is cheap.
        """
        usual = int(self.model.neighbors)
        if (approximation_error or 0) < thresholds.SHOWING_APPROXIMATION:
            return usual
        affordable = int((thresholds.ENTRIES_FOR_EVIDENCE / len(self.store)) ** 0.5)
        return max(usual, min(_MORE_NEIGHBORS * usual, affordable, len(self.store) - 2))

    def _ordering(self, plan: Plan, *, sampled: bool) -> str:
        """A sample does without the pass over all rows that most orderings need."""
        ordering = choose_ordering(
            self.model.ordering, len(self.store), greedy=plan.guide is not None
        )
        return "separate-random" if sampled and ordering != TIME else ordering
