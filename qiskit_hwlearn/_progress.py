"""Lets work deep inside a search move the progress bar of the call that started it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


@contextmanager
def as_stage(advance: Callable[[float], None], share: float) -> Iterator[None]:
    """Count the work inside as this share of all."""
    token = _LISTENER.set(lambda part: advance(share * part))
    try:
        yield
    finally:
        _LISTENER.reset(token)


def part_done(part: float) -> None:
    """Report a part, out of 1, of the present stage."""
    if listener := _LISTENER.get():
        listener(part)
