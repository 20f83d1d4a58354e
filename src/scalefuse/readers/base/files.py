"""Find and open input files: on disk, at URLs, gzipped or inside zips. Nothing is extracted."""

import fnmatch
import glob
import gzip
import hashlib
import io
import os
import posixpath
import re
import stat
import sys
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.location import Location, redact
from scalefuse.readers.base.format import FORMATS
from scalefuse.readers.base.options import FileOptions

_INSIDE_ZIP = re.compile(r"(.*?\.zip)(?:/|!/?|::)(.+)", re.IGNORECASE)
_LOCKED = re.compile(r"unable to lock|is locked|already open for write|used by another", re.I)
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}
_BLOCK = 1 << 24
_SUSPECT_RATIO = 100
_SMALL_ZIP = 32 << 20
_SIGNS_OF_CHANGE = ("size", "mtime", "ETag", "LastModified", "updated")
_OTHER_SIGNS = ("etag", "Last-Modified", "last_modified", "modify", "Content-MD5", "Digest")
UNLISTED = "unlisted"
"""The stamp of a Zarr store on a server that does not list its files."""
_listings: ContextVar[dict[str, list["InputFile"]] | None] = ContextVar("listings", default=None)


class NoFiles(InputError):
    """A path stands for no file."""


@dataclass(frozen=True, repr=False)
class InputFile:
    """A file, a Zarr store or a member of a zip."""

    location: Location
    size: int
    stamp: str
    """Changes when the file is rewritten."""
    most_bytes: float
    member: str | None = None
    named: bool = True
    """Whether the user named it, rather than a folder, zip or glob that holds it."""
    is_zarr: bool = False
    status_time: int | None = field(default=None, compare=False)
    """Of a local file, in nanoseconds. It also shows a rewrite that kept the size and the date."""

    def __str__(self) -> str:
        return f"{self.location}/{self.member}" if self.member else str(self.location)

    __repr__ = __str__

    @property
    def is_gzipped(self) -> bool:
        return str(self).lower().endswith(".gz")

    @property
    def is_plain(self) -> bool:
        """Whether any part can be read without unpacking what precedes it."""
        return self.member is None and not self.is_gzipped

    @cached_property
    def name(self) -> str:
        """Each format asks for it, of each of thousands of files."""
        name = str(self).rstrip("/").rpartition("/")[2]
        return name[:-3] if self.is_gzipped else name

    @cached_property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1].lower()

    def current_stamp(self) -> str:
        if not self.location.is_local or self.is_zarr:
            return self.stamp
        with blaming(self):
            status = Path(self.location.url).stat()
        return f"{status.st_size} {status.st_mtime_ns} {status.st_ino}"

    def chunk_stamps(self) -> list[tuple[str, list[Any]]]:
        """Of a Zarr store, whose chunks can change while its own stamp stays."""
        if self.stamp == UNLISTED:  # nothing shows that it is as it was
            return [(uuid.uuid4().hex, [])]
        return [
            (name, [*map(info.get, _SIGNS_OF_CHANGE), *_other_signs(self.location / name, info)])
            for name, info in self.location.files().items()
        ]

    def companions(self) -> dict[str, "InputFile"]:
        """The files that belong to it, such as a shapefile's .dbf, by their suffix."""
        kinds = [kind for kind in FORMATS.values() if kind.companions and kind.has_name(self.name)]
        if not kinds:
            return {}
        stem, found = (self.member or self.location.url)[: -len(self.suffix)], {}
        for suffix in (one for kind in kinds for s in kind.companions for one in (s, s.upper())):
            if self.member:
                entry = _archive(self.location, self.current_stamp()).NameToInfo.get(stem + suffix)
                beside = entry and replace(self, member=entry.filename, size=entry.file_size)
            else:
                stored = _stored_files(replace(self.location, url=stem + suffix), self.most_bytes)
                beside = next(iter(stored), None)
            if beside:
                found[suffix.lower()] = beside
        return found

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        archive = _archive(self.location, self.current_stamp()) if self.member else None
        with archive.open(self.member or "") if archive else open_location(self.location) as stored:
            yield gzip.GzipFile(fileobj=stored) if self.is_gzipped else stored  # type: ignore[misc]

    def head(self, count: int) -> bytes:
        with blaming(self), self.open() as stream:
            return stream.read(count)

    def read_bytes(self) -> bytes:
        with blaming(self), self.open() as stream:
            if not self.is_gzipped:
                return stream.read()
            content = io.BytesIO()
            while content.write(stream.read(_BLOCK)):
                self.refuse_if_over(content.tell())
            return content.getvalue()

    def refuse_if_over(self, unpacked: int) -> None:
        is_suspect = unpacked > _SUSPECT_RATIO * self.size
        limit = self.most_bytes / 10 if is_suspect else self.most_bytes
        if unpacked > limit:
            kind = f" for files packed over {_SUSPECT_RATIO} to 1" if is_suspect else ""
            raise InputError(
                f"{self}: it unpacks to {unpacked / 1e9:.3g} GB or more, over the limit of "
                f"{limit / 1e9:g} GB{kind}. Unpack it yourself, or raise max_unpacked_gb."
            )


@contextmanager
def blaming(what: object, *faults: type[Exception]) -> Iterator[None]:
    """Name the file in any complaint. `faults` are what one library raises for a damaged file."""
    faults += (OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, zlib.error)
    try:
        yield
    except InputError as error:
        if not str(error).startswith(str(what)):
            error.args = (f"{what}: {error}",)
        raise
    except FileNotFoundError:
        raise InputError(f"{what}: there is no such file. Check the path.") from None
    except PermissionError:
        cure = "Check who may read it, and close it in any other program."
        raise InputError(f"{what}: permission denied. {cure}") from None
    except faults as error:
        raise damaged(what, error.__cause__ or error) from None
    except ValueError as error:
        if "range requests" not in str(error):
            raise
        raise InputError(f"{what}: the server cannot send parts of it. Download it.") from None


def _is_locked(what: object) -> bool:
    """The netCDF library reports a file that is open for writing as it does a broken one."""
    location = what.location if isinstance(what, InputFile) else what
    if not isinstance(location, Location) or not location.is_local or sys.platform == "win32":
        return False
    import fcntl

    try:
        with Path(location.url).open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def damaged(what: object, cause: object) -> InputError:
    if _LOCKED.search(str(cause)) or _is_locked(what):
        return InputError(
            f"{what}: it is locked by a program that has it open for writing. Close it there, "
            "or wait until that has finished."
        )
    return InputError(
        f"{what}: cannot be read ({redact(str(cause)).rstrip('.'):.200}). "
        "If it is truncated or corrupt, download or save it again."
    )


def open_location(location: Location) -> IO[bytes]:
    if location.is_local:
        return Path(location.url).open("rb")
    filesystem, path = location.filesystem()
    # Simple web servers cannot send a part of a file.
    is_web_zip = location.url.startswith("http") and location.name.lower().endswith(".zip")
    if is_web_zip and (filesystem.size(path) or 0) < _SMALL_ZIP:
        return io.BytesIO(location.read_bytes())
    return filesystem.open(path, "rb")


@lru_cache(maxsize=4)
def _archive(location: Location, stamp: str) -> zipfile.ZipFile:
    """Kept open, or reading every member would take time quadratic in their number."""
    return zipfile.ZipFile(location.url if location.is_local else open_location(location))


@contextmanager
def listing_once() -> Iterator[None]:
    """Inside, a path stands for the files that it had when it was first looked at."""
    token = _listings.set(_listings.get() or {})
    try:
        yield
    finally:
        _listings.reset(token)


def find_files(paths: Any, options: FileOptions) -> list[InputFile]:
    """Every file that the paths stand for, with zips opened out, in a fixed order."""
    found: dict[tuple[str, str | None], InputFile] = {}
    listings = {} if (kept := _listings.get()) is None else kept
    for path in paths if isinstance(paths, list) else [paths]:
        location = Location.of(path, options.storage_options)
        key = repr((location.url, options.storage_options, options.max_unpacked_gb))
        if key not in listings:
            with blaming(location), _reaching(location):
                files = _expand(location, options.max_unpacked_gb * 1e9)
                listings[key] = list(map(_stamped_with_companions, files))
        for file in listings[key]:
            found.setdefault((file.location.url, file.member), file)
    return list(found.values())


def _stamped_with_companions(file: InputFile) -> InputFile:
    if file.member or not (beside := file.companions().values()):
        return file
    return replace(file, stamp=" ".join(one.stamp for one in (file, *beside)))


def paths_with_files(paths: Any, options: FileOptions) -> dict[Any, list[InputFile]]:
    """`find_files` for each path, passing over those that stand for none."""
    found = {}
    for path in paths if isinstance(paths, list) else [paths]:
        with suppress(NoFiles):
            found[path] = find_files(path, options)
    return found


@contextmanager
def _reaching(location: Location) -> Iterator[None]:
    """Each remote filesystem has exceptions of its own for a missing key or a dead host."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, zipfile.BadZipFile):
        raise
    except Exception as error:
        if location.is_local:
            raise
        cause = f"{type(error).__name__}: {redact(str(error)):.200}"
        raise InputError(f"cannot be reached ({cause}). Check the URL and credentials.") from None


def _expand(location: Location, most_bytes: float) -> list[InputFile]:
    files, pattern = _stored_files(location, most_bytes), None
    if not files and (inside := _INSIDE_ZIP.fullmatch(location.url)):
        location, pattern = replace(location, url=inside[1]), inside[2]
        files = _stored_files(location, most_bytes)
    if not files:
        raise NoFiles(f"{location}: {_why_absent(location)}")
    return [
        one
        for file in files
        for one in (_members(file, pattern) if file.suffix == ".zip" else [file])
    ]


def _why_absent(location: Location) -> str:
    if location.exists():
        return "the folder is empty. Give the path of the data."
    folder = Path(location.url).parent
    if location.is_local and folder.is_dir():
        names = sorted(child.name for child in folder.iterdir() if child.name[0] != ".")
        return f"there is no such file: {unknown_name('name', location.name, names)}"
    return "there is no such file. Check the path."


def _stored_files(location: Location, most_bytes: float) -> list[InputFile]:
    filesystem, path = location.filesystem()
    if filesystem.exists(path):
        return _walk(location, filesystem.info(path), most_bytes, named=True)
    if not glob.has_magic(path):
        marks = ("zarr.json", ".zmetadata") if "://" in path else ()
        is_zarr = any((location / mark).exists() for mark in marks)
        return [InputFile(location, 0, UNLISTED, most_bytes, is_zarr=True)] * is_zarr
    if location.is_local:  # a folder's own name may hold brackets
        base = next(parent for parent in Path(path).parents if parent.is_dir())
        names, found = sorted(map(str, base.glob(str(Path(path).relative_to(base))))), []
        for match in (one for one in map(Location, names) if not _is_hidden(one.url)):
            try:
                found += _walk(match, {}, most_bytes, named=False)
            except OSError:
                if Path(match.url).exists():  # else it is a link to nothing, or has just gone
                    raise
        return found
    return [
        file
        for _, info in sorted(filesystem.glob(path, detail=True).items())
        if not _is_hidden(info["name"])
        for file in _walk(_sibling(location, info["name"]), info, most_bytes, named=False)
    ]


def _sibling(location: Location, path: str) -> Location:
    filesystem, own = location.filesystem()
    has_prefix = location.url.endswith(own)  # which may hold a host that the path lacks
    url = location.url.removesuffix(own) + path if has_prefix else filesystem.unstrip_protocol(path)
    return replace(location, url=url.rstrip("/"))


def _is_hidden(path: str) -> bool:
    return posixpath.basename(path.rstrip("/")).startswith((".", "~$")) or "__MACOSX" in path


def _walk(
    location: Location, info: dict[str, Any], most_bytes: float, *, named: bool
) -> list[InputFile]:
    filesystem, path = location.filesystem()
    if location.is_local:
        status = os.stat(path)  # noqa: PTH116  # a Path costs more than the call
        kind = "directory" if stat.S_ISDIR(status.st_mode) else "file"
        info = {"type": kind, "size": status.st_size, "mtime": status.st_mtime}
    if info["type"] != "directory" and not location.name.endswith(".zarr"):
        if "://" in path and not info.keys() & {*_SIGNS_OF_CHANGE[1:], *_OTHER_SIGNS}:
            info = filesystem.info(path)  # a web page's listing gives only names
        stamp = " ".join([_stamp(info), *_other_signs(location, info)])
        size, changed = info["size"] or 0, status.st_ctime_ns if location.is_local else None
        return [InputFile(location, size, stamp, most_bytes, named=named, status_time=changed)]
    children = sorted(filesystem.ls(path, detail=True), key=lambda child: child["name"])
    if any(PurePosixPath(child["name"]).name in _ZARR_MARKS for child in children):
        stamp = " ".join(_stamp(child) for child in children)
        return [InputFile(location, 0, stamp, most_bytes, named=named, is_zarr=True)]
    return [
        file
        for child in children
        if not _is_hidden(child["name"]) and child["name"].rstrip("/") != path.rstrip("/")
        for file in _walk(_sibling(location, child["name"]), child, most_bytes, named=False)
    ]


def _stamp(info: dict[str, Any]) -> str:
    # A local file's "created" is when its mode, owner or links last changed.
    created = () if "mtime" in info else ("created",)
    keys = ("size", "mtime", "ETag", "LastModified", *created, "updated")
    return " ".join(str(info[key]) for key in keys if key in info)


def _other_signs(location: Location, info: dict[str, Any]) -> list[str]:
    """Where `_stamp` would be no more than the size. The last resort is the content."""
    if info.keys() & {*_SIGNS_OF_CHANGE[1:], "created"}:
        return []
    signs = [str(info[key]) for key in _OTHER_SIGNS if info.get(key)]
    return signs or [hashlib.blake2b(location.read_bytes(), digest_size=12).hexdigest()]


def _members(archive: InputFile, pattern: str | None) -> list[InputFile]:
    with blaming(archive):
        entries = _archive(archive.location, archive.current_stamp()).infolist()
    sizes = {e.filename: e.file_size for e in entries if not e.is_dir()}
    names = every = sorted(name for name in sizes if not _is_hidden(name))
    exact = [name for name in every if pattern in (name, PurePosixPath(name).name)]
    if pattern is not None:
        inside = f"{pattern.rstrip('/')}/"
        names = exact or [n for n in every if fnmatch.fnmatch(n, pattern) or n.startswith(inside)]
    if not names:
        raise InputError(f"{archive}: it has no member {pattern or ''!r}, only: {listing(every)}.")
    archive.refuse_if_over(sum(sizes[name] for name in names))
    return [replace(archive, member=name, size=sizes[name], named=bool(exact)) for name in names]
