"""Observations or targets, ready for the kernels."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.geometry.supports import members_of, offsets_of

KEY_BITS = 60
MILLISECONDS_PER_DAY = 86_400_000
NODE_COLUMNS = ("x", "y", "z", "day", "weight")
# Of a node, and of a row's centre.
SPACE, SPACE_TIME = slice(3), slice(4)
HEIGHT, DAY, WEIGHT = (NODE_COLUMNS.index(name) for name in ("z", "day", "weight"))


@dataclass(frozen=True)
class Rows:
    """A row per support, and its nodes."""

    key: Ints
    """A hash of place and time, made distinct: a random order that no row order can change."""
    source: Ints
    site: Ints
    """A hash of the source and the sensor's name or, without one, its place."""
    time: Ints
    """Nanoseconds since 1970; 0 in a purely spatial job."""
    x: Floats
    y: Floats
    """The footprint's centre in the domain's CRS; longitude and latitude on the sphere."""
    size: Floats
    """The footprint's width in metres; 0 for a point."""
    value: Floats
    latent: Floats
    side: Floats
    """-1 for a reading such as "<0.5", whose `value` is the limit; 1 for ">20"; else 0."""
    error_variance: Floats
    """The row's own, beside its source's."""
    centre: Floats
    """The mean of the nodes: three coordinates in metres, and days since 1970."""
    terms: Floats
    """The mean terms, averaged over the nodes."""
    moments: Floats
    """For each of the job's terms the share without a value, which counts as 0 in the means; then
    their mean squares, and their mean cubes. Only where the fit learns the effects."""
    offsets: Ints
    nodes: Floats
    """`NODE_COLUMNS`, then the mixing terms."""

    def __len__(self) -> int:
        return len(self.key)

    @property
    def nbytes(self) -> int:
        return sum(getattr(self, field.name).nbytes for field in fields(self))

    @property
    def identity(self) -> tuple[int, ...]:
        """Of all that a covariance takes from them; within one process."""
        arrays = self.source, self.site, self.error_variance, self.terms, self.moments
        return tuple(hash(array.tobytes()) for array in (*arrays, self.offsets, self.nodes))

    @property
    def names(self) -> Ints:
        """Each row's own hash, throughout a store."""
        return self.key ^ self.site

    @property
    def gaps(self) -> Floats:
        return self.moments[:, : self.moments.shape[1] // 3]

    @property
    def node_counts(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def places(self) -> Floats:
        """The centres, in metres."""
        return self.centre[:, SPACE]

    @property
    def days(self) -> Floats:
        return self.centre[:, DAY]

    @property
    def first_days(self) -> Floats:
        """A support's nodes run from its first time to its last."""
        return self.nodes[self.offsets[:-1], DAY]

    @property
    def last_days(self) -> Floats:
        return self.nodes[self.offsets[1:] - 1, DAY]

    @property
    def node_centres(self) -> Floats:
        """Each node's place and day."""
        return self.nodes[:, SPACE_TIME]

    @property
    def node_weights(self) -> Floats:
        return self.nodes[:, WEIGHT]

    @property
    def node_terms(self) -> Floats:
        """The mixing terms at each node."""
        return self.nodes[:, len(NODE_COLUMNS) :]

    @property
    def mixing_terms(self) -> Floats:
        """Averaged over each row's nodes."""
        weighted = self.node_terms * self.node_weights[:, None]
        return np.add.reduceat(weighted, self.offsets[:-1], axis=0)

    def as_points(self) -> Self:
        """Each with one node, at its centre."""
        nodes = np.column_stack([self.centre, np.ones(len(self)), self.mixing_terms])
        return replace(self, nodes=nodes, offsets=np.arange(len(self) + 1))

    def take(self, rows: Ints) -> Self:
        offsets, nodes = members_of(self.offsets, rows)
        per_row = {name: getattr(self, name).take(rows, axis=0) for name in _PER_ROW}
        return type(self)(offsets=offsets, nodes=self.nodes.take(nodes, axis=0), **per_row)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        joined = {n: np.concatenate([getattr(p, n) for p in parts]) for n in (*_PER_ROW, "nodes")}
        return cls(offsets=offsets_of(np.concatenate([p.node_counts for p in parts])), **joined)


_PER_ROW = [field.name for field in fields(Rows) if field.name not in ("offsets", "nodes")]
