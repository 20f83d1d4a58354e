"""Compiled kernels on disk, shared safely between processes."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import locket
import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _sources_digest() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _say_once(cause: str | None) -> None:
    logging.getLogger("scalefuse").warning(
        "compiled kernels cannot be kept (%s), so each run compiles them again. Make room in the "
        "installation or your home folder, or set NUMBA_CACHE_DIR to another folder.",
        cause,
    )


class _Installed(IndexDataCacheFile):
    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except OSError:  # such as another user's files
            return {}


class _Files(IndexDataCacheFile):
    """Falls back on what came compiled with an installation that may not be written to."""

    def __init__(self, folder: str, installed: Path, name: str) -> None:
        # Numba stamps its cache with the kernel's own file, and would miss a change in a helper.
        # Nor would it tell a build with bounds checks from one without.
        stamp = _sources_digest(), bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
        super().__init__(folder, name, stamp)
        self._installed = _Installed(str(installed), name, stamp)

    def load(self, key: Any) -> Any:
        return super().load(key) or self._installed.load(key)

    def save(self, key: Any, data: Any) -> None:
        """The index last: numba's order would let it name a file of an earlier release."""
        index = self._load_index()
        name = index.get(key) or self._data_name(len(index) + 1)
        self._save_data(name, data)
        self._save_index(index | {key: name})

    def has(self, key: Any) -> bool:
        return key in self._load_index() or key in self._installed._load_index()


class KernelCache(FunctionCache):
    """A RuntimeError if none of the install, the home folder and NUMBA_CACHE_DIR is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        installed = Path(function.__code__.co_filename).parent / "__pycache__"
        self._cache_file = _Files(self._cache_path, installed, self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:  # such as a full home folder
            _say_once(error.strerror)

    def has(self, signature: tuple[Any, ...], codegen: Any) -> bool:
        return self._cache_file.has(self._index_key(signature, codegen))

    @contextmanager
    def turn(self, seconds: float) -> Iterator[bool]:
        """Waits so long for another process that is compiling this kernel; False if in vain.

        Two at once would do the work twice, and could file one's code under the other's types.
        """
        path = Path(self._cache_path) / f"{self._impl.filename_base}.lock"
        lock, is_free = locket.lock_file(str(path), timeout=seconds), True
        try:
            lock.acquire()
        except locket.LockError:
            lock, is_free = None, False
        except OSError:  # a filesystem without locks
            lock = None
        try:
            yield is_free
        finally:
            if lock is not None:
                lock.release()
