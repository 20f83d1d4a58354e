"""What a period says of the lasting effects. In the order of time, that of periods adds up."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.fusion.effects.posterior import Posterior, probes_of
from scalefuse.fusion.factor.place_sums import sum_places
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.likelihood.evaluation import Likelihood
from scalefuse.fusion.likelihood.lasting import Lasting, Shares
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.neighbors.partition import Partition
from scalefuse.fusion.rows.places import PlaceIndex
from scalefuse.store.records import recorded


@recorded("Evidence")
@dataclass(frozen=True, eq=False)
class Evidence:
    """`Z'QZ` as compressed rows, and `Z'QY`."""

    starts: Ints
    columns: Ints
    values: Floats
    at_places: Floats

    @classmethod
    def of(cls, between_places: Any, at_places: Floats) -> Self:
        matrix = between_places.tocsr()
        return cls(matrix.indptr, matrix.indices, matrix.data, at_places)

    @classmethod
    def none(cls, places: int, request: SumsRequest) -> Self:
        starts, columns = np.zeros(places + 1, np.int32), np.empty(0, np.int32)
        return cls(starts, columns, np.empty(0), np.zeros((places, 1 + len(request.trend))))

    @property
    def between_places(self) -> Any:
        from scipy import sparse

        return sparse.csr_array(
            (self.values, self.columns, self.starts), (len(self.at_places),) * 2
        )

    def __add__(self, other: Self) -> Self:
        return self.of(self.between_places + other.between_places, self.at_places + other.at_places)

    def renumbered(self, numbers: Ints, places: int) -> Self:
        """For a table of more places, in which its own have these `numbers`."""
        from scipy import sparse

        own = np.arange(len(numbers))
        moved = sparse.csr_array((np.ones(len(own)), (numbers, own)), (places, len(own)))
        return self.of(moved @ self.between_places @ moved.T, moved @ self.at_places)

    def posterior(self, lasting: Lasting, parameters: Parameters, probes: int) -> Posterior:
        prior, places = lasting.prior(parameters)[0], lasting.places
        return Posterior(places, prior, self.between_places, probes_of(places, probes))


def evidence_of(
    likelihood: Likelihood, request: SumsRequest, start: float, stop: float = np.inf
) -> Evidence:
    """Of the terms whose own rows lie from one day up to another."""
    assert likelihood.lasting is not None
    places = likelihood.lasting.places
    return likelihood.total(_of_terms, Shares(places, request).changing, places.index, start, stop)


def _of_terms(
    partition: Partition, request: SumsRequest, places: PlaceIndex, start: float, stop: float
) -> Evidence:
    days = partition.rows.days[partition.members[:, -1]]
    if not (chosen := (days >= start) & (days < stop)).any():
        return Evidence.none(len(places), request)
    if not chosen.all():
        partition = replace(partition, members=partition.members[chosen])
    found = sum_places(partition, request, places)
    return Evidence.of(found.between_places, found.at_places)


@dataclass(frozen=True, kw_only=True)
class WindowPlanner(Planner):
    """For the last days of a record, with the places of all of it."""

    effects: Lasting | None

    def lasting(self, parameters: Parameters) -> Lasting | None:
        return self.effects


@dataclass(frozen=True, kw_only=True)
class Continued(Likelihood):
    """Of a window, whose effects also know the days before the `cut`."""

    settled: Evidence
    cut: float

    def posterior(self, request: SumsRequest, probes: int) -> tuple[Posterior, Floats]:
        assert self.lasting is not None
        found = self.settled + evidence_of(self, request, self.cut)
        return found.posterior(self.lasting, request.parameters, probes), found.at_places
