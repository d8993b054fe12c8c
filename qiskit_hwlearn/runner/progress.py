"""The progress bar of long runs."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Told of shots as they finish, and of 0 while waiting. It raises to stop the work.
Advance: TypeAlias = Callable[[int], None]

_DELAY_SECONDS = 2.0


@contextmanager
def progress_bar(total: int, unit: str = "shot") -> Iterator[Advance]:
    """Count shots on a bar that shows only in a terminal or notebook, and only after a while."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not on_terminal and "ipykernel" not in sys.modules:
        yield lambda shots: None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    options = {"unit": unit, "unit_scale": True, "leave": False, "miniters": 0}
    with tqdm(total=total, delay=_DELAY_SECONDS, **options) as bar:
        yield bar.update


def in_percent(advance: Advance) -> Callable[[float], None]:
    """Count parts of 1 on a bar of 100."""
    done = 0.0

    def add(part: float) -> None:
        nonlocal done
        before = int(done)
        done = min(done + 100 * part, 100)
        advance(int(done) - before)

    return add
