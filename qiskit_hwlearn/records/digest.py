"""A short name for stored content, which is the same before and after saving."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np


def digest(tree: Any) -> str:
    """Hash JSON values and arrays."""
    text = json.dumps(tree, default=_describe, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _describe(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
