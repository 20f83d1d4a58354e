import pytest
from cluster.cases import results, write_case

import scalefuse
from scalefuse.job.steps import reporting


def pytest_collection_modifyitems(config, items):
    unasked = {"kubernetes", "hosts"} - {config.getoption("markexpr")}
    left_out = [item for item in items if any(map(item.get_closest_marker, unasked))]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    """Drawing takes longer than all the rest of these small runs."""
    if "with_report" not in request.fixturenames:
        monkeypatch.setattr(reporting, "write_report", lambda *_: None)


@pytest.fixture
def with_report():
    """Ask for this to have the report written."""


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """The results of an undisturbed run on one thread."""
    folder = tmp_path_factory.mktemp("undisturbed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reporting, "write_report", lambda *_: None)
        scalefuse.run(write_case(folder / "case"), out=folder / "out", workers=1)
    return results(folder / "out")


@pytest.fixture
def job(tmp_path):
    return write_case(tmp_path / "case")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def finished(cli, job, out):
    assert cli("run", job, "--out", out).status == 0
