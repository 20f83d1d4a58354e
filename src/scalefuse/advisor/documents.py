"""Read a file of answers or a research chain."""

import json
import os
import tomllib
from typing import Any

from scalefuse.errors import InputError
from scalefuse.location import Location


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """TOML, or JSON, in whatever encoding an editor saved it."""
    from scalefuse.readers.base.files import blaming
    from scalefuse.readers.text.delimited import as_utf8

    location = Location.of(path)
    with blaming(location):
        text = as_utf8(location.read_bytes()).decode()
        try:
            document: dict[str, Any] = (
                json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
            )
        except ValueError as error:
            raise InputError(
                f'{error}. Write lines such as direction = "up" and model = true, with text in '
                "straight quotes."
            ) from None
    return document
