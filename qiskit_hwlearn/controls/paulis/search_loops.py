"""Compiled loops of the search for Pauli settings. Importing this module imports numba.

String t asks for ``letters[i]`` on ``zones[i]``, for i from ``starts[t]`` up to ``starts[t + 1]``.
A setting has a letter for each zone, or -1 where it is still free.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..._compile import compiled


@compiled
def _fits(zones: Array, letters: Array, start: int, stop: int, setting: Array) -> bool:
    i = start
    while i < stop and (setting[zones[i]] < 0 or setting[zones[i]] == letters[i]):
        i += 1
    return i == stop


@compiled
def grown(starts: Array, zones: Array, letters: Array, order: Array, setting: Array) -> Array:
    """Take strings into a setting in the given order, skipping those that clash."""
    setting = setting.copy()
    for string in order:
        if _fits(zones, letters, starts[string], starts[string + 1], setting):
            for i in range(starts[string], starts[string + 1]):
                setting[zones[i]] = letters[i]
    return setting


@compiled
def find_fitting(starts: Array, zones: Array, letters: Array, setting: Array) -> Array:
    """List the strings that do not clash with a setting."""
    fitting = np.empty(len(starts) - 1, dtype=np.int64)
    count = 0
    for string in range(len(starts) - 1):
        if _fits(zones, letters, starts[string], starts[string + 1], setting):
            fitting[count] = string
            count += 1
    return fitting[:count].copy()


@compiled
def improved(
    starts: Array,
    zones: Array,
    letters: Array,
    strings: Array,
    worth: Array,
    setting: Array,
) -> Array:
    """Change one zone at a time, while that raises the worth of the strings measured."""
    setting = setting.copy()
    for _ in range(16):
        gains = np.zeros(3 * len(setting))
        total = 0.0
        for string in strings:
            clashes = 0
            last = 0
            for i in range(starts[string], starts[string + 1]):
                if setting[zones[i]] != letters[i]:
                    clashes = clashes + 1
                    last = i
            if clashes == 1:
                gains[3 * zones[last] + letters[last]] += worth[string]
            elif clashes == 0:
                total += worth[string]
                for i in range(starts[string], starts[string + 1]):
                    gains[3 * zones[i] + letters[i]] += worth[string]
        best = 1e-12 * total
        choice = -1
        for i in range(len(gains)):
            gain = gains[i] - gains[i - i % 3 + setting[i // 3]]
            if gain > best:
                best = gain
                choice = i
        if choice < 0:
            break
        setting[choice // 3] = choice % 3
    return setting
