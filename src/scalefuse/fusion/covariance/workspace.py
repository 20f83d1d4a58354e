"""Scratch arrays that a thread keeps between tasks.

Fresh memory costs a page fault per 4 kB, which for the Jacobian is as much as computing it.
"""

import math
import threading
import weakref

import numpy as np
from numpy.typing import DTypeLike

from scalefuse.arrays import Array, Floats
from scalefuse.cluster.cache import when_memory_is_short
from scalefuse.kernels.layout import PACK_BYTES

_MOST_KEPT_BYTES = 2**28


class _Shelf(dict[str, Array]):
    """One thread's arrays by name. It ends with the thread."""


_own = threading.local()
_shelves: weakref.WeakValueDictionary[int, _Shelf] = weakref.WeakValueDictionary()


def _empty_shelves() -> None:
    for reference in _shelves.valuerefs():
        if shelf := reference():
            shelf.clear()


when_memory_is_short(_empty_shelves)


def scratch(name: str, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Aligned, with any contents, and valid until this thread asks for `name` again."""
    size = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    if not hasattr(_own, "shelf"):
        _own.shelf = _shelves[threading.get_ident()] = _Shelf()
    room: Array | None = _own.shelf.get(name)
    if room is None or len(room) < size:
        room = _from_a_boundary(np.zeros(size + size // 4 + PACK_BYTES, np.uint8))
        if size <= _MOST_KEPT_BYTES:
            _own.shelf[name] = room
    return room[:size].view(dtype).reshape(shape)


def aligned(rows: int, columns: int) -> Floats:
    """With any contents. A pack that lies across two cache lines is slower to load."""
    room = _from_a_boundary(np.empty(rows * columns + lanes(np.float64)))
    return room[: rows * columns].reshape(rows, columns)


def _from_a_boundary(room: Array) -> Array:
    return room[-room.ctypes.data % PACK_BYTES // room.itemsize :]


def lanes(dtype: DTypeLike) -> int:
    return PACK_BYTES // np.dtype(dtype).itemsize


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def widened(table: Floats, multiple: int) -> Floats:
    """With columns of zeros up to a multiple, and contiguous, as the kernels read it."""
    if not table.shape[1] % multiple:
        return np.ascontiguousarray(table)
    padded = np.zeros((len(table), round_up(table.shape[1], multiple)))
    padded[:, : table.shape[1]] = table
    return padded
