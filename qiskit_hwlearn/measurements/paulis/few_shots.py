"""Pauli settings for a budget that is hardly larger than the number of settings needed."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array
from .search import PauliSearch

# With fewer settings than this, more shots are cheaper than doing without error bars.
_MIN_SETTINGS = 50
# The settings that give every string its first shot may take this part of the budget.
_MAX_COVER = 0.9
_TRUNCATED_COVER = 0.75  # if they need more, the smallest strings go unmeasured
_GROWTH = 0.1


def for_few_shots(search: PauliSearch, shots: int) -> tuple[Any, Array] | None:
    """Cover the strings, largest first. Then add whatever lowers Σ c² / n the most.

    Each setting gets two shots where the budget allows, and one otherwise.

    Returns:
        Settings and their shots, or ``None`` for a problem too small to need this.
    """
    cover = search.cover()
    if len(cover) < _MIN_SETTINGS or shots < _MIN_SETTINGS:
        return None
    least = 2 if 2 * len(cover) <= shots else 1
    if least == 1 and len(cover) > _MAX_COVER * shots:
        cover = cover[: int(_TRUNCATED_COVER * shots)]
    counts = {setting.tobytes(): least for setting in cover}
    seen = np.zeros(len(search.weights))
    for setting in cover:
        seen[search.fitting(setting)] += least
    while (left := shots - sum(counts.values())) > 0:
        worth = np.divide(search.weights, seen * (seen + least), where=seen > 0, out=0 * seen)
        setting = search.best_for(worth)
        key = setting.tobytes()
        if key not in counts and left < least:
            key = max(counts, key=counts.__getitem__)
        added = min(max(int(_GROWTH * counts.get(key, 0)), least), left)
        counts[key] = counts.get(key, 0) + added
        seen[search.fitting(setting)] += added
    settings = np.array([np.frombuffer(key, dtype=cover.dtype) for key in counts])
    return search.as_settings(settings), np.array(list(counts.values()))
