"""An output folder: whose it is, and where a run keeps its own records."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache

from scalefuse.errors import InputError, listing
from scalefuse.location import Location
from scalefuse.store.lock import Lock
from scalefuse.store.versions import read_attributes, read_record, write_record

PRIVATE = ".scalefuse"
"""The sub-folder for the lock, checkpoints and drafts. Its presence marks the folder as ours."""
_LEFT_BY_SYSTEMS = ("lost+found", "Thumbs.db", "desktop.ini")


def scratch_path() -> str:
    """A new name in a folder that lasts as long as the process, as lazy results may."""
    return f"{_scratch_folder().name}/{uuid.uuid4().hex}"


@cache
def _scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="scalefuse-")


def claim_folder(folder: Location) -> None:
    """Mark a new or empty folder as ours. One that holds anyone else's files is refused."""
    check_folder(folder)
    if not (folder / PRIVATE / "folder.json").exists():
        write_record(folder / PRIVATE / "folder.json", "folder", {})


def check_folder(folder: Location) -> None:
    """Refuse what `claim_folder` would, without writing."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a new or empty folder as --out.")
    names = folder.children()
    if PRIVATE in names:
        read_record(folder / PRIVATE / "folder.json", "folder")
        return
    foreign = [name for name in names if name[0] != "." and name not in _LEFT_BY_SYSTEMS]
    # `FittedModel.save` leaves no mark but its store.
    if foreign and "scalefuse_format" not in read_attributes(folder / "observations.zarr"):
        raise InputError(
            f"{folder} holds files that scalefuse did not write: {listing(foreign[:5])}. "
            f"Give a new or empty folder as --out, such as {folder / 'results'}."
        )


@contextmanager
def locked(folder: Location) -> Iterator[None]:
    """Keep runs out of a folder without claiming it, for it may hold the user's files too."""
    try:
        with Lock(folder / PRIVATE / "locks", folder).held():
            yield
    finally:
        if not (folder / PRIVATE).files():
            (folder / PRIVATE).remove()


@contextmanager
def locked_if_a_runs(result: Location) -> Iterator[None]:
    """For writing one result, which may lie in the folder of a run."""
    with locked(result.parent) if (result.parent / PRIVATE).exists() else nullcontext():
        yield


@contextmanager
def occupy(folder: Location) -> Iterator[Lock]:
    """Claim and lock the folder. If nothing is then written, it is left as it was found."""
    existed, was_ours = folder.exists(), (folder / PRIVATE).exists()
    claim_folder(folder)
    lock = Lock(folder / PRIVATE / "locks", folder)
    try:
        with lock.held():
            yield lock
    except InputError:
        with suppress(InputError):
            if not was_ours and list(folder.files()) == [f"{PRIVATE}/folder.json"]:
                (folder / PRIVATE if existed else folder).remove()
        raise
