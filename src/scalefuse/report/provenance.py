"""What the report says of how it was made."""

import platform
from importlib.metadata import version
from typing import Any

import tomli_w
from pydantic import BaseModel

from scalefuse.fusion.model.spec import Setup
from scalefuse.location import redact
from scalefuse.readers.base.options import data_in_words, is_in_memory

_LEFT_OUT = {"storage_options", "cluster", "output", "grids"}
"""All but the last may hold secrets."""
_PACKAGES = ("scalefuse", "numpy", "scipy", "numba", "dask", "xarray", "zarr", "pyproj")


def versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"Python": platform.python_version()}


def job_text(setup: Setup) -> str:
    return tomli_w.dumps(_as_given(setup))


def _as_given(value: Any) -> Any:
    """The keys that the job set, from the parsed settings, so that no credential comes along."""
    if is_in_memory(value):
        return data_in_words(value)
    if isinstance(value, BaseModel):
        wanted = value.model_fields_set - _LEFT_OUT
        given = [name for name in type(value).model_fields if name in wanted]
        value = {name: getattr(value, name) for name in given}
    if isinstance(value, dict):
        return {str(key): _as_given(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_as_given(item) for item in value]
    return value if isinstance(value, bool | int | float) else redact(str(value))
