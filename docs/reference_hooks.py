"""MkDocs hooks that write the reference pages from the code."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import griffe
import typer
from pydantic.fields import FieldInfo

import scalefuse as sf
from scalefuse.cli.main import app
from scalefuse.cluster.spec import Cluster, Tls
from scalefuse.fusion.result.fitted import ENGINE_STATE
from scalefuse.job.schema import Output
from scalefuse.readers.base.options import FileOptions
from scalefuse.settings import Settings

SECTIONS: dict[str, type[Settings]] = {
    "[variable]": sf.Variable,
    "[domain]": sf.Domain,
    "[sources.NAME]": sf.Source,
    "[covariates.NAME]": sf.Covariate,
    "[model]": sf.Model,
    "[[model.covariance]]": sf.Covariance,
    "[[sources.NAME.errors]]": sf.SourceError,
    "[targets.NAME]": sf.Target,
    "[validation]": sf.Validation,
    "[cluster]": Cluster,
    "[cluster.tls]": Tls,
    "[output]": Output,
}
MODULES = (
    "geostat", "upscaling", "eof", "transfer", "downscaling", "advisor",
    "validation.diagnostics", "report.plots",
)  # fmt: skip
_FUSION = (
    "read", "fit", "FittedModel", "load", "run", "validate", "ValidationResult", "simulate",
    "Simulation", "InputError",
)  # fmt: skip


def on_page_markdown(markdown: str, **_: Any) -> str:
    writers = {
        "job keys": _job_keys,
        "commands": _commands,
        "python reference": _python,
        "readme": _readme,
    }
    for name, write in writers.items():
        if (mark := f"<!-- generated: {name} -->") in markdown:
            markdown = markdown.replace(mark, write())
    return markdown


def _readme() -> str:
    text = (Path(__file__).parents[1] / "README.md").read_text()
    return text[: text.index("## Licence")].replace("](docs/", "](")


def _job_keys() -> str:
    package, shared = (
        griffe.load("scalefuse"),
        [key for key in FileOptions.model_fields if key != "path"],
    )

    def table(section: type[Settings], keys: list[str]) -> str:
        members = package[f"{section.__module__.partition('.')[2]}.{section.__name__}"].all_members
        rows = [
            _key_row(key, section.model_fields[key], members[key].docstring.value) for key in keys
        ]
        return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])

    parts = []
    for title, section in SECTIONS.items():
        reads = issubclass(section, FileOptions)
        keys = [key for key in section.model_fields if not (reads and key in shared)]
        also = " The [keys for any file](#keys-for-any-file) apply too." if reads else ""
        parts += [f"## `{title}`", f"{section.__doc__}{also}", table(section, keys)]
    return "\n\n".join([*parts, "## Keys for any file", table(FileOptions, shared)])


def _key_row(key: str, field: FieldInfo, meaning: str) -> str:
    plain = isinstance(field.default, str | int | float)
    default = (
        "required" if field.is_required() else f"`{json.dumps(field.default)}`" if plain else ""
    )
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
    listed = f" One of {', '.join(f'`{c}`' for c in choices)}." if len(choices) > 1 else ""
    return f"| `{key}` | {default} | {' '.join(meaning.split())}{listed} |"


def _commands() -> str:
    parts = []
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"scalefuse {name}", terminal_width=96)
        parts.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(parts)


def _entry(value: Any) -> str:
    hidden = ["_.*", "model_config", *(ENGINE_STATE if value is sf.FittedModel else ())]
    filters = json.dumps([f"!^{name}$" for name in hidden])
    options = f"filters: {filters}\n      inherited_members: {value is sf.FittedModel}"
    return f"::: {value.__module__}.{value.__name__}\n    options:\n      {options}"


def _python() -> str:
    def entries(module: Any, names: list[str] | tuple[str, ...]) -> list[str]:
        return [_entry(getattr(module, name)) for name in names]

    parts = ["## `scalefuse`", *entries(sf, _FUSION)]
    for name in MODULES:
        module = import_module(f"scalefuse.{name}")
        parts += [f"## `scalefuse.{name}`", *entries(module, module.__all__)]
    return "\n\n".join(parts)
