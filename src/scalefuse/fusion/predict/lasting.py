"""The share of a prediction that comes from what lasts at each place.

A tile kriges what changes, with weights w, and a target's own effect has the weights a on those of
the places. So `g = a - Z'w` is what the prediction still needs of the effects: their posterior
means add `g' means` to it, and their uncertainty adds the squares of `g' root` to its variance.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.cluster.cache import remembered
from scalefuse.fusion.covariance.covariances import Covariances
from scalefuse.fusion.effects.places import Places
from scalefuse.fusion.effects.posterior import Solved
from scalefuse.fusion.effects.prior import Reach
from scalefuse.fusion.factor.factor import in_panels
from scalefuse.fusion.likelihood.few_sites import KnownSites
from scalefuse.fusion.model.parameters import PROCESS, SITE_VARIANCE, Parameters
from scalefuse.fusion.rows.build import Nodes
from scalefuse.fusion.rows.places import distinct_places, place_keys
from scalefuse.geometry.supports import members_of
from scalefuse.store.rows import Rows


class OwnEffects(NamedTuple):
    """Of each target."""

    effects: Floats
    """What its weights a make of the places'."""
    rest: Floats
    """The variance that the places leave."""
    prior: Floats


@dataclass(frozen=True, eq=False)
class LastingPart:
    places: Places
    parameters: Parameters
    """Of what lasts alone."""
    effects: Floats
    """For each place, a row of the root and then the means; padded to whole panels."""
    rank: int
    """The root's columns."""
    columns: int
    """The means': one for the residual, and one for each column of the design."""

    @classmethod
    def of(cls, places: Places, parameters: Parameters, solved: Solved) -> Self:
        """The `parameters` are the whole model's."""
        effects, lasting = (
            np.hstack([solved.root, solved.means]),
            places.split(parameters.with_process())[0],
        )
        return cls(places, lasting, in_panels(effects), solved.root.shape[1], solved.means.shape[1])

    @property
    def root(self) -> Floats:
        return self.effects[:, : self.rank]

    @property
    def nbytes(self) -> int:
        return self.effects.nbytes + self.places.rows.nbytes

    def with_columns(self, means: Floats) -> Self:
        """For further columns of the design."""
        return replace(self.with_further(means), columns=self.columns + means.shape[1])

    def with_further(self, values: Floats) -> Self:
        """With more quantities that have a value at each place."""
        effects = np.hstack([self.effects[:, : self.rank + self.columns], values])
        return replace(self, effects=in_panels(effects))

    def further(self, effects: Floats) -> Floats:
        """Those columns, and any padding."""
        return effects[:, self.rank + self.columns :]

    def own(self, targets: Rows) -> OwnEffects:
        if not self._reaches(targets):
            nothing = np.zeros(len(targets))
            return OwnEffects(np.zeros((len(targets), self.effects.shape[1])), nothing, nothing)
        distinct, place = distinct_places(targets)
        # A map of many days asks for the same cells again and again.
        reach = remembered(self._key(distinct), lambda: self._reach(distinct))
        own = np.arange(len(distinct))
        prior = Covariances(self.parameters, distinct.centre[0]).between(distinct, own, own)
        effects = reach.weights.times(self.effects).take(place, axis=0)
        return OwnEffects(effects, reach.variance[place], prior[place])

    def variance_within(self, areas: Nodes, trend: Floats) -> Floats:
        """From node to node of each, given the data: of the effect plus the `trend` there."""
        _, first, place = np.unique(place_keys(areas.rows), return_index=True, return_inverse=True)
        distinct = areas.take(first)
        weights, starts = distinct.rows.node_weights, distinct.rows.offsets[:-1]
        points = self.own(distinct.points())
        apart = np.add.reduceat(points.effects * weights[:, None], starts)[distinct.owner]
        root, means = self.split(points.effects - apart)
        unknown = np.add.reduceat(
            weights * (np.einsum("ij,ij->i", root, root) + points.rest), starts
        )
        unknown = np.maximum(unknown - self.own(distinct.rows).rest, 0)
        known = trend + means[members_of(distinct.rows.offsets, place)[1], 0]
        return unknown[place] + np.bincount(areas.owner, areas.rows.node_weights * known**2)

    def split(self, effects: Floats) -> tuple[Floats, Floats]:
        """The columns of the root, and those of the means."""
        return effects[:, : self.rank], effects[:, self.rank : self.rank + self.columns]

    def _reaches(self, targets: Rows) -> bool:
        sources = np.unique(targets.source)
        has_offsets = self.parameters.sources[sources, SITE_VARIANCE].any()
        return bool(has_offsets or np.isin(self.parameters.owners, [PROCESS, *sources]).any())

    def _reach(self, targets: Rows) -> Reach:
        known = KnownSites.among(self.places.rows.site, self.places.rows.places)
        is_here = self.places.index.find(targets.key) >= 0
        site = np.where(known.elsewhere(targets) & ~is_here, -1, targets.site)
        return Reach.of(self.places, replace(targets, site=site), self.parameters)

    def _key(self, targets: Rows) -> Hashable:
        return "reach", self.parameters.identity, self.places.identity, targets.identity
