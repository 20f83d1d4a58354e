"""A store as the Gaussian engine sees it: on the model's scale, and with working values."""

from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from scalefuse.arrays import Array, Floats
from scalefuse.cluster.cache import remembered
from scalefuse.cluster.runner import Runner
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.rows.working import AS_READ, Working
from scalefuse.store.observations import ObservationStore
from scalefuse.store.rows import Rows
from scalefuse.store.summary import Summary
from scalefuse.store.versions import fingerprint


@dataclass(frozen=True, eq=False, kw_only=True)
class Reworked(ObservationStore):
    whole: ObservationStore
    transform: Transform | None
    """None keeps the scale of the `whole`."""
    working: Working

    @classmethod
    def of(cls, store: ObservationStore, working: Working, scale: Transform | None = None) -> Self:
        """It keeps the store's summary, as the variances of working values are no source's own."""
        inherited = {field.name: getattr(store, field.name) for field in fields(ObservationStore)}
        if isinstance(store, Reworked):
            scale, store = scale or store.transform, store.whole
        inherited["identity"] = fingerprint(store.identity, working.digest, scale and scale.name)
        return cls(**inherited, whole=store, transform=scale, working=working)

    def summarised(self, runner: Runner) -> Self:
        return replace(self, summary=reduce(add, runner.each(_summarise, self.blocks, self)))

    def read(self, block: int) -> Rows:
        """Only the two columns that change are kept, or they would push the `whole` out."""
        rows = self.whole.read(block)
        latent, variance = remembered((self.identity, "rows", block), lambda: self._columns(rows))
        return replace(rows, latent=latent, error_variance=variance)

    def site_names(self, block: int) -> Array:
        return self.whole.site_names(block)

    def _columns(self, rows: Rows) -> Floats:
        if self.transform:
            rows = replace(rows, latent=on_scale(rows, self.transform))
        rows = self.working.put_into(rows)
        return np.array([rows.latent, rows.error_variance])


def span_of_censored(store: ObservationStore) -> tuple[float, float]:
    return (store.working if isinstance(store, Reworked) else AS_READ).span


def on_scale(rows: Rows, transform: Transform) -> Floats:
    """What arrives after a fit may stray beyond the transform that the fit chose."""
    return transform.to_latent(np.clip(rows.value, *transform.domain))


def _summarise(block: int, store: ObservationStore) -> Summary:
    return Summary.of(store.read(block), len(store.summary.counts))
