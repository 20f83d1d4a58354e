"""Compiled kernels are kept on disk, but never outlive a change to any of their sources."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import scalefuse

HELPER = """
from scalefuse.kernels.compile import inlined

@inlined
def helper():
    return {}
"""
KERNEL = """
from scalefuse.kernels.compile import kernel
from scalefuse.kernels.room.helper import helper

@kernel
def answer():
    return helper()
"""
SCRIPT = """
from scalefuse.kernels.answer import answer
print(answer(), sum(answer.stats.cache_hits.values()))
"""


def test_an_upgrade_that_changes_only_a_helper_reaches_the_user(tmp_path):
    kernels = tmp_path / "scalefuse/kernels"
    source = Path(scalefuse.__file__).parent
    shutil.copytree(source, kernels.parent, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels / "answer.py").write_text(KERNEL)
    (kernels / "room").mkdir()
    changes = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}

    def answer_and_cache_hits(value, checks="0"):
        (kernels / "room/helper.py").write_text(HELPER.format(value))
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(
            command, env=os.environ | changes | {"NUMBA_BOUNDSCHECK": checks}, text=True
        ).split()

    assert answer_and_cache_hits(1) == ["1", "0"]
    assert answer_and_cache_hits(1) == ["1", "1"]
    assert answer_and_cache_hits(2) == ["2", "0"]
    assert answer_and_cache_hits(2, checks="1") == ["2", "0"]
