"""Numbers in unlike units are never fused as they are."""

from scalefuse.errors import InputError, naming
from scalefuse.fusion.model.spec import Setup
from scalefuse.quantities.kinds import refuse_directions
from scalefuse.quantities.units import SAME, conversion, require_alike
from scalefuse.store.archive import Segment
from scalefuse.store.description import Description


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
            factor, offset = conversion(units, wanted or units) or SAME
            is_shift = factor == 1 or variable.transform == "log"
            if (factor, offset) != SAME and not (source.additive_bias and is_shift):
                raise InputError(
                    f"its values are in {units!r}, but {owner} {wanted!r}. Set to_units = "
                    f"{wanted!r} for this source, and they are converted."
                )
        if wanted is None:
            wanted, owner = units, f"those of {name} are in"
