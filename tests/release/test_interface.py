import subprocess
import sys

from public_interface import RECORD, interface


def test_the_public_interface_is_as_recorded():
    recorded, current = set(RECORD.read_text().splitlines()), set(interface())
    assert not recorded - current, "these were promised to users"
    assert not current - recorded, "run tests/public_interface.py to promise these"


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, scalefuse.cli.main; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pandas", "numba", "dask", "pydantic"} & set(loaded.stdout.split())
