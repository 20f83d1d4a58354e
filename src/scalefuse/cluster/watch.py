"""Notices when a Dask cluster cannot get on. Dask itself would wait for ever, and say nothing."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine
from concurrent import futures
from datetime import timedelta
from typing import Any

import dask
from distributed import Client

from scalefuse.errors import InputError
from scalefuse.geometry.units import parse_duration
from scalefuse.progress import log

AGAIN = "then run the same command again: finished work is kept"
_SECONDS_BETWEEN_CHECKS, _SECONDS_OF_A_STANDSTILL = 5.0, 60.0
_SECONDS_FOR_AN_ANSWER, _SECONDS_BETWEEN_REMINDERS = 30.0, 900.0
_SECONDS_TO_START, _SECONDS_TO_NOTICE = 60.0, 120.0


def seconds_of(duration: str) -> float:
    return timedelta(days=parse_duration(duration)).total_seconds()


def started(client: Client, coroutine: Coroutine[Any, Any, Any]) -> "futures.Future[Any]":
    """On the client's own loop, so that the caller is free to give up on it."""
    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)


def ask_scheduler(client: Client, question: str, **keys: Any) -> Any:
    """None if it does not answer."""

    async def ask() -> Any:
        return await getattr(client.scheduler, question)(**keys)

    if client.status != "running":
        return None
    answer = started(client, ask())
    try:
        return answer.result(_SECONDS_FOR_AN_ANSWER)
    except (OSError, futures.CancelledError):
        answer.cancel()
        return None


def workers_of(client: Client) -> dict[str, dict[str, Any]] | None:
    """By address; None if the scheduler does not answer."""
    answer = ask_scheduler(client, "identity", n_workers=-1)
    return None if answer is None else dict(answer["workers"])


class Watch:
    """`explain` gives the likely cause of having no workers, and the log to read."""

    def __init__(
        self, client: Client, wait: str | None = None, explain: Callable[[], str] | None = None
    ) -> None:
        self._client, self._wait = client, wait
        self._setting = "cluster.wait" if wait else "Dask's setting scalefuse.wait"
        self._explain = explain or (lambda: "Read the logs of the scheduler and its workers.")
        self._trouble: str | None = None
        self._since = self._said = 0.0

    @property
    def wait(self) -> str:
        is_queued = hasattr(self._client.cluster, "job_cls")
        default = dask.config.get("scalefuse.wait", "1 d" if is_queued else "10 min")
        return self._wait or str(default)

    @property
    def pause(self) -> float:
        """Between checks."""
        return min(_SECONDS_BETWEEN_CHECKS, seconds_of(self.wait) / 2)

    def until_a_worker_joins(self) -> None:
        if _trouble_of(workers_of(self._client)):
            log.info("Waiting up to %s for the first worker.", self.wait)
            self._trouble, self._since = "empty", time.monotonic()
            self._said = self._since - _SECONDS_BETWEEN_REMINDERS + _SECONDS_TO_START
        while not self.check():
            time.sleep(min(self.pause, 0.05 + (time.monotonic() - self._since) / 10))

    def until_all_workers_answer(self) -> None:
        """Dask goes on listing a lost worker for a while, and giving it tasks."""
        before, deadline = workers_of(self._client) or {}, time.monotonic() + _SECONDS_TO_NOTICE
        while time.monotonic() < deadline and any(
            worker["last_seen"] == before.get(address, {}).get("last_seen")
            for address, worker in (workers_of(self._client) or {}).items()
        ):
            time.sleep(0.5)

    def result(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        pending = started(self._client, coroutine)
        try:
            while not futures.wait([pending], self.pause).done:
                self.check()
            self._trouble = None
            return pending.result()
        finally:
            pending.cancel()

    def check(self) -> bool:
        """Whether work can go on. Raises once it has been unable to for too long."""
        if self._client.status == "closed":
            raise InputError(f"the scheduler was lost. Start it, {AGAIN}.")
        trouble, now = _trouble_of(workers_of(self._client)), time.monotonic()
        if trouble != self._trouble:
            self._trouble, self._since, self._said = trouble, now, -math.inf
        if trouble == "paused" and now - self._since >= _SECONDS_OF_A_STANDSTILL:
            raise InputError(
                "the work stands still, because Dask has paused a worker for lack of memory. "
                f"Raise cluster.memory or lower cluster.cores, {AGAIN}."
            )
        if trouble in (None, "paused"):
            return True
        is_silent = trouble == "silent"
        cause = "The scheduler does not answer: read its log." if is_silent else self._explain()
        if now - self._since >= seconds_of(self.wait):
            raise InputError(
                f"no worker joined within {self.wait}. {cause} "
                f"Mend that or raise {self._setting}, {AGAIN}."
            )
        if now - self._said >= _SECONDS_BETWEEN_REMINDERS:
            self._said = now
            log.warning("there are no workers; waiting up to %s. %s", self.wait, cause)
        return False


def _trouble_of(workers: dict[str, dict[str, Any]] | None) -> str | None:
    if workers is None:
        return "silent"
    states = {worker["status"] for worker in workers.values()}
    if not states & {"running", "paused"}:
        return "empty"
    counts = (worker["metrics"].get("task_counts", {}) for worker in workers.values())
    return "paused" if "paused" in states and not any(c.get("executing") for c in counts) else None
