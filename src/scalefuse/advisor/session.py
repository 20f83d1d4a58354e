"""Gather answers from a file, from options and by asking."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from scalefuse.advisor.tree import Advice, advise, parse_answer, parse_answers, parse_direction
from scalefuse.errors import InputError, naming

Parsed = TypeVar("Parsed")


def answers_in(document: Mapping[str, Any], where: str) -> tuple[str | None, dict[str, bool]]:
    """The direction, and the answers at the top level or in the table `answers`."""
    rest = dict(document)
    direction, table = rest.pop("direction", None), rest.pop("answers", {})
    with naming(where):
        if not isinstance(table, Mapping):
            raise InputError("answers must be a table, with lines such as model = true.")
        answers = parse_answers(rest) | parse_answers(table)
        return None if direction is None else parse_direction(direction), answers


def answers_from_options(options: list[str]) -> dict[str, bool]:
    for option in options:
        if "=" not in option:
            raise InputError(f"--answer {option}: write KEY=yes or KEY=no.")
    return parse_answers(dict(option.split("=", 1) for option in options))


def interview(direction: str | None, answers: Mapping[str, bool], *, ask: bool) -> Advice:
    """Ask on standard input for what is lacking, until that ends."""
    if direction is None and ask:
        prompt = "Is the support to grow (up) or to shrink (down)? [up/down]"
        direction = _ask(prompt, parse_direction)
    if direction is None:
        raise InputError(
            'the direction is missing. Give --direction up or down, or direction = "up".'
        )
    answers = dict(answers)
    while (question := (advice := advise(direction, answers)).question) and ask:
        prompt = f"{question.id} {question.text} [y/n]"
        if (answer := _ask(prompt, lambda reply: parse_answer(question.id, reply))) is None:
            break
        answers[question.id] = answer
    return advice


def _ask(prompt: str, parse: Callable[[str], Parsed]) -> Parsed | None:
    while True:
        print(prompt, end=" ", file=sys.stderr, flush=True)
        reply = sys.stdin.readline()
        if not (reply and sys.stdin.isatty()):
            print(reply.strip(), file=sys.stderr)
        try:
            return parse(reply.strip()) if reply else None
        except InputError as error:
            if not sys.stdin.isatty():  # later lines were meant for later questions
                raise
            print(error, file=sys.stderr)
