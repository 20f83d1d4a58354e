"""One run at a time in an output folder, on any filesystem, and no lock that outlives its holder.

Each run writes a file of its own and then looks for others. Of two that start together at least
one sees the other, so no atomic operation is needed, which object stores and some cluster
filesystems lack.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.store.versions import read_json, write_record

BEAT_SECONDS, SILENT_SECONDS = 3.0, 20.0
_TRIES, _LONGEST_PAUSE = 4, 0.2


class Lock:
    """Held by a process that rewrites its file every few seconds."""

    def __init__(self, locks: Location, out: Location) -> None:
        self._locks, self._out = locks, out
        self._holder: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid()}
        self._holder |= {"machine": _machine(), "started": _started(os.getpid())}
        self._own = locks / "none"
        self._released, self._lost = threading.Event(), False

    @contextmanager
    def held(self) -> Iterator[None]:
        self._acquire()
        beating = threading.Thread(target=self._keep_beating, name="scalefuse-lock", daemon=True)
        beating.start()
        try:
            yield
        finally:
            self._released.set()
            beating.join()
            try:
                self._own.remove()
            except InputError as error:
                log.warning("the folder's lock stays behind. %s", error)

    def check(self) -> None:
        """Stop a run that fell silent for so long that another took its place."""
        # Just after a suspension or a cut, no beat has yet found out.
        if self._lost or not self._own.exists():
            raise InputError(f"another run has taken over {self._out}. Let that one finish.")

    def _acquire(self) -> None:
        for _ in range(_TRIES):
            # Waiting on a silent holder comes first: meanwhile this run would seem silent too.
            self._refuse_or_clear(self._others())
            self._own = self._locks / f"{uuid.uuid4().hex}.json"  # a name is never used twice
            self._beat()
            if not self._others():
                return
            self._own.remove()
            time.sleep(random.uniform(0, _LONGEST_PAUSE))
        raise InputError(f"other runs are starting in {self._out}. Choose another --out.")

    def _others(self) -> list[Location]:
        names = [name for name in self._locks.children() if name.endswith(".json")]
        return [self._locks / name for name in names if name != self._own.name]

    def _refuse_or_clear(self, others: list[Location]) -> None:
        for other in others:
            holder = read_json(other)
            if holder and self._is_alive(other, holder):
                time.sleep(random.uniform(0, _LONGEST_PAUSE))  # it may be about to give way
                if other.exists():
                    raise InputError(
                        f"{self._out} is in use by another run (process {holder.get('pid')} on "
                        f"{holder.get('host')}). Wait for it to end, or choose another --out."
                    )
            else:
                other.remove()

    def _is_alive(self, other: Location, holder: dict[str, Any]) -> bool:
        if holder.get("machine") == self._holder["machine"]:
            started = _started(holder["pid"])
            return started is not None and abs(started - holder["started"]) < 2
        log.info(
            "A run on %s holds this folder. Waiting up to %.0f s for a sign of life from it.",
            holder.get("host"), SILENT_SECONDS,
        )  # fmt: skip
        deadline = time.monotonic() + SILENT_SECONDS  # two machines' clocks need not agree
        while time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 6)
            if (now := read_json(other)) != holder:
                return bool(now)
        return False

    def _beat(self) -> None:
        write_record(self._own, "folder", self._holder | {"beat": time.time()})

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(InputError):  # a passing fault of the storage; the next beat may do
                if not self._own.exists():
                    self._lost = True
                    return
                self._beat()


def _machine() -> str:
    """Equal only where process numbers mean the same: not across containers or reboots."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _started(pid: int) -> float | None:
    """Seconds after boot, which setting the clock does not change; None if it has ended."""
    try:
        process = psutil.Process(pid)
        ended = process.status() == psutil.STATUS_ZOMBIE
        return None if ended else process.create_time() - psutil.boot_time()
    except psutil.NoSuchProcess:
        return None
