"""How every kernel is compiled."""

import logging
from collections.abc import Callable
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


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is compiled once and kept on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install, the home folder nor NUMBA_CACHE_DIR is writable
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A step of a kernel that is compiled apart, so that its loops have all the registers.

    Steps may not allocate: without reference counts, passing arrays to them costs nothing.
    """
    return numba.njit(**_STEP_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A step that is compiled into its callers."""
    return numba.njit(forceinline=True, **_STEP_OPTIONS)(function)
