"""What a table writes in place of an outcome that was not read."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

from .cells import typed_number

WRITTEN_MARKER = "x"  # by ``to_csv``


class Markers:
    """The markers that the user or the header names. Case and surrounding spaces do not count."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.texts = frozenset(text.strip().casefold() for text in texts)
        self._numbers = set(map(typed_number, self.texts))
        # Only these can stand for one qubit within a bitstring.
        self.characters = "".join(sorted(text for text in self.texts if len(text) == 1))

    def __contains__(self, cell: str) -> bool:
        text = cell.strip().casefold()
        return text in self.texts or typed_number(text) in self._numbers


def read_markers(missing: Any) -> Markers:
    """Check the argument ``missing`` of ``from_csv``."""
    if missing is None:
        return Markers(())
    given = list(missing) if isinstance(missing, list | tuple | set | frozenset) else [missing]
    for marker in given:
        if isinstance(marker, bool) or not isinstance(marker, str | Real):
            raise TypeError(
                f"missing must be the text that marks an unread outcome, or a list of such, got "
                f"{missing!r:.80}. Pass, say, missing='?', or missing='' for empty cells."
            )
        if typed_number(str(marker)) == 1:
            raise ValueError(f"missing={marker!r} is an outcome. Name what marks an unread one.")
    return Markers(map(str, given))
