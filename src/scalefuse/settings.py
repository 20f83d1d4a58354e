"""The base of every section of a job file, which is also a class of the Python API."""

import math
from collections.abc import Callable
from typing import Any

import pydantic

from scalefuse.errors import InputError, unknown_name


class Settings(pydantic.BaseModel):
    """Checked, immutable options. A field's docstring is its entry in the reference."""

    model_config = pydantic.ConfigDict(
        extra="forbid",
        frozen=True,
        arbitrary_types_allowed=True,
        use_attribute_docstrings=False,
        allow_inf_nan=False,
        defer_build=True,
    )

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except pydantic.ValidationError as error:
            raise _first_fault(error) from None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, keys: Any) -> Any:
        if isinstance(keys, dict):
            for key in keys:
                if key not in cls.model_fields:
                    raise ValueError(unknown_name("key", key, cls.model_fields))
        return keys


def checked_by(parse: Callable[[str], object], *words: str) -> pydantic.BeforeValidator:
    """Keep a value as it was written, if it parses or is one of the `words`."""

    def check(written: Any) -> Any:
        if written == math.inf and "inf" in words:
            return "inf"
        if written not in words:
            parse(str(written))
        return written

    return pydantic.BeforeValidator(check)


class _SettingError(InputError):
    """Keeps the key apart from the cause, so that nested sections can extend the key."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" if self.key else self.cause


def _first_fault(error: pydantic.ValidationError) -> _SettingError:
    fault = error.errors(include_url=False)[0]
    key = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]]
    inner = fault.get("ctx", {}).get("error")
    if isinstance(inner, _SettingError):
        key += [f".{inner.key}"] if inner.key else []
        cause = inner.cause
    elif inner is not None:
        cause = str(inner)
    elif fault["type"] == "missing":
        cause = "this key is required; add it."
    else:
        # Tables are not echoed: they can hold credentials.
        given = "" if isinstance(fault["input"], dict) else f", not {fault['input']!r:.80}"
        cause = f"{fault['msg'][0].lower()}{fault['msg'][1:]}{given}."
    return _SettingError("".join(key).lstrip("."), cause)
