"""Dataclasses and arrays as JSON, exact to the bit. Unlike a pickle, reading runs no code."""

import base64
import sys
from collections import Counter
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_CONTAINERS = {"tuple": tuple, "Counter": lambda pairs: Counter(dict(pairs)), "dict": dict}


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
        named = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"type": f"{type(value).__module__}.{type(value).__name__}", "fields": named}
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
    return _our_dataclass(kind)(**{name: decode(v) for name, v in stored["fields"].items()})


def _our_dataclass(path: str) -> Any:
    """From a module that is loaded already: whoever reads a record has imported its classes."""
    module, _, name = path.rpartition(".")
    found = getattr(sys.modules.get(module), name, None)
    if not (is_dataclass(found) and found.__module__.startswith("scalefuse.")):
        raise ValueError(f"{path} is not a dataclass of scalefuse")
    return found
