"""The distance by which neighbours are chosen: space and time, each scaled by its range."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalefuse.arrays import Floats
from scalefuse.fusion.model import parameters as p
from scalefuse.store.records import recorded
from scalefuse.store.summary import Summary

_STEPS_PER_DOUBLING = 2
_ANISOTROPY_STEP = 0.2
_SLOWEST = 2.0**-30


@recorded("Metric")
@dataclass(frozen=True)
class Metric:
    """Rounded coarsely, so that like parameters give the very same neighbours."""

    speed: float
    """The metres that count as much as one day."""
    stretch: float = 0.0
    shear: float = 0.0

    @classmethod
    def of(cls, parameters: p.Parameters, summary: Summary, *, space_only: bool = False) -> Self:
        """Components count by how fast they make values differ; a static one sets no speed."""
        table = parameters.components
        mixing_terms = max(table.shape[1] - p.MIXING - 1, 0)
        typical = summary.mean[len(summary.mean) - mixing_terms :]
        variance = table[:, p.VARIANCE] * parameters.mixing_weights(typical) ** 2
        in_space, in_time = variance / table[:, p.RANGE], variance / table[:, p.TIME_RANGE]
        shape = in_space @ table[:, [p.STRETCH, p.SHEAR]] / in_space.sum()
        stretch, shear = (np.rint(shape / _ANISOTROPY_STEP) * _ANISOTROPY_STEP + 0.0).tolist()
        if space_only or summary.has_one_time or not in_time.any():
            return cls(cls.in_space(summary).speed, stretch, shear)
        moving = in_time > 0
        weights = np.sqrt(in_time * in_space)[moving]
        doublings = np.average(
            np.log2((table[:, p.RANGE] / table[:, p.TIME_RANGE])[moving]), weights=weights
        )
        return cls(1.0, stretch, shear).with_speed(2**doublings)

    @classmethod
    def in_space(cls, summary: Summary) -> Self:
        """Time only breaks ties, in favour of the nearest days."""
        return cls(float(_SLOWEST * max(summary.sides.max(), 1) / max(summary.days, 1)))

    def scale(self, centres: Floats) -> Floats:
        (xx, xy), (_, yy) = p.plane_transform(self.stretch, self.shear)
        scaled = centres * [xx, yy, 1, self.speed]
        scaled[:, 0] += xy * centres[:, 1]
        return scaled

    def scale_boxes(self, boxes: Floats) -> Floats:
        """Boxes that enclose the scaled ones."""
        low, high = boxes[:, :4].copy(), boxes[:, 4:].copy()
        if self.shear < 0:
            low[:, 1], high[:, 1] = boxes[:, 5], boxes[:, 1]
        low, high = self.scale(low), self.scale(high)
        return np.hstack([np.minimum(low, high), np.maximum(low, high)])

    def with_speed(self, speed: float) -> Self:
        steps = np.rint(np.log2(speed) * _STEPS_PER_DOUBLING)
        return replace(self, speed=float(2 ** (steps / _STEPS_PER_DOUBLING)))

    def steps_from(self, other: Self) -> int:
        changes = [
            np.log2(self.speed / other.speed) * _STEPS_PER_DOUBLING,
            (self.stretch - other.stretch) / _ANISOTROPY_STEP,
            (self.shear - other.shear) / _ANISOTROPY_STEP,
        ]
        return round(max(map(abs, changes)))
