"""A file or folder on disk or at any fsspec URL."""

import os
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import fsspec

from scalefuse.errors import InputError


def redact(text: str) -> str:
    """Remove passwords and signed queries from every URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


@dataclass(frozen=True, repr=False)
class Location:
    """A URL with the options that open it. It prints without credentials."""

    url: str
    storage_options: Mapping[str, Any] = field(default_factory=dict, compare=False)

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

    def filesystem(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The filesystem and the path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.url_to_fs(
                self.url, **{"use_listings_cache": False, **self.storage_options}
            )
        except ImportError as error:
            cure = "pip install 'scalefuse[s3]'" if "s3://" in self.url else str(error)
            raise InputError(f"{self}: this kind of URL needs another package: {cure}") from None
        except ValueError as error:
            raise InputError(f"{self}: {redact(str(error))}. Check the URL.") from None

    def exists(self) -> bool:
        filesystem, path = self.filesystem()
        return bool(filesystem.exists(path))

    def children(self) -> list[str]:
        """Names directly inside a folder; none if it is absent."""
        filesystem, path = self.filesystem()
        if not filesystem.isdir(path):
            return []
        return sorted(p.rstrip("/").rsplit("/", 1)[-1] for p in filesystem.ls(path, detail=False))

    def read_bytes(self) -> bytes:
        filesystem, path = self.filesystem()
        return bytes(filesystem.cat_file(path))

    def write_bytes(self, content: bytes) -> None:
        """Replace the file in one step: a reader sees the old content or the new."""
        if not self.is_local:
            filesystem, path = self.filesystem()
            filesystem.pipe_file(path, content)
            return
        final = Path(self.url)
        final.parent.mkdir(parents=True, exist_ok=True)
        draft = final.with_name(f".{final.name}.{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(content)
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the file or folder, if it is there."""
        filesystem, path = self.filesystem()
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)

    def zarr_store(self, *, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        self.filesystem()  # names a missing package more clearly than Zarr does
        options = {"use_listings_cache": False, **self.storage_options}
        return FsspecStore.from_url(self.url, storage_options=options, read_only=read_only)
