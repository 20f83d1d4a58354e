"""What a worker has read lately, shared by its threads and bounded in bytes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from cachetools import LRUCache, cached

Value = TypeVar("Value")
_BYTES_PER_ENTRY = 1000
_forgetters: list[Callable[[], None]] = []


def when_memory_is_short(forget: Callable[[], None]) -> None:
    _forgetters.append(forget)


def forget_everything() -> None:
    """Safe while other threads work: they keep what they hold."""
    for forget in _forgetters:
        forget()


class _Version(NamedTuple):
    version: Hashable
    value: Any

    @property
    def nbytes(self) -> int:
        return _bytes(self.value)


def _bytes(value: Any) -> int:
    return value.nbytes if hasattr(value, "nbytes") else sum(map(_bytes, value))


class Cache:
    """Each has a budget of its own, so that one kind of data cannot evict another."""

    def __init__(self, *, waits: bool, megabytes: int = 192) -> None:
        """If it `waits`, a thread waits for a value that another is making, rather than make it.

        That deadlocks if the waiting thread holds a lock which the making needs.
        A value beyond the budget takes all of it: the largest are the dearest to make again.
        """
        budget, self._guard = megabytes << 20, threading.Condition()
        self._get = cached(
            LRUCache(budget, getsizeof=lambda value: min(_bytes(value) + _BYTES_PER_ENTRY, budget)),
            key=lambda key, _: key,
            lock=self._guard,
            condition=self._guard if waits else None,
        )(lambda _, make: make())
        when_memory_is_short(self._get.cache_clear)

    def __call__(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """`make()`, or what it gave before under this key. It has `nbytes`, or its parts do."""
        value: Value = self._get(key, make)
        return value

    def latest(self, key: Hashable, version: Hashable, make: Callable[[], Value]) -> Value:
        """Likewise, but another version's memory is used again: fresh memory is slow."""
        kept: Any = self._get.cache
        with self._guard:
            if key in kept and kept[key].version != version:
                del kept[key]
        found = self(key, lambda: _Version(version, make()))
        value: Value = found.value if found.version == version else make()
        return value


remembered = Cache(waits=True, megabytes=384)
"""For observations, and what is worked out from them: about a hundred blocks of pixels."""
