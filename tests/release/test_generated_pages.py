"""The reference pages and the figures are what the scripts in `docs/scripts` make."""

import argparse
import re
import shutil
import tomllib
from pathlib import Path

import pytest
from PIL import Image
from public_interface import RECORD

from benchmarks import results
from docs.scripts import figures, measured, reference
from docs.scripts.docstrings import as_markdown

ROOT = Path(__file__).parents[2]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", reference.PAGES)
def test_the_reference_is_current(page):
    is_current = text_of(f"docs/{page}") == reference.current_text(page)
    assert is_current, f"docs/{page} is out of date: run `make reference`"


def test_the_measured_figures_are_those_of_the_results_file():
    macros = measured.passages()
    stale = [p.name for p in measured.PAGES if text_of(p) != measured.current_text(p, macros)]
    assert not stale, "out of date: run `make reference`"


def test_a_partial_run_changes_only_its_rows_and_a_shortened_one_none(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "FILE", Path(shutil.copy(results.FILE, tmp_path)))
    expected = results.read()

    def run(*words):
        monkeypatch.setattr("sys.argv", ["league", *words])
        parser = argparse.ArgumentParser()
        parser.add_argument("sets", nargs="*")
        parser.add_argument("--folds")
        record = results.parse(parser, "league", "sets")[1]
        record("hawaii", estimate=0.987, inverse_distance=0.5, trees=float("nan"), alone=None)

    run("hawaii")
    with pytest.raises(SystemExit):
        run("hawaii", "--folds", "1", "--record")
    assert results.read() == expected
    run("hawaii", "--record")
    found = results.read()
    assert found["league"].pop("hawaii")["command"] == "python -m benchmarks.league hawaii"
    del expected["league"]["hawaii"]
    assert found == expected
    scores = measured.passages().league_scores()
    assert "| Hawaii soil moisture, m3/m3 | 0.987 |  | **0.500** |  |" in scores
    assert re.search("loses.* to inverse distance on: .*Hawaii", scores)


def test_the_reference_has_every_promised_key_flag_and_name():
    pages = {"job": "job-file.md", "command": "commands.md"}
    texts = {page: text_of(f"docs/{page}") for page in reference.PAGES}
    missing = []
    for line in RECORD.read_text().splitlines():
        kind, *words = line.split()
        if kind == "command":
            name = words[1] if words[1].startswith("--") else words[0]
        else:
            name = (words[0] if kind == "job" else kind.partition("(")[0]).rpartition(".")[2]
        if not re.search(rf"(?<!\w){name}\b", texts[pages.get(kind, "api.md")]):
            missing.append(line)
    assert not missing


def test_a_numpy_docstring_becomes_markdown():
    docstring = """Scale by a * b,
    where a < 1.

    Parameters
    ----------
    low, high : float, optional
        The ``limits``,
        in metres.
    **keys
        Further keys.

    Returns
    -------
    xarray.Dataset
        By `time`.

    Examples
    --------
    For one value:
    >>> scale(1)  # doctest: +SKIP
    2

    >>> scale(2)
    4
    """
    assert as_markdown(docstring).split("\n\n") == [
        r"Scale by a \* b, where a &lt; 1.",
        "**Parameters**",
        "- `low, high` (float, optional): The `limits`, in metres.\n- `**keys`: Further keys.",
        "**Returns**",
        "- `xarray.Dataset`: By `time`.",
        "**Examples**",
        "For one value:",
        "```pycon\n>>> scale(1)\n2",
        ">>> scale(2)\n4\n```",
    ]


def test_every_figure_is_shown_small_and_can_be_redrawn():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    files = list(ROOT.glob("docs/figures/*"))
    assert {file.stem for file in files} == set(figures.FIGURES)
    assert set(re.findall(r"\(figures/(.+?)\.png\)", pages)) == set(figures.FIGURES)
    assert [file.name for file in files if file.stat().st_size > 200_000] == []


def test_figures_are_drawn_by_name_and_skip_without_their_data(tmp_path, capsys):
    names = ["league", "supports", "united-states", "eof_cookfarm"]
    figures.main([*names, "--data", str(tmp_path / "absent"), "--out", str(tmp_path)])
    assert capsys.readouterr().out.count("skipped") == 2
    assert {file.name for file in tmp_path.iterdir()} == {"league.png", "supports.png"}
    with Image.open(tmp_path / "league.png") as image:
        assert len(image.getcolors()) > 3


def test_the_citation_and_the_images_have_the_projects_version():
    version = tomllib.loads(text_of("pyproject.toml"))["project"]["version"]
    names = ["CITATION.cff", "docs/kubernetes.md", *ROOT.glob("deploy/kubernetes/*")]
    stated = re.findall(r"(?m)(?:^version: |scalefuse:)(\d+\.[\w.]+)", "".join(map(text_of, names)))
    assert set(stated) == {version}
