"""The options and outputs that `upscale` and `eof` share."""

from typing import Annotated, Any

import typer

from scalefuse.cli.reading import text_option
from scalefuse.errors import InputError

NetworkTable = Annotated[
    str, typer.Argument(metavar="TABLE", help="Readings: a long or wide table, or an ISMN zip.")
]
Step = Annotated[str | None, text_option("DURATION", 'Average each sensor over steps: "1 d".')]
Plot = Annotated[str | None, text_option("FILE", "Also draw the result (.png, .svg, .pdf).")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]


def parse_bounds(text: str) -> tuple[float, float, float, float]:
    try:
        west, south, east, north = map(float, text.replace("\N{MINUS SIGN}", "-").split(","))
    except ValueError:
        raise InputError(f"--bounds {text!r}: give four numbers, X0,Y0,X1,Y1.") from None
    return west, south, east, north


def check_outputs(outputs: list[str | None], plot: str | None, inputs: list[str | None]) -> None:
    """Before any work: no output may replace an input, and a plot needs a known format."""
    from pathlib import Path

    given = {Path(path).expanduser().resolve() for path in inputs if path}
    for path in filter(None, [*outputs, plot]):
        if Path(path).expanduser().resolve() in given:
            raise InputError(f"{path} is an input and would be lost. Choose another output.")
    if plot:
        from scalefuse.geostat.figures import figure_format

        figure_format(plot)


def write_csv(frame: Any, out: str) -> None:
    from scalefuse.store.csv import csv_text, write_table

    if out == "-":
        print(csv_text(frame), end="")
    else:
        write_table(frame, out)


def print_scores(scores: Any, *, to_error: bool) -> None:
    typer.echo(scores.to_string(index=False, float_format="{:.4g}".format), err=to_error)
