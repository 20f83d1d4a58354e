"""The warnings that a step gave, kept beside its result so that any later report repeats them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from scalefuse.location import Location, redact
from scalefuse.progress import log
from scalefuse.store.folder import PRIVATE
from scalefuse.store.versions import read_record, write_record


@contextmanager
def hearing_warnings() -> Iterator[list[str]]:
    """The list fills as warnings are logged; they still reach the terminal."""
    heard: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            heard.append(redact(record.getMessage()))
        return True

    log.addFilter(listen)
    try:
        yield heard
    finally:
        log.removeFilter(listen)


@contextmanager
def keeping_warnings(out: Location, name: str, made_from: str) -> Iterator[None]:
    """Of the target `name`, under the fingerprint of what it is made from."""
    with hearing_warnings() as heard:
        yield
    if heard:
        write_record(_record(out, name), "receipt", {"fingerprint": made_from, "warnings": heard})


def kept_warnings(out: Location, name: str, made_from: str) -> list[str]:
    saved = read_record(_record(out, name), "receipt")
    return saved["warnings"] if saved.get("fingerprint") == made_from else []


def _record(out: Location, name: str) -> Location:
    return out / PRIVATE / "warnings" / f"{name}.json"
