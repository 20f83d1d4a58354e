"""New results wait as drafts until a whole command has succeeded, and then replace the old."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from scalefuse.location import Location, move_into_place
from scalefuse.store.folder import PRIVATE
from scalefuse.store.resume import UNFINISHED, empty_store
from scalefuse.store.versions import ROOT, read_record, write_record

_REMEMBERED_VERSIONS = 4


class Drafts:
    """The results of one command. With `fresh`, nothing that is there counts as done."""

    def __init__(self, out: Location, *, fresh: bool = False) -> None:
        self.out, self.folder, self.fresh = out, out / PRIVATE / "drafts", fresh
        self._waiting: set[str] = set()
        if fresh:
            self.folder.remove()

    def latest(self, name: str) -> Location:
        return (self.folder if name in self._waiting else self.out) / name

    def finished(self, name: str, is_current: Callable[[Location], bool]) -> bool:
        """Whether the result, or a draft that an earlier command finished, needs no more work."""
        if self.fresh:
            return False
        if is_current(self.out / name):
            return True
        if is_current(self.folder / name):
            self._waiting.add(name)
        return name in self._waiting

    def place(self, name: str) -> Location:
        """Where to write. A result that replaces none, and rests on no draft, needs no draft."""
        final = self.out / name
        if self._waiting or final.is_file() or (final / ROOT).exists():
            self._waiting.add(name)
        return self.latest(name)

    def has_file(self, name: str, made_from: str) -> bool:
        """`finished`, for a single file that was given to `write_file`."""
        known = self._versions(name)
        return self.finished(
            name, lambda file: file.is_file() and [_digest(file.read_bytes()), made_from] in known
        )

    def write_file(self, name: str, content: bytes, made_from: str) -> None:
        self.vouch_for(name, content, made_from)
        self.place(name).write_bytes(content)

    def vouch_for(self, name: str, content: bytes, made_from: str) -> None:
        """A receipt ties the content to the fingerprint of what it was made from."""
        versions = [*self._versions(name), [_digest(content), made_from]][-_REMEMBERED_VERSIONS:]
        write_record(self._receipt(name), "receipt", {"versions": versions})

    def made_from(self, name: str) -> list[str]:
        """The fingerprints that receipts give the finished file; none if it is not ours."""
        file, known = self.out / name, self._versions(name)
        digest = _digest(file.read_bytes()) if known and file.is_file() else None
        return [made_from for content, made_from in known if content == digest]

    def publish(self) -> None:
        """If this is cut short, the same command finds the remaining drafts and goes on."""
        for name in sorted(self._waiting, key=lambda name: (name != "observations.zarr", name)):
            draft, final = self.folder / name, self.out / name
            if final.is_local:
                _rename(draft, final)
            else:
                _copy(draft, final)
        self._waiting.clear()

    def discard_if_unfitted(self) -> None:
        """Drafts that hold a fit or a prediction are kept for the corrected job."""
        if set(self.folder.children()) <= {"observations.zarr"}:
            self.folder.remove()
            self._waiting.clear()

    def _receipt(self, name: str) -> Location:
        return self.out / PRIVATE / "receipts" / f"{name}.json"

    def _versions(self, name: str) -> list[list[str]]:
        return list(read_record(self._receipt(name), "receipt").get("versions", []))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _rename(draft: Location, final: Location) -> None:
    old = Location(f"{draft.url}.old")
    old.remove()
    with final.writing():
        if Path(final.url).is_dir():
            Path(final.url).rename(old.url)
        move_into_place(Path(draft.url), Path(final.url))
    old.remove()


def _copy(draft: Location, final: Location) -> None:
    """Object storage cannot rename. The copy is made by the server, and the root comes last."""
    if draft.is_file():
        final.write_bytes(draft.read_bytes())
    else:
        empty_store(final)
        (filesystem, source), (_, target) = draft.filesystem(), final.filesystem()
        files = [file for file in draft.files() if file != ROOT]
        with final.writing():
            filesystem.copy(*([f"{root}/{file}" for file in files] for root in (source, target)))
        (final / ROOT).write_bytes((draft / ROOT).read_bytes())
        (final / UNFINISHED).remove()
        empty_store(draft)
    draft.remove()
