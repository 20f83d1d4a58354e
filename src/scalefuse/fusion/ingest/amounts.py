"""Amounts, such as rain, are stored for each time step: short readings add, and long ones divide.

Until a step's readings have all met, each row holds their mean and count, and three more columns.
"""

import numpy as np
import pandas as pd

from scalefuse.arrays import Bools, Floats, Ints
from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Setup
from scalefuse.geometry.units import NANOSECONDS_PER_DAY
from scalefuse.readers.base.amounts import days_of_rate, over_time_of
from scalefuse.store.archive import Segment
from scalefuse.store.columns import Columns

COVERED, PACE, FIRST = "covered", "pace", "first moment"
"""The readings' stated lengths, summed. Without those, the time between readings, and one's own."""
_LEAST_COVERED = 0.9
INCOMPLETE = f"their step's total lacks more than {1 - _LEAST_COVERED:.0%} of its time"
_MINUTE = 60 * 10**9


def are_amounts(setup: Setup, segments: list[Segment]) -> bool:
    """As the job says; else as the variable's name and units do, or any source's."""
    variable = setup.variable
    said = variable.over_time or over_time_of(variable.name, variable.units)
    if said in ("sum", "mean"):
        return said == "sum"
    return any(segment.over_time == "sum" for segment in segments if segment.rows)


def check_means(
    setup: Setup, segments: list[Segment], source: int, spans: Ints, merged: bool
) -> None:
    """Stop where amounts would be taken for means. `spans` has the shortest and the longest."""
    step = setup.domain.time_step
    longest = spans.min() if step is None else step.astype(np.int64)
    if setup.variable.over_time or not (merged or spans.max() > 1.2 * longest):
        return
    name = list(setup.sources)[source]
    if are_amounts(setup, segments):
        raise InputError(
            f"sources.{name}: its values are totals over periods of different lengths. Set "
            'domain.step, such as "1 d", and the results are amounts for each step.'
        )
    if any(segment.over_time == "open" for segment in segments if segment.source == source):
        raise InputError(
            f"sources.{name}: its values are not for one time step each, and have no units that "
            'say whether they are totals or rates. Set variable.over_time = "sum" or "mean".'
        )


def step_of(setup: Setup) -> int:
    assert setup.domain.time_step is not None
    return int(setup.domain.time_step.astype(np.int64))


def with_lengths(columns: Columns, segment: Segment, setup: Setup) -> Columns:
    """For all readings of a segment. A rate becomes the amount that it gives in a step."""
    duration, moment = columns["duration"], (columns["moment"] + _MINUTE // 2) // _MINUTE * _MINUTE
    step = step_of(setup)
    if segment.over_time == "mean":
        is_converted = list(setup.sources.values())[segment.source].scale != 1
        days = None if is_converted else days_of_rate(segment.variable, segment.units)
        value = columns["value"] * (step / NANOSECONDS_PER_DAY / days if days else 1)
        whole = np.full(len(value), step)
        return columns | {"value": value, COVERED: whole / 1, PACE: whole, FIRST: 0 * whole}
    return columns | {
        "duration": np.where(duration > step, duration, 0),
        COVERED: duration / 1,
        PACE: _usual_gaps(columns["site"], moment, step),
        FIRST: moment,
    }


def _usual_gaps(site: Ints, moment: Ints, step: int) -> Ints:
    """Between the readings of each one's site, if it has several a step; else the step."""
    distinct = pd.DataFrame({"site": site, "moment": moment}).drop_duplicates()
    distinct = distinct.sort_values("moment")
    gaps = distinct.groupby("site")["moment"].diff().groupby(distinct["site"])
    usual = gaps.quantile(0.5, interpolation="lower").reindex(site).to_numpy()
    return np.where(usual <= step / 2, usual, step).astype(np.int64)


def merged_lengths(columns: Columns, starts: Ints) -> Columns:
    """For the runs of rows that begin there."""
    first = np.minimum.reduceat(columns[FIRST], starts)
    later = columns[FIRST] - np.repeat(first, np.diff(starts, append=len(columns[FIRST])))
    return {
        COVERED: np.add.reduceat(columns[COVERED], starts),
        PACE: np.gcd.reduceat(np.gcd(columns[PACE], later), starts),
        FIRST: first,
    }


def per_step(columns: Columns, step: int) -> tuple[Floats, Bools]:
    """The amounts, scaled up for small gaps; and whether enough of the step was measured."""
    count = columns["values"]
    covered = np.where(columns[COVERED] > 0, columns[COVERED], count * (columns[PACE] / 1))
    return columns["value"] * (count * (step / covered)), covered >= _LEAST_COVERED * step
