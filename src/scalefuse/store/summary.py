"""What is known of a set of observations without reading them. Summaries of blocks add up."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from scalefuse.arrays import Floats, Ints
from scalefuse.store.records import recorded
from scalefuse.store.rows import DAY, HEIGHT, SPACE, Rows


@recorded("Summary")
@dataclass(frozen=True)
class Summary:
    counts: Ints
    """Observations per source."""
    repeats: Ints
    """Per source, the observations whose site was also seen at another time."""
    error_variances: Floats
    """Per source, the sum of the rows' own."""
    nodes: Ints
    period: Ints
    """The first and last time, in nanoseconds."""
    bounds: Floats
    """Of the footprints' centres, in the domain's CRS."""
    box: Floats
    """Lower and upper corner of the rows' `centre`."""
    mean: Floats
    """Of the mean terms, the latent value and the mixing terms, in that order."""
    scatter: Floats
    """Their summed products about that mean."""

    @classmethod
    def of(cls, rows: Rows, sources: int) -> Self:
        columns = np.column_stack([rows.terms, rows.latent, rows.mixing_terms])
        centred = columns - columns.mean(axis=0)
        _, first, site = np.unique(rows.site, return_index=True, return_inverse=True)
        return cls(
            counts=np.bincount(rows.source, minlength=sources),
            repeats=np.bincount(
                rows.source[rows.time != rows.time[first][site]], minlength=sources
            ),
            error_variances=np.bincount(rows.source, rows.error_variance, sources).astype(float),
            nodes=np.array(len(rows.nodes)),
            period=np.array([rows.time.min(), rows.time.max()]),
            bounds=np.array([rows.x.min(), rows.y.min(), rows.x.max(), rows.y.max()]),
            box=np.concatenate([rows.centre.min(axis=0), rows.centre.max(axis=0)]),
            mean=columns.mean(axis=0),
            scatter=centred.T @ centred,
        )

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def low(self) -> Floats:
        """The box's lower corner: three coordinates in metres, and the day."""
        return self.box[: DAY + 1]

    @property
    def high(self) -> Floats:
        return self.box[DAY + 1 :]

    @property
    def sides(self) -> Floats:
        """The box's three sides in space."""
        return (self.high - self.low)[SPACE]

    @property
    def days(self) -> float:
        """From the first row's centre to the last's."""
        return float(self.high[DAY] - self.low[DAY])

    @property
    def has_one_time(self) -> bool:
        return self.days == 0

    @property
    def is_on_a_plane(self) -> bool:
        return not (self.low[HEIGHT] or self.high[HEIGHT])

    def __add__(self, other: Self) -> Self:
        share, shift = other.count / (self.count + other.count), other.mean - self.mean
        return type(self)(
            counts=self.counts + other.counts,
            repeats=self.repeats + other.repeats,
            error_variances=self.error_variances + other.error_variances,
            nodes=self.nodes + other.nodes,
            period=_enclosing(self.period, other.period),
            bounds=_enclosing(self.bounds, other.bounds),
            box=_enclosing(self.box, other.box),
            mean=self.mean + share * shift,
            scatter=self.scatter + other.scatter + self.count * share * np.outer(shift, shift),
        )

    def to_json(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in asdict(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: np.array(value) for name, value in stored.items()})


def _enclosing(one: Any, other: Any) -> Any:
    half = len(one) // 2
    return np.concatenate([np.minimum(one, other)[:half], np.maximum(one, other)[half:]])
