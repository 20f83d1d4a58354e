"""Progress bars and log lines. Both go to standard error, and only when asked for."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

log = logging.getLogger("scalefuse")
_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        _console.print(prefix + record.getMessage())


def show_progress() -> None:
    """Turn on the log lines and, on a terminal, the bars."""
    if not any(isinstance(handler, _ConsoleHandler) for handler in log.handlers):
        log.addHandler(_ConsoleHandler())
    log.setLevel(logging.INFO)


@contextmanager
def progress_bar(label: str | None, total: int | None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. No label, no bar."""
    if label is None or not (_console.is_terminal and log.isEnabledFor(logging.INFO)):
        yield lambda: None
        return
    text = TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=_console, transient=True) as bars:
        bar = bars.add_task(label, total=total)
        yield lambda: bars.advance(bar)
