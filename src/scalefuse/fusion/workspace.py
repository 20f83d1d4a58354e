"""Scratch arrays that a thread keeps between tasks.

Fresh memory costs a page fault per 4 kB, which for the Jacobian is as much as computing it.
"""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from scalefuse.arrays import Array
from scalefuse.kernels.layout import PACK_BYTES

_MOST_KEPT_BYTES = 2**28
_kept = threading.local()


def scratch(name: str, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Aligned, with any contents, and valid until this thread asks for `name` again."""
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    room = vars(_kept).get(name)
    if room is None or len(room) < size:
        room = np.zeros(size + size // 4 + PACK_BYTES, np.uint8)
        room = room[-room.ctypes.data % PACK_BYTES :]
        if size <= _MOST_KEPT_BYTES:
            vars(_kept)[name] = room
    return room[:size].view(dtype).reshape(shape)


def lanes(dtype: DTypeLike) -> int:
    return PACK_BYTES // np.dtype(dtype).itemsize


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
