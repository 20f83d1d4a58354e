"""Keeps a number of worker jobs in Slurm's queue, and retires each before its wall time.

Dask's adaptive scaling cannot: it misses the end of a job that has several processes
(https://github.com/dask/distributed/issues/9102), and of one that never joined.
"""

import os
import re
import shlex
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, Worker

from scalefuse.cluster.watch import started, workers_of
from scalefuse.location import redact
from scalefuse.progress import log

_SECONDS_BETWEEN_LOOKS, _SECONDS_FOR_A_COMMAND = 10.0, 120.0
_LONGEST_DELAY, _SECONDS_TO_JOIN = 600.0, 900.0
_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN = 0.05, 20.0, 300.0
_ENDED = re.compile("BOOT_FAIL|CANCEL|COMPLET|DEADLINE|FAIL|NODE_FAIL|OUT_OF|PREEMPT|TIMEOUT")
_WORKER_NAME = re.compile(r"job-(\d+)")
_TIME = re.compile(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)")


class SlurmError(RuntimeError):
    """One of Slurm's commands failed."""


@dataclass
class _Job:
    state: str = "PENDING"
    reason: str = "None"
    has_joined: bool = False
    is_ending: bool = False
    """Near its wall time, so that it no longer counts."""
    is_retiring: bool = False
    last_seen: float = field(default_factory=time.monotonic)
    """When it last had a worker, or was not running."""


class SlurmJobs:
    """The jobs of a SLURMCluster, which gives only the scheduler and the batch script."""

    def __init__(self, cluster: Any, count: int) -> None:
        self._script = cluster.job_script().replace("dummy-name", "job-$SLURM_JOB_ID")
        self._sbatch = shlex.split(cluster.job_cls.submit_command)
        self._scancel = shlex.split(cluster.job_cls.cancel_command)
        self._count, self._stopped = count, threading.Event()
        self._jobs: dict[str, _Job] = {}
        self._last_fault, self._delay, self._not_before = "", 0.0, 0.0

    @contextmanager
    def kept(self, client: Client) -> Iterator[None]:
        """Raises Slurm's refusal of the first job. Afterwards every job is cancelled."""
        keeper = threading.Thread(target=self._keep, args=[client], name="scalefuse-slurm")
        try:
            self._submit()
            keeper.start()
            yield
        finally:
            self._stopped.set()
            if keeper.is_alive():
                keeper.join()
            self._cancel(*self._jobs)

    def explain(self) -> str:
        """Why there are no workers, and the log to read."""
        jobs = dict(self._jobs)
        reasons = Counter(job.reason for job in jobs.values() if job.state == "PENDING")
        parts = [f"Slurm has {n} worker job(s) pending ({why})." for why, n in reasons.items()]
        if running := [number for number, job in jobs.items() if job.state == "RUNNING"]:
            parts.append(f"Job {running[0]} runs, but has no worker. {_log_of(running[0])}")
        return " ".join([*parts, self._last_fault]).strip() or "Look at `squeue`."

    def _keep(self, client: Client) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            pause = _SECONDS_BETWEEN_LOOKS
            try:
                self._review(client)
                self._top_up()
            except SlurmError as error:  # a busy controller, or a full queue: try again
                if str(error) not in self._last_fault:
                    self._fault(f"Slurm answered: {error}.")

    def _top_up(self) -> None:
        missing = self._count - sum(not job.is_ending for job in self._jobs.values())
        if time.monotonic() >= self._not_before:
            for _ in range(missing):
                if not self._stopped.is_set():
                    self._submit()

    def _submit(self) -> None:
        answer = _run(*self._sbatch, "--parsable", script=self._script)
        if not (number := re.search(r"^(\d+)", answer, re.MULTILINE)):
            raise SlurmError(f"sbatch gave no job number, but {answer!r}")
        self._jobs[number[1]] = _Job()

    def _review(self, client: Client) -> None:
        workers: dict[str, list[str]] = {}
        for address, worker in (workers_of(client) or {}).items():
            if name := _WORKER_NAME.match(str(worker["name"])):
                workers.setdefault(name[1], []).append(address)
        queue, now, failed = _queue(), time.monotonic(), False
        for number, job in list(self._jobs.items()):
            own = workers.get(number, [])
            job.state, job.reason, left, limit = queue.get(number, ("no longer listed", "", "", ""))
            if own and not job.has_joined:
                job.has_joined, self._delay = True, 0.0
            if own or job.state != "RUNNING":
                job.last_seen = now
            is_over = _ENDED.match(job.state) or (number not in queue and not own)
            if is_over or now - job.last_seen > _SECONDS_TO_JOIN:
                failed |= not job.has_joined
                self._drop(number)
            elif job.state == "RUNNING":
                margin = min(max(_MARGIN_SHARE * _seconds(limit), _LEAST_MARGIN), _MOST_MARGIN)
                # Its successor gets a start, so that there is a worker to hand the data to.
                job.is_ending |= _seconds(left) < 2 * margin and job.has_joined
                if own and _seconds(left) < margin and not job.is_retiring:
                    job.is_retiring = True
                    log.info("Worker job %s retires before its wall time.", number)
                    started(client, _retire(client, own))
        if failed:  # jobs that die at once must not flood the queue
            self._not_before = now + self._delay
            self._delay = min(max(2 * self._delay, _SECONDS_BETWEEN_LOOKS), _LONGEST_DELAY)

    def _drop(self, number: str) -> None:
        job = self._jobs.pop(number)
        if not _ENDED.match(job.state):
            self._cancel(number)
        if not job.is_ending:
            how = "had no worker" if job.state == "RUNNING" else "ended"
            when = "" if job.has_joined else " before it joined"
            self._fault(
                f"Worker job {number} {how}{when} ({job.state}), and is replaced. {_log_of(number)}"
            )

    def _fault(self, text: str) -> None:
        self._last_fault = text
        log.warning(text)

    def _cancel(self, *numbers: str) -> None:
        if numbers:
            with suppress(SlurmError):  # a worker also ends once it misses its scheduler
                _run(*self._scancel, *numbers)


async def _retire(client: Client, addresses: list[str]) -> None:
    await client.run(_close_soon, workers=addresses, on_error="ignore", asynchronous=True)


def _close_soon(dask_worker: Worker) -> None:
    """Its data go to the other workers, if there are any."""
    dask_worker.loop.add_callback(dask_worker.close_gracefully, restart=False)


def _queue() -> dict[str, tuple[str, ...]]:
    """Each job's state, the reason for it, its time left and its time limit."""
    words = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    lines = _run("squeue", *words, "--format=%i|%T|%r|%L|%l").splitlines()
    rows = (line.strip().split("|") for line in lines)
    return {row[0]: tuple(row[1:]) for row in rows if len(row) == 5}


def _seconds(time_span: str) -> float:
    """Of squeue's [days-][hours:]minutes:seconds. Anything else is no limit."""
    if not (match := _TIME.fullmatch(time_span)):
        return float("inf")
    return sum(int(n or 0) * s for n, s in zip(match.groups(), (86_400, 3600, 60, 1), strict=True))


def _log_of(number: str) -> str:
    path = Path(f"slurm-{number}.out").absolute()
    with suppress(SlurmError):
        if stated := re.search(r"StdErr=(.+)", _run("scontrol", "show", "job", number)):
            path = Path(re.sub("%[jJ]", number, stated[1].strip()))
    with suppress(OSError, IndexError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2000, 0))
        last = file.read().decode(errors="replace").strip().splitlines()[-1]
        return f"Read {path}, which ends: {redact(last)[-200:]!r}."
    return f"Read {path}."


def _run(*words: str, script: str = "") -> str:
    try:
        done = subprocess.run(
            words, input=script, capture_output=True, text=True, timeout=_SECONDS_FOR_A_COMMAND
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(str(error)) from None
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()))
    return done.stdout
