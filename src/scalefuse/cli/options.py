"""Options that several commands share."""

from typing import Annotated

import typer

Workers = Annotated[
    int | None, typer.Option(min=1, help="Local Dask workers.", show_default="all cores")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask scheduler.")
]
Crs = Annotated[
    str | None,
    typer.Option(help='Coordinate system of x and y, such as EPSG:32614, or "local" for metres.'),
]
JobFile = Annotated[str, typer.Argument(metavar="JOB", help="The job file (TOML).")]
OutFolder = Annotated[str, typer.Option(metavar="DIR", help="The folder, or URL, of the results.")]
Append = Annotated[
    bool,
    typer.Option(
        "--append", help="Take in what is new or revised, and keep the model and earlier layers."
    ),
]
Reread = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="DAYS",
        help="With --append: in the last DAYS stored days, keep only what the files now hold.",
    ),
]
DropDays = Annotated[
    bool,
    typer.Option(
        "--drop-days", help="Let stored observations go that the source files no longer hold."
    ),
]
Fresh = Annotated[
    bool, typer.Option("--fresh", help="Do every step again, even one that is up to date.")
]
