"""The manual's snippets run as written."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from scalefuse.advisor import ResearchChain, advise
from scalefuse.cli.main import app
from scalefuse.errors import InputError
from scalefuse.job.schema import Job, read_job
from scalefuse.location import Location

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = {"tutorial.md": 0, "rain.md": 1}
"""Their commands are run too, and give so many warnings."""


def blocks(page):
    """Language, file name if the block has one, and text."""
    pattern = r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$'
    return re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL)


def expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]


def commands(text):
    lines = [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]
    return [words[1:] for words in lines if words[:1] == ["scalefuse"]]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.system] * (page.name in TUTORIALS))
        for page in PAGES
        if any(block[0] == "python" for block in blocks(page))
    ],
    ids=lambda page: page.name,
)
def test_python_blocks_and_the_tutorial_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, title, text in blocks(page):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh" and page.name in TUTORIALS:
            for words in commands(text):
                outcome = cli(*(path for word in words for path in expanded(word)))
                assert outcome.status == 0, outcome.err
                assert outcome.err.count("warning") == TUTORIALS[page.name], outcome.err


def validate(keys, page):
    """A part of a job gets what it leaves out: paths, and a source without a bias."""
    if "nodes" in keys:
        return ResearchChain(**keys)
    if "answers" in keys:
        return advise(keys["direction"], keys["answers"])
    sources = {name: {"path": "x"} | given for name, given in keys.get("sources", {}).items()}
    if set(keys.get("cluster", ())) == {"options"}:
        keys["cluster"]["kind"] = page.stem
    return Job(**keys | {"sources": sources | {"another": {"path": "x"}}})


def test_a_wrong_key_in_the_manual_would_be_noticed():
    with pytest.raises(InputError, match="additive_bias"):
        validate({"sources": {"a": {"aditive_bias": 1}}}, PAGES[0])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_commands_and_flags_exist_and_jobs_are_valid(page):
    known = typer.main.get_command(app).commands
    for language, _, text in blocks(page):
        if language == "toml":
            validate(tomllib.loads(text), page)
        for name, *words in commands(text) if language == "sh" else ():
            flags = {
                flag
                for parameter in known[name].params
                for flag in parameter.opts + parameter.secondary_opts
            }
            assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags


@pytest.mark.parametrize(
    "job", sorted(ROOT.glob("examples/*/job.toml")), ids=lambda j: j.parent.name
)
def test_the_examples_are_valid_jobs_without_their_data(job):
    assert "map" in read_job(Location.of(job)).targets


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_links_outside_the_built_manual_lead_somewhere(page):
    """Those inside it are checked by `make docs`."""
    links = re.findall(r"\]\(([^):#]*)#?([^):]*)\)", (ROOT / page).read_text())
    assert links
    for name, anchor in links:
        titles = re.findall(r"(?m)^#+ (.*)", (ROOT / (name or page)).read_text(errors="replace"))
        assert not anchor or anchor in [title.lower().replace(" ", "-") for title in titles]
