"""`scalefuse advise`."""

import json
from dataclasses import asdict
from typing import Annotated, Any

import typer

from scalefuse.errors import InputError


def advise(
    file: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="Answers, or a research chain, in TOML.")
    ] = None,
    direction: Annotated[str | None, typer.Option(metavar="up|down", help="Which tree.")] = None,
    answer: Annotated[
        list[str] | None, typer.Option(metavar="KEY=yes|no", help="An answer; repeat for more.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="ID", help="Show one method, such as U1.3.")
    ] = None,
    list_methods: Annotated[bool, typer.Option("--list", help="List all methods.")] = False,
    plot: Annotated[
        str | None, typer.Option(metavar="PATH", help="Draw the chain as PNG, SVG or PDF.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Pick a method for a change of scale. Without a file or answers, it asks."""
    from scalefuse.advisor import ResearchChain, session, wording
    from scalefuse.advisor.documents import read_document
    from scalefuse.advisor.methods import all_methods, find_method
    from scalefuse.location import Location

    document = {} if file is None else read_document(file)
    data: Any
    if plot is not None and "nodes" not in document:
        raise InputError("--plot needs a research chain: a file with [nodes.NAME] tables.")
    if list_methods:
        text, data = wording.method_table(), [asdict(m) for m in all_methods().values()]
    elif method is not None:
        text, data = wording.method_text(find_method(method)), asdict(find_method(method))
    elif file is not None and "nodes" in document:
        if direction or answer:
            raise InputError("a chain sets its own directions; put answers under its nodes.")
        chain = ResearchChain.load(file)
        if plot is not None:
            chain.save_plot(plot)
        text, data = wording.chain_text(chain.transfers()), wording.chain_data(chain.transfers())
    else:
        way, answers = session.answers_in(document, str(Location.of(file or "")))
        answers |= session.answers_from_options(answer or [])
        advice = session.interview(direction or way, answers, ask=not (file or answer))
        text, data = wording.advice_text(advice), wording.advice_data(advice)
    print(json.dumps(data, indent=2) if as_json else text)
