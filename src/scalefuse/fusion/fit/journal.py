"""The costly results of a fit, in their order.

A fit is deterministic. One that starts again with the journal of another therefore asks for the
same things, gets them at no cost, and goes on from wherever the other stopped.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from scalefuse.store.records import decode, encode
from scalefuse.store.versions import fingerprint

Result = TypeVar("Result")
_CHEAP_PER_SAVE = 50


@dataclass
class Journal:
    entries: list[list[Any]] = field(default_factory=list)
    """Each is the hash of a question, and its encoded answer."""
    save: Callable[[list[list[Any]]], None] | None = None
    position: int = 0

    def recall(self, question: Any, answer: Callable[[], Result], *, cheap: bool = False) -> Result:
        """`answer()`, or what it gave at this point of the earlier fit."""
        key, self.position = fingerprint(encode(question)), self.position + 1
        if self.position <= len(self.entries) and self.entries[self.position - 1][0] == key:
            recalled: Result = decode(self.entries[self.position - 1][1])
            return recalled
        found = answer()
        if self.save is not None:
            self.entries[self.position - 1 :] = [[key, encode(found)]]
            if not cheap or self.position % _CHEAP_PER_SAVE == 0:
                self.save(self.entries)
        return found
