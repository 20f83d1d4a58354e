import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.store import lock
from scalefuse.store.folder import occupy


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "SILENT_SECONDS", 1.0)


@pytest.fixture(params=["disk", "object storage"])
def folder(request, tmp_path):
    return Location.of(tmp_path / "out" if request.param == "disk" else f"memory:/{tmp_path}")


def test_of_runs_that_start_together_exactly_one_goes_on(folder):
    together, ended = threading.Barrier(3), threading.Barrier(3)

    def attempt(_):
        together.wait()
        try:
            with occupy(folder):
                ended.wait()
                return True
        except InputError:
            ended.wait()
            return False

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(attempt, range(3))) == 1


def test_a_live_holder_on_another_machine_is_respected(folder, monkeypatch):
    with occupy(folder):
        monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
        monkeypatch.setattr(lock, "SILENT_SECONDS", 60)
        with pytest.raises(InputError, match="in use by another run"), occupy(folder):
            pass


@pytest.mark.parametrize(
    "holder",
    [
        {"machine": "elsewhere", "pid": 1},
        {"machine": lock._machine(), "pid": 1, "started": -99},
        "",
    ],
    ids=["silent", "its number has gone to another process", "empty file"],
)
def test_a_dead_holder_is_cleared(folder, holder):
    stale = folder / ".scalefuse/locks/old.json"
    stale.write_bytes(json.dumps(holder).encode())
    with occupy(folder):
        assert not stale.exists()
    assert (folder / ".scalefuse/locks").children() == []


def test_a_holder_that_was_taken_for_dead_stops(folder, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 3600)  # as if it had been suspended
    with occupy(folder) as held:
        held.check()
        (folder / ".scalefuse/locks").remove()
        with pytest.raises(InputError, match="taken over"):
            held.check()
