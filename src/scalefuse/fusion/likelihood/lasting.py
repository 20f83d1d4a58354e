"""What lasts at a place, integrated out of the likelihood.

A static pattern or a site's offset ties a whole record together, which no small set of neighbours
can express. So the Vecchia terms are those of what changes, given one effect per place.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.cluster.cache import Cache
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.effects.posterior import Posterior, probes_of
from scalefuse.fusion.effects.prior import Sets, factor_of, sets_of_places
from scalefuse.fusion.factor.factor import Factor
from scalefuse.fusion.factor.sums import Derivatives, PlaceSums, SumsRequest
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.thresholds import PROBES_IN_FITTING

_priors = Cache(waits=False, megabytes=32)


@dataclass(frozen=True, eq=False)
class Lasting:
    """The places, and what is worked out once for them."""

    places: Places

    @cached_property
    def sets(self) -> list[Sets]:
        return sets_of_places(self.places)

    def prior(
        self, parameters: p.Parameters, unknowns: Unknowns | None = None, single: bool = False
    ) -> tuple[Factor, Floats]:
        count, lasting = len(self.places), self.places.split(parameters)[0]
        find = partial(factor_of, self.sets, np.arange(count), count, lasting, unknowns, single)
        if unknowns:
            return find()
        factor = _priors.latest(self.places.identity, (lasting.identity, single), lambda: find()[0])
        return factor, np.empty((len(factor.weights), 0))

    def posterior(
        self, prior: Factor, found: PlaceSums, probes: int = PROBES_IN_FITTING
    ) -> Posterior:
        return Posterior(self.places, prior, found.between_places, probes_of(self.places, probes))


@dataclass(frozen=True)
class Shares:
    """One request, divided between the prior of the places and the terms of the partitions."""

    places: Places
    request: SumsRequest

    @cached_property
    def _unknowns(self) -> tuple[Any, Any]:
        """Of what lasts and of the rest, each with its places in the request's."""
        unknowns, parameters = self.request.unknowns, self.request.parameters
        if unknowns is None:
            return (None, []), (None, [])
        components, sources = self.places.lasting(parameters)
        lasting, rest = np.zeros_like(unknowns.of_sources), np.ones_like(unknowns.of_sources)
        has_pattern = (components & (parameters.owners == p.PROCESS)).any()
        lasting[:, [p.GAIN, p.PATTERN_GAIN]], lasting[:, p.SITE_VARIANCE] = has_pattern, sources
        rest[:, p.PATTERN_GAIN], rest[:, p.SITE_VARIANCE] = not has_pattern, ~sources
        return unknowns.part(components, lasting), unknowns.part(~components, rest)

    @property
    def of_prior(self) -> Unknowns | None:
        return self._unknowns[0][0] or None

    @property
    def changing(self) -> SumsRequest:
        rest = self.places.split(self.request.parameters)[1]
        return replace(self.request, parameters=rest, unknowns=self._unknowns[1][0])

    def joined(self, lasting: Derivatives | None, changing: Derivatives | None) -> Derivatives:
        """The information of what changes is taken as if the effects were known."""
        count, linear = len(self.request.unknowns or ()), 1 + len(self.request.trend)
        total = Derivatives(
            np.zeros(count), np.zeros((linear, linear, count)), np.zeros((count, count))
        )
        for part, (_, own) in zip((lasting, changing), self._unknowns, strict=True):
            if part is not None:
                total.by_log_variances[own] += part.by_log_variances
                total.by_products[..., own] += part.by_products
                total.information[np.ix_(own, own)] += part.information
        return total
