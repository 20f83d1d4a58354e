import io
import json
import shlex
from itertools import product

import pytest

from scalefuse.advisor import advise
from scalefuse.advisor.methods import all_methods
from scalefuse.errors import InputError


def leaves(direction, answers=()):
    advice = advise(direction, dict(answers))
    if advice.question is None:
        return [advice]
    asked = advice.question.key
    return [a for reply in (True, False) for a in leaves(direction, (*answers, (asked, reply)))]


def ids(advice):
    return " ".join(method.id for method in advice.methods)


def test_the_trees_reach_all_23_subclasses():
    reached = {m.id for way in ("up", "down") for advice in leaves(way) for m in advice.methods}
    assert reached == set(all_methods())
    assert len(reached) == 23
    assert {m.id for m in all_methods().values() if m.strategy} == {"U3.1", "U3.2", "U4.1"}


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("-1 +6", "U1.1"),
        ("-1 -6 -7 +8", "U1.2"),
        ("+1 +2 -6 -7 -8 +9", "U1.3"),
        ("+1 -2 +3 -6 -7 -8 -9", "U1.4"),
        ("-1 -6 +7", "U1.5"),
        ("+1 -2 -3 +4 -10 +11", "U2.1"),
        ("+1 -2 -3 +4 -10 -11 +12", "U2.2"),
        ("+1 -2 -3 +4 -10 -11 -12", "U2.3 U2.4"),
        ("+1 -2 -3 +4 +10", "U2.5"),
        ("+1 -2 -3 -4 +5 +13a", "U3.1"),
        ("+1 -2 -3 -4 +5 -13a", "U3.2"),
        ("+1 -2 -3 -4 -5 +13b", "U4.1"),
        ("+1 -2 -3 -4 -5 -13b", "U4.2"),
    ],
)
def test_upscaling_paths(path, expected):
    answers = {f"Q{step[1:]}": step[0] == "+" for step in path.split()}
    advice = advise("up", answers)
    assert ids(advice) == expected
    assert [(question.id, reply) for question, reply in advice.path] == list(answers.items())


def test_downscaling_paths():
    for covariates, mechanistic, known, one in product((True, False), repeat=4):
        advice = advise("down", {"Q14": covariates, "Q15": mechanistic, "Q16": known, "Q17": one})
        family = 3 if covariates else 2 if mechanistic else 1
        assert ids(advice) == f"D{family}.{3 if not known else 1 if one else 2}"


def test_every_command_and_option_exists(cli):
    for command in {method.command for method in all_methods().values()} - {None}:
        _, name, *words = shlex.split(command)
        shown = cli(name, "--help")
        assert shown.status == 0, name
        assert all(word in shown.out for word in words if word.startswith("--"))


def test_bad_answers_are_named():
    with pytest.raises(InputError, match="Did you mean 'linear'"):
        advise("up", {"liner": True})
    with pytest.raises(InputError, match="'maybe'"):
        advise("up", {"model": "maybe"})
    with pytest.raises(InputError, match="both ways"):
        advise("up", {"model": True, "Q1": False})
    with pytest.raises(InputError, match="direction 'sideways'"):
        advise("sideways")


def test_it_asks(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("down\ny\nYes\nn\n"))
    result = cli("advise")
    assert result.status == 0
    assert "D3.2" in result.out and "scalefuse downscale" in result.out
    assert "Q17" in result.err


def test_too_few_answers_give_the_next_question(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("up\nno\n"))
    assert "Next question, Q6" in cli("advise").out
    shown = cli("advise", "--direction", "up", "--answer", "model=yes", "--json")
    assert json.loads(shown.out)["question"]["key"] == "linear"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_answers(cli, tmp_path, encoding):
    text = 'direction = "up"\r\n[answers]\r\nmodel = false\r\nQ6 = "Yes"\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    advice = json.loads(cli("advise", tmp_path / "a.toml", "--json").out)
    assert [method["id"] for method in advice["methods"]] == ["U1.1"]


@pytest.mark.parametrize(
    ("text", "named"), [("model = yes", "line 1"), ("modle = true", "'model'"), (None, "no such")]
)
def test_a_bad_file_exits_2(cli, tmp_path, text, named):
    if text:
        (tmp_path / "a.toml").write_text(text)
    result = cli("advise", tmp_path / "a.toml")
    assert result.status == 2
    assert "a.toml" in result.err and named in result.err
