"""The options with which commands read files. Each is also a key of a job."""

from typing import Annotated, Any

import typer


def text_option(metavar: str, help: str) -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=False)


Value = Annotated[str | None, text_option("NAME", "The column, variable or band to read.")]
Sites = Annotated[str | None, text_option("PATH", "A table of the sites' coordinates.")]
Depth = Annotated[str | None, text_option("LENGTH", 'A sensor depth, "5 cm", or "0 cm,10 cm".')]
Overpass = Annotated[str | None, text_option("PASS", "am, pm, ascending or descending.")]
KeepFlagged = Annotated[
    bool, typer.Option("--keep-flagged", help="Keep every value that is not fill.")
]
DateOrder = Annotated[
    str | None, text_option("ORDER", "dmy, mdy or ymd, for dates such as 01/02/2024.")
]
Decimal = Annotated[str | None, text_option("MARK", '"." or ",", for numbers such as 1,234.')]
TimeZone = Annotated[
    str | None, text_option("ZONE", "Of times that state none, such as America/Chicago.")
]
TimeUnits = Annotated[
    str | None, text_option("UNITS", 'Of times written as numbers: "hours since 2016-08-04".')
]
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
