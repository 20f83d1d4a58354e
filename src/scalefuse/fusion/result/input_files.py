"""The paths that a job reads, kept in `model.json` so that no later command overwrites one."""

import os
from contextlib import suppress
from dataclasses import replace

from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Setup
from scalefuse.location import Location
from scalefuse.readers.base.files import find_files
from scalefuse.readers.base.options import FileOptions, is_in_memory
from scalefuse.store.versions import read_record


def input_paths(setup: Setup) -> list[str]:
    """Files, folders and patterns, without credentials."""
    named = (setup.sources, setup.covariates, getattr(setup, "targets", {}))
    keys = [getattr(s, k, None) for each in named for s in each.values() for k in ("path", "sites")]
    given = [paths for paths in keys if paths is not None and not is_in_memory(paths)]
    paths = [path for paths in given for path in (paths if isinstance(paths, list) else [paths])]
    return list(dict.fromkeys(str(Location.of(path)) for path in paths))


def refuse_an_input(out: Location, result: Location) -> None:
    """Stop if `out` is a file that was read by the job that made `result`."""
    if not out.exists():
        return
    folder = replace(result, url=result.url.rstrip("/").rpartition("/")[0])
    model = read_record(folder / "model.json", "model")
    covariates = [p for keys in model.get("covariates", {}).values() for p in keys.get("path", ())]
    for path in dict.fromkeys([*model.get("input_paths", ()), *covariates]):
        files = []
        if Location.of(path).is_local == out.is_local:
            with suppress(InputError):  # it may have been moved since
                files = find_files(path, FileOptions(path=path))
        if any(_real(file.location) == _real(out) for file in files):
            raise InputError(
                f"{out} is an input of the job that made this map. Give another --out."
            )


def _real(location: Location) -> str:
    return os.path.realpath(location.url) if location.is_local else location.url
