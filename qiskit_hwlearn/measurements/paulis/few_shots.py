"""Pauli settings for a budget that is hardly larger than the number of settings needed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array
from .search import PauliSearch

# With fewer settings than this, more shots are cheaper than doing without error bars.
_MIN_SETTINGS = 50
# The settings that give every string its first shot may take this part of the budget.
_MAX_COVER = 0.9
_TRUNCATED_COVER = 0.75  # if they need more, the smallest strings go unmeasured
_MAX_DOUBLED = 0.6  # and this part if they get two shots each
_NEXT_COVER = 0.8  # the size of each option's cover, relative to the last
_GROWTH = 0.1  # by which the shots of a setting grow in one step


def for_few_shots(search: PauliSearch, shots: int) -> Iterator[tuple[Any, Array]]:
    """Yield settings with their shots. Each option leaves out more strings than the one before.

    The first measures as many strings as the budget allows. There are none for a problem too
    small to need this.
    """
    cover = search.cover()
    if len(cover) < _MIN_SETTINGS or shots < _MIN_SETTINGS:
        return
    size = len(cover) if len(cover) <= _MAX_COVER * shots else int(_TRUNCATED_COVER * shots)
    while size:
        yield _topped_up(search, cover[:size], shots)
        size = int(_NEXT_COVER * size)


def _topped_up(search: PauliSearch, cover: Array, shots: int) -> tuple[Any, Array]:
    """Start from two shots a setting, or else one, and add whatever lowers Σ c² / n the most."""
    least = 2 if 2 * len(cover) <= _MAX_DOUBLED * shots else 1
    counts = {setting.tobytes(): least for setting in cover}
    seen = np.zeros(len(search.weights))
    for setting in cover:
        seen[search.fitting(setting)] += least
    while (left := shots - sum(counts.values())) > 0:
        worth = np.divide(search.weights, seen * (seen + least), where=seen > 0, out=0 * seen)
        setting = search.best_for(worth)
        if setting.tobytes() not in counts and left < least:
            setting = np.frombuffer(max(counts, key=counts.__getitem__), dtype=cover.dtype).copy()
        before = counts.get(setting.tobytes(), 0)
        added = min(max(int(_GROWTH * before), least), left)
        counts[setting.tobytes()] = before + added
        seen[search.fitting(setting)] += added
    settings = np.array([np.frombuffer(key, dtype=cover.dtype) for key in counts])
    return search.as_settings(settings), np.array(list(counts.values()))
