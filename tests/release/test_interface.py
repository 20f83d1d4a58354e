import subprocess
import sys

import pytest
from public_interface import RECORD, broken_promises, interface, still_serves


def test_the_public_interface_is_as_recorded():
    recorded, current = set(RECORD.read_text().splitlines()), set(interface())
    assert not broken_promises(recorded, current), "these were promised to users"
    assert not current - recorded, "run tests/public_interface.py to promise these"


@pytest.mark.parametrize(
    ("current", "serves"),
    [
        ("f(a, b=1, *, c=2, d=None)", True),
        ("f(a, b=1, d=None, *, c=2)", True),
        ("f(a=None, b=1, *, c=2, **more)", True),
        ("f(a, d=None, b=1, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, b=3, *, c=2)", False),
        ("f(a, b, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, /, b=1, *, c=2)", False),
        ("f(z, b=1, *, c=2)", False),
        ("f(a, b=1)", False),
        ("g(a, b=1, *, c=2)", False),
    ],
)
def test_a_signature_may_gain_only_what_is_optional(current, serves):
    assert still_serves(current, "f(a, b=1, *, c=2)") == serves


def test_every_recorded_signature_can_be_compared():
    lines = RECORD.read_text().splitlines()
    signatures = [n for n in lines if n.startswith("scalefuse.") and n[-1] == ")" and n[-2] != "="]
    assert len(signatures) > 50 and all(still_serves(line, line) for line in signatures)


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, scalefuse.cli.main; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pandas", "numba", "dask", "pydantic"} & set(loaded.stdout.split())
