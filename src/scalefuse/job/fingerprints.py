"""Fingerprints of what each step reads. A step whose result has the same one is not done again."""

import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scalefuse.fusion.model import dependencies
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.targets import Target, raster_grid, takes_a_raster
from scalefuse.readers.base.files import InputFile, blaming, find_files
from scalefuse.readers.base.options import FileOptions
from scalefuse.store.observations import ObservationStore
from scalefuse.store.versions import fingerprint

_SIGNS_OF_CHANGE = ("size", "mtime", "ETag", "LastModified", "updated")
_PIECE, _MOST_BYTES_CHECKED = 1 << 16, 1 << 28


@cache
def release() -> str:
    return version("scalefuse")


def input_files(sections: Iterable[FileOptions]) -> Iterator[InputFile]:
    for section in sections:
        yield from find_files(section.input_paths(), section)


def of_files(sections: Iterable[FileOptions]) -> str:
    """From names, sizes and times of change, and for local files a checksum."""
    return _of_found([list(input_files([section])) for section in sections])


def _of_found(found: list[list[InputFile]]) -> str:
    stamps = [[(str(file), _stamp(file)) for file in files] for files in found]
    return fingerprint(stamps, [_checksum(files) for files in found])


def _checksum(files: list[InputFile]) -> int:
    """Notices a rewrite that kept the size and the time. Of large inputs it reads only pieces."""
    paths = (Path(f.location.url) for f in files if f.location.is_local and not f.is_zarr)
    sizes = {path: path.stat().st_size for path in dict.fromkeys(paths)}
    stride, checksum = _PIECE * (1 + sum(sizes.values()) // _MOST_BYTES_CHECKED), 0
    for path, size in sizes.items():
        with blaming(path), path.open("rb", buffering=0) as stream:
            for start in range(0, size, stride):
                stream.seek(start)
                checksum = zlib.crc32(stream.read(_PIECE), checksum)
    return checksum


def _stamp(file: InputFile) -> Any:
    if not file.is_zarr:
        return file.stamp
    chunks = file.location.files().items()
    return fingerprint([(name, [info.get(k) for k in _SIGNS_OF_CHANGE]) for name, info in chunks])


def origin_of(setup: Setup) -> dict[str, Any]:
    """All that the observations depend on. The store keeps it."""
    sections = [*setup.sources.values(), *dependencies.used_covariates(setup).values()]
    found = [list(input_files([section])) for section in sections]
    names = (str(file) for files in found for file in files)
    return {
        "release": release(),
        "rows": dependencies.row_settings(setup),
        "reading": dependencies.reading_settings(setup),
        "files": _of_found(found),
        "file_names": sorted(fingerprint(name)[:12] for name in names),
    }


def of_fit(setup: Setup, store: ObservationStore) -> str:
    """By the store's contents, so that a file that is only touched or moved costs no new fit."""
    search = (setup.model.optimizer, setup.model.max_iterations, setup.chooses_process)
    return fingerprint(release(), store.identity, dependencies.model_settings(setup), search)


def of_model_file(setup: Setup, store: ObservationStore) -> str:
    """The file also repeats labels and paths that the fit does not depend on."""
    labels = [section.model_dump() for section in (setup.variable, setup.domain, setup.model)]
    covariates = {
        name: (c.path, dependencies.keys_of("", c)) for name, c in setup.covariates.items()
    }
    return fingerprint(of_fit(setup, store), labels, covariates)


def of_definition(target: Target, setup: Setup) -> str:
    """What a map holds, whatever its period."""
    keys = dependencies.keys_of("", target, exclude={"start", "end"})
    if takes_a_raster(target, setup):  # only its cells count, wherever the file lies
        grid = raster_grid(target, setup)
        keys[".like"] = grid.crs, grid.x_edges.tolist(), grid.y_edges.tolist()
    return fingerprint(keys, setup.variable.model_dump(), setup.crs)


def of_predictions(setup: Setup, store: ObservationStore, model_file: bytes) -> str:
    """What every target depends on."""
    covariates = of_files(dependencies.used_covariates(setup).values())
    settings = (setup.model.prediction_neighbors, setup.domain.model_dump())
    return fingerprint(release(), store.identity, model_file.decode(), covariates, settings)


def of_target(target: Target, setup: Setup, predictions: str) -> str:
    period = (target.start, target.end)
    # A covariate that only lends its grid is in no other fingerprint.
    lender = [c for name, c in setup.covariates.items() if name == target.like]
    inputs = [of_files([target, *lender]), *(dependencies.keys_of("", c) for c in lender)]
    return fingerprint(predictions, of_definition(target, setup), period, *inputs)
