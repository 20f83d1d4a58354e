"""sbatch, squeue, scancel and scontrol."""

import os
import re
import shlex
import subprocess
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scalefuse.location import redact

_SECONDS_FOR_A_COMMAND = 120.0
_TIME = re.compile(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)")
_FILTERS = ("SQUEUE_", "SCANCEL_")
"""A user's variables with these names would hide jobs from those commands."""


class SlurmError(RuntimeError):
    """One of Slurm's commands failed."""


class JobId(NamedTuple):
    number: str
    cluster: str = ""
    """Where sbatch sent it, if it was asked to choose. Each cluster numbers its own jobs."""

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


class Listing(NamedTuple):
    state: str
    reason: str = "None"
    seconds_left: float = float("inf")
    seconds_allowed: float = float("inf")


def submit(sbatch: str, script: str) -> JobId:
    answer = _run(*shlex.split(sbatch), "--parsable", script=script)
    if not (found := re.search(r"^(\d+)(?:;(\S+))?", answer, re.MULTILINE)):
        raise SlurmError(f"sbatch gave no job number, but {answer!r}")
    return JobId(found[1], found[2] or "")


def cancel(scancel: str, jobs: Collection[JobId]) -> None:
    for cluster, numbers in _by_cluster(jobs):
        with suppress(SlurmError):  # a worker also ends once it misses its scheduler
            _run(*shlex.split(scancel), *_on(cluster), *numbers)


def queue(jobs: Collection[JobId]) -> dict[JobId, Listing]:
    """The user's jobs on every cluster that has one of these."""
    words = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    listed = {}
    for cluster, _ in _by_cluster(jobs):
        for line in _run("squeue", *_on(cluster), *words, "--format=%i|%T|%r|%L|%l").splitlines():
            if len(row := line.strip().split("|")) == 5:
                number, state, reason, *times = row
                listed[JobId(number, cluster)] = Listing(state, reason, *map(_seconds, times))
    return listed


def log_of(job: JobId) -> str:
    """A sentence that names it, with its last line."""
    path = Path(f"slurm-{job.number}.out").absolute()
    with suppress(SlurmError):
        shown = _run("scontrol", *_on(job.cluster), "show", "job", job.number)
        if stated := re.search(r"StdErr=(.+)", shown):
            path = Path(re.sub("%[jJ]", job.number, stated[1].strip()))
    with suppress(OSError, IndexError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2000, 0))
        last = file.read().decode(errors="replace").strip().splitlines()[-1]
        return f"Read {path}, which ends: {redact(last)[:200]!r}."
    return f"Read {path}."


def _by_cluster(jobs: Collection[JobId]) -> Iterator[tuple[str, list[str]]]:
    for cluster in sorted({job.cluster for job in jobs}):
        yield cluster, [job.number for job in jobs if job.cluster == cluster]


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _seconds(time_span: str) -> float:
    """Of squeue's [days-][hours:]minutes:seconds. Anything else is no limit."""
    if not (match := _TIME.fullmatch(time_span)):
        return float("inf")
    return sum(int(n or 0) * s for n, s in zip(match.groups(), (86_400, 3600, 60, 1), strict=True))


def _run(*words: str, script: str = "") -> str:
    try:
        done = subprocess.run(
            words,
            input=script,
            env={name: text for name, text in os.environ.items() if not name.startswith(_FILTERS)},
            capture_output=True,
            text=True,
            timeout=_SECONDS_FOR_A_COMMAND,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(str(error)) from None
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()))
    return done.stdout
