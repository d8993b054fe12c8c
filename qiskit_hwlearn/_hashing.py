"""Names for things that must be recognised again, also in another process."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array


def text_hash(text: str) -> np.uint64:
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=8).digest(), "<u8")[0]


def hashed(*columns: ArrayLike) -> Array:
    """Name each row of some columns of whole numbers, which broadcast.

    Each column is stirred in by the finaliser of the SplitMix64 generator.
    """
    state = np.zeros(1, dtype=np.uint64)
    for column in columns:
        state = state + np.asarray(column).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def set_hashes(members: Array) -> Array:
    """Name each row as a set of numbers from 0 up. Negative ones are padding."""
    return (hashed(members) * (members >= 0)).sum(axis=-1)


def digest(tree: Any) -> str:
    """Name JSON values and arrays, alike before and after saving."""
    text = json.dumps(tree, default=_describe, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _describe(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
