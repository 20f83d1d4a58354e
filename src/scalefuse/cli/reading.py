"""The options with which `inspect` and `init` read files. Each is also a key of a job."""

from typing import Annotated, Any

import typer


def _text(help: str, metavar: str = "TEXT") -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=False)


Value = Annotated[str | None, _text("The column, variable or band to read.", "NAME")]
Sites = Annotated[str | None, _text("A table of the sites' coordinates.", "PATH")]
Depth = Annotated[str | None, _text('A sensor depth such as "5 cm", or a range "0 cm,10 cm".')]
Overpass = Annotated[str | None, _text("am, pm, ascending or descending.")]
KeepFlagged = Annotated[
    bool, typer.Option("--keep-flagged", help="Keep every value that is not fill.")
]
DateOrder = Annotated[str | None, _text("dmy, mdy or ymd, for dates such as 01/02/2024.")]
Decimal = Annotated[str | None, _text('"." or ",", for numbers such as 1,234.')]
TimeZone = Annotated[str | None, _text("Of times that state none, such as America/Chicago.")]
TimeUnits = Annotated[str | None, _text('Of times written as numbers: "hours since 2016-08-04".')]
Keys = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any other reading key of a job's source."),
]


def reading_keys(settings: list[str] | None, **named: Any) -> dict[str, Any]:
    """The job keys that these options stand for."""
    import tomllib

    from scalefuse.errors import InputError

    keys = {key: value for key, value in named.items() if value not in (None, False)}
    if "," in keys.get("depth", ""):
        keys["depth"] = keys["depth"].split(",")
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        if not equals or key.strip() == "path":
            raise InputError(
                f"--set {setting}: write a reading key and its value, as in sheet=2019."
            )
        try:
            is_text = key.strip() == "sheet" or (
                key.strip().endswith("_column") and text != "false"
            )
            keys |= {key.strip(): text} if is_text else tomllib.loads(setting)
        except tomllib.TOMLDecodeError:
            keys[key.strip()] = text.strip()
    return keys
