"""Compiled loops over packed bits. Importing this module imports numba.

Each loop releases the GIL and is spread over plain threads, because numba's own thread pool may
not be entered from several threads at once.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._arrays import Array, slices
from .._compile import compiled

COLUMNS = 12  # fixed, so that the compiler can unroll
_TILE = 32  # words: 2048 running values fit the first-level cache
_ONE, _ALL = np.uint64(1), np.uint64(2**64 - 1)
_MIN_THREAD_WORK = 2**21


def in_threads(task: Callable[[slice], Any], length: int, work: float) -> None:
    """Call ``task`` on slices of a range, at once if ``work`` word operations repay the threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = int(min(cores or 1, 8, length, work // _MIN_THREAD_WORK))
    if threads < 2:
        task(slice(0, length))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, slices(length, -(-length // threads))))


@compiled
def _popcount(word: np.uint64) -> np.int64:
    # The compiler turns this pattern into one instruction.
    word -= (word >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@compiled
def _xor_rows(words: Array, rows: Array, start: int, size: int, out: Array) -> None:
    for i in range(size):
        out[i] = 0
    for row in rows:
        source = words[row, start : start + size]
        for i in range(size):
            out[i] ^= source[i]


@compiled
def _and_rows(words: Array, rows: Array, start: int, size: int, out: Array) -> None:
    for i in range(size):
        out[i] = _ALL
    for row in rows:
        source = words[row, start : start + size]
        for i in range(size):
            out[i] &= source[i]


@compiled
def count_odd(words: Array, supports: Array, bounds: Array, out: Array) -> None:
    """Count the shots with odd parity between consecutive ``bounds``, for each support."""
    parity = np.empty(512, dtype=np.uint64)
    first = 0
    for start in range(0, (bounds[-1] + 63) // 64, 512):
        size = min(512, words.shape[1] - start)
        begin, end = 64 * start, 64 * (start + size)
        while bounds[first + 1] <= begin:
            first += 1
        for term in range(len(supports)):
            _xor_rows(words, supports[term], start, size, parity)
            setting = first
            while setting < len(bounds) - 1 and bounds[setting] < end:
                low = max(bounds[setting], begin) - begin
                last = min(bounds[setting + 1], end) - begin - 1
                span = parity[low // 64 : last // 64 + 1]
                odd = 0
                for i in range(len(span)):
                    odd += _popcount(span[i])
                odd -= _popcount(span[0] & ~(_ALL << np.uint64(low % 64)))
                odd -= _popcount(span[-1] >> np.uint64(last % 64) >> _ONE)
                out[term, setting] += odd
                setting += 1


@compiled
def count_matched(
    words: Array, supports: Array, masks: Array, mask_rows: Array, out: Array
) -> None:
    """Count the shots that match each string, and those of them with odd parity."""
    parity, mask = np.empty(512, dtype=np.uint64), np.empty(512, dtype=np.uint64)
    for start in range(0, words.shape[1], 512):
        size = min(512, words.shape[1] - start)
        for term in range(len(supports)):
            _and_rows(masks, mask_rows[term], start, size, mask)
            _xor_rows(words, supports[term], start, size, parity)
            matched = odd = 0
            for i in range(size):
                matched += _popcount(mask[i])
                odd += _popcount(mask[i] & parity[i])
            out[term, 0] += matched
            out[term, 1] += odd


@compiled
def sum_where_odd(words: Array, supports: Array, columns: Array, start: int, out: Array) -> None:
    """Sum the rows of ``columns`` over the shots of odd parity, from word ``start`` on.

    The sums for all 256 patterns of each 8 shots are tabulated once and shared by all terms.
    ``columns`` has 64 rows for each word, and it and ``out`` are ``COLUMNS`` wide.
    """
    tables = np.zeros((8, 256, COLUMNS))
    for word in range(len(columns) // 64):
        for byte in range(8):
            for bit in range(8):
                shot, span = 64 * word + 8 * byte + bit, 1 << bit
                for pattern in range(span):
                    for column in range(COLUMNS):
                        below = tables[byte, pattern, column]
                        tables[byte, span + pattern, column] = below + columns[shot, column]
        outcomes = words[:, start + word].copy()
        for term in range(len(supports)):
            parity = np.uint64(0)
            for place in range(supports.shape[1]):
                parity ^= outcomes[np.uint64(supports[term, place])]
            for column in range(COLUMNS):
                total = 0.0
                for byte in range(8):
                    total += tables[byte, (parity >> np.uint64(8 * byte)) & np.uint64(255), column]
                out[term, column] += total


@compiled
def _add_where(out: Array, word: np.uint64, value: float) -> None:
    for bit in range(64):
        out[bit] += value if (word >> np.uint64(bit)) & _ONE else 0.0


@compiled
def add_where_odd(
    words: Array,
    supports: Array,
    values: Array,
    bounds: Array,
    owners: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """In words ``start`` to ``stop``, add ``values[term, setting]`` to shots of odd parity."""
    parity = np.empty(_TILE, dtype=np.uint64)
    for setting in range(len(bounds) - 1):
        low, high = max(bounds[setting], 64 * start), min(bounds[setting + 1], 64 * stop)
        while low < high:
            first = low // 64
            last = min(high, 64 * (first + _TILE)) - 1
            size = last // 64 - first + 1
            for term in range(len(supports)):
                value = values[term, setting]
                if value != 0:
                    _xor_rows(words, supports[term], first, size, parity)
                    parity[0] &= _ALL << np.uint64(low % 64)
                    parity[size - 1] &= _ALL >> np.uint64(63 - last % 64)
                    for i in range(size):
                        _add_where(out[owners[term], 64 * (first + i) :], parity[i], value)
            low = last + 1


@compiled
def add_where_matched(
    words: Array,
    supports: Array,
    masks: Array,
    mask_rows: Array,
    values: Array,
    owners: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """In words ``start`` to ``stop``, add ``values[term, parity]`` to the matching shots."""
    parity, mask = np.empty(_TILE, dtype=np.uint64), np.empty(_TILE, dtype=np.uint64)
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        for term in range(len(supports)):
            _and_rows(masks, mask_rows[term], first, size, mask)
            _xor_rows(words, supports[term], first, size, parity)
            even, odd, row = values[term, 0], values[term, 1], out[owners[term]]
            for i in range(size):
                left, signs, base = mask[i], parity[i], 64 * (first + i)
                if left == _ALL:
                    shots = row[base : base + 64]
                    for bit in range(64):
                        shots[bit] += odd if (signs >> np.uint64(bit)) & _ONE else even
                    continue
                while left:
                    lowest = left & (~left + _ONE)
                    row[base + _popcount(lowest - _ONE)] += odd if signs & lowest else even
                    left ^= lowest
