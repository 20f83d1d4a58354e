"""Keeps a number of worker jobs in Slurm's queue, and retires each before its wall time.

Dask's adaptive scaling cannot: it misses the end of a job that has several processes
(https://github.com/dask/distributed/issues/9102), and of one that never joined.
"""

import itertools
import re
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Worker

from scalefuse.cluster import slurm_commands
from scalefuse.cluster.slurm_commands import JobId, Listing, SlurmError, log_of
from scalefuse.cluster.watch import started, workers_of
from scalefuse.progress import log

_SECONDS_BETWEEN_LOOKS = 10.0
"""At Dask's scheduler. Slurm's controller serves everyone, so it is asked only when that shows a
change, and then ever more seldom."""
_MOST_LOOKS_BETWEEN_SQUEUES = 30
_LONGEST_DELAY, _SECONDS_TO_JOIN = 600.0, 900.0
_SECONDS_OF_SILENCE, _SECONDS_SUSPENDED = 30.0, 120.0
_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN = 0.05, 20.0, 300.0
_SUSPENDED = {"SUSPENDED", "STOPPED"}
_STARTED = {"RUNNING", "CONFIGURING", "RESIZING", "SIGNALING", *_SUSPENDED}
_UNLISTED = Listing("no longer listed")
_WORKER_NAME = re.compile(r"job-\d*\.(\d+)")


@dataclass
class _Job:
    id: JobId
    listing: Listing = field(default_factory=lambda: Listing("PENDING"))
    listed_at: float = field(default_factory=time.monotonic)
    workers: list[str] = field(default_factory=list)
    has_joined: bool = False
    is_ending: bool = False
    """Near its wall time, so that it no longer counts."""
    is_retiring: bool = False
    last_seen: float = field(default_factory=time.monotonic)
    """When it last had a worker, or was pending."""

    @property
    def is_lost(self) -> bool:
        state = self.listing.state
        if state == "PENDING":  # a requeued job may be held, and has lost its place anyway
            return self.has_joined or "requeue" in self.listing.reason.lower()
        if state not in _STARTED:
            return not (self.listing is _UNLISTED and self.workers)
        patience = _SECONDS_SUSPENDED if state in _SUSPENDED else _SECONDS_TO_JOIN
        return self.listed_at - self.last_seen > patience


class SlurmJobs:
    """`script` is dask-jobqueue's, and `commands` its class of job."""

    def __init__(self, script: str, commands: Any, count: int) -> None:
        self._script, self._commands = script, commands
        self._count, self._stopped = count, threading.Event()
        self._jobs: dict[int, _Job] = {}
        self._serials = itertools.count()
        self._last_fault, self._delay, self._not_before = "", 0.0, 0.0
        self._quiet_looks = 0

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
            self._cancel(*self._jobs.values())

    def explain(self) -> str:
        """Why there are no workers, and the log to read."""
        jobs = list(self._jobs.values())
        reasons = Counter(job.listing.reason for job in jobs if job.listing.state == "PENDING")
        parts = [f"Slurm has {n} worker job(s) pending ({why})." for why, n in reasons.items()]
        if running := [job.id for job in jobs if job.listing.state == "RUNNING"]:
            parts.append(f"Job {running[0]} runs, but has no worker. {log_of(running[0])}")
        if suspended := [job.id for job in jobs if job.listing.state in _SUSPENDED]:
            parts.append(f"Job {suspended[0]} is suspended.")
        return " ".join([*parts, self._last_fault]).strip() or "Look at `squeue`."

    def _keep(self, client: Client) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            pause = _SECONDS_BETWEEN_LOOKS
            try:
                self._find_workers(client)
                if self._is_time_for_squeue():
                    self._review()
                self._retire_in_time(client)
                self._top_up()
            except SlurmError as error:  # a busy controller, or a full queue: try again
                if str(error) not in self._last_fault:
                    self._fault(f"Slurm answered: {error}.")

    def _find_workers(self, client: Client) -> None:
        found: dict[int, list[str]] = {}
        for address, worker in (workers_of(client) or {}).items():
            name = _WORKER_NAME.match(str(worker["name"]))
            if name and time.time() - worker["last_seen"] < _SECONDS_OF_SILENCE:
                found.setdefault(int(name[1]), []).append(address)
        for serial, job in self._jobs.items():
            if bool(job.workers) != (serial in found):
                self._quiet_looks = 0
            job.workers = found.get(serial, [])
            if job.workers:
                self._delay = self._delay if job.has_joined else 0.0
                job.has_joined, job.last_seen = True, time.monotonic()

    def _is_time_for_squeue(self) -> bool:
        """At the 1st, 2nd, 4th, 8th and 16th look after a change, and then at every 30th."""
        self._quiet_looks = looks = self._quiet_looks + 1
        return looks in (1, 2, 4, 8, 16) or looks % _MOST_LOOKS_BETWEEN_SQUEUES == 0

    def _review(self) -> None:
        queue, failed = slurm_commands.queue([job.id for job in self._jobs.values()]), False
        now = time.monotonic()
        for serial, job in list(self._jobs.items()):
            if job.listing.state == "PENDING":
                job.last_seen = now
            job.listing, job.listed_at = queue.get(job.id, _UNLISTED), now
            if job.is_lost:
                failed |= not job.has_joined
                self._drop(serial)
        if failed:  # jobs that die at once must not flood the queue
            self._not_before = now + self._delay
            self._delay = min(max(2 * self._delay, _SECONDS_BETWEEN_LOOKS), _LONGEST_DELAY)

    def _retire_in_time(self, client: Client) -> None:
        for job in self._jobs.values():
            if not job.workers or job.listing.state != "RUNNING":
                continue
            left = job.listing.seconds_left - (time.monotonic() - job.listed_at)
            share = _MARGIN_SHARE * job.listing.seconds_allowed
            margin = min(max(share, _LEAST_MARGIN), _MOST_MARGIN)
            # Its successor gets a start, so that there is a worker to hand the data to.
            job.is_ending |= left < 2 * margin
            if left < margin and not job.is_retiring:
                job.is_retiring = True
                log.info("Worker job %s retires before its wall time.", job.id)
                started(client, _retire(client, job.workers))

    def _top_up(self) -> None:
        missing = self._count - sum(not job.is_ending for job in self._jobs.values())
        if time.monotonic() >= self._not_before:
            for _ in range(missing):
                if not self._stopped.is_set():
                    self._submit()

    def _submit(self) -> None:
        serial = next(self._serials)
        script = self._script.replace("dummy-name", f"job-$SLURM_JOB_ID.{serial}")
        self._jobs[serial] = _Job(slurm_commands.submit(self._commands.submit_command, script))
        self._quiet_looks = 0

    def _drop(self, serial: int) -> None:
        job = self._jobs.pop(serial)
        self._cancel(job)  # even if it has ended: Slurm may be about to requeue it
        if not job.is_ending:
            state = job.listing.state
            how = "had no worker" if state in _STARTED else "ended"
            when = "" if job.has_joined else " before it joined"
            state = "requeued" if state == "PENDING" else state
            self._fault(
                f"Worker job {job.id} {how}{when} ({state}), and is replaced. {log_of(job.id)}"
            )

    def _fault(self, text: str) -> None:
        self._last_fault = text
        log.warning(text)

    def _cancel(self, *jobs: _Job) -> None:
        slurm_commands.cancel(self._commands.cancel_command, [job.id for job in jobs])


async def _retire(client: Client, addresses: list[str]) -> None:
    await client.run(_close_soon, workers=addresses, on_error="ignore", asynchronous=True)


def _close_soon(dask_worker: Worker) -> None:
    """Its data go to the other workers, if there are any."""
    dask_worker.loop.add_callback(dask_worker.close_gracefully, restart=False)
