"""Numbers in unlike units are never fused as they are."""

from scalefuse.errors import InputError, naming
from scalefuse.fusion.ingest.amounts import are_amounts
from scalefuse.fusion.model.spec import Setup
from scalefuse.quantities.kinds import refuse_directions
from scalefuse.quantities.units import SAME, conversion, require_alike
from scalefuse.readers.base.amounts import days_of_rate
from scalefuse.store.archive import Segment
from scalefuse.store.description import Description

_PER = {1: "s", 60: "min", 3600: "h", 86_400: "day"}


def check_units(setup: Setup, segments: list[Segment], stored: Description | None = None) -> None:
    """A source agrees with its `stored` rows, and unless a bias takes up the rest, with the job."""
    variable = setup.variable
    wanted, owner = variable.units, "variable.units is"
    by_bias = sorted(enumerate(setup.sources.items()), key=lambda s: bool(s[1][1].additive_bias))
    for number, (name, source) in by_bias:
        own = [segment for segment in segments if segment.source == number and segment.rows]
        if not own:
            continue
        stated = [
            stored.sources[name].units if stored else None,
            *(segment.units for segment in own),
        ]
        units = next(filter(None, stated), None)
        with naming(f"sources.{name}"):
            require_alike(stated)
            refuse_directions(variable.name, units or variable.units, own[0].extremes)
            if units is None or source.multiplicative_bias or source.is_in_percent:
                continue
            # Among amounts, a rate is turned into one by its own unit of time.
            days = days_of_rate("", units) if are_amounts(setup, segments) else None
            goal = f"{wanted}/{_PER[round(days * 86_400)]}" if wanted and days else wanted
            factor, offset = conversion(units, goal or units) or SAME
            is_shift = factor == 1 or variable.transform == "log"
            if (factor, offset) != SAME and not (source.additive_bias and is_shift):
                raise InputError(
                    f"its values are in {units!r}, but {owner} {wanted!r}. Set to_units = "
                    f"{goal!r} for this source, and they are converted."
                )
        if wanted is None:
            wanted, owner = units, f"those of {name} are in"
