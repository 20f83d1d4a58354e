"""What lasts at a place, integrated out of the likelihood exactly.

A static pattern or a site's offset ties a whole record together, which no small set of neighbours
can express. So where places are few enough, the Vecchia terms are those of what changes, given one
effect per place, and the effects are integrated out by dense algebra.

With the effects' prior covariance S, and the terms' `M = Z' Q Z` and `m = Z' Q Y`, everything
follows from `A = I + S M`. S is never inverted: it may be singular.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Bools, Floats
from scalefuse.fusion.covariance.covariances import Covariances, Pairs
from scalefuse.fusion.likelihood.sums import PlaceSums, Sums, SumsRequest
from scalefuse.fusion.model import parameters as p
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.rows.places import distinct_places
from scalefuse.kernels.layout import FIRST_PAIR
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows

MOST_PLACES = 1200
_SHORTEST_RECORD = 4
"""On average. Shorter ones fit into a set of neighbours."""


@dataclass(frozen=True)
class Places:
    """Those of the sources whose lasting effects are integrated out."""

    rows: Rows
    """By ascending key."""
    of_all_sources: bool

    @classmethod
    def of(cls, sources: tuple[int, ...], store: ObservationStore) -> Self | None:
        """As many of these as have room, those with the fewest places first."""
        summary = store.summary
        taken: list[Rows] = []
        found = [_places_of(store, source) for source in sources]
        for rows in sorted(filter(None, found), key=len):
            if sum(map(len, taken)) + len(rows) <= MOST_PLACES:
                taken.append(rows)
        if not taken:
            return None
        rows = Rows.join(taken)
        return cls(
            rows.take(np.argsort(rows.key)), len(taken) == int(np.count_nonzero(summary.counts))
        )

    def lasting(self, parameters: p.Parameters) -> tuple[Bools, Bools]:
        """The components, and the sources' site variances, that these places carry."""
        sources = np.isin(np.arange(len(parameters.sources)), self.rows.source)
        process = parameters.owners == p.PROCESS
        whole = (
            self.of_all_sources and not parameters.is_mixed and not parameters.static[process].all()
        )
        return parameters.static & np.where(process, whole, sources[parameters.owners]), sources

    def split(self, parameters: p.Parameters) -> tuple[p.Parameters, p.Parameters]:
        """Two models whose covariances add up: what lasts at these places, and the rest."""
        components, sources = self.lasting(parameters)
        lasting, rest = parameters.sources.copy(), parameters.sources.copy()
        lasting[:, p.ERROR_VARIANCE] = lasting[~sources, p.SITE_VARIANCE] = 0
        rest[sources, p.SITE_VARIANCE] = 0
        return (
            replace(parameters.only(components), sources=lasting),
            replace(parameters.only(~components), sources=rest),
        )


def sources_with_lasting_parts(
    parameters: p.Parameters, store: ObservationStore
) -> tuple[int, ...]:
    """Of those that return to their sites."""
    owners = set(parameters.owners[parameters.static].tolist())
    return tuple(
        source
        for source in np.flatnonzero(store.summary.repeats).tolist()
        if owners & {p.PROCESS, source} or parameters.sources[source, p.SITE_VARIANCE]
    )


def _places_of(store: ObservationStore, source: int) -> Rows | None:
    """None if they are too many, or their records too short."""
    unseen = store.summary.counts[source]
    most, places = min(MOST_PLACES, unseen // _SHORTEST_RECORD), None
    areal = list(store.description.sources.values())[source].shape != "point"
    for block in np.argsort(store.areal != areal, kind="stable").tolist():
        rows = store.read(block)
        if len(own := np.flatnonzero(rows.source == source)):
            rows = rows.take(own)
            places = distinct_places(Rows.join([places, rows]) if places else rows)[0]
            unseen -= len(own)
            if len(places) > most or not unseen:
                break
    return places if places and len(places) <= most else None


@dataclass(frozen=True)
class Posterior:
    """Of the effects, given what the terms say of them."""

    prior: Floats
    """S."""
    from_terms: Floats
    """M."""

    @cached_property
    def shrinkage(self) -> Floats:
        """The inverse of A."""
        return np.linalg.inv(self._system)

    @cached_property
    def covariance(self) -> Floats:
        product = self.shrinkage @ self.prior
        return (product + product.T) / 2

    @cached_property
    def precision(self) -> Floats:
        """`Z' inv(K) Z`, for the covariance K of the whole model."""
        product = self.from_terms @ self.shrinkage
        return (product + product.T) / 2

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self._system)[1])

    @cached_property
    def _system(self) -> Floats:
        return np.eye(len(self.prior)) + self.prior @ self.from_terms


def prior_covariance(
    places: Rows, lasting: p.Parameters, unknowns: Unknowns | None = None
) -> tuple[Floats, Floats]:
    """S, and along the first axis its derivatives."""
    left, right = np.tril_indices(len(places))
    covariances = Covariances(lasting, places.centre[0], unknowns=unknowns)
    values, jacobian = covariances.of_pairs(
        places, covariances.records(places), Pairs.listed(left, right)
    )
    pair = np.empty((len(places), len(places)), np.int64)
    pair[left, right] = pair[right, left] = FIRST_PAIR + np.arange(len(left))
    return values[pair], np.take(jacobian[:, : len(unknowns or ())].T.copy(), pair, axis=1)


def _information(precision: Floats, changes: Floats) -> Floats:
    """Half the trace of `Q dS Q dS` for each two derivatives."""
    scaled = (changes.reshape(-1, len(precision)) @ precision).reshape(changes.shape)
    return np.array([scaled.reshape(len(scaled), -1) @ one.T.ravel() for one in scaled]) / 2


@dataclass(frozen=True)
class Integration:
    """One evaluation: `changing` goes to the partitions, and their sums come back here."""

    places: Places
    request: SumsRequest

    @cached_property
    def _unknowns(self) -> tuple[Any, Any]:
        """Of what lasts and of the rest, each with its places in the request's."""
        unknowns = self.request.unknowns
        if unknowns is None:
            return (None, []), (None, [])
        components, sources = self.places.lasting(self.request.parameters)
        lasting, rest = np.zeros_like(unknowns.of_sources), np.ones_like(unknowns.of_sources)
        lasting[:, p.GAIN], lasting[:, p.SITE_VARIANCE] = True, sources
        rest[:, p.SITE_VARIANCE] = ~sources
        return unknowns.part(components, lasting), unknowns.part(~components, rest)

    @property
    def changing(self) -> SumsRequest:
        rest = self.places.split(self.request.parameters)[1]
        return replace(self.request, parameters=rest, unknowns=self._unknowns[1][0])

    def integrate(self, found: PlaceSums) -> tuple[Sums, Floats, Floats]:
        """The sums, but for what `with_changing` adds; the effects' means and covariance."""
        (unknowns, own), _ = self._unknowns
        lasting = self.places.split(self.request.parameters)[0]
        prior, changes = prior_covariance(self.places.rows, lasting, unknowns)
        posterior = Posterior(prior, found.between_places.toarray())
        means = posterior.covariance @ found.at_places
        count, linear = len(self.request.unknowns or ()), 1 + len(self.request.trend)
        by_log_variances, information = np.zeros(count), np.zeros((count, count))
        by_products = np.zeros((linear, linear, count))
        if len(own):
            solved = posterior.shrinkage.T @ found.at_places[:, :linear]
            by_log_variances[own] = np.tensordot(changes, posterior.precision, 2)
            by_products[..., own] = -(solved.T @ changes @ solved).transpose(1, 2, 0)
            information[np.ix_(own, own)] = _information(posterior.precision, changes)
        sums = replace(
            found.sums,
            log_variances=found.sums.log_variances + posterior.log_determinant,
            products=found.sums.products - found.at_places.T @ means,
            by_log_variances=by_log_variances,
            by_products=by_products,
            information=information,
        )
        return sums, means, posterior.covariance

    def with_changing(self, sums: Sums, changing: Sums) -> Sums:
        """The information of what changes is taken as if the effects were known."""
        own = self._unknowns[1][1]
        sums.by_log_variances[own] += changing.by_log_variances
        sums.by_products[..., own] += changing.by_products
        sums.information[np.ix_(own, own)] += changing.information
        return sums


@dataclass(frozen=True)
class LastingEvidence:
    """What all of a store's observations say of the effects. A tile's own few would say less."""

    places: Places
    between_places: Any
    """M, sparse."""
    at_places: Floats
    """m, for the residual and the design."""
    store_identity: str
