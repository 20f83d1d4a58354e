"""Dataclasses and arrays as JSON, exact to the bit. Unlike a pickle, reading runs no code."""

import base64
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

_CONTAINERS = {"tuple": tuple, "Counter": lambda pairs: Counter(dict(pairs)), "dict": dict}
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_RETIRED: dict[type, Collection[str]] = {}
_Class = TypeVar("_Class", bound=type)


def recorded(tag: str, *, retired: Collection[str] = ()) -> Callable[[_Class], _Class]:
    """Lets a dataclass be stored. The tag is part of the format: it outlives any rename.

    `retired` fields are passed over in older records.
    """

    def register(kind: _Class) -> _Class:
        if _CLASSES.setdefault(tag, kind) is not kind:
            raise ValueError(f"the tag {tag!r} is taken by {_CLASSES[tag]}")
        _TAGS[kind], _RETIRED[kind] = tag, retired
        return kind

    return register


def encode(value: Any) -> Any:
    """Everything but lists and JSON's plain values becomes an object with a `type`."""
    if isinstance(value, np.ndarray):
        order: Any = "F" if np.isfortran(value) else "C"  # BLAS rounds differently for each
        data = base64.b64encode(value.tobytes(order)).decode()
        layout = {"dtype": value.dtype.str, "shape": value.shape, "order": order}
        return {"type": "array", **layout, "base64": data}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return {"type": "float", "text": str(value)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return {"type": type(value).__name__, "items": [encode(item) for item in items]}
    if is_dataclass(value):
        if type(value) not in _TAGS:
            raise TypeError(f"{type(value)} has no tag. Mark it with @recorded.")
        named = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"type": _TAGS[type(value)], "fields": named}
    return value


def decode(stored: Any) -> Any:
    """Raises ValueError, KeyError or TypeError for what `encode` of this release never gives."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    kind = stored["type"]
    if kind == "array":
        flat = np.frombuffer(base64.b64decode(stored["base64"]), stored["dtype"])
        return flat.copy().reshape(stored["shape"], order=stored["order"])
    if kind == "float":
        return float(stored["text"])
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](decode(stored["items"]))  # type: ignore[operator]
    made = _our_dataclass(kind)
    return made(**{k: decode(v) for k, v in stored["fields"].items() if k not in _RETIRED[made]})


def _our_dataclass(name: str) -> type:
    """Version 1 wrote a module path before the tag. Whoever reads a record imported its classes."""
    module, _, tag = name.rpartition(".")
    if tag not in _CLASSES or module.partition(".")[0] not in ("", "scalefuse"):
        raise ValueError(f"{name} is not a dataclass of scalefuse")
    return _CLASSES[tag]
