"""What the methods' commands check before they work, and print after."""

from typing import Any

import typer

from scalefuse.errors import InputError
from scalefuse.targets.files import format_of


def check_outputs(outputs: list[str | None], plot: str | None, inputs: list[str | None]) -> None:
    """Before any work: no output may replace an input, and each needs a known format."""
    from scalefuse.figures import figure_format
    from scalefuse.location import Location
    from scalefuse.readers.base.detect import split_name

    given = [Location.of(split_name(str(path))[0]) for path in inputs if path]
    for path in filter(None, [*outputs, plot]):
        if any(map(Location.of(path).holds, given)):
            raise InputError(
                f"{Location.of(path)} is an input or holds one, and would be lost. Name another."
            )
        (figure_format if path == plot else format_of)(path)


def print_scores(scores: Any, *, to_error: bool) -> None:
    typer.echo(scores.to_string(index=False, float_format="{:.4g}".format), err=to_error)
