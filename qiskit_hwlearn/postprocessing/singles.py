"""Matrix products with the parities of shots that are alone in their setting."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arrays import Array, group_by, slices
from .shots import SortedShots

# With fewer terms, a matrix product beats building tables.
_MIN_TABULATED_TERMS = 64
_BLOCK_WORDS = 64


def project(shots: SortedShots, supports: Array, columns: Callable[[slice], Array]) -> Array:
    """Sum each parity times a row of numbers over the single shots.

    Args:
        columns: Gives those rows for a range of settings, so that they never all exist at once.
    """
    first, place = group_by(supports.T)
    distinct, width = np.ascontiguousarray(supports[first], np.intp), columns(slice(0)).shape[1]
    start, shift = shots.first_single // 64, shots.design.num_repeated - shots.first_single
    work = len(distinct) * (len(shots) - shots.first_single)
    tabulate = len(distinct) >= _MIN_TABULATED_TERMS and work > 2**24
    sums: dict[int, Array] = {}

    def add(span: slice) -> None:
        total = sums[span.start] = np.zeros((len(distinct), width))
        for words in slices(span.stop - span.start, _BLOCK_WORDS):
            low, high = (64 * (start + span.start + end) for end in (words.start, words.stop))
            block = slice(max(low, shots.first_single), min(high, len(shots)))
            rows = columns(slice(block.start + shift, block.stop + shift))
            odd = (_by_tables if tabulate else _by_product)(shots, distinct, block, rows)
            total += rows.sum(axis=0) - 2 * odd

    if tabulate:
        from .loops import in_threads

        in_threads(add, shots.words.shape[1] - start, work / 4)
    else:
        add(slice(0, shots.words.shape[1] - start))
    return np.sum([sums[key] for key in sorted(sums)], axis=0)[place]


def combine(shots: SortedShots, supports: Array, coefs: Array, block: slice) -> Array:
    """Sum the parities with coefficients (terms, any), for each of some shots."""
    odd = np.zeros((coefs.shape[1], block.stop - block.start))
    for terms in slices(len(coefs), 2**17 // odd.shape[1]):
        odd += coefs[terms].T @ shots.odd(supports[terms], block).astype(float)
    return coefs.sum(axis=0) - 2 * odd.T


def _by_product(shots: SortedShots, supports: Array, block: slice, rows: Array) -> Array:
    chunks = slices(len(supports), 2**17 // max(len(rows), 1))
    return np.vstack([shots.odd(supports[terms], block).astype(float) @ rows for terms in chunks])


def _by_tables(shots: SortedShots, supports: Array, block: slice, rows: Array) -> Array:
    from .loops import COLUMNS, sum_where_odd

    start, skip = divmod(block.start, 64)
    padded = np.pad(rows, [(skip, -block.stop % 64), (0, -rows.shape[1] % COLUMNS)])
    odd = np.zeros((padded.shape[1] // COLUMNS, len(supports), COLUMNS))
    for out, tile in zip(odd, np.hsplit(padded, len(odd)), strict=True):
        sum_where_odd(shots.words, supports, np.ascontiguousarray(tile), start, out)
    return np.hstack(list(odd))[:, : rows.shape[1]]
