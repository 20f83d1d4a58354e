"""How every kernel is compiled."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_STEP_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}


class _FirstCompilation(event.Listener):
    """Explains the pause, once."""

    told = False

    def on_start(self, event: Any) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.told = True
            logging.getLogger("scalefuse").info(
                "Compiling kernels for this machine; later runs reuse them."
            )

    def on_end(self, event: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", _FirstCompilation())


@cache
def _sources_digest() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is compiled once and kept on disk."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install, the home folder nor NUMBA_CACHE_DIR is writable
        return numba.njit(**_OPTIONS)(function)
    # Numba stamps its cache with the kernel's own file, and would miss a change in a helper.
    # Nor would it tell a build with bounds checks from one without.
    checked = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
    compiled._cache._cache_file._source_stamp = _sources_digest(), checked
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """A step of a kernel that is compiled apart, so that its loops have all the registers.

    Steps may not allocate: without reference counts, passing arrays to them costs nothing.
    """
    return numba.njit(**_STEP_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A step that is compiled into its callers."""
    return numba.njit(forceinline=True, **_STEP_OPTIONS)(function)
