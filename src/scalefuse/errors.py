"""The one error that bad input raises, and help with its wording."""

import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import takewhile

_MOST_LISTED = 30


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the cure.

    Examples
    --------
    >>> import scalefuse as sf
    >>> try:
    ...     sf.Domain(stepp="1 d")
    ... except sf.InputError as error:
    ...     print(error)
    unknown key 'stepp'. Did you mean 'step'? ...
    """

    def _render_traceback_(self) -> list[str]:
        """For notebooks: the user's own lines, without a hundred of ours before the message."""
        frames = list(traceback.walk_tb(self.__traceback__))[1:]  # the first is IPython's
        own = takewhile(lambda at: not _is_ours(at[0].f_globals), frames)
        lines = [line.rstrip() for line in traceback.StackSummary.extract(own).format()]
        return [*lines, f"InputError: {self}"]


def _is_ours(module: dict[str, object]) -> bool:
    return str(module.get("__name__")).partition(".")[0] == "scalefuse"


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the file or key in front of any complaint."""
    try:
        yield
    except InputError as error:
        named = str(error).startswith(f"{place}: ")
        raise InputError(str(error) if named else f"{place}: {error}") from None


def listing(names: Iterable[object]) -> str:
    """Names for a message, cut short when there are very many."""
    quoted = [repr(str(name)) for name in names]
    more = len(quoted) - _MOST_LISTED
    return ", ".join(quoted[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "") or "none"


def unknown_name(what: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is not a known `what`, with the nearest name and all that there are."""
    names = [str(candidate) for candidate in known]
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"unknown {what} {str(name)!r}.{hint} Available: {listing(names)}."
