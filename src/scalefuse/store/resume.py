"""A Zarr store in the making: it has no root, and a folder of receipts for the finished tasks."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from scalefuse.cluster.runner import Result, Runner
from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.store.records import decode, encode
from scalefuse.store.versions import ROOT, read_attributes, read_record, write_record

UNFINISHED = "unfinished"
_ATTEMPT = "attempt.json"


def check_replaceable(store: Location, kind: str) -> None:
    """Refuse anything there but a whole or unfinished store of ours."""
    names = set(store.children())
    if ROOT in names:
        ours = read_attributes(store).get("scalefuse_format") == kind
    else:
        ours = UNFINISHED in names or (names <= {"blocks", "archive"} and not store.is_file())
    if not ours:
        raise InputError(
            f"{store} exists and was not written by scalefuse. Move it or choose another output."
        )


def mark_unfinished(store: Location) -> None:
    write_record(store / UNFINISHED / "mark.json", "receipt", {})


def empty_store(store: Location) -> None:
    """In an order that, cut short at any point, leaves neither a whole store nor a stranger's."""
    mark_unfinished(store)
    forget_attempt(store)
    for name in (ROOT, *store.children()):
        if name != UNFINISHED:
            (store / name).remove()


def earlier_attempt(store: Location, fingerprint: str | None) -> Location | None:
    """The folder of receipts that an interrupted attempt at the very same work has left."""
    record = read_record(store / UNFINISHED / _ATTEMPT, "receipt")
    if fingerprint is None or record.get("fingerprint") != fingerprint:
        return None
    return store / UNFINISHED / record["attempt"]


def new_attempt(store: Location, fingerprint: str | None) -> Location:
    """A folder of its own, so that no late task of an abandoned attempt can leave a receipt."""
    name = uuid.uuid4().hex[:8]
    record = {"fingerprint": fingerprint, "attempt": name}
    write_record(store / UNFINISHED / _ATTEMPT, "receipt", record)
    return store / UNFINISHED / name


def forget_attempt(store: Location) -> None:
    (store / UNFINISHED / _ATTEMPT).remove()


def map_once(
    runner: Runner,
    task: Callable[..., Result],
    items: Iterable[Any],
    *shared: Any,
    receipts: Location | None,
    label: str | None = None,
) -> list[Result]:
    """`runner.map`, except that a task with a receipt gives the result that it gave before."""
    return list(each_once(runner, task, items, *shared, receipts=receipts, label=label))


def each_once(
    runner: Runner,
    task: Callable[..., Result],
    items: Iterable[Any],
    *shared: Any,
    receipts: Location | None,
    label: str | None = None,
) -> Iterator[Result]:
    """The same, one result at a time."""
    if receipts is None:
        return runner.each(task, items, *shared, label=label)
    return runner.each(_once, enumerate(items), task, receipts, *shared, label=label)


def _once(
    numbered: tuple[int, Any], task: Callable[..., Any], receipts: Location, *shared: Any
) -> Any:
    receipt = receipts / f"{numbered[0]}.json"
    if record := read_record(receipt, "receipt"):
        with suppress(ValueError, KeyError, TypeError):  # a damaged receipt costs only its task
            return decode(record["result"])
    result = task(numbered[1], *shared)
    write_record(receipt, "receipt", {"result": encode(result)})
    return result
