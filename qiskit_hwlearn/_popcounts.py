"""Compiled loops over packed bits. Importing this module imports numba.

Each loop releases the GIL and is spread over plain threads, because numba's own thread pool may
not be entered from several threads at once.

``supports`` lists the rows of ``words`` that form each parity. A shot counts only if it is set in
all the rows that ``read`` lists for that parity, of which there may be none.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from ._arrays import Array, add_all, slices
from ._compile import compiled

_BLOCK_WORDS = 64
_SPAN = 512  # words whose parity is formed at once
_COLUMNS = 12  # fixed, so that the compiler can unroll
_TILE = 32  # words: 2048 running values fit the first-level cache
_MOST_SINGLY = 12  # With more shots of a word to add to, taking all 64 at once is quicker.
_ONE = np.uint64(1)
_ALL = np.uint64(2**64 - 1)
_MIN_THREAD_WORK = 2**21


def count_odd(words: Array, supports: Array, read: Array, bounds: Array) -> Array:
    """Count the shots of odd parity between consecutive ``bounds``, shape (supports, ranges)."""
    work = len(supports) * (bounds[-1] / 64 + len(bounds))
    return np.vstack(
        _in_threads(lambda t: _count_odd(words, supports[t], read[t], bounds), len(supports), work)
    )


def count_matched(
    words: Array, supports: Array, read: Array, masks: Array, mask_rows: Array
) -> Array:
    """Count the shots that match each string, and those of them with odd parity."""

    def count(terms: slice) -> Array:
        return _count_matched(words, supports[terms], read[terms], masks, mask_rows[terms])

    return np.vstack(_in_threads(count, len(supports), len(supports) * words.shape[1]))


def sum_where_odd(
    words: Array, supports: Array, read: Array, shots: slice, columns: Callable[[slice], Array]
) -> Array:
    """Sum rows of numbers over the shots of odd parity. ``columns`` gives those of some shots."""
    first = shots.start // 64

    def add_up(span: slice) -> Array:
        total: Any = 0
        for start in range(first + span.start, first + span.stop, _BLOCK_WORDS):
            end = min(start + _BLOCK_WORDS, first + span.stop)
            low = max(64 * start, shots.start)
            high = min(64 * end, shots.stop)
            rows = columns(slice(low, high))
            padded = np.pad(rows, [(low % 64, -high % 64), (0, -rows.shape[1] % _COLUMNS)])
            tiles = map(np.ascontiguousarray, np.hsplit(padded, padded.shape[1] // _COLUMNS))
            sums = np.hstack([_sum_where_odd(words, supports, read, tile, start) for tile in tiles])
            total = total + sums[:, : rows.shape[1]]
        return total

    work = len(supports) * (shots.stop - shots.start) / 4
    return add_all(_in_threads(add_up, -(-shots.stop // 64) - first, work))


def add_where_odd(
    words: Array, supports: Array, read: Array, values: Array, bounds: Array, owners: Array
) -> Array:
    """For each owner and shot, sum ``values[term, setting]`` over the terms of odd parity."""
    loop = partial(_add_where_odd, words, supports, read, values, bounds, owners)
    return _over_words(loop, int(bounds[-1]), len(supports))


def add_where_matched(
    words: Array,
    supports: Array,
    read: Array,
    masks: Array,
    mask_rows: Array,
    values: Array,
    owners: Array,
) -> Array:
    """For each owner and shot, sum ``values[term, parity]`` over the terms that match."""
    loop = partial(_add_where_matched, words, supports, read, masks, mask_rows, values, owners)
    return _over_words(loop, 64 * words.shape[1], len(supports))


def _over_words(loop: Callable[[int, int], Array], shots: int, terms: int) -> Array:
    parts = _in_threads(
        lambda span: loop(span.start, span.stop), -(-shots // 64), terms * shots / 8
    )
    return (np.hstack(parts) if parts[1:] else parts[0])[:, :shots]


def _in_threads(task: Callable[[slice], Array], length: int, work: float) -> list[Array]:
    """Call ``task`` on slices of a range, at once if ``work`` word operations repay the threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = int(min(cores or 1, 8, length, work // _MIN_THREAD_WORK))
    if threads < 2:
        return [task(slice(0, length))]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, slices(length, -(-length // threads))))


@compiled
def _popcount(word: np.uint64) -> np.int64:
    # The compiler turns this pattern into one instruction.
    word -= (word >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@compiled
def _parity(words: Array, rows: Array, start: int, stop: int) -> Array:
    parity = words[rows[0], start:stop].copy()
    for row in rows[1:]:
        source = words[row, start:stop]
        for i in range(len(parity)):
            parity[i] ^= source[i]
    return parity


@compiled
def _in_all(masks: Array, rows: Array, start: int, stop: int) -> Array:
    mask = masks[rows[0], start:stop].copy()
    _mask_with(mask, masks, rows[1:], start)
    return mask


@compiled
def _mask_with(bits: Array, words: Array, rows: Array, start: int) -> None:
    for row in rows:
        source = words[row, start : start + len(bits)]
        for i in range(len(bits)):
            bits[i] &= source[i]


@compiled
def _count_odd(words: Array, supports: Array, read: Array, bounds: Array) -> Array:
    counts = np.zeros((len(supports), len(bounds) - 1))
    first = 0
    for start in range(0, (bounds[-1] + 63) // 64, _SPAN):
        begin = 64 * start
        end = 64 * (start + _SPAN)
        while bounds[first + 1] <= begin:
            first += 1
        for term in range(len(supports)):
            parity = _parity(words, supports[term], start, start + _SPAN)
            _mask_with(parity, words, read[term], start)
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
                counts[term, setting] += odd
                setting += 1
    return counts


@compiled
def _count_matched(
    words: Array, supports: Array, read: Array, masks: Array, mask_rows: Array
) -> Array:
    counts = np.zeros((len(supports), 2))
    for start in range(0, words.shape[1], _SPAN):
        for term in range(len(supports)):
            mask = _in_all(masks, mask_rows[term], start, start + _SPAN)
            parity = _parity(words, supports[term], start, start + _SPAN)
            _mask_with(mask, words, read[term], start)
            matched = odd = 0
            for i in range(len(mask)):
                matched += _popcount(mask[i])
                odd += _popcount(mask[i] & parity[i])
            counts[term, 0] += matched
            counts[term, 1] += odd
    return counts


@compiled
def count_coincidences(first: Array, second: Array) -> Array:
    """Count the shots that row i of ``first`` and row j of ``second`` both mark."""
    counts = np.zeros((len(first), len(second)))
    for start in range(0, first.shape[1], _SPAN):
        for row in range(len(first)):
            ours = first[row, start : start + _SPAN]
            for column in range(len(second)):
                theirs = second[column, start : start + _SPAN]
                both = 0
                for i in range(len(ours)):
                    both += _popcount(ours[i] & theirs[i])
                counts[row, column] += both
    return counts


@compiled
def _sum_where_odd(words: Array, supports: Array, read: Array, columns: Array, start: int) -> Array:
    """The sums for all 256 patterns of each 8 shots are tabulated once and shared by all terms.

    ``columns`` has 64 rows for each word from ``start`` on, and is ``_COLUMNS`` wide.
    """
    sums = np.zeros((len(supports), _COLUMNS))
    tables = np.zeros((8, 256, _COLUMNS))
    for word in range(len(columns) // 64):
        for byte in range(8):
            for bit in range(8):
                shot = 64 * word + 8 * byte + bit
                span = 1 << bit
                for pattern in range(span):
                    for column in range(_COLUMNS):
                        below = tables[byte, pattern, column]
                        tables[byte, span + pattern, column] = below + columns[shot, column]
        outcomes = words[:, start + word].copy()
        for term in range(len(supports)):
            parity = np.uint64(0)
            for place in range(supports.shape[1]):
                parity ^= outcomes[np.uint64(supports[term, place])]
            for place in range(read.shape[1]):
                parity &= outcomes[np.uint64(read[term, place])]
            for column in range(_COLUMNS):
                total = 0.0
                for byte in range(8):
                    total += tables[byte, (parity >> np.uint64(8 * byte)) & np.uint64(255), column]
                sums[term, column] += total
    return sums


@compiled
def _add_where_odd(
    words: Array,
    supports: Array,
    read: Array,
    values: Array,
    bounds: Array,
    owners: Array,
    start: int,
    stop: int,
) -> Array:
    totals = np.zeros((owners.max() + 1, 64 * (stop - start)))
    for setting in range(len(bounds) - 1):
        low = max(bounds[setting], 64 * start)
        high = min(bounds[setting + 1], 64 * stop)
        while low < high:
            first = low // 64
            last = min(high, 64 * (first + _TILE)) - 1
            for term in range(len(supports)):
                value = values[term, setting]
                if value == 0:
                    continue
                parity = _parity(words, supports[term], first, last // 64 + 1)
                _mask_with(parity, words, read[term], first)
                parity[0] &= _ALL << np.uint64(low % 64)
                parity[-1] &= _ALL >> np.uint64(63 - last % 64)
                for i in range(len(parity)):
                    word = parity[i]
                    shots = totals[owners[term], 64 * (first - start + i) :]
                    for bit in range(64):
                        shots[bit] += value if (word >> np.uint64(bit)) & _ONE else 0.0
            low = last + 1
    return totals


@compiled
def _add_where_matched(
    words: Array,
    supports: Array,
    read: Array,
    masks: Array,
    mask_rows: Array,
    values: Array,
    owners: Array,
    start: int,
    stop: int,
) -> Array:
    totals = np.zeros((owners.max() + 1, 64 * (stop - start)))
    # Tiles are too short to repay allocating, as _parity and _in_all do.
    parity = np.empty(_TILE, dtype=np.uint64)
    mask = np.empty(_TILE, dtype=np.uint64)
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        for term in range(len(supports)):
            for i in range(size):
                mask[i] = _ALL
                parity[i] = 0
            for place in range(mask_rows.shape[1]):
                source = masks[mask_rows[term, place], first : first + size]
                for i in range(size):
                    mask[i] &= source[i]
            for place in range(supports.shape[1]):
                source = words[supports[term, place], first : first + size]
                for i in range(size):
                    parity[i] ^= source[i]
            _mask_with(mask[:size], words, read[term], first)
            even = values[term, 0]
            odd = values[term, 1]
            row = totals[owners[term]]
            for i in range(size):
                left = mask[i]
                signs = parity[i]
                base = 64 * (first - start + i)
                if _popcount(left) > _MOST_SINGLY:
                    shots = row[base : base + 64]
                    for bit in range(64):
                        shot = _ONE << np.uint64(bit)
                        value = odd if signs & shot else even
                        shots[bit] += value if left & shot else 0.0
                    continue
                while left:
                    lowest = left & (~left + _ONE)
                    row[base + _popcount(lowest - _ONE)] += odd if signs & lowest else even
                    left ^= lowest
    return totals
