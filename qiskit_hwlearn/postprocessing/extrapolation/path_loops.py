"""Compiled steps that carry a sum of Pauli strings backwards through a circuit.

A string is a row of letters, 0 to 3 for I, X, Y and Z. It has a coefficient in each *column*, which
is a noise factor together with a cut.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._compile import compiled


@compiled
def damping_rates(letters: Array, starts: Array, generators: Array, rates: Array) -> Array:
    """Add up the rates of the generators that anticommute with each string.

    ``generators[starts[k] : starts[k + 1]]``, with k = 4 · qubit + letter, do so on that qubit.
    """
    found = np.zeros(len(letters))
    is_odd = np.zeros(len(rates), np.bool_)
    for row in range(len(letters)):
        for is_counting in (False, True):
            for qubit in range(letters.shape[1]):
                if not letters[row, qubit]:
                    continue
                key = 4 * qubit + letters[row, qubit]
                for generator in generators[starts[key] : starts[key + 1]]:
                    if is_counting and is_odd[generator]:
                        found[row] += rates[generator]
                    is_odd[generator] = not is_counting and not is_odd[generator]
    return found


@compiled
def through_cliffords(
    letters: Array, hashes: Array, keys: Array, pairs: Array, images: Array, signs: Array
) -> Array:
    """Map the letters of each pair by its gate's table, in place. Return each string's sign."""
    found = np.ones(len(letters), np.float32)
    for row in range(len(letters)):
        for gate in range(len(pairs)):
            low, high = pairs[gate]
            old = letters[row, low] + 4 * letters[row, high]
            if old:
                new = images[gate, old]
                found[row] *= signs[gate, old]
                hashes[row] ^= keys[low, old % 4] ^ keys[low, new % 4]
                hashes[row] ^= keys[high, old // 4] ^ keys[high, new // 4]
                letters[row, low] = new % 4
                letters[row, high] = new // 4
    return found


@compiled
def _equal_ones_together(hashes: Array) -> Array:
    """An order like that of a sort, in linear time. No hash comes more than three times."""
    size = 2 * len(hashes) + 1
    slots = np.full((size, 3), -1, np.int32)
    for place, own in enumerate(hashes):
        slot: Any = np.int64(own >> np.uint64(32)) * size >> 32
        while slots[slot, 0] >= 0 and hashes[slots[slot, 0]] != own:
            slot = slot + 1 if slot + 1 < size else 0
        slots[slot, int(slots[slot, 0] >= 0) + int(slots[slot, 1] >= 0)] = place
    flat = slots.ravel()
    return flat[flat >= 0]


@compiled
def through_turn(
    letters: Array,
    hashes: Array,
    coefficients: Array,
    count: Any,
    qubit: int,
    keys: Array,
    turn: Array,
    cuts: Array,
    level_of: Array,
) -> Any:
    """Turn one qubit in the first ``count`` strings, in place, and return their new number.

    The arrays must have room for three times as many. Column j has no noise, and decides what is
    kept at the cut j in all columns of that level. Those of the wanted factors follow, from 0 up.
    """
    hit = np.flatnonzero(letters[:count, qubit])
    others = np.empty(len(hit), np.uint64)
    for place, row in enumerate(hit):
        others[place] = hashes[row] ^ keys[qubit, letters[row, qubit]]
    order = _equal_ones_together(others)
    sums = np.empty((3, coefficients.shape[1]), np.float32)
    is_kept = np.empty(len(cuts), np.bool_)
    emptied = []
    start = 0
    while start < len(order):
        rest = others[order[start]]
        first = hit[order[start]]
        sums[:] = 0
        stop = start
        while stop < len(order) and others[order[stop]] == rest:
            row = hit[order[stop]]
            for new in range(3):
                weight = turn[letters[row, qubit] - 1, new]
                for column in range(sums.shape[1]):
                    sums[new, column] += weight * coefficients[row, column]
            stop += 1
        for new in range(3):
            for level in range(len(cuts)):
                is_kept[level] = abs(sums[new, level]) > cuts[level]
            # Paths that cancel without noise need not cancel with it.
            is_kept[-1] |= abs(sums[new, len(cuts) + 1]) > cuts[-1]
            if not is_kept.any():
                continue
            if start < stop:
                row = hit[order[start]]
                start += 1
            else:
                row = count
                count += 1
                letters[row] = letters[first]
            letters[row, qubit] = new + 1
            hashes[row] = rest ^ keys[qubit, new + 1]
            for column in range(sums.shape[1]):
                coefficients[row, column] = sums[new, column] * is_kept[level_of[column]]
        for place in range(start, stop):
            emptied.append(hit[order[place]])
        start = stop
    emptied.sort()
    for row in emptied[::-1]:
        count -= 1
        letters[row] = letters[count]
        hashes[row] = hashes[count]
        coefficients[row] = coefficients[count]
    return count
