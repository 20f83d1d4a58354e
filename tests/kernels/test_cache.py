"""Compiled kernels are kept on disk, but never outlive a change to any of their sources."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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
AHEAD = """
from scalefuse.kernels import ahead
ahead.compile_ahead(["box_is_needed"], cores=2)
print(len([helper.wait() for helper in ahead._helpers]))
kernel, types = ahead.version("box_is_needed")
kernel.compile(types)
ahead.compile_ahead(["box_is_needed"], cores=2)
print(sum(kernel.stats.cache_hits.values()), len(ahead._helpers))
"""
SCRIPT = """
from scalefuse.kernels.answer import answer
print(answer(), sum(answer.stats.cache_hits.values()))
"""


@pytest.fixture
def answer_and_cache_hits(tmp_path):
    kernels = tmp_path / "scalefuse/kernels"
    source = Path(scalefuse.__file__).parent
    shutil.copytree(source, kernels.parent, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels / "answer.py").write_text(KERNEL)
    (kernels / "room").mkdir()
    changes = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}

    def run(value, script=SCRIPT, **more):
        (kernels / "room/helper.py").write_text(HELPER.format(value))
        environment = os.environ | changes | {"NUMBA_BOUNDSCHECK": "0"} | more
        return subprocess.check_output(
            [sys.executable, "-c", script], env=environment, text=True
        ).split()

    return run


def test_an_upgrade_that_changes_only_a_helper_reaches_the_user(answer_and_cache_hits):
    assert answer_and_cache_hits(1) == ["1", "0"]
    assert answer_and_cache_hits(1) == ["1", "1"]
    assert answer_and_cache_hits(2) == ["2", "0"]
    assert answer_and_cache_hits(2, NUMBA_BOUNDSCHECK="1") == ["2", "0"]


def test_an_image_serves_a_pod_with_its_own_cache(answer_and_cache_hits, tmp_path):
    pod = {"NUMBA_CACHE_DIR": str(tmp_path / "pod")}
    answer_and_cache_hits(1)
    assert answer_and_cache_hits(1, **pod) == ["1", "1"]
    assert answer_and_cache_hits(1, NUMBA_CPU_NAME="generic", **pod) == ["1", "0"]


def test_a_helper_compiles_what_the_job_then_only_loads(answer_and_cache_hits):
    assert answer_and_cache_hits(1, AHEAD) == ["1", "1", "0"]


def test_a_kernel_that_cannot_be_kept_still_runs(answer_and_cache_hits):
    """As in a full home folder, a file can be made but not filled."""
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, -1))"
    told = "import logging, sys; logging.basicConfig(stream=sys.stdout)"
    *warning, answer, hits = answer_and_cache_hits(1, f"{full}; {told}{SCRIPT}")
    assert (answer, hits) == ("1", "0") and warning.count("NUMBA_CACHE_DIR") == 1
    assert answer_and_cache_hits(1) == ["1", "0"]
    assert answer_and_cache_hits(1) == ["1", "1"]
