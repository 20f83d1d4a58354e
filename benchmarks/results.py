"""The one file of measured figures, from which `docs/scripts/measured.py` writes the manual's."""

import argparse
import os
import re
import shlex
import sys
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

FILE = Path(__file__).with_name("results.toml")
_HEAD = "# Written by `python -m benchmarks.NAME --record`.\n\n"
_PLACES = ("data", "folder", "keep", "save", "plot")
"""Options that only say where files are."""


def read() -> dict[str, dict[str, dict[str, Any]]]:
    """Figures by benchmark, row and name."""
    return tomllib.loads(FILE.read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Recorder:
    """Replaces a row of one benchmark, if `--record` was given."""

    benchmark: str
    command: str | None

    def __call__(self, row: str, /, **figures: Any) -> None:
        if self.command is None:
            return
        known = {name: _stored(v) for name, v in figures.items() if v is not None and v == v}
        results = read()
        origin = {"command": self.command, "processor": _processor()}
        results.setdefault(self.benchmark, {})[row] = known | origin
        write(results)


def write(results: Mapping[str, Any]) -> None:
    FILE.write_text(_HEAD + tomli_w.dumps(results), encoding="utf-8")


def parse(
    parser: argparse.ArgumentParser, benchmark: str, *free: str
) -> tuple[argparse.Namespace, Recorder]:
    """Add `--record`. The manual describes the defaults, so only `free` options may differ."""
    parser.add_argument("--record", action="store_true", help=f"keep the figures in {FILE.name}")
    given = parser.parse_args()
    if not given.record:
        return given, Recorder(benchmark, None)
    for name, value in vars(given).items():
        if name not in ("record", *_PLACES, *free) and value != parser.get_default(name):
            parser.error(f"--record needs the default --{name.replace('_', '-')}.")
    places = [value for value in vars(given).values() if isinstance(value, Path)]
    words = ["PATH" if Path(word) in places else word for word in sys.argv[1:]]
    words.remove("--record")
    return given, Recorder(
        benchmark, shlex.join(["python", "-m", f"benchmarks.{benchmark}", *words])
    )


def _stored(value: Any) -> Any:
    return value if isinstance(value, str | int | list) else float(f"{float(value):.6g}")


def _processor() -> str:
    about = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", about)[1]
    vectors = " with AVX-512" if "avx512f" in about else " with AVX2" if "avx2" in about else ""
    cores = len(os.sched_getaffinity(0))
    return f"{name}{vectors}, {cores} {'core' if cores == 1 else 'cores'}"
