"""The `scalefuse` command."""

import atexit
import gc
import sys
from typing import Annotated

import typer

import scalefuse
from scalefuse.cli.advise import advise
from scalefuse.cli.downscale import downscale
from scalefuse.cli.eof import eof
from scalefuse.cli.export import export
from scalefuse.cli.fusion import demo, fit, ingest, predict, run
from scalefuse.cli.init import init
from scalefuse.cli.inspect import inspect
from scalefuse.cli.report import report
from scalefuse.cli.simulate import simulate
from scalefuse.cli.upscale import upscale
from scalefuse.cli.validate import validate
from scalefuse.errors import InputError

app = typer.Typer(
    help="Fuse stations and satellite footprints, and predict at any scale with uncertainty.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 120, "help_option_names": ["-h", "--help"]},
)
for _command in (
    demo, init, inspect, run, ingest, fit, predict, simulate, validate, report, export,
    upscale, eof, downscale, advise,
):  # fmt: skip
    # The list of commands would cut a summary short at the terminal's edge.
    app.command(short_help=str(_command.__doc__).splitlines()[0])(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"scalefuse {scalefuse.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    from scalefuse.progress import show_progress

    show_progress()


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends in one message and exit status 2."""
    # Sweeping the libraries' objects takes half a second as they load, and again at exit.
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="scalefuse")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
