import json
from pathlib import Path

import pytest

from scalefuse.advisor import ResearchChain
from scalefuse.advisor.chain import log_support
from scalefuse.errors import InputError

EXAMPLE = Path(__file__).parents[2] / "examples/scale-transfer/nitrate-chain.toml"


def nodes(**changes):
    chain = {
        "soil": {"kind": "data", "space": 5, "time": 4, "feeds": ["model"]},
        "fertiliser": {"kind": "data", "space": 4, "time": -2, "feeds": "model"},
        "model": {"kind": "model", "space": 0, "time": -2, "feeds": ["nitrate"]},
        "nitrate": {"kind": "target", "space": 4, "time": 0},
    }
    return {name: node | changes.get(name, {}) for name, node in chain.items()}


@pytest.mark.parametrize("chain", [ResearchChain(nodes=nodes()), ResearchChain.load(EXAMPLE)])
def test_the_books_chain(chain):
    assert [t.direction for t in chain.transfers()] == ["down", "down", "down", None, "up", "up"]
    assert [t.factor for t in chain.transfers()] == pytest.approx([1e-5, 1e-6, 1e-4, 1, 1e4, 100])


def test_the_end_node_answers_the_first_question():
    steps = ResearchChain(nodes=nodes(soil={"space": -2})).transfers()
    assert (steps[0].advice.question.id, steps[4].advice.question.id) == ("Q2", "Q6")


def test_supports_in_units():
    assert [log_support(s, "space") for s in ("1 km2", "1 km", "100 ha", "1e6 m²")] == [6] * 4
    assert log_support("365.25 d", "time") == log_support("12 months", "time") == 0


def test_a_saved_chain_loads(tmp_path):
    ResearchChain.load(EXAMPLE).save(tmp_path / "chain.toml")
    assert ResearchChain.load(tmp_path / "chain.toml") == ResearchChain.load(EXAMPLE)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"soil": {"feeds": ["modle"]}}, "Did you mean 'model'"),
        ({"soil": {"space": "3 acres"}}, "nodes.soil.space"),
        ({"soil": {"feed": "model"}}, "Did you mean 'feeds'"),
        ({"model": {"feeds": ["model", "nitrate"]}}, "feed each other"),
        ({"model": {"feeds": []}}, "nodes.model.feeds"),
        ({"model": {"answers": {"time": {"all": True}}}}, "unknown question 'all'"),
    ],
)
def test_faults_are_named(changes, named):
    with pytest.raises(InputError, match=named):
        ResearchChain(nodes=nodes(**changes))


def test_the_command_lists_and_draws(cli, tmp_path):
    chain = tmp_path / "chain.toml"
    chain.write_text(EXAMPLE.read_text().replace("soil map", "$soil_^ <map>$"))
    result = cli("advise", chain, "--plot", tmp_path / "chain.svg", "--json")
    steps = [t["advice"] for t in json.loads(result.out)["transfers"] if t["advice"]]
    assert [a["methods"][0]["id"] for a in steps] == ["D1.1", "D1.1", "D3.3", "U1.3", "U1.1"]
    assert "$soil_^ &lt;map&gt;$" in (tmp_path / "chain.svg").read_text()
    assert "fertiliser -> leaching model, time: none" in cli("advise", chain).out
