"""The `scalefuse` command."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from scalefuse.errors import InputError

_COMMANDS = {
    "demo": "fusion", "init": "init", "inspect": "inspect", "run": "fusion", "ingest": "fusion",
    "fit": "fusion", "predict": "fusion", "simulate": "simulate", "validate": "validate",
    "report": "report", "export": "export", "upscale": "upscale", "eof": "eof",
    "downscale": "downscale", "advise": "advise",
}  # fmt: skip

app = typer.Typer(
    help="Fuse stations and satellite footprints, and predict at any scale with uncertainty.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name, _module in _COMMANDS.items():
    if find_spec(f"scalefuse.cli.{_module}"):
        app.command(_name)(getattr(import_module(f"scalefuse.cli.{_module}"), _name))


@app.callback()
def _before_any_command() -> None:
    from scalefuse.progress import show_progress

    show_progress()


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends in one message and exit status 2."""
    try:
        app(arguments, prog_name="scalefuse")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
