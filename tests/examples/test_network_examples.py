import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def printed(monkeypatch, capsys):
    """The words of each line that an example prints."""

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return [line.split() for line in capsys.readouterr().out.splitlines() if line]

    return run


def test_more_txson_stations_come_nearer_the_full_network(shared, printed, tmp_path):
    plot = tmp_path / "plot.png"
    lines = printed("upscale_txson.py", shared / "data/txson", "--subsets", 1, "--plot", plot)
    assert lines[0][:6] == ["All", "30", "stations", "on", "1094", "days,"]
    everything, six, twelve = (line for line in lines if line[0] == "block-kriging")
    assert float(everything[2]) < float(twelve[1]) < float(six[1]) < 0.05
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.system
def test_cook_farm_scores_each_interpolator_both_ways(shared, printed):
    lines = printed("eof_cookfarm.py", shared / "data/cookfarm")
    rmse = {tuple(line[:2]): float(line[3]) for line in lines if line[1] in ("eof", "direct")}
    manual = {
        "idw": (0.0407, 0.0421),
        "kriging": (0.0412, 0.0400),
        "regression": (0.0397, 0.0413),
    }
    for method, pair in manual.items():
        assert (rmse[method, "eof"], rmse[method, "direct"]) == pytest.approx(pair, abs=1.5e-4)
    assert min(rmse, key=rmse.get) == ("regression", "eof")
