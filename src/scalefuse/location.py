"""A file or folder on disk or at any fsspec URL."""

import asyncio
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Self

import fsspec

from scalefuse.errors import InputError

_SECRET_OPTION = re.compile("key|secret|token|passw|credential|auth|connection", re.IGNORECASE)
_SHORTEST_SECRET, _DELETES_AT_ONCE = 4, 32
_WINDOWS_PATH = re.compile(r"[A-Za-z]:\\|\\\\")
_LOCAL = fsspec.filesystem("file")


def redact(text: str) -> str:
    """Remove passwords and signed queries from every URL in `text`."""
    if "://" not in text:  # asked many times for each of thousands of files
        return text
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    # Cloud secrets hold slashes; what follows a host's colon is a port.
    text = re.sub(r"(?<=://)[^/\s:\[]+:(?!\d*/|:)[^\s@]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif _SECRET_OPTION.search(name) and len(str(value)) >= _SHORTEST_SECRET:
            yield str(value)


@dataclass(frozen=True, repr=False)
class Location:
    """A URL with the options that open it. It prints without credentials."""

    url: str
    storage_options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if _WINDOWS_PATH.match(self.url):  # names are split off at slashes
            object.__setattr__(self, "url", self.url.replace("\\", "/"))

    @classmethod
    def of(
        cls,
        path: "str | os.PathLike[str] | Location",
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Location":
        """Local paths become absolute, because workers have other working directories."""
        if isinstance(path, Location):
            return path
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            return cls(str(Path(url).expanduser().absolute()))
        return cls(url.rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}", self.storage_options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def parent(self) -> Self:
        url = str(Path(self.url).parent) if self.is_local else self.url.rpartition("/")[0]
        return type(self)(url, self.storage_options)

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this or lies in it, by whatever links. Writing here would lose it."""
        outer, inner = (
            Path(one.url).resolve().as_posix() if one.is_local else one.url for one in (self, other)
        )
        return f"{inner}/".startswith(f"{outer.rstrip('/')}/")

    def patient(self) -> Self:
        """Rides out some two minutes without S3. Until that has answered, a typo is likelier."""
        config = self.storage_options.get("config_kwargs") or {}
        if not self.url.startswith("s3://") or "AWS_MAX_ATTEMPTS" in os.environ:
            return self
        config = {"retries": {"mode": "standard", "total_max_attempts": 15}, **config}
        return type(self)(self.url, {**self.storage_options, "config_kwargs": config})

    def filesystem(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The filesystem and the path within it."""
        if self.is_local:
            return _LOCAL, self.url
        try:
            return fsspec.url_to_fs(
                self.url, **{"use_listings_cache": False, **self.storage_options}
            )
        except ImportError as error:
            cure = "pip install 'scalefuse[s3]'" if "s3://" in self.url else str(error)
            raise InputError(f"{self}: this kind of URL needs another package: {cure}") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"{self}: {self._cause(error)}. Check the URL.") from None

    def exists(self) -> bool:
        filesystem, path = self.filesystem()
        with self.reading():
            return bool(filesystem.exists(path))

    def is_file(self) -> bool:
        filesystem, path = self.filesystem()
        with self.reading():
            return bool(filesystem.isfile(path))

    def children(self) -> list[str]:
        """Names directly inside a folder; none if it is absent."""
        filesystem, path = self.filesystem()
        with self.reading(), suppress(FileNotFoundError, NotADirectoryError):
            paths = {child.rstrip("/") for child in filesystem.ls(path, detail=False)}
            return sorted(child.rsplit("/", 1)[-1] for child in paths - {path.rstrip("/")})
        return []

    def files(self) -> dict[str, dict[str, Any]]:
        """Every file at any depth in a folder, by its relative path, with fsspec's details."""
        filesystem, path = self.filesystem()
        with self.reading():
            found = filesystem.find(path, detail=True)
        return {name[len(path) + 1 :]: found[name] for name in sorted(found)}

    def read_bytes(self, start: int | None = None, stop: int | None = None) -> bytes:
        filesystem, path = self.filesystem()
        with self.reading():
            return bytes(filesystem.cat_file(path, start=start, end=stop))

    def write_bytes(self, content: bytes) -> None:
        """Replace the file in one step, and sync it: a reader sees the old content or the new."""
        with self.writing():
            if self.is_local:
                _replace_file(Path(self.url), content)
            else:
                filesystem, path = self.filesystem()
                filesystem.pipe_file(path, content)

    def remove(self) -> None:
        """Delete the file or folder, if it is there."""
        filesystem, path = self.filesystem()
        with self.writing("deleted"), suppress(FileNotFoundError, NotADirectoryError):
            if not self.is_local:
                _remove_remote(filesystem, path)
            elif Path(path).is_dir() and not Path(path).is_symlink():
                shutil.rmtree(path)
            else:
                Path(path).unlink()

    def zarr_store(self, *, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore

        if self.is_local:
            return _synced_store()(self.url, read_only=read_only)
        self.filesystem()  # names a missing package more clearly than Zarr does
        options = {"use_listings_cache": False, **self.storage_options}
        kind = FsspecStore if read_only else _literal_store()
        return kind.from_url(self.url, storage_options=options, read_only=read_only)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a refusal or a dead host into a message. An absent file stays Python's error."""
        try:
            yield
        except (InputError, FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise
        except Exception as error:  # each storage library has exceptions of its own
            if self.is_local and not isinstance(error, OSError):
                raise
            cure = "who may read it" if self.is_local else "the URL, endpoint and credentials"
            cause = self._cause(error)
            raise InputError(f"{self}: cannot be read: {cause}. Check {cure}.") from None

    @contextmanager
    def writing(self, done: str = "written") -> Iterator[None]:
        """Turn a full disk, a refusal or a dead host into a message."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if self.is_local and not isinstance(error, OSError):
                raise
            cure = "path, free space and permissions" if self.is_local else "bucket and credentials"
            raise InputError(
                f"{self}: cannot be {done}: {self._cause(error)}. Check the {cure}, then run the "
                "same command again."
            ) from None

    def _cause(self, error: Exception) -> str:
        text = redact(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        for secret in _secrets(self.storage_options):
            text = text.replace(secret, "***")
        return text.rstrip(".")[:300]


def _remove_remote(filesystem: fsspec.AbstractFileSystem, path: str) -> None:
    """File by file: fsspec's `rm` takes a name for a glob, and s3fs's hides refusals."""

    def remove_file(name: str) -> None:
        with suppress(FileNotFoundError):
            filesystem.rm_file(name)

    found = filesystem.find(path, withdirs=True, detail=True)
    folders = {name for name, info in found.items() if info["type"] == "directory"}
    is_concurrent = getattr(filesystem, "async_impl", False)
    with ThreadPoolExecutor(_DELETES_AT_ONCE if is_concurrent else 1) as pool:
        list(pool.map(remove_file, sorted(set(found) - folders)))
    if folders and not is_concurrent:  # object stores have no folders of their own
        for name in sorted(folders, reverse=True):
            with suppress(FileNotFoundError):
                filesystem.rmdir(name)


@cache
def _literal_store() -> Any:
    """Zarr deletes with `rm` too."""
    from zarr.storage import FsspecStore

    class LiteralStore(FsspecStore):
        async def delete(self, key: str) -> None:
            with suppress(FileNotFoundError):
                await self.fs._rm_file(f"{self.path}/{key}")

        async def delete_dir(self, prefix: str) -> None:
            for name in await self.fs._find(f"{self.path}/{prefix}".rstrip("/")):
                await self.fs._rm_file(name)

    return LiteralStore


@cache
def _synced_store() -> Any:
    """Zarr leaves what it writes in the system's cache."""
    from zarr.storage import LocalStore

    class SyncedStore(LocalStore):
        async def set(self, key: str, value: Any) -> None:
            self._check_writable()
            await asyncio.to_thread(_replace_file, self.root / key, value.to_bytes())

    return SyncedStore


def _replace_file(final: Path, content: bytes) -> None:
    make_folder(final.parent)
    draft = final.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.write_bytes(content)
        move_into_place(draft, final)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def make_folder(folder: Path) -> None:
    """With its parents, so that all of them outlast a power cut."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        _sync_folder(path.parent)


def move_into_place(draft: Path, final: Path) -> None:
    """So that it outlasts a power cut. A folder's files must have been synced as they came."""
    if draft.is_file():
        with draft.open("r+b") as stream:
            os.fsync(stream.fileno())
    draft.replace(final)
    _sync_folder(final.parent)


def _sync_folder(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # Windows and some network filesystems cannot sync a folder
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise
