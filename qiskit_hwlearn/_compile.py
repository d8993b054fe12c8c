"""Compile hot loops. Importing this module imports numba, so import it on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        return numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(nogil=True, **options)(function)


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let sums be taken in any order, so that the processor can add many numbers at once."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")
