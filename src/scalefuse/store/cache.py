"""What a worker has read lately, shared by its threads and bounded in bytes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from cachetools import LRUCache, cached

Value = TypeVar("Value")
_MOST_BYTES = 192 * 2**20


@cached(
    LRUCache(_MOST_BYTES, getsizeof=lambda value: value.nbytes),
    key=lambda key, _: key,
    condition=threading.Condition(),
)
def _remember(key: Hashable, make: Callable[[], Any]) -> Any:
    return make()


def remembered(key: Hashable, make: Callable[[], Value]) -> Value:
    """`make()`, or what it gave before under this key. The value needs an `nbytes`."""
    return _remember(key, make)
