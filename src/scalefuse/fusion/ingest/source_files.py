"""Which of the sources' files are new or have changed, and the pieces that read those."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import ErrorColumn, Setup, Source
from scalefuse.fusion.rows.covariates import Features
from scalefuse.geometry.footprints import Footprints
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import Piece, open_source
from scalefuse.readers.base.files import InputFile, find_files, paths_with_files
from scalefuse.readers.base.options import FileOptions
from scalefuse.store.versions import READING_METHOD, fingerprint

NO_FILE = 0
"""The number of the file of readings that their file has since let go."""


@dataclass(frozen=True)
class SourcePiece:
    name: str
    source: int
    piece: Piece
    files: list[tuple[str, str]]
    """The name and the stamp of each of the piece's."""


@dataclass
class FileList:
    """One source's files, as planning meets them."""

    home: Location | None
    """Names are relative to it, so that a project can be moved."""
    known: dict[str, str] | None = None
    """In an update, the stamps of those that have been read."""
    places: Footprints | None = None
    """In an update, some of those that are stored."""
    present: dict[str, str] = field(default_factory=dict)

    def name_of(self, file: object) -> str:
        if self.home and self.home.is_local:
            folder, slash, name = str(file).rpartition("/")
            return _seen_from(self.home.url, folder + slash) + name
        return str(file)

    def plan(self, setup: Setup, number: int, features: Features) -> list[SourcePiece]:
        name, source = list(setup.sources.items())[number]
        if self.known is not None:  # files may be deleted once they are stored
            paths = list(paths_with_files(source.path, source))
            if not paths:
                log.warning("sources.%s has no files now. What is stored of it stays.", name)
                return []
            source = source.model_copy(update={"path": paths})

        @cache
        def context(*read_with: InputFile) -> str:
            return fingerprint(READING_METHOD, setup.domain.end, [*map(_stamp_of, read_with)])

        @cache
        def entry(file: InputFile, *read_with: InputFile) -> tuple[str, str]:
            return self.name_of(file), f"{_stamp_of(file)} {context(*read_with)}"

        known = (self.known or {}).items()

        pieces = open_source(
            source,
            window=setup.window(),
            columns=_wanted_columns(source, features.columns),
            labels=features.columns,
            default_crs=setup.default_crs,
            beside=self.places,
            is_known=lambda file, read_with: entry(file, *read_with) in known,
            note=lambda file, read_with: self.present.update([entry(file, *read_with)]),
        )
        return [
            SourcePiece(f"{number}-{n}", number, piece, self._stamped(piece))
            for n, piece in enumerate(pieces)
        ]

    def _stamped(self, piece: Piece) -> list[tuple[str, str]]:
        return [(name, self.present.get(name, "")) for name in map(self.name_of, piece.files)]


@lru_cache(maxsize=64)
def _seen_from(home: str, folder: str) -> str:
    """With its closing slash, or empty."""
    if Path(folder).is_absolute():
        with suppress(ValueError):  # on another drive
            return f"{Path(os.path.relpath(folder, home)).as_posix()}/".removeprefix("./")
    return folder


def plan_pieces(
    setup: Setup, features: Features, home: Location | None = None
) -> list[SourcePiece]:
    """For every file of every source."""
    sources = range(len(setup.sources))
    return [piece for number in sources for piece in FileList(home).plan(setup, number, features)]


def _wanted_columns(source: Source, covariate_columns: list[str]) -> list[str]:
    own = [source.error_variance.column] if isinstance(source.error_variance, ErrorColumn) else []
    return sorted({*covariate_columns, *own})


def _stamp_of(file: InputFile) -> str:
    """It changes whenever the content may have."""
    if file.is_zarr:
        return fingerprint(file.chunk_stamps())
    return fingerprint(file.stamp, file.location.is_local and file.status_time)


def is_unchanged(name: str, stamp: str, home: Location) -> bool:
    """Whether a local file that was read is still there, though the job may no longer name it."""
    if "://" in name:
        return False
    path = os.path.normpath(Path(home.url, name))
    with suppress(InputError):
        return _stamp_of(find_files(path, FileOptions(path=path))[0]) == stamp.partition(" ")[0]
    return False


def file_numbers(names: list[str]) -> Ints:
    """What stands for a file among its readings."""
    return np.array([int(fingerprint(name)[:15], 16) for name in names], np.int64)
