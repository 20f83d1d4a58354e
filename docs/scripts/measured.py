"""Write the figures of `benchmarks/results.toml` into the pages: `make reference`.

A page marks a place with `<!-- measured: NAME -->` and `<!-- end -->`. What stands between them
is the macro NAME of `measured.jinja`.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from benchmarks import results
from benchmarks.league_table import league_table

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PLACE = re.compile(r"(?s)<!-- measured: (\w+) -->.*?<!-- end -->")


def _figure(value: Any, form: str = "#.3g") -> str:
    """What was not measured stays blank."""
    return "" if isinstance(value, jinja2.Undefined) else format(value, form).removesuffix(".")


def _of_rows(rows: Mapping[str, Mapping[str, Any]], name: str) -> list[Any]:
    return list(dict.fromkeys(row[name] for row in rows.values() if name in row))


def passages() -> Any:
    """The macros, as attributes."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), line_statement_prefix="%%"
    )
    environment.filters |= {"f": _figure, "all": _of_rows}
    league = league_table()
    return environment.get_template("measured.jinja").make_module(
        results.read()
        | {
            "sets": {name: row.dropna().to_dict() for name, row in league.iterrows()},
            "behind": lambda rival: list(league["title"][league["estimate"] >= league[rival]]),
        }
    )


def current_text(page: Path, macros: Any) -> str:
    def filled(place: re.Match[str]) -> str:
        text = getattr(macros, place[1])().strip()
        return f"<!-- measured: {place[1]} -->\n\n{text}\n\n<!-- end -->"

    return PLACE.sub(filled, page.read_text(encoding="utf-8"))


def main() -> None:
    macros = passages()
    for page in PAGES:
        page.write_text(current_text(page, macros), encoding="utf-8")


if __name__ == "__main__":
    main()
