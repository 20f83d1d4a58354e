"""Fingerprints of what each step reads. A step whose result has the same one is not done again."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scalefuse.arrays import Bools
from scalefuse.fusion.model import dependencies
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.predict.targets import Target, raster_grid, takes_a_raster
from scalefuse.readers.base.files import InputFile, blaming, paths_with_files
from scalefuse.readers.base.options import FileOptions
from scalefuse.store.observations import ObservationStore
from scalefuse.store.versions import FITTING_METHOD, PREDICTING_METHOD, READING_METHOD, fingerprint

_PIECE, _MOST_BYTES_CHECKED = 1 << 16, 1 << 28
_FIRST_TO_TREAT = 4
"""The fitting method from which on a fit chooses the transform and judges sensors."""


@cache
def release() -> str:
    return version("scalefuse")


def input_files(sections: Iterable[FileOptions]) -> Iterator[InputFile]:
    """Those that there are. Whoever reads a path says so if it has none."""
    for section in sections:
        found = paths_with_files(section.input_paths(), section).values()
        yield from {str(file): file for files in found for file in files}.values()


def of_files(sections: Iterable[FileOptions]) -> str:
    """From names, sizes and times of change, and for local files a checksum."""
    return _of_found([list(input_files([section])) for section in sections])


def _of_found(found: list[list[InputFile]]) -> str:
    return fingerprint(_stamps(found), [_checksum(files) for files in found])


def _stamps(found: list[list[InputFile]]) -> list[list[tuple[str, str]]]:
    return [[(str(file), _stamp(file)) for file in files] for files in found]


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


def _stamp(file: InputFile) -> str:
    return fingerprint(file.chunk_stamps()) if file.is_zarr else file.stamp


def _found(setup: Setup) -> list[list[InputFile]]:
    sections = [*setup.sources.values(), *dependencies.used_covariates(setup).values()]
    return [list(input_files([section])) for section in sections]


def origin_of(setup: Setup, *, appended: bool = False) -> dict[str, Any]:
    """All that the observations depend on. The store keeps it.

    That of an `appended` store opens no file, and does not grow with their number.
    """
    found = _found(setup)
    files = [file for some in found for file in some]
    origin = {
        "method": READING_METHOD,
        "rows": dependencies.row_settings(setup),
        "moments": setup.learns_effects and bool(setup.model.mean),
        "reading": dependencies.reading_settings(setup),
        "covariates": fingerprint(_stamps(found[len(setup.sources) :])),
    }
    if appended:
        stamps = fingerprint(_stamps(found), [file.status_time for file in files])
        return origin | {"appended": True, "stamps": stamps}
    names = sorted(fingerprint(str(file))[:12] for file in files)
    return origin | {"files": _of_found(found), "file_names": names}


def has_same_inputs(made: Mapping[str, Any], origin: Mapping[str, Any], setup: Setup) -> bool:
    """Whether a store was `made` from the job's settings and files, by whichever method."""
    if any(made.get(key) != origin[key] for key in ("rows", "reading")):
        return False
    if made.get("moments", origin["moments"]) != origin["moments"]:
        return False
    if "stamps" in made:
        return bool(made["stamps"] == origin.get("stamps"))
    if "file_names" not in made:
        stamps = [[(str(file), _stamp_of_0_1(file)) for file in files] for files in _found(setup)]
        return bool(made["files"] == fingerprint(stamps))
    return bool(made["files"] == origin["files"])


def _stamp_of_0_1(file: InputFile) -> str:
    """That release took no checksum, but the time at which a local file's status changed."""
    if file.is_zarr or not file.location.is_local:
        return _stamp(file)
    filesystem, path = file.location.filesystem()
    return f"{file.stamp} {filesystem.info(path)['created']}"


def _of_problem(setup: Setup, store: ObservationStore) -> str:
    """By the store's contents, so that a file that is only touched or moved costs no new fit."""
    search = setup.model.model_dump(include={"optimizer", "max_iterations"}, exclude_defaults=True)
    settings = dependencies.model_settings(setup)
    return fingerprint(store.identity, settings, search, setup.chooses_process)


def of_fit(setup: Setup, store: ObservationStore) -> str:
    return fingerprint(
        FITTING_METHOD, _of_problem(setup, store), _of_treatment(setup), setup.variable.limits
    )


def _of_treatment(setup: Setup) -> list[Any]:
    return [setup.chooses_transform, *map(setup.doubts, setup.sources.values())]


def of_model_file(setup: Setup, store: ObservationStore, method: int) -> str:
    """The file also repeats labels that the fit does not depend on."""
    sections = {"variable": setup.variable, "domain": setup.domain, "model": setup.model}
    labels = [
        dependencies.keys_of(*pair) for pair in (*sections.items(), *setup.covariates.items())
    ]
    treatment = _of_treatment(setup) if method >= _FIRST_TO_TREAT else []
    return fingerprint(_of_problem(setup, store), labels, *treatment)


def of_definition(target: Target, setup: Setup, kept: Bools | None = None) -> str:
    """What a map holds, whatever its period. Of a mask, only the places that it `kept` count."""
    keys = dependencies.keys_of("", target, exclude={"start", "end", "mask"})
    if kept is not None:
        keys[".mask"] = zlib.crc32(kept.tobytes())
    if takes_a_raster(target, setup):  # only its cells count, wherever the file lies
        grid = raster_grid(target, setup)
        keys[".like"] = grid.crs, grid.x_edges.tolist(), grid.y_edges.tolist()
    return fingerprint(keys, _labels(setup), setup.crs)


def _labels(setup: Setup) -> dict[str, Any]:
    """Stored maps have these three even at their defaults, and must stay current."""
    always = setup.variable.model_dump(include={"name", "units"})
    always["transform"] = setup.variable.scale.name
    return always | setup.variable.model_dump(exclude_defaults=True)


def of_predictions(setup: Setup, store: ObservationStore, model_file: bytes) -> str:
    """What every target depends on."""
    covariates = of_files(dependencies.used_covariates(setup).values())
    settings = (setup.model.prediction_neighbors, setup.domain.model_dump(exclude_defaults=True))
    inputs = (store.identity, store.findings, model_file.decode(), covariates)
    return fingerprint(PREDICTING_METHOD, *inputs, settings)


def of_target(target: Target, setup: Setup, predictions: str) -> str:
    period = (target.start, target.end)
    # A covariate that only lends its grid or its coverage is in no other fingerprint.
    names = [key for key in (target.like, target.mask) if isinstance(key, str)]
    lender = [c for name, c in setup.covariates.items() if name in names]
    inputs = [of_files([target, *lender]), *(dependencies.keys_of("", c) for c in lender)]
    return fingerprint(predictions, of_definition(target, setup), period, *inputs)
