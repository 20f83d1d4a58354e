import pytest

from scalefuse.cluster.runner import thread_runner
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.model.spec import Setup
from scalefuse.location import Location


@pytest.fixture
def runner():
    with thread_runner(2) as threads:
        yield threads


@pytest.fixture
def ingested(tmp_path_factory, runner):
    """Setup and store from the sections of a job."""

    def make(**sections):
        setup = Setup(**sections)
        return setup, ingest(setup, Location.of(tmp_path_factory.mktemp("store")), runner)

    return make
