"""Warnings that point at the user's call, however deep in the package they arise."""

from __future__ import annotations

import inspect
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, NamedTuple

# Frames of the standard library stand between ours, as in a cached property or a thread.
_NOT_THE_USER = sys.stdlib_module_names | {__name__.partition(".")[0]}


class HWLearnWarning(UserWarning):
    """The category of every warning of this package.

    To stop at any of them, call ``warnings.simplefilter("error", HWLearnWarning)``.
    """


class _Line(NamedTuple):
    file: str
    number: int
    module_globals: dict[str, Any]


_THREAD_ORIGIN: ContextVar[_Line | None] = ContextVar("thread_origin", default=None)
_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    line = _users_line() or _Line("<unknown>", 0, {})
    module = line.module_globals.get("__name__", "<string>")
    shown = line.module_globals.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, HWLearnWarning, line.file, line.number, module, shown)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect warnings in place of giving them, for a caller that knows which still matter."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warning_from_here(work: Callable[..., None]) -> Callable[..., None]:
    """Prepare work for another thread, so that its warnings point at the call that started it."""
    context = copy_context()
    context.run(_THREAD_ORIGIN.set, _users_line())
    return partial(context.run, work)


def _users_line() -> _Line | None:
    for frame, number in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_USER:
            return _Line(frame.f_code.co_filename, number, frame.f_globals)
    return _THREAD_ORIGIN.get()
