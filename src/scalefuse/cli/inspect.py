"""`scalefuse inspect`."""

import json
import sys
from typing import Annotated, Any

import typer

from scalefuse.cli import reading
from scalefuse.cli.options import Crs


def inspect(
    path: Annotated[str, typer.Argument(help="A file, folder, zip, glob or URL.")],
    value: reading.Value = None,
    keep_flagged: reading.KeepFlagged = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    csv: Annotated[
        str | None, typer.Option(metavar="OUT", help="Write the values; - is standard output.")
    ] = None,
    crs: Crs = None,
    sites: reading.Sites = None,
    depth: reading.Depth = None,
    overpass: reading.Overpass = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    time_zone: reading.TimeZone = None,
    time_units: reading.TimeUnits = None,
    settings: reading.Keys = None,
) -> None:
    """Show how a file is understood: what it is, and which rows are kept and dropped."""
    from scalefuse.errors import InputError
    from scalefuse.location import Location, redact
    from scalefuse.readers import SourceOptions, source_files
    from scalefuse.readers.overview import survey
    from scalefuse.store.csv import csv_text, write_table

    keys = reading.reading_keys(
        settings, value=value, keep_flagged=keep_flagged, crs=crs, sites=sites, depth=depth,
        overpass=overpass, date_order=date_order, decimal=decimal, time_zone=time_zone,
        time_units=time_units,
    )  # fmt: skip
    options = SourceOptions(path=path, **keys)
    if csv is not None and any(map(Location.of(csv).holds, source_files(options))):
        raise InputError(f"{redact(csv)}: this is an input. Give --csv another path.")
    overview = survey(options, keep_rows=csv is not None, need_coordinates=False)
    if not overview.observations and not overview.dropped:
        raise InputError(f"{redact(path)}: it has no rows to read. Check the file and the options.")
    facts = overview.facts()
    if csv == "-":
        sys.stdout.write(csv_text(overview.table()))
    elif csv is not None:
        write_table(overview.table(), csv)
    report = json.dumps(facts, indent=2) if as_json else _describe(facts)
    print(report, file=sys.stderr if csv == "-" else sys.stdout)


def _describe(facts: dict[str, Any]) -> str:
    plain = ("product", "variable", "units", "crs", "support", "span")
    lines = [(key, facts[key]) for key in plain]
    if facts["bounds"]:
        lines.append(("bounds", ", ".join(f"{edge:.7g}" for edge in facts["bounds"])))
    lines.append(("period", f"{facts['start']} to {facts['end']}" if facts["start"] else None))
    lines += [("sites", facts["sites"]), ("observations", f"{facts['observations']:,}")]
    if facts["observations"]:
        lines.append(("values", ", ".join(f"{k} {facts[k]:.6g}" for k in ("min", "mean", "max"))))
    lines.append(("limits", facts["limits"] and f"{facts['limits']:,} of them, such as <0.5"))
    lines += [("dropped", f"{count:,}: {reason}") for reason, count in facts["dropped"].items()]
    lines += [("warning" if note in facts["warnings"] else "note", note) for note in facts["notes"]]
    printable = (
        (label, "".join(filter(str.isprintable, str(text)))) for label, text in lines if text
    )
    return "\n".join(f"{label:<13}{text}" for label, text in printable)
