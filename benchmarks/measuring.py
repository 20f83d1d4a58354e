"""Timing of functions and of whole commands."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.factor.sums import SumsRequest
from scalefuse.fusion.fit.starting import Start, measure_scales
from scalefuse.fusion.likelihood.planner import Planner
from scalefuse.fusion.model.unknowns import Unknowns
from scalefuse.fusion.result.fitted import FittedModel
from scalefuse.job.schema import read_job
from scalefuse.location import Location

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared"
"""Where the public data sets are looked for by default."""


@dataclass(frozen=True)
class Cost:
    seconds: float
    core_seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.core_seconds:.0f} core-s, {self.gigabytes:.2f} GB)"


def command(*arguments: object) -> Cost:
    """Run `scalefuse` in a new process. Local workers are its threads, so they are counted."""
    began = time.perf_counter()
    words = [sys.executable, "-m", "scalefuse", *map(str, arguments)]
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: scalefuse {' '.join(words[3:])}")
    return Cost(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss / 1e6)


def median_seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """After one call that is not counted."""
    function()
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def likelihood_seconds(
    job: Path, fitted: FittedModel, runner: Runner, *, single_precision: bool = False
) -> tuple[float, float]:
    """One likelihood at the estimates; and one with its gradient and Fisher information."""
    setup, store = read_job(Location.of(job)), fitted.store
    start = Start.of(setup, store, measure_scales(store))
    likelihood = Planner(runner, store, setup.model).likelihood(fitted.parameters)
    jitters = (1e-16 * n for n in count(1))  # or a result would be taken from memory

    def evaluate(unknowns: Unknowns | None) -> None:
        asked = fitted.parameters, start.trend, unknowns, single_precision, next(jitters)
        likelihood.evaluate(SumsRequest(*asked))

    alone, with_derivatives = (median_seconds(partial(evaluate, u)) for u in (None, start.unknowns))
    return alone, with_derivatives


def require(path: Path, what: str) -> None:
    if not path.exists():
        sys.exit(f"{path} does not exist. Give the path of {what}.")
