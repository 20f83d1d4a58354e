"""The rain tutorial's figure, by the page's own code."""

import contextlib
import re
import shlex
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from docs.scripts.jobs import ROOT, Jobs
from scalefuse.cli.main import app


def rain(jobs: Jobs) -> Figure:
    page = (ROOT / "docs/rain.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    (folder := jobs.folder / "rain").mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(folder):
        for language, title, text in re.findall(r'(?s)```(\w+)(?: title="(.*?)")?\n(.*?)```', page):
            if title:
                Path(title).write_text(text, encoding="utf-8")
            elif language == "python":
                exec(text, names)
            elif language == "sh":
                app(shlex.split(text)[1:], standalone_mode=False)
    figure: Figure = names["figure"]
    return figure
