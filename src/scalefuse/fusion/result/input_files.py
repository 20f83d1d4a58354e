"""The paths that a job reads, kept with its results so that no later command overwrites one."""

import json
from contextlib import suppress

from scalefuse.errors import InputError
from scalefuse.fusion.model.spec import Setup
from scalefuse.location import Location
from scalefuse.readers.base.files import find_files
from scalefuse.readers.base.options import FileOptions
from scalefuse.store.folder import PRIVATE
from scalefuse.store.versions import read_record

_RECORD = "inputs.json"


def record_inputs(setup: Setup, beside: Location) -> None:
    """Files, folders and patterns, without credentials. `beside` is in the private folder."""
    texts = list(dict.fromkeys(str(Location.of(path)) for path in setup.input_paths()))
    (beside.parent / _RECORD).write_bytes(json.dumps(texts, indent=2).encode())


def refuse_an_input(out: Location, result: Location) -> None:
    """Stop if `out` is a file that was read by the job that made `result`."""
    if not out.exists():
        return
    folder, recorded = result.parent, []
    with suppress(FileNotFoundError, ValueError):  # release 0.1.0 kept only the covariates' paths
        recorded = json.loads((folder / PRIVATE / _RECORD).read_bytes())
    covariates = read_record(folder / "model.json", "model").get("covariates", {}).values()
    for path in dict.fromkeys([*recorded, *(p for c in covariates for p in c.get("path", ()))]):
        files = []
        if Location.of(path).is_local == out.is_local:
            with suppress(InputError):  # it may have been moved since
                files = find_files(path, FileOptions(path=path))
        if any(out.holds(file.location) for file in files):
            raise InputError(
                f"{out} is an input of the job that made this map. Give another --out."
            )
