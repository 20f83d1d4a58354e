"""The offsets of a network's sites, integrated out of the likelihood exactly.

An offset ties a site's whole record together, which no small set of neighbours can express: each
term would learn it anew, and count it as new evidence. So for sources with few sites, the
Vecchia terms are taken given the offsets, as further columns of the design, and the offsets are
integrated out of the sums by Woodbury's identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.likelihood.few_sites import sites_if_few
from scalefuse.fusion.likelihood.sums import Sums, SumsRequest
from scalefuse.fusion.model.parameters import SITE_VARIANCE, Parameters
from scalefuse.store.observations import ObservationStore

_MOST_SITES = 300
_MOST_PRODUCTS = 2_000_000
"""Every block sends back sums for each pair of sites."""


@dataclass(frozen=True)
class OffsetEstimates:
    """What all observations say of the offsets. A tile's own few would say less, and unevenly."""

    offsets: "SiteOffsets"
    values: Floats
    information: Floats
    """Of the linear parameters and then the offsets, with their prior."""


@dataclass(frozen=True)
class SiteOffsets:
    sites: Ints
    sources: Ints
    """Of each site."""

    @classmethod
    def of(cls, store: ObservationStore, candidates: Sequence[int]) -> Self:
        """As many of these sources as have room, those with the fewest sites first."""
        known = {s: own.sites for s in candidates if (own := sites_if_few(store, s))}
        sites, sources = np.empty(0, np.int64), np.empty(0, np.int64)
        room = min(_MOST_SITES, np.sqrt(_MOST_PRODUCTS / len(store.blocks)))
        for source, own_sites in sorted(known.items(), key=lambda item: len(item[1])):
            if len(sites) + len(own_sites) <= room:
                sites = np.append(sites, own_sites)
                sources = np.append(sources, np.full(len(own_sites), source))
        return cls(sites, sources)

    def covers(self, store: ObservationStore) -> bool:
        """Whether these are just the sites that their sources have in the store."""
        return all(
            (known := sites_if_few(store, source))
            and np.array_equal(known.sites, self.sites[self.sources == source])
            for source in np.unique(self.sources).tolist()
        )

    def without_variances(self, parameters: Parameters) -> Parameters:
        sources = parameters.sources.copy()
        sources[self.sources, SITE_VARIANCE] = 0
        return replace(parameters, sources=sources)

    def given(self, request: SumsRequest, values: Floats | None = None) -> SumsRequest:
        """The same model with these offsets in the design rather than in the covariance."""
        values = np.zeros(len(self.sites)) if values is None else values
        trend = replace(request.trend, sites=self.sites, offsets=values)
        return replace(request, parameters=self.without_variances(request.parameters), trend=trend)

    def estimate(self, sums: Sums, request: SumsRequest) -> OffsetEstimates:
        """From the sums of `given(request)`, whose linear parameters are at their best."""
        variances = request.parameters.sources[self.sources, SITE_VARIANCE]
        linear = len(request.trend)
        real = np.flatnonzero(variances > 0)
        kept = 1 + np.concatenate([np.arange(linear), linear + real])
        information = sums.products[np.ix_(kept, kept)] + np.diag(
            np.pad(1 / variances[real], (linear, 0))
        )
        values = np.linalg.solve(information[linear:, linear:], sums.products[kept[linear:], 0])
        return OffsetEstimates(
            SiteOffsets(self.sites[real], self.sources[real]), values, information
        )

    def integrate(self, sums: Sums, request: SumsRequest) -> Sums:
        """From the sums of `given(request)` to those of the request itself."""
        linear, count, products = 1 + len(request.trend), len(self.sites), sums.products
        offsets = slice(linear, linear + count)
        deviation = np.sqrt(request.parameters.sources[self.sources, SITE_VARIANCE])
        scale = np.outer(deviation, deviation)
        precision = np.eye(count) + scale * np.nan_to_num(products[offsets, offsets])
        posterior = scale * np.linalg.pinv(precision, rcond=0, hermitian=True)
        # Each column, less the offsets that best explain it.
        adjusted = np.eye(len(products))
        adjusted[offsets] -= posterior @ products[offsets]
        marginal = products @ adjusted
        inner = adjusted[: offsets.stop, : offsets.stop]
        by_products = (inner.T @ sums.by_products.transpose(2, 0, 1) @ inner).transpose(1, 2, 0)
        by_log_variances = sums.by_log_variances + np.tensordot(
            posterior, sums.by_products[offsets, offsets], 2
        )

        information = sums.information.copy()
        if request.unknowns is not None:
            places = request.unknowns.source_columns[self.sources, SITE_VARIANCE]
            groups = {
                place: linear + np.flatnonzero(places == place)
                for place in places[places >= 0].tolist()
            }
            for place, own in groups.items():
                by_log_variances[place] = marginal[own, own].sum()
                by_products[..., place] = (
                    -marginal[: offsets.stop, own] @ marginal[own, : offsets.stop]
                )
            for place, own in groups.items():
                information[place] = information[:, place] = -by_products[own, own].sum(axis=0) / 2
        kept = np.delete(np.arange(len(products)), offsets)
        return Sums(
            sums.terms,
            sums.log_variances + float(np.linalg.slogdet(precision)[1]),
            marginal[np.ix_(kept, kept)],
            by_log_variances,
            by_products[:linear, :linear],
            information,
            sums.least_pivot,
        )
