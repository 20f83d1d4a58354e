"""Supports: sets of weighted nodes. Every method works on these, whatever the shape."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Array, Floats, Ints, Times
from scalefuse.geometry.crs import positions

_MOST_TIME_NODES = 32
_TIME_NODES_WITHOUT_STEP = 8


def offsets_of(counts: Ints) -> Ints:
    """Where each run starts, then where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def count_within(counts: Ints) -> Ints:
    """0, 1, ... within each run."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts)


def members_of(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Offsets of the chosen runs laid end to end, and where their members are now."""
    counts = offsets[rows + 1] - offsets[rows]
    starts = offsets_of(counts)
    return starts, np.repeat(offsets[rows] - starts[:-1], counts) + np.arange(starts[-1])


def count_steps(duration: Array, step: np.timedelta64 | None) -> Ints:
    """Of each span; without a step, as many instants as stand for it."""
    if step is None:
        return np.where(duration > np.timedelta64(0, "ns"), _TIME_NODES_WITHOUT_STEP, 1)
    return np.maximum(np.rint(duration / step).astype(np.int64), 1)


def spread_over(duration: Array, counts: Ints, step: np.timedelta64 | None) -> tuple[Ints, Array]:
    """So many times evenly over each span: whose each is, and how long after its start."""
    owner = np.repeat(np.arange(len(counts)), counts)
    delay = duration[owner] * ((count_within(counts) + 0.5) / counts[owner])
    if step is not None:
        delay = np.where(counts[owner] > 1, delay - delay % step, np.timedelta64(0, "ns"))
    return owner, delay


@dataclass(frozen=True)
class Supports:
    """Support i owns nodes `offsets[i]:offsets[i + 1]`, whose weights sum to 1.

    A node stands for a sub-cell of `cell_width` by `cell_height`, in units of `crs`.
    """

    crs: str
    offsets: Ints
    x: Floats
    y: Floats
    weight: Floats
    cell_width: Floats
    cell_height: Floats
    time: Times | None = None

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    def positions(self, domain_crs: str) -> Floats:
        """Metres, shape (nodes, 3)."""
        return positions(self.x, self.y, self.crs, domain_crs)

    def average(self, at_nodes: Floats) -> Floats:
        """The weighted mean over each support, along the first axis."""
        weight = self.weight.reshape(-1, *[1] * (at_nodes.ndim - 1))
        return np.add.reduceat(at_nodes * weight, self.offsets[:-1], axis=0)

    def take(self, rows: Ints) -> Self:
        return self._with_nodes(*members_of(self.offsets, rows))

    def at_times(
        self, time: Times, duration: Array | None = None, step: np.timedelta64 | None = None
    ) -> Self:
        """Place each support at its time, or spread it over the `duration` that starts then.

        A span has a node at every `step`, or at evenly spaced ones if there are very many.
        """
        if duration is None or not duration.any():
            return replace(self, time=np.repeat(time, self.counts))
        layers = np.minimum(count_steps(duration, step), _MOST_TIME_NODES)
        owner, delay = spread_over(duration, layers, step)
        stacked = self.take(owner)
        return replace(
            stacked,
            offsets=offsets_of(self.counts * layers),
            weight=stacked.weight / np.repeat(layers[owner], stacked.counts),
            time=np.repeat(time[owner] + delay, stacked.counts),
        )

    def _with_nodes(self, offsets: Ints, nodes: Ints) -> Self:
        names = ("x", "y", "weight", "cell_width", "cell_height")
        time = None if self.time is None else self.time[nodes]
        return replace(
            self, offsets=offsets, time=time, **{n: getattr(self, n)[nodes] for n in names}
        )
