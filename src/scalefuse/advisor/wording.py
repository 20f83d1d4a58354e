"""Advice as text, and as plain data for JSON."""

import textwrap
from dataclasses import asdict
from typing import Any

from scalefuse.advisor.chain import Transfer
from scalefuse.advisor.methods import Method, all_methods
from scalefuse.advisor.tree import Advice


def method_text(method: Method) -> str:
    lines = [f"{method.id}  {method.name}", textwrap.fill(method.explanation, 96)]
    call = "A strategy that no function can carry out. Helper" if method.strategy else "Function"
    lines += ["", f"{call}: {method.function}"]
    lines += [f"Command: {method.command}"] if method.command else []
    return "\n".join([*lines, "Example:", "", textwrap.indent(method.example, "    ")])


def method_table() -> str:
    return "\n".join(
        f"{m.id}  {m.name:<50}{m.function}{' (helper)' * m.strategy}"
        for m in all_methods().values()
    )


def path_text(advice: Advice) -> str:
    lines = [f"{q.id:<5}{q.text} {'yes' if answer else 'no'}" for q, answer in advice.path]
    if question := advice.question:
        lines.append(f"Next question, {question.id} ({question.key}): {question.text}")
    return "\n".join([*lines, *([advice.note] if advice.note else [])])


def advice_text(advice: Advice) -> str:
    parts = [path_text(advice), *map(method_text, advice.methods)]
    if advice.question:
        parts.append(f"Add --answer {advice.question.key}=yes or =no.")
    return "\n\n".join(parts)


def chain_text(transfers: list[Transfer]) -> str:
    """Every change of support, then each method once."""
    lines = []
    methods: dict[str, Method] = {}
    for step in transfers:
        heading = f"{step.start} -> {step.end}, {step.axis}: "
        if step.advice is None:
            lines.append(heading + "none")
            continue
        factor = step.factor if step.direction == "up" else 1 / max(step.factor, 1e-300)
        found = [f"Use {m.id}, {m.function}" for m in step.advice.methods]
        methods |= {method.id: method for method in step.advice.methods}
        lines.append(f"{heading}{step.direction}, by a factor of {factor:.3g}")
        lines.append(textwrap.indent("\n".join([path_text(step.advice), *found]), "    "))
    return "\n\n".join(["\n".join(lines), *map(method_text, methods.values())])


def advice_data(advice: Advice) -> dict[str, Any]:
    path = [{**asdict(question), "answer": answer} for question, answer in advice.path]
    return {**asdict(advice), "path": path}


def chain_data(transfers: list[Transfer]) -> dict[str, Any]:
    rows = [{**vars(t), "advice": t.advice and advice_data(t.advice)} for t in transfers]
    return {"transfers": rows}
