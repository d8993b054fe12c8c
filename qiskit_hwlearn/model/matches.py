"""Sparse rows: terms that a setting measures either exactly or not at all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, slices
from .._bits import pack_row, pack_shots, unpack
from .._hashing import hashed

_CHUNK_ENTRIES = 2**18
_SMALL_TABLE = 2**25  # Up to so many pairs of a term and a setting are simply written out.
_NAMING_WORDS = 16


@dataclass(frozen=True, eq=False)
class Matches:
    """A setting measures a term if, for each of its qubits, it lies in that qubit's mask."""

    masks: Array  # sets of settings as packed bits, in threes: those that measure X, Y and Z
    mask_rows: Array  # (terms, width)

    @property
    def letters(self) -> Array:
        return self.mask_rows % 3

    def take(self, rows: Array | slice) -> Matches:
        return Matches(self.masks, self.mask_rows[rows])

    def within(self, size: int, settings: Array) -> Matches:
        """The same for a longer list of settings, given the place of each in it."""
        masks = np.zeros((len(self.masks), size), dtype=np.uint8)
        masks[:, settings] = unpack(self.masks, 0, len(settings))
        return Matches(pack_shots(masks.T), self.mask_rows)

    def table(self, num_settings: int) -> Array:
        """Zeros and ones of shape (terms, settings)."""
        return unpack(self._matched(slice(None)), 0, num_settings)

    def count(self, shots: Array, starts: Array) -> Array:
        """Add up the shots of the matching settings, in ranges that begin at ``starts``."""
        size = len(self.mask_rows)
        if size * len(shots) <= _SMALL_TABLE or (shots % 1).any():
            chunks = map(self.take, slices(size, _CHUNK_ENTRIES // len(shots)))
            tables = (chunk.table(len(shots)) * shots for chunk in chunks)
            return np.vstack([np.add.reduceat(table, starts, axis=1) for table in tables])
        ranges = zip(starts, [*starts[1:], len(shots)], strict=True)
        return np.column_stack([self._count_range(shots, *own) for own in ranges])

    @property
    def names(self) -> Array:
        """Equal for terms that the same settings measure, as far as the first thousand show."""
        head = self._matched(slice(_NAMING_WORDS))
        return hashed(head, np.arange(head.shape[1])).sum(axis=1)

    def _count_range(self, shots: Array, start: int, stop: int) -> Array:
        """Count bits, for one binary digit of the numbers of shots at a time."""
        words = slice(start // 64, -(-stop // 64))
        whole = np.pad(shots[start:stop].astype(np.int64), (start % 64, 0))
        digits = [pack_row(whole >> digit & 1) for digit in range(int(whole.max()).bit_length())]
        totals = np.zeros(len(self.mask_rows))
        for rows in slices(len(totals), _CHUNK_ENTRIES // 4 // len(digits[0])):
            matched = self.take(rows)._matched(words)
            for digit, is_set in enumerate(digits):
                ones = np.bitwise_count(matched & is_set).sum(axis=1, dtype=np.uint32)
                totals[rows] += 2.0**digit * ones
        return totals

    def _matched(self, words: slice) -> Array:
        return np.bitwise_and.reduce(self.masks[:, words][self.mask_rows.T])
